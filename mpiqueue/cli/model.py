"""`python -m mpiqueue.MODEL`: one case, described by flags."""

from pathlib import Path

from mpiqueue.cli.flags import Parser, given, wants_help
from mpiqueue.cli.job import run_and_show
from mpiqueue.experiment.prepared import PreparedSweep, prepare_sweep
from mpiqueue.experiment.settings import Settings
from mpiqueue.experiment.sweep import Sweep
from mpiqueue.model.description import FOR_NETWORKS, TIME_KEYS, Description
from mpiqueue.models import model_named
from mpiqueue.streams.text import HELP


def model_parser(model: type[Description]) -> Parser:
    parser = Parser(
        prog=f"python -m mpiqueue.{model.model}",
        usage="[mpirun -n RANKS] %(prog)s [flags]",
        description=model.__doc__,
        epilog=HELP,
    )
    parser.add_options("the experiment", model)
    parser.add_options("how and where to run it", Settings)
    parser.elsewhere = dict.fromkeys(TIME_KEYS, FOR_NETWORKS)
    return parser


def main(name: str, words: list[str]) -> int:
    model = model_named(name)
    if wants_help(words):
        model_parser(model).print_help()
        return 0

    def prepare() -> tuple[PreparedSweep, Settings]:
        flags = model_parser(model).read(words)
        settings = Settings(**given(flags, Settings))
        prepared = prepare_sweep(Sweep(model(**given(flags, model))))
        default = Path("results", f"{name}-{prepared.key[:10]}.h5")
        return prepared, settings.replace(out=settings.out or default)

    return run_and_show(prepare)
