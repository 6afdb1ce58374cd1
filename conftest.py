"""For the tests, the doctests and the notebooks, and the processes that they start."""

import os

# The user's own cache must gain nothing, and a test that patches traced code must see it compiled.
os.environ["JC_JAX_CACHE"] = "off"
