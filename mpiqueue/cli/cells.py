"""Values as the cells of a table, of CSV and of JSON."""

import json
import math
from typing import Any


def spelled(value: Any) -> str:
    """A swept value as text. A case that leaves a key alone has None."""
    if isinstance(value, list):
        return " ".join(map(spelled, value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def rounded(value: Any) -> str:
    """The same for people, without the noise in a float's last digits."""
    return f"{value:.10g}" if isinstance(value, float) else spelled(value)


def printable(text: str) -> str:
    """A user's text without the characters that would steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def short(text: object, most: int = 24) -> str:
    """A user's text, printable and cut in the middle to fit."""
    whole, half = printable(str(text)), most // 2
    return whole if len(whole) <= most else f"{whole[: most - half - 1]}…{whole[-half:]}"


def swept_cell(value: Any) -> Any:
    return spelled(value) if isinstance(value, int | float) else csv_cell(spelled(value))


def csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return "" if isinstance(value, float) and math.isnan(value) else value


def json_value(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
