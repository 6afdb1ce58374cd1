"""The README's first example, report included, as a whole new process."""

import re
from statistics import median

from benchmarks.process import ROOT, whole_processes


def measure(runs: int = 5) -> dict:
    """The median ``seconds`` on the wall clock, after one run that fills the cache."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    with whole_processes("-c", example) as run:
        return {"seconds": median(run()[0] for _ in range(runs))}
