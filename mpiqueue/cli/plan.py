"""`mpiqueue plan`: the customers and the time that a job needs, before it runs."""

import argparse
import contextlib
import csv
import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from mpiqueue.cli import plan_table
from mpiqueue.cli.flags import Parser, given, guarded
from mpiqueue.cli.job import job_parser, read_job
from mpiqueue.cli.model import model_parser
from mpiqueue.core.cells import csv_cell, json_value, swept_cell
from mpiqueue.core.options import whole
from mpiqueue.experiment.jobfile import Job, blaming
from mpiqueue.experiment.sweep import Point, Sweep
from mpiqueue.models import MODELS, model_named
from mpiqueue.planning.budget import demand, parse_budget, share
from mpiqueue.planning.plans import CasePlanner, Plan
from mpiqueue.theory.precision import Precision

T = TypeVar("T")

_USAGE = f"%(prog)s JOB.toml [flags]\n       %(prog)s {'|'.join(MODELS)} [flags]"
_ABOUT = """\
Predict a run without making it. With --precision, the customers and the time that it takes;
otherwise the precision that --customers or --budget buys."""


def main(arguments: list[str]) -> int:
    return guarded(lambda: _plan(arguments))


def _add_flags(parser: Parser) -> Parser:
    parser.prog, parser.usage, parser.description = "mpiqueue plan", _USAGE, _ABOUT
    group = parser.add_argument_group("the plan")
    group.add_argument(
        "--budget",
        metavar="TIME|N",
        help="core time such as 30s, 10min or 2h, or a number of customers, to share among the "
        "cases so that all are equally precise",
    )
    group.add_argument(
        "--ranks", metavar="N", help="the cores to give times for (default: the job's tasks, or 1)"
    )
    group.add_argument("--format", choices=("table", "csv", "json"), default="table")
    return parser


def _read(words: list[str]) -> tuple[Sweep, Job | None, argparse.Namespace]:
    if words and words[0] in MODELS:
        model = model_named(words[0])
        flags = _add_flags(model_parser(model)).read(words[1:])
        return Sweep(model(**given(flags, model))), None, flags
    parser = _add_flags(job_parser("plan", _ABOUT))
    if not any(word.lower().endswith(".toml") or word in ("-h", "--help") for word in words):
        if not words or words[0].startswith("-"):
            parser.error(f"name a job file or a model ({', '.join(MODELS)}) first")
        if words[0].isalpha() and not Path(words[0]).exists():
            model_named(words[0])
    job, flags = read_job(parser, words)
    return job.sweep, job, flags


def _plan(words: list[str]) -> None:
    sweep, job, flags = _read(words)
    ranks = whole(flags.ranks or (job.cluster.ranks if job else 1), "ranks")
    budget = None if flags.budget is None else parse_budget(flags.budget)

    def blame() -> contextlib.AbstractContextManager[None]:
        return blaming(job.path) if job else contextlib.nullcontext()

    with blame():
        points = list(sweep)

    def each(step: Callable[[int], T]) -> list[T]:
        done = []
        for index, point in enumerate(points):
            with blame(), sweep.naming(point.number, point.values):
                done.append(step(index))
        return done

    # A budget is spent by a run to a precision, so it counts on that run's controls.
    spent = {} if budget is None else {"precision": "1%"}
    case_planners = each(lambda i: CasePlanner(points[i].description.replace(**spent)))
    targets = [point.description.precision for point in points]
    bought: Precision | None = None
    if budget is None:
        plans = each(lambda i: case_planners[i].plan(targets[i]))
    else:
        relative = targets[0] is None or targets[0].relative
        common, lengths = share(
            each(lambda i: demand(case_planners[i], budget, relative)), budget, relative
        )
        plans, bought = each(lambda i: case_planners[i].at(lengths[i], common)), common

    if flags.format == "table":
        print(plan_table.render(sweep.keys, points, case_planners, plans, ranks, bought))
    else:
        rows = [_row(plan, ranks) for plan in plans]
        (_csv if flags.format == "csv" else _json)(sweep.keys, points, rows)


def _row(plan: Plan, ranks: int) -> dict[str, Any]:
    seconds = plan.core_seconds
    return dataclasses.asdict(plan) | {"core_hours": seconds / 3600, "seconds": seconds / ranks}


def _csv(keys: list[str], points: list[Point], rows: list[dict[str, Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    fields = [field for field in rows[0] if field not in keys]
    writer.writerow(["case", *map(csv_cell, keys), *fields])
    for point, row in zip(points, rows, strict=True):
        row["notes"] = " ".join(row["notes"])
        swept = [swept_cell(point.values.get(key)) for key in keys]
        writer.writerow([point.number, *swept, *(csv_cell(row[field]) for field in fields)])


def _json(keys: list[str], points: list[Point], rows: list[dict[str, Any]]) -> None:
    cases = [
        {"case": point.number, "swept": point.values} | {k: json_value(v) for k, v in row.items()}
        for point, row in zip(points, rows, strict=True)
    ]
    print(json.dumps({"swept_keys": keys, "cases": cases}, indent=1))
