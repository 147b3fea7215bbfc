"""Values as the cells of a table, of CSV and of JSON."""

import json
import math
import re
from typing import Any

from mpiqueue.core.printing import printable

#: Where a spreadsheet would start a formula, unless an apostrophe stands there. In many countries
#: it splits cells at semicolons.
_FORMULA = re.compile(r"(?:^|(?<=;))(?=[\s\"]*[-=+@－＝＋＠])")


def spelled(value: Any) -> str:
    """A swept value as text. A case that leaves a key alone has None."""
    if isinstance(value, list):
        return " ".join(map(spelled, value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def rounded(value: Any) -> str:
    """A swept value for people to read, without the noise in a float's last digits."""
    return f"{value:.10g}" if isinstance(value, float) else spelled(value)


def swept_cell(value: Any) -> Any:
    return spelled(value) if isinstance(value, int | float) else csv_cell(spelled(value))


def csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return _FORMULA.sub("'", printable(value))
    return "" if isinstance(value, float) and math.isnan(value) else value


def json_value(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
