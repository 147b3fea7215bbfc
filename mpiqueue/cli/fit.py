"""`mpiqueue fit`: from the columns of a log to the laws and rates of a model."""

import argparse
import re
import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from mpiqueue.analysis.extra import require
from mpiqueue.cli.flags import Parser, guarded
from mpiqueue.core import units
from mpiqueue.core.errors import Error, InputError
from mpiqueue.core.options import positive
from mpiqueue.core.printing import printable
from mpiqueue.parallel.launch import is_first_rank
from mpiqueue.streams.text import parse_law
from mpiqueue.streams.traces import Trace

if TYPE_CHECKING:
    from mpiqueue.analysis.arrival_rates import Rates
    from mpiqueue.analysis.fitting import Fit, Sample
    from mpiqueue.streams.law import Floats

_EXAMPLES = """\
examples:
  mpiqueue fit calls.csv
  mpiqueue fit calls.csv,column=talk,keep=answered:Y
  mpiqueue fit calls.csv,column=arrival --every 30min
"""
_PLOTTED = 3


def main(arguments: list[str]) -> int:
    parser = Parser(
        prog="mpiqueue fit",
        description="List a file's columns, or fit laws and rates to one of them.",
        epilog=_EXAMPLES,
    )
    add = parser.add_argument
    add("file", metavar="FILE[,key=value...]", help="with any of the options of trace:")
    add("--column", metavar="NAME", help="the same as ,column=NAME")
    add(
        "--as",
        dest="role",
        choices=("arrivals", "service"),
        help="what the column is (default: arrivals if it has dates or rises, or with gaps=true)",
    )
    add("--every", metavar="TIME", help="the period of each rate, such as 30min (default 1h)")
    add("--cycle", metavar="TIME", help="after which the rates repeat, such as 7d (default 1d)")
    add("--plot", metavar="FILE|none", help="a .png or .svg (default results/FILE-COLUMN.png)")
    add("--force", action="store_true", help="replace a file that is not an earlier plot")

    def command() -> None:
        flags = parser.read(arguments)
        flags.every, flags.cycle = (_time(key, getattr(flags, key)) for key in ("every", "cycle"))
        if flags.plot not in (None, "none") and Path(flags.plot).suffix not in (".png", ".svg"):
            raise InputError("must end in .png or .svg", "plot", flags.plot)
        text = re.sub("^(trace|empirical):", "", flags.file)
        trace = parse_law(f"trace:{text}" + f",column={flags.column}" * (flags.column is not None))
        if isinstance(trace, Trace) and is_first_rank():
            _answer(trace, flags)

    return guarded(command)


def _time(key: str, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        return positive(units.time(text), "the time")
    except InputError as error:
        raise InputError(error.cause, key, text) from None


def _answer(trace: Trace, flags: argparse.Namespace) -> None:
    from mpiqueue.cli import fit_text
    from mpiqueue.streams.traces.survey import holds_times, survey

    trace.check_readable()
    if "column" not in trace.parameters:
        found = survey(trace)
        if found.width > 1 and (flags.role or flags.every or flags.cycle or flags.plot):
            raise InputError("those flags are for one column; name it, as in --column NAME")
        if found.width > 1 or found.columns[0].kind in ("text", "empty"):
            print(fit_text.columns(trace.parameters["file"], found))
            usable = [x.column for x in found.columns if x.value and x.kind != "number"]
            usable += [x.column for x in found.columns if x.value] or ["NAME"]
            option = f"{str(trace).removeprefix('trace:')},column={usable[0]}"
            print(printable(f"To fit a column: mpiqueue fit {shlex.quote(option)}"))
            return
    timed = flags.every or flags.cycle or any(map(trace.parameters.get, ("gaps", "sort", "origin")))
    if flags.role == "arrivals" or (flags.role is None and (timed or holds_times(trace))):
        trace = trace.as_arrivals()
    elif flags.every or flags.cycle:
        raise InputError("is for arrivals", "every" if flags.every else "cycle")
    _fit(trace, flags)


def _fit(trace: Trace, flags: argparse.Namespace) -> None:
    from mpiqueue.analysis.arrival_rates import Rates
    from mpiqueue.analysis.fitting import Sample
    from mpiqueue.cli import fit_text

    if trace.for_arrivals and (trace.length < 2 or not trace.resolution()):
        raise InputError(f"{trace} has only one time of arrival, so there is no rate to fit")
    sample = Sample(trace)
    rates = Rates(trace, flags.every, flags.cycle) if trace.for_arrivals else None
    fits, lags = sample.fits(), sample.autocorrelations()
    print(fit_text.findings(sample, fits, lags, rates))
    if flags.plot == "none":
        return
    try:
        require("the plot", "xarray", "matplotlib")
    except Error as error:
        if flags.plot is not None:
            raise
        print(f"\nNote: {error}")
        return
    path = _plot(sample, fits[:_PLOTTED], lags, rates, flags)
    print(f"\nWrote {printable(str(path))}")


def _plot(
    sample: "Sample",
    fits: "list[Fit]",
    lags: "Floats",
    rates: "Rates | None",
    flags: argparse.Namespace,
) -> Path:
    from mpiqueue.core.atomic import check_writable, whole_file
    from mpiqueue.report import drawing, files
    from mpiqueue.report.fits import plot

    given = sample.trace.parameters
    name = f"{Path(given['file']).name.partition('.')[0]}-{given.get('column', 'fit')}"
    name = re.sub(r"[^\w+-]", "_", name)[:60].lstrip("-")
    path = Path(flags.plot or f"results/{name}.png").expanduser()
    check_writable(path)
    if path.exists() and not (flags.force or files.is_ours(path)):
        cure = "choose another name with --plot, or replace it with --force"
        raise InputError(f"{path} exists and is not a plot of mpiqueue's; {cure}")
    with drawing.styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        title = str(sample.trace).removeprefix("trace:")
        image = plot(title, sample, fits, lags, rates).image(path.suffix[1:])
    with whole_file(path, replace=True) as temporary:
        temporary.write_bytes(image)
    return path
