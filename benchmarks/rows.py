"""The rows of the benchmark's table."""

from collections.abc import Iterator

Row = tuple[str, str, str]
"""What was measured, the figures, and the target with whether it was met."""
Rows = Iterator[Row]


def target(text: str, met: bool) -> str:
    return f"{text}: {'met' if met else 'MISSED'}"


def in_classical_fits(seconds: float, classical: float, must: float, aim: float) -> tuple[str, str]:
    """The figures and the verdict for a time, of which less is better."""
    share = seconds / classical
    verdicts = target(f"must {must:g}", share <= must), target(f"aim {aim:g}", share <= aim)
    return f"{seconds:.2f} s; {share:.2f} classical fits", "; ".join(verdicts)


def must_and_aim(ratio: float, *goals: float) -> str:
    """For a ratio of speeds, of which more is better. The goals are a must, and perhaps an aim."""
    named = zip(("must", "aim"), goals, strict=False)
    return "; ".join(target(f"{name} {goal:,}×", ratio >= goal) for name, goal in named)
