"""Values as CSV and JSON hold them."""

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
