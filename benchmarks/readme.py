"""The README's first example, report included, as a whole new process."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

_ROOT = Path(__file__).parents[1]


def measure(runs: int = 5) -> dict:
    """The median ``seconds`` on the wall clock, after one run that fills the cache."""
    example = re.findall(r"```python\n(.*?)```", (_ROOT / "README.md").read_text("utf-8"), re.S)[0]
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, which a checkout may not be allowed to keep.
        variables = os.environ | {
            "JC_JAX_CACHE": os.path.join(folder, "cache"),
            "PYTHONPATH": str(_ROOT),
            "PYTHONPYCACHEPREFIX": os.path.join(folder, "bytecode"),
        }
        variables.pop("PYTHONDONTWRITEBYTECODE", None)

        def run() -> float:
            start = time.perf_counter()
            command = [sys.executable, "-c", example]
            subprocess.run(
                command, cwd=folder, env=variables, check=True, stdout=subprocess.DEVNULL
            )
            return time.perf_counter() - start

        run()
        return {"seconds": median(run() for _ in range(runs))}
