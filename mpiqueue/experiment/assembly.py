"""Turns an inventory's finished pieces into results, one case at a time."""

import bisect
import contextlib
import dataclasses
import datetime
import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiqueue.core.version import __version__
from mpiqueue.experiment import schema
from mpiqueue.experiment.effort import Effort
from mpiqueue.experiment.inventory import Inventory, Piece, reader_for
from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.prepared import PreparedCase, PreparedSweep, grows
from mpiqueue.model.description import Case
from mpiqueue.model.visits import VisitRecord
from mpiqueue.native.draw import STREAM_VERSION
from mpiqueue.stats.records import Records, Rows, joined
from mpiqueue.stats.tallies import Record
from mpiqueue.store import visits
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results

if TYPE_CHECKING:
    from mpiqueue.stats.summary import Summary
    from mpiqueue.store.hdf5 import NewFile
    from mpiqueue.store.pieces import Reader, Writer

#: A case with more bytes of tallies than this in files is read a part at a time.
_WHOLE = 1 << 25
#: A dataset with more values than this is written a part at a time.
_LARGE = 1 << 18


class _Assembled(NamedTuple):
    result: Result
    records: Records
    pieces: list[Piece]  #: in order
    source: VisitRecord | None


def in_memory(
    prepared: PreparedSweep, inventory: Inventory, extra: Mapping[str, Any] | None = None
) -> Results:
    results = {case.result.case: case.result for case in _cases(prepared, inventory)}
    attributes = _sweep_attributes(prepared, inventory) if prepared.keys else results[1].attributes
    return Results({**attributes, **(extra or {})}, list(results), results.__getitem__)


def write(
    prepared: PreparedSweep,
    inventory: Inventory,
    path: Path,
    *,
    replace: bool,
    between: Callable[[], None] = lambda: None,
    extra: Mapping[str, Any] | None = None,
) -> Results:
    """Write the result file, with the tallies that let a larger job build on it.

    `between` is called between cases, and may raise to give the file up. A sweep gets the `extra`
    attributes too. The results are read from the file, unless that is a single case that was in
    memory anyway.
    """
    from mpiqueue.experiment.visits import StoredRows
    from mpiqueue.store import hdf5
    from mpiqueue.store.groups import GroupWriter
    from mpiqueue.store.pieces import Writer

    written: set[str] = set()
    with (
        hdf5.create(path, hdf5.SWEEP if prepared.keys else hdf5.SINGLE, replace=replace) as file,
        contextlib.closing(StoredRows(Parts(path))) as rows,
    ):
        groups, writer = GroupWriter(file), Writer(file)
        for case in _cases(prepared, inventory):
            if written:
                between()
            result, case_id = case.result, case.pieces[0].case_id
            outline, late = _outline(case)
            group = hdf5.case_group(result.case) if prepared.keys else ""
            if group:
                groups.write_case(group, outline)
            else:
                groups.write_root(outline)
            _write_parts(case, late, file, group, None if case_id in written else writer)
            written.add(case_id)
            if case.source is not None:
                record = rows.of(case.pieces, case.source)
                visits.write(file[group or "/"], record, case_id, (file.check, between))
        writer.finish()
        if prepared.keys:
            file.attrs.update({**_sweep_attributes(prepared, inventory), **(extra or {})})
    if prepared.keys or result.record or not case.records.held:
        return hdf5.read_all(path)
    result.path = path
    return Results(result.attributes, [1], lambda _: result, path)


def add_replications(
    prepared: PreparedSweep, inventory: Inventory, among: Iterable[str] | None = None
) -> list[str]:
    """Give more to each case that is finished but short of its precision. Gives their case ids."""
    members = prepared.distinct()
    short = [x for x in (members if among is None else among) if _short(members[x], inventory)]
    for case_id in short:
        prepared.extend(case_id, len(members[case_id].replications) + 1)
    return short


def _short(member: PreparedCase, inventory: Inventory) -> bool:
    if not member.extends or inventory.missing(member.case_id, [member.replications]):
        return False
    pieces = sorted(inventory.finished[member.case_id], key=lambda x: x.replications[0])
    with reader_for(pieces) as reader:
        return member.case.description.wants_replications(
            member.case, _records(member, pieces, reader)
        )


def _outline(case: _Assembled) -> tuple[Result, dict[str, Rows]]:
    """The result with zeros for the datasets that are to be written in parts, and those."""
    variables, late = dict(case.result.variables), {}
    for name, x in case.result.variables.items():
        if isinstance(x.source, Rows) and (x.source.size > _LARGE or not case.records.held):
            variables[name] = dataclasses.replace(x, source=x.source.zeros())
            late[name] = x.source
    return Result(case.result.attributes, variables), late


def _write_parts(
    case: _Assembled, late: dict[str, Rows], file: "NewFile", group: str, writer: "Writer | None"
) -> None:
    """Fill the `late` datasets and store the tallies, in one pass through the case."""
    targets = [(rows.fill, file[f"{group}/{name}"]) for name, rows in late.items()]
    firsts, end = [piece.replications.start for piece in case.pieces], 0
    for part in case.records.read():
        own = part.replications
        start, end = end, end + len(own)
        for fill, dataset in targets:
            fill(dataset, slice(start, end), part.rows)
            file.check()
        if writer is not None:
            low, high = (bisect.bisect_left(firsts, x) for x in (own.start, own.stop))
            piece = Piece.of(case.pieces[0].case_id, part, _effort(case.pieces[low:high]))
            # A dataset with the name of a path holds that path.
            rows = {} if len(own) == case.records.count else {"rows": [start, end]}
            links = {
                id(array): {"dataset": f"{group}/{name}"} | rows
                for name, array in part.paths.items()
                if name in case.result
            }
            writer.add(piece.facts(), piece.tree(), links)


