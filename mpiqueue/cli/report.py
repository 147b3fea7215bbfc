"""`mpiqueue report`: a stored result as one HTML page."""

import argparse
import sys
import warnings
from pathlib import Path

from mpiqueue.analysis.extra import require
from mpiqueue.analysis.load import load
from mpiqueue.cli.flags import Parser, guarded
from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.numbers import counted
from mpiqueue.core.options import items
from mpiqueue.parallel.launch import is_first_rank

_KINDS = ("png", "svg")


def main(arguments: list[str]) -> int:
    parser = Parser(
        prog="mpiqueue report", description="Write a result as one self-contained HTML page."
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE.h5")
    add("--out", type=Path, metavar="PAGE.html", help="default: FILE.html, or FILE-case-N.html")
    add(
        "--plots",
        action="append",
        default=[],
        metavar="png|svg",
        help="also write each plot as a file, in the folder PAGE-plots",
    )
    add("--case", type=int, metavar="N", help="only this case of a sweep, in full")
    add("--metric", action="append", default=[], metavar="NAME,...", help="what a sweep plots")
    add("--place", help="where a sweep's metrics are taken (default: the system)")
    add("--force", action="store_true", help="replace files that are not from an earlier report")

    def command() -> None:
        flags = parser.read(arguments)
        flags.plots, flags.metric = items(flags.plots), items(flags.metric)
        for kind in set(flags.plots) - set(_KINDS):
            raise InputError(unknown("format", kind, _KINDS), "plots", kind)
        require("mpiqueue report", "xarray", "pandas", "matplotlib")
        if is_first_rank():
            _report(flags)

    return guarded(command)


def _report(flags: argparse.Namespace) -> None:
    source = flags.file.expanduser()
    loaded = load(source)
    whole_sweep = bool(loaded.results.keys) and flags.case is None
    if not whole_sweep and (flags.metric or flags.place is not None):
        cause = "is for a whole sweep; the report of one case has every metric and place"
        raise InputError(cause, "metric" if flags.metric else "place")
    suffix = "" if flags.case is None else f"-case-{flags.case}"
    out = (flags.out or source.with_name(f"{source.stem}{suffix}.html")).expanduser()

    from mpiqueue.report import drawing, files, page

    files.check(out, source, force=flags.force)
    with drawing.styled(), warnings.catch_warnings(record=True) as caught:
        # A browser finds a font for any letter of an SVG, so only a PNG can lack one.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        if whole_sweep:
            report = page.of_sweep(loaded, source.name, flags.metric, flags.place)
        else:
            report = page.of_case(loaded, 1 if flags.case is None else flags.case, source.name)
        warnings.filterwarnings("always", "Glyph")
        images = {
            files.plot_path(out, plot.name, kind): plot.image(kind)
            for plot in report.plots
            for kind in flags.plots
        }
    files.write(images | {out: report.page.encode()}, source, force=flags.force)
    print(f"Wrote {out}")
    if images:
        print(f"Wrote {counted(len(images), 'file')} in {next(iter(images)).parent}")
    if "png" in flags.plots and any("Glyph" in str(x.message) for x in caught):
        print(
            "note: the PNG font lacks some letters of the names; use --plots svg", file=sys.stderr
        )
