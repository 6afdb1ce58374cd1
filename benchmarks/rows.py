"""The rows of the benchmark's table."""

from collections.abc import Iterator

Row = tuple[str, str, str]
"""What was measured, the figures, and the target with whether it was met."""
Rows = Iterator[Row]


def target(text: str, met: bool) -> str:
    return f"{text}: {'met' if met else 'MISSED'}"


def must_and_aim(ratio: float, must: float, aim: float) -> str:
    """For a ratio of speeds, of which more is better."""
    return f"{target(f'must {must:,}×', ratio >= must)}; {target(f'aim {aim:,}×', ratio >= aim)}"
