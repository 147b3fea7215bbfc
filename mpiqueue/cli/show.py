"""`mpiqueue show`: a stored result as a table, CSV or JSON."""

import csv
import json
import math
import sys
from pathlib import Path
from typing import Any

from mpiqueue.cli.flags import Parser, guarded
from mpiqueue.cli.table import render
from mpiqueue.store.result import Estimate


def main(arguments: list[str]) -> int:
    parser = Parser(prog="mpiqueue show", description="Print the estimates in a result file.")
    parser.add_argument("file", type=Path, metavar="FILE.h5")
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")
    parser.add_argument("--all", action="store_true", help="list every place in a long table")

    def show() -> None:
        flags = parser.read(arguments)
        from mpiqueue.store import hdf5

        result = hdf5.read(flags.file)
        if flags.format == "table":
            print(render(result, everything=flags.all))
        elif flags.format == "csv":
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerow(["case", *Estimate._fields])
            writer.writerows([1, *map(_cell, row)] for row in result.estimates())
            for note in result.notes:
                print(f"note: {note}", file=sys.stderr)
        else:
            rows = [{k: _json(v) for k, v in row._asdict().items()} for row in result.estimates()]
            case = {"case": 1, "description": result.description, "notes": result.notes}
            print(json.dumps({"cases": [case | {"estimates": rows}]}, indent=1))

    return guarded(show)


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return "" if isinstance(value, float) and math.isnan(value) else value


def _json(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
