"""Running code in a new Python process. This module imports nothing that is slow to load."""

import os
import subprocess
import sys
from pathlib import Path


def elsewhere(code, **variables):
    """Run code in another process, which must succeed. A variable that is None is unset."""
    environment = {name: v for name, v in (os.environ | variables).items() if v is not None}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done
