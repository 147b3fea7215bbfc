"""The names under which finished and unfinished replications are stored in files.

Every later release must read them, so a stored name never changes: to rename a field, change only
its side of the table. A new field needs a default, because older files lack it. The names of a
model's own sums, histograms, paths and state are stored too, as its engine gives them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpiqueue.experiment.effort import Effort
from mpiqueue.model.pack import Pack
from mpiqueue.stats.tallies import Record, Tallies

#: For each kind of thing that is stored: the stored name of each field, and its name in the code.
FIELDS: dict[type, dict[str, str]] = {
    Record: {
        "customers": "horizon",
        "sums": "sums",
        "paths": "paths",
        "histograms": "histograms",
        "batches": "batches",
        "warmup": "warmup",
        "phases": "phases",  # older files lack it
    },
    Pack: {
        "state": "state",
        "goal": "goal",
        "done": "done",
        "total": "total",
        "paths": "paths",
        "warmup": "warmup",
        "batches": "batches",
        "current": "current",
        "phases": "phases",  # older files lack it
    },
    Tallies: {"sums": "sums", "histograms": "histograms", "paths": "paths"},
    Effort: {
        "seconds": "seconds",
        "ranks": "ranks",
        "ranks_per_run": "ranks_per_run",
        "host": "host",
        "instruction_set": "instruction_set",
        "sharing": "sharing",  # older files lack it
    },
}


class Row(NamedTuple):
    """What a file's index says of one piece."""

    case_id: str
    replications: range
    finished: bool
    done: int
    effort: Effort


def tree(value: Record | Pack | Tallies | Effort) -> dict[str, Any]:
    """A value's fields under their stored names."""
    fields = {stored: getattr(value, name) for stored, name in FIELDS[type(value)].items()}
    return {key: tree(x) if isinstance(x, Tallies) else x for key, x in fields.items()}


def _fields(kind: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: stored[key] for key, name in FIELDS[kind].items() if key in stored}


def record(replications: range, stored: Mapping[str, Any]) -> Record:
    return Record(replications, **_fields(Record, stored))


def pack(replications: range, stored: Mapping[str, Any]) -> Pack:
    tallies = {key: Tallies(**_fields(Tallies, stored[key])) for key in ("total", "current")}
    return Pack(replications, **_fields(Pack, {**stored, **tallies}))


def stored_row(row: Row) -> dict[str, Any]:
    """In a file, replications count from 1 and the last is included."""
    return {
        "lineage": row.case_id,
        "first": row.replications.start + 1,
        "last": row.replications.stop,
        "finished": row.finished,
        "customers": row.done,
        **{key: x for key, x in tree(row.effort).items() if x or key != "sharing"},
    }


def row(stored: Mapping[str, Any]) -> Row:
    replications = range(stored["first"] - 1, stored["last"])
    effort = Effort(**_fields(Effort, stored))
    return Row(stored["lineage"], replications, stored["finished"], stored["customers"], effort)
