"""Numbers as people read them."""

import math
from collections.abc import Sequence

_MOST_LISTED = 8


def quantity(value: float) -> str:
    """1.23 billion."""
    value = float(f"{value:.3g}")
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if value >= size:
            return f"{value / size:.3g} {word}"
    return f"{value:,.0f}"


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def progress_words(done: float, seconds: float, left: float) -> str:
    """The speed of a run that has done so many services in this time, and the time it has left."""
    return f"{quantity(done / seconds)} services/s, {duration(left * seconds / done)} left"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed_cases(numbers: Sequence[int]) -> str:
    """cases 1, 2, 5."""
    more = len(numbers) - _MOST_LISTED
    listed = ", ".join(map(str, numbers[:_MOST_LISTED])) + f" and {more:,} more" * (more > 0)
    return f"case{'s' * (len(numbers) > 1)} {listed}"


def figure(value: float, digits: int = 5) -> str:
    """A number to some significant digits, but never rounding a whole part that fits."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e13 else f"{value:.{digits}g}"


def predicted(value: float, exact: bool | None, mark: str = "~") -> str:
    """A value from theory. An approximation has the mark, and a digit less."""
    return figure(value) if exact or math.isnan(value) else mark + figure(value, 4)


def interval(value: float, half_width: float) -> str:
    """An estimate with as many digits as its interval supports: 9.013 ± 0.042."""
    if not math.isfinite(half_width) or not math.isfinite(value):
        return figure(value)
    if half_width <= 1e-9 * abs(value):
        return f"{figure(value)} ± 0"
    places = 1 - math.floor(math.log10(half_width))
    if places > 9 or abs(value) >= 1e13:
        digits = max(places + math.floor(math.log10(max(abs(value), half_width))), 1)
        return f"{value:.{digits}e} ± {half_width:.1e}"
    return f"{value:,.{max(places, 0)}f} ± {half_width:,.{max(places, 0)}f}"


def plural(noun: str) -> str:
    return noun + ("es" if noun.endswith("ch") else "s")
