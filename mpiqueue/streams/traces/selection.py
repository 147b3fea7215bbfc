"""Joins the options with which a model's traces choose the rows of one file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces.column import Selection

if TYPE_CHECKING:
    from mpiqueue.streams.traces.laws import Recorded

#: The options that may be given more than once.
CONDITIONS = ("keep", "drop")


def selection_of(laws: Sequence["Recorded"]) -> Selection:
    """The rows that all these laws read, which have one file and one sheet."""

    def given(key: str) -> list[Any]:
        return [law.parameters[key] for law in laws if key in law.parameters]

    for key in ("transpose", "missing"):
        if len(set(given(key))) > 1:
            file = laws[0].parameters["file"]
            raise InputError(f"{key} applies to every trace from {file}; give it once")
    keep, drop = (tuple(sorted(set().union(*given(key)))) for key in CONDITIONS)
    complete = {law.field for law in laws} if "skip" in given("missing") else set()
    for law in laws if keep or drop or complete else ():
        if law.name == "trace" and law.for_arrivals and law.parameters.get("gaps"):
            cause = "leaving out a row would take its gap out of the time"
            raise InputError(f"{law}: {cause}; give arrival times, or resample with empirical:")
    sheet, transpose = (next(iter(given(key)), None) for key in ("sheet", "transpose"))
    return Selection(sheet, transpose, keep, drop, tuple(sorted(complete, key=str)))
