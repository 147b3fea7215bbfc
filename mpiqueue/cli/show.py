"""`mpiqueue show`: a stored result as a table, CSV or JSON."""

import argparse
import csv
import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from mpiqueue.cli.flags import Parser, guarded
from mpiqueue.core.cells import csv_cell, json_value, swept_cell
from mpiqueue.core.options import items
from mpiqueue.stats.datasets import Estimate
from mpiqueue.store.result import Result
from mpiqueue.store.results import Difference, Results, differences
from mpiqueue.store.sweep_table import check_choice, grouped_notes, render_all
from mpiqueue.store.table import render


def main(arguments: list[str]) -> int:
    parser = Parser(prog="mpiqueue show", description="Print the estimates in a result file.")
    parser.add_argument("file", type=Path, metavar="FILE.h5")
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")
    parser.add_argument("--all", action="store_true", help="leave no case or place out of a table")
    parser.add_argument("--case", type=int, metavar="N", help="only this case of a sweep, in full")
    parser.add_argument(
        "--against", type=int, metavar="N", help="differences from this case, with paired intervals"
    )
    parser.add_argument(
        "--metric", action="append", default=[], metavar="NAME,...", help="only these metrics"
    )
    parser.add_argument("--place", help="only this place (a sweep's table shows the system)")

    def show() -> None:
        flags = parser.read(arguments)
        flags.metric = items(flags.metric)
        from mpiqueue.store import hdf5

        {"table": _table, "csv": _csv, "json": _json}[flags.format](
            hdf5.read_all(flags.file), flags
        )

    return guarded(show)


def _table(results: Results, flags: argparse.Namespace) -> None:
    if flags.case is not None:
        result = results.case(flags.case)
        if not (flags.metric or flags.place) and flags.against is None:
            print(render(result, everything=flags.all))
            return
        both = dict.fromkeys((flags.against, flags.case))
        results = results.only(number for number in both if number is not None)
    chosen = {"metrics": flags.metric, "place": flags.place, "against": flags.against}
    print(render_all(results, everything=flags.all, **chosen))


def _rows(
    results: Results, flags: argparse.Namespace
) -> Iterator[tuple[Result, list[Estimate | Difference]]]:
    """The chosen estimates or differences of each case. A bad choice is refused at once."""
    baseline = None if flags.against is None else results.case(flags.against)
    chosen = results if flags.case is None else [results.case(flags.case)]
    check_choice(chosen, flags.metric, flags.place)

    def rows(result: Result) -> list[Estimate | Difference]:
        found = result.estimates() if baseline is None else differences(result, baseline)
        placed = (x for x in found if flags.place in (None, x.place))
        return [x for x in placed if not flags.metric or x.metric in flags.metric]

    return ((result, rows(result)) for result in chosen if result.case != flags.against)


def _csv(results: Results, flags: argparse.Namespace) -> None:
    cases = _rows(results, flags)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    fields = (Estimate if flags.against is None else Difference)._fields
    writer.writerow(["case", *map(csv_cell, results.keys), *fields])
    notes: dict[str, list[int]] = defaultdict(list)
    shown = 0
    for result, rows in cases:
        swept = [swept_cell(result.swept.get(key)) for key in results.keys]
        writer.writerows([result.case, *swept, *map(csv_cell, row)] for row in rows)
        shown += 1
        for note in result.notes:
            notes[note].append(result.case)
    if notes:
        print(grouped_notes(notes, shown), file=sys.stderr)
    if results.partial:
        print("Note: this file is partial; some of the job is not in it", file=sys.stderr)


def _json(results: Results, flags: argparse.Namespace) -> None:
    """Case by case, so that a large sweep is never all in memory."""
    cases = _rows(results, flags)
    head = {"swept_keys": results.keys, "partial": results.partial}
    head |= {} if flags.against is None else {"against": flags.against}
    print(json.dumps(head)[:-1] + ', "cases": [', end="")
    for index, (result, rows) in enumerate(cases):
        case = {
            "case": result.case,
            "swept": result.swept,
            "description": result.description,
            "notes": result.notes,
            "estimates": [{k: json_value(v) for k, v in row._asdict().items()} for row in rows],
        }
        print("," * (index > 0), json.dumps(case, indent=1), sep="\n", end="")
    print("\n]}")
