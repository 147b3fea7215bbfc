"""The failures that are reported to users without a traceback."""

import difflib
from collections.abc import Iterable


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
        if self.key is None:
            return self.cause
        if self.value is None:
            return f"{self.key}: {self.cause}"
        return f"{self.key} = {self.value!r}: {self.cause}"

    def as_flag(self) -> str:
        if self.key is None:
            return self.cause
        values = self.value if isinstance(self.value, list) else [self.value]
        words = [str(value) for value in values if value is not None]
        return f"{' '.join(['--' + self.key.replace('_', '-'), *words])}: {self.cause}"


class Stopped(Error):
    """A run that was told to stop, and has saved its work. `signal` is None at a time limit."""

    def __init__(self, message: str, signal: int | None, status: int) -> None:
        super().__init__(message, signal, status)
        self.message, self.signal, self.status = message, signal, status

    def __str__(self) -> str:
        return self.message


def unknown(kind: str, word: str, choices: Iterable[str]) -> str:
    """Say that `word` is no known `kind`, with the nearest choice, or else all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(word, choices, n=1)
    if near:
        return f'unknown {kind} "{word}"; did you mean "{near[0]}"?'
    return f'unknown {kind} "{word}"' + (f"; choose from {', '.join(choices)}" if choices else "")
