"""`mpiqueue show`: a stored result as a table, CSV or JSON."""

import argparse
import csv
import json
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mpiqueue.cli.flags import Parser, guarded
from mpiqueue.core.cells import csv_cell, json_value, rounded, swept_cell
from mpiqueue.core.errors import InputError
from mpiqueue.core.options import items
from mpiqueue.model.visits import COLUMNS
from mpiqueue.stats.datasets import Estimate
from mpiqueue.store.result import Result
from mpiqueue.store.results import Difference, Results, differences
from mpiqueue.store.sweep_table import check_choice, grouped_notes, render_all
from mpiqueue.store.table import joined, render, window_tables, wrap
from mpiqueue.store.visits import NO_RECORD
from mpiqueue.store.windows import WindowEstimate, check_windowed, window_columns, window_estimates

Row = Estimate | Difference | WindowEstimate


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
    listed = parser.add_mutually_exclusive_group()
    listed.add_argument(
        "--windows", action="store_true", help="the estimates in each window of time"
    )
    listed.add_argument("--visits", action="store_true", help="the record of visits, as CSV")

    def show() -> None:
        flags = parser.read(arguments)
        flags.metric = items(flags.metric)
        from mpiqueue.store import hdf5

        results = hdf5.read_all(flags.file)
        if flags.against is not None and (flags.windows or flags.visits):
            raise InputError("compares whole runs; leave out --windows and --visits", "against")
        if flags.windows:
            check_windowed(_chosen(results, flags))
        table = _window_tables if flags.windows else _table
        formats = {"table": table, "csv": _csv, "json": _json}
        (_visits if flags.visits else formats[flags.format])(results, flags)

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


def _chosen(results: Results, flags: argparse.Namespace) -> Sequence[Result]:
    return results if flags.case is None else [results.case(flags.case)]


def _window_tables(results: Results, flags: argparse.Namespace) -> None:
    check_choice(chosen := _chosen(results, flags), flags.metric, flags.place)
    for index, result in enumerate(x for x in chosen if "window" in x):
        swept = ", ".join(f"{key} = {rounded(x)}" for key, x in result.swept.items())
        heading = wrap(f"Case {result.case}: {swept}") if results.keys else ""
        tables = list(window_tables(window_columns(result, flags.metric, flags.place)))
        empty = [] if tables else ["No window has an estimate of that metric at that place."]
        notes = "\n".join(wrap(f"Note: {note}") for note in result.notes)
        print("\n" * (index > 0) + joined([heading, *tables, *empty, notes]))


def _visits(results: Results, flags: argparse.Namespace) -> None:
    """A few rows at a time. Those of a sweep start with their case."""
    if flags.format == "json" or flags.metric or flags.place:
        raise InputError("gives every visit as CSV; only --case narrows it", "visits")
    if not (recorded := {x.case: x.record for x in _chosen(results, flags) if x.record}):
        raise InputError(NO_RECORD)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["case"] * bool(results.keys) + list(COLUMNS))
    for case, record in recorded.items():
        labels = {x: np.array(list(map(csv_cell, own)), object) for x, own in record.labels.items()}
        for chunk in record.chunks():
            chunk.update({name: own[chunk[name]] for name, own in labels.items()})
            chunk["start"] = np.where(np.isnan(chunk["start"]), "", chunk["start"].astype(object))
            columns = [[case] * len(chunk["start"])] * bool(results.keys)
            writer.writerows(zip(*columns, *(x.tolist() for x in chunk.values()), strict=True))


def _rows(results: Results, flags: argparse.Namespace) -> Iterator[tuple[Result, list[Row]]]:
    """The chosen estimates or differences of each case. A bad choice is refused at once."""
    baseline = None if flags.against is None else results.case(flags.against)
    check_choice(chosen := _chosen(results, flags), flags.metric, flags.place)

    def rows(result: Result) -> list[Row]:
        own = window_estimates(result) if flags.windows else result.estimates()
        found: Iterator[Row] = own if baseline is None else differences(result, baseline)
        placed = (x for x in found if flags.place in (None, x.place))
        return [x for x in placed if not flags.metric or x.metric in flags.metric]

    return ((result, rows(result)) for result in chosen if result.case != flags.against)


def _csv(results: Results, flags: argparse.Namespace) -> None:
    cases = _rows(results, flags)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    fields: Sequence[str] = (Estimate if flags.against is None else Difference)._fields
    fields = WindowEstimate._fields if flags.windows else fields
    keys = (f"swept_{key}" if key in fields else key for key in results.keys)
    writer.writerow(["case", *map(csv_cell, keys), *fields])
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
