"""Numbers rounded to what their uncertainty supports."""

import math
from collections.abc import Callable

MISSING = "-"
LARGEST_LOG = 700.0
"""The size of a logarithm beyond which its exponential nears the limits of floating point."""


def decimals(estimate: float, std_error: float = math.nan) -> int:
    """The decimal places that show three digits of an estimate and two of its standard error.

    The number is negative if those digits all lie left of the units.
    """
    sizes = [abs(x) for x in (estimate, std_error) if math.isfinite(x) and x != 0]
    if not sizes:
        return 2
    places = 2 - math.floor(math.log10(max(sizes)))
    if 0 < std_error < math.inf:
        places = min(max(places, 1 - math.floor(math.log10(std_error))), places + 9)
    return places


def number(value: float, places: int | None = None) -> str:
    """Show a number, with an exponent if it would otherwise be mostly zeros."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else f"{value:+}"
    places = decimals(value) if places is None else places
    if abs(value) >= 1e9 or (places > 6 and 0 < abs(value) < 1e-3):
        return f"{value:.{max(places + math.floor(math.log10(abs(value))), 1)}e}"
    return f"{value:z.{max(places, 0)}f}" if value or places <= 6 else "0"


def interval(
    low: float,
    high: float,
    places: int | None = None,
    show: Callable[[float, int | None], str] = number,
) -> str:
    """Show two limits. One that is infinite reads "unbounded"."""
    if math.isnan(low) and math.isnan(high):
        return MISSING
    if math.isinf(low) and math.isinf(high):
        return "unbounded"
    return " to ".join("unbounded" if math.isinf(x) else show(x, places) for x in (low, high))


def ratio_and_limits(estimate: float, low: float, high: float) -> tuple[str, str]:
    """Show a ratio and its interval, from their logarithms."""
    if not math.isfinite(estimate):
        return MISSING, MISSING
    places = None
    # A ratio near one, as for a covariate in days, needs more than three digits.
    if high - low < 0.1 and abs(estimate) < LARGEST_LOG:
        places = decimals(math.exp(estimate), (math.exp(high) - math.exp(low)) / 4)

    def show(log: float, places: int | None) -> str:
        if LARGEST_LOG < abs(log) < math.inf:
            return f"exp({number(log)})"
        return number(math.exp(log), places)

    return show(estimate, places), interval(low, high, places, show)


def p_value(p: float, floor: float = 0.0) -> str:
    """Show a p-value, or the bound that it is known to lie under."""
    if math.isnan(p):
        return ""
    if p < 0.001 or p <= floor:
        return f"<{math.ceil(round(1000 * max(floor, 0.001), 6)) / 1000:.3f}"
    places = 2 if p >= 0.1 else 3
    # Rounding up to a customary level would contradict the interval.
    while p < round(p, places) and round(p, places) in (0.01, 0.05, 0.1):
        places += 1
    return f"{p:.{places}f}"


def percent(level: float) -> str:
    """Show a level, such as "95%" or "99.9%"."""
    return f"{100 * level:.10g}%"
