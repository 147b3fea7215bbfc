"""`mpiqueue papers`: rerun the papers' experiments, and print ours beside their figures."""

import csv
import math
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from mpiqueue.cli.flags import Parser, guarded, on_all_ranks, wants_help
from mpiqueue.cli.job import prepare_job
from mpiqueue.cli.progress import reporting
from mpiqueue.core.cells import csv_cell
from mpiqueue.core.numbers import figure, interval
from mpiqueue.experiment.jobfile import Job
from mpiqueue.experiment.prepared import PreparedSweep
from mpiqueue.experiment.runner import run_job
from mpiqueue.experiment.settings import Settings, file_name
from mpiqueue.papers.compare import LIMIT, Row, Table
from mpiqueue.papers.paper import NAMES, Paper, Runs, paper_named
from mpiqueue.parallel.group import Group
from mpiqueue.store.table import align, wrap

#: Of the rows of a table that differ, the worst are shown.
_MOST_ROWS = 4
_LEGEND = (
    "± is one standard error, and z is ours less theirs in standard errors. Simulated figures "
    f"differ beyond z = ±{LIMIT:g}, as up to one in a hundred does by chance; formulas "
    "differ by over one in the last printed digit."
)


def _parser() -> Parser:
    parser = Parser(
        prog="mpiqueue papers",
        description="Rerun the papers' experiments, with or without mpirun, and print our figures\n"
        "beside the published ones. The same command resumes it.",
        epilog="The papers:\n  " + "\n  ".join(NAMES),
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a paper, or its first letters (default: all)")
    add("--full", action="store_true", help="the papers' full scale, in place of the quick one")
    add("--all", action="store_true", help="print every row, not only the worst that differ")
    add("--format", choices=("table", "csv"), default="table", help="csv holds every row")
    results = Path("results", "papers")
    add("--out", default=results, metavar="FOLDER", help=f"for the results (default {results})")
    add("--force", action="store_true", help="run again, and replace the results that exist")
    return parser


def main(arguments: list[str]) -> int:
    parser = _parser()
    if wants_help(arguments):
        return guarded(parser.print_help)

    def command(world: Group) -> None:
        flags = world.on_leader(lambda: parser.read(arguments))
        names = world.on_leader(lambda: [paper_named(word).name for word in flags.names])
        out = world.on_leader(lambda: file_name(flags.out))
        rows: list[list[object]] = []

        def show(paper: Paper, runs: Runs) -> None:
            tables = list(paper.tables(runs))
            if flags.format == "csv":
                rows.extend([paper.name, x.title, *_cells(row)] for x in tables for row in x.rows)
            else:
                print(*_render(paper, tables, flags.all), sep="\n\n", end="\n\n", flush=True)

        for name in dict.fromkeys(names or NAMES):
            paper = paper_named(name)
            jobs = partial(paper.jobs, out, full=flags.full, force=flags.force)
            runs = _run(world.on_leader(jobs), world)
            world.on_leader(partial(show, paper, runs))
        if world.leader and flags.format == "csv":
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerows([["paper", "table", *Row._fields], *rows])
        elif world.leader:
            print(wrap(_LEGEND + " --all lists every row." * (not flags.all)))
            print(f"The results are in {out / ('full' if flags.full else 'quick')}.")

    return on_all_ranks(command)


def _run(jobs: list[Job], world: Group) -> Runs:
    """Collective; the leader gets the results."""

    def prepare(job: Job) -> tuple[PreparedSweep, Settings]:
        if job.settings.force or not job.out.exists():
            print(f"Running {job.path.parent.name}/{job.path.name}", file=sys.stderr, flush=True)
        return prepare_job(job), job.settings

    runs = {}
    for job in jobs:
        with reporting() as progress:
            finished = run_job(partial(prepare, job), world, progress)
        if finished is not None:
            runs[job.path.stem] = list(finished.results)
    return runs


def _cells(row: Row) -> list[object]:
    """A published figure is text, but a minus sign there is no formula."""
    return [row.where, row.published, *map(csv_cell, row[2:])]


def _render(paper: Paper, tables: list[Table], everything: bool) -> Iterator[str]:
    yield wrap(paper.citation)
    head = ["", "figures", "differ", "worst z", "need --full" * any(x.beyond for x in tables)]
    yield align([head, *map(_summary, tables)])
    for table in tables:
        rows, title = table.rows, table.title
        if not everything:
            rows = sorted((row for row in rows if row.agrees is False), key=_distance, reverse=True)
            if len(rows) > _MOST_ROWS:
                title += f" (the worst {_MOST_ROWS} of {len(rows)})"
            rows = rows[:_MOST_ROWS]
        if rows:
            yield f"{title}\n{_listing(rows, marked=everything)}"


def _distance(row: Row) -> float:
    if math.isnan(row.z):
        return abs(row.ours - float(row.published)) / (abs(row.ours) or 1)
    return abs(row.z)


def _summary(table: Table) -> list[str]:
    verdicts = [row.agrees for row in table.rows if row.agrees is not None]
    worst = max((row.z for row in table.rows if not math.isnan(row.z)), key=abs, default=math.nan)
    differ = str(verdicts.count(False)) if verdicts else "no test" * bool(table.rows)
    return [table.title, str(len(table.rows)), differ, _z(worst), str(table.beyond or "")]


def _z(z: float) -> str:
    return "" if math.isnan(z) else f"{z:+.1f}"


def _listing(rows: list[Row], *, marked: bool) -> str:
    columns = {
        "": [f"  {row.where}" for row in rows],
        "published": [
            row.published + f" ± {figure(row.published_error, 2)}" * (row.published_error > 0)
            for row in rows
        ],
        "ours": [interval(row.ours, row.our_error) for row in rows],
        "exact": [figure(row.exact) for row in rows],
        "z": [_z(row.z) for row in rows],
        " ": ["differs" * (marked and row.agrees is False) for row in rows],
    }
    kept = [[head, *cells] for head, cells in columns.items() if any(cells)]
    return align(list(zip(*kept, strict=True)))
