"""Sizes past which input is refused at once. Each is far above what a real study needs."""

MANY = 10
"""From this many markers on, our advice suggests factors and penalties. It is not a limit."""
MAX_MARKERS = 5000
MAX_PAIRED = 500
"""The most markers of a mixed model, which is fitted pair by pair."""
MAX_FACTORS = 50
MAX_INTERVALS = 200
MAX_CAUSES = 10
MAX_COVARIATES = 500
MAX_ASSOCIATIONS = 50
"""The most associations of one marker."""
MAX_LEVELS = 200
"""The most levels of one categorical covariate."""
MAX_GRADES = 40
"""The most grades of one ordinal marker."""
MAX_COUNT = 10**8
"""The largest count. Beyond it, the log-probability loses the digits that a search needs."""
MAX_EXPRESSION_LENGTH = 2000
MAX_NESTING = 100
"""The deepest nesting of an expression."""
MAX_MODEL_FILE_BYTES = 2**20
MAX_FILE_BYTES = 2**30
"""The largest file of data, or saved fit, once it is unpacked."""
