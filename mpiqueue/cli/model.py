"""`python -m mpiqueue.MODEL`: one case, described by flags."""

from pathlib import Path

from mpiqueue.cli.flags import Parser, given, on_all_ranks, wants_help
from mpiqueue.cli.progress import reporting
from mpiqueue.description import Case, Description, model_named
from mpiqueue.experiment.runner import run_case
from mpiqueue.experiment.settings import Settings
from mpiqueue.parallel.group import Group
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
    return parser


def main(name: str, words: list[str]) -> int:
    model = model_named(name)
    if wants_help(words):
        model_parser(model).print_help()
        return 0

    def prepare() -> tuple[Case, Settings]:
        flags = model_parser(model).read(words)
        settings = Settings(**given(flags, Settings))
        case = model(**given(flags, model)).prepare()
        default = Path("results", f"{name}-{case.key[:10]}.h5")
        return case, settings.replace(out=settings.out or default)

    def command(world: Group) -> None:
        case, settings = world.on_leader(prepare)
        with reporting() as progress:
            result, stored = run_case(case, settings, world, progress)
        if result is not None:
            print(result)
            if stored:
                print(f"\nAlready in {result.path}; add --force to run it again.")
            else:
                print(f"\nWrote {result.path}")

    return on_all_ranks(command)
