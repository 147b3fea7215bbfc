"""The failures that are reported to users without a traceback."""

import re
from collections.abc import Iterable
from decimal import ROUND_DOWN, Context

from mpiqueue.core.printing import short

#: A message quotes users' text, which is cut in the middle beyond these lengths.
_LONGEST_VALUE, _LONGEST_MESSAGE = 300, 3000


class Error(Exception):
    """A failure with a known cause. The command line exits with `status`."""

    status = 1
    #: Whether every rank of a group raises it together, so that the job can end without an abort.
    shared = False


class InputError(Error, ValueError):
    """Bad input. `key` and `value` name the option, so that each front end can spell it."""

    status = 2

    def __init__(self, cause: str, key: str | None = None, value: object = None) -> None:
        super().__init__(cause, key, value)
        self.cause, self.key, self.value = cause, key, value

    def __str__(self) -> str:
        value = "" if self.value is None else f" = {short(repr(self.value), _LONGEST_VALUE)}"
        return self._about(f"{self.key}{value}")

    def as_flag(self) -> str:
        values = self.value if isinstance(self.value, list) else [self.value]
        words = [short(value, _LONGEST_VALUE) for value in values if value is not None]
        return self._about(" ".join([f"--{self.key}".replace("_", "-"), *words]))

    def _about(self, option: str) -> str:
        return short(
            self.cause if self.key is None else f"{option}: {self.cause}", _LONGEST_MESSAGE
        )


class NoSteadyState(InputError):
    """An estimate has no steady-state value, so no length makes it precise."""


class Stopped(Error):
    """A run that was told to stop, and has saved its work. `signal` is None at a time limit."""

    def __init__(self, message: str, signal: int | None, status: int) -> None:
        super().__init__(message, signal, status)
        self.message, self.signal, self.status = message, signal, status

    def __str__(self) -> str:
        return self.message


def rounded_down(limit: float) -> str:
    """A limit to two digits, such that the number shown is itself within it."""
    return f"{float(Context(2, ROUND_DOWN).create_decimal(limit)):g}"


def unknown(kind: str, word: str, choices: Iterable[str]) -> str:
    """Say that `word` is no known `kind`, with the choice that was likely meant, or else all."""
    choices, start = list(choices), f'unknown {kind} "{short(word, 100)}"'
    related = [(rank, x) for x in choices if (rank := _relation(word[:100], x[:100])) is not None]
    if related:
        return f'{start}; did you mean "{min(related, key=lambda pair: pair[0])[1]}"?'
    return start + (f"; choose from {', '.join(choices)}" if choices else "")


def _relation(word: str, choice: str) -> tuple[int, int] | None:
    """How likely `word` is to stand for `choice`, smaller being likelier; None if unrelated.

    It may be a typing slip, a shorter or longer form, or one of the choice's words. Merely having
    many letters in common is not enough: "pert" is no slip for "pareto".
    """
    typed, meant = (re.findall(r"[^\s_-]+", text.casefold()) for text in (word, choice))
    one, other = "".join(typed), "".join(meant)
    shorter, longer = sorted((one, other), key=len)
    extra = len(longer) - len(shorter)
    allowed = int(len(longer) >= 3)
    if one[:1] == other[:1] and (len(longer) >= 7 or (extra == 2 and one[-1:] == other[-1:])):
        allowed = 2
    if extra <= allowed and (slips := _slips(one, other)) <= allowed:
        return slips, 0
    stem = shorter.removesuffix("s") if len(shorter) > 3 else shorter
    if len(stem) >= 3 and longer.startswith(stem):
        return 3, extra
    if len(shorter) >= 3 and (set(typed) <= set(meant) or set(meant) <= set(typed)):
        return 4, extra
    return None


def _slips(one: str, other: str) -> int:
    """The fewest letters to add, drop, change or swap with the next, to turn one into the other."""
    table = [[max(i, j) for j in range(len(other) + 1)] for i in range(len(one) + 1)]
    for i, a in enumerate(one, 1):
        for j, b in enumerate(other, 1):
            best = min(table[i - 1][j] + 1, table[i][j - 1] + 1, table[i - 1][j - 1] + (a != b))
            if i > 1 and j > 1 and (a, b) == (other[j - 2], one[i - 2]):
                best = min(best, table[i - 2][j - 2] + 1)
            table[i][j] = best
    return table[-1][-1]
