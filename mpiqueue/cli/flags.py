"""Flags made from options, and the frame that every command runs in."""

import argparse
import os
import sys
from collections.abc import Callable, Collection
from typing import Any, NoReturn

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import Options
from mpiqueue.experiment.runner import describe_failure
from mpiqueue.parallel import launch
from mpiqueue.parallel.group import Group


class _Last(argparse.Action):
    """Keeps a repeated flag's last value, so that a script can override it, but says so."""

    def __call__(self, _: Any, found: argparse.Namespace, value: Any, flag: Any = None) -> None:
        before = getattr(found, self.dest)
        if before not in (None, value) and launch.is_first_rank():
            text = f"{flag} is given more than once, so {before} is dropped for {value}"
            if str(self.metavar).endswith(",..."):
                text += f"; for stations in series, write {flag} {before},{value}"
            print(f"warning: {text}", file=sys.stderr, flush=True)
        setattr(found, self.dest, value)


class Parser(argparse.ArgumentParser):
    """Raises InputError instead of printing usage, and prints help on one rank only."""

    def __init__(self, **keywords: Any) -> None:
        # No abbreviations: a later flag would break the scripts that used them.
        keywords |= {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(**keywords)
        #: What to say of the keys whose flags another command has.
        self.elsewhere: dict[str, str] = {}

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.removeprefix('argument ')}; see {self.prog} --help")

    def print_help(self, file: Any = None) -> None:
        if launch.is_first_rank():
            super().print_help(file)

    def add_options(
        self, title: str, options: type[Options], only: Collection[str] | None = None
    ) -> None:
        group = self.add_argument_group(title)
        for name, option in options.options().items():
            if only is not None and name not in only:
                continue
            kind: dict[str, Any] = {"action": "store_true"}
            if option.metavar is not None:
                kind = {"action": "append" if option.many else _Last, "metavar": option.metavar}
            help = option.help.replace("%", "%%")
            group.add_argument(f"--{name.replace('_', '-')}", default=None, help=help, **kind)

    def read(self, arguments: list[str]) -> argparse.Namespace:
        flags = self._option_string_actions
        words: list[str] = []
        for word in arguments:
            # argparse would take a value such as -1e6 for a flag.
            if words and words[-1] in flags and word[:1] == "-" and word[1:2] in "0123456789.":
                words[-1] += f"={word}"
            else:
                words.append(word)
        found, extra = self.parse_known_args(words)
        if extra and (key := extra[0].partition("=")[0][2:].replace("-", "_")) in self.elsewhere:
            raise InputError(self.elsewhere[key], key)
        if extra and extra[0].startswith("-"):
            raise InputError(unknown("flag", extra[0].partition("=")[0], flags))
        if extra:
            self.error(f'unexpected "{extra[0]}"')
        return found


def given(flags: argparse.Namespace, options: type[Options]) -> dict[str, Any]:
    """The values of those options that were typed."""
    values = {name: getattr(flags, name, None) for name in options.options()}
    return {name: value for name, value in values.items() if value is not None}


def guarded(
    command: Callable[[], object], is_first_rank: Callable[[], bool] = launch.is_first_rank
) -> int:
    """Run a command, and turn its failure into one message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        command()
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        message, status = describe_failure(error)
        if is_first_rank():
            print(message, file=sys.stderr, flush=True)
        else:
            launch.wait_for_first_rank()
        return status
    return 0


def on_all_ranks(command: Callable[[Group], None]) -> int:
    """Run a command under MPI. A failure that only some ranks meet aborts the job."""
    started: list[Group] = []

    def run() -> None:
        started.append(launch.world())
        with started[0].aborting(describe_failure):
            command(started[0])

    return guarded(run, lambda: started[0].leader if started else launch.is_first_rank())


def wants_help(arguments: list[str]) -> bool:
    """Help needs no MPI, and should not wait for it to start."""
    return "-h" in arguments or "--help" in arguments