def _cases(prepared: PreparedSweep, inventory: Inventory) -> Iterator[_Assembled]:
    """Each case that has any result."""
    with reader_for(inventory.all_finished()) as reader:
        for member in prepared.members:
            if pieces := sorted(
                inventory.finished[member.case_id], key=lambda x: x.replications[0]
            ):
                records = _records(member, pieces, reader)
                result, source = _result(member, records, _effort(pieces), bool(prepared.keys))
                yield _Assembled(result, records, pieces, source)


def _records(member: PreparedCase, pieces: list[Piece], reader: "Reader | None") -> Records:
    def read() -> Iterator[Record]:
        return joined(piece.record(reader) for piece in pieces)

    case, stored = member.case, sum(len(x.replications) for x in pieces if x.path)
    if stored and len(pieces) > 1 and stored * case.memory.kept > _WHOLE:
        return Records([piece.replications for piece in pieces], read, held=False)
    return Records.of(list(read()))


def _effort(pieces: list[Piece]) -> Effort:
    return functools.reduce(Effort.plus, (piece.effort for piece in pieces))


@contextlib.contextmanager
def summarised(member: PreparedCase, pieces: list[Piece]) -> Iterator[tuple[Case, "Summary"]]:
    """The case as some finished pieces ran it, and their summary, to be read within the block."""
    with reader_for(pieces) as reader:
        ordered = sorted(pieces, key=lambda x: x.replications[0])
        yield _summarise(member.case, _records(member, ordered, reader))


def _summarise(case: Case, records: Records) -> tuple[Case, "Summary"]:
    warmups = records.warmups if case.until is None else {case.warmup}
    if case.until is None and (case.customers, case.warmup) != (records.horizon, min(warmups)):
        case = dataclasses.replace(case, customers=records.horizon, warmup=min(warmups))
    summary = case.description.summarise(case, records)
    if len(warmups) > 1:
        summary.caution(
            f"The replications have different warm-ups, from {min(warmups):,} to {max(warmups):,} "
            "customers, as another release ran some of them. Use --force to run them all afresh."
        )
    return case, summary


def _result(
    member: PreparedCase, records: Records, effort: Effort, swept: bool
) -> tuple[Result, VisitRecord | None]:
    present, wanted = records.count, len(member.replications)
    case, summary = _summarise(member.case, records)
    description, customers = case.description, case.customers
    if case.until is not None:
        customers = round(float(records.totals["count"]) / present)
    for text in summary.rank_notes if effort.ranks_per_run > 1 else ():
        summary.note(text)
    summary.finish(replayed=description.replayed)
    if grows(case):
        from mpiqueue.planning.stopping import conclude

        conclude(case, summary)
    if present < wanted:
        summary.note(f"This is partial: only {present:,} of {wanted:,} replications are in it.")
    attributes = {
        "model": description.model,
        "engine": description.engine_name,
        "title": summary.title,
        "description": json.dumps({"model": description.model} | case.options),
        "key": member.case.key,
        "inputs": json.dumps(case.inputs),
        "notes": json.dumps([*member.case.input_notes, *summary.notes]),
        "cautions": json.dumps(summary.cautions),
        "diagnostics": json.dumps(summary.diagnostics),
        "customers": customers,
        "replications": present,
        "partial": int(present < wanted),
        "warmup": case.warmup if case.until is None else 0,
        "place_kind": summary.places.noun,
        "interval_method": summary.method,
        "tick": case.clock.tick,
        **_provenance(effort, present * customers * description.width),
    }
    if case.until is not None:
        time = case.clock.time
        attributes |= {"until": time(case.until), "warmup_time": time(case.warmup)}
    if swept:
        attributes |= {"case": member.number, "swept": json.dumps(member.values)}
    variables, find = summary.datasets()
    result = Result(attributes, variables, find=find)
    if (source := description.visit_record(case)) is not None:
        chunks = functools.partial(source.rerun, records.replications)
        result.record = visits.Visits(source.labels, chunks)
    return result, source


def _sweep_attributes(prepared: PreparedSweep, inventory: Inventory) -> dict[str, Any]:
    members, pieces = prepared.distinct(), list(inventory.all_finished())
    services = sum(len(x.replications) * members[x.case_id].case.services(x.done) for x in pieces)
    missing = sum(
        len(part) for x in members for part in inventory.missing(x, [members[x].replications])
    )
    count = len(prepared.members)
    return {
        "title": f"{count:,} case{'s' * (count > 1)} over {', '.join(prepared.keys)}",
        "key": prepared.key,
        "swept_keys": json.dumps(prepared.keys),
        "cases": count,
        "partial": int(missing > 0),
        "missing_replications": missing,
        **_provenance(_effort(pieces), services),
    }


def _provenance(effort: Effort, services: int) -> dict[str, Any]:
    return {
        "stream_version": STREAM_VERSION,
        "mpiqueue_version": __version__,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        **schema.tree(effort),
        "services_per_second": services / max(effort.seconds, 1e-9),
    }
