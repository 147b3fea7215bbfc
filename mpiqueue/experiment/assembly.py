"""Turns a ledger's finished pieces into results, one case at a time."""

import bisect
import dataclasses
import datetime
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiqueue import __version__
from mpiqueue.experiment.ledger import Effort, Ledger, Piece, reader_for
from mpiqueue.experiment.roster import Member, Roster, grows
from mpiqueue.native.draw import STREAM_VERSION
from mpiqueue.stats.records import Records, Rows, joined
from mpiqueue.stats.tallies import Record
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results

if TYPE_CHECKING:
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


def in_memory(roster: Roster, ledger: Ledger) -> Results:
    results = {case.result.case: case.result for case in _cases(roster, ledger)}
    attributes = _sweep_attributes(roster, ledger) if roster.keys else results[1].attributes
    return Results(attributes, list(results), results.__getitem__)


def write(
    roster: Roster,
    ledger: Ledger,
    path: Path,
    *,
    replace: bool,
    between: Callable[[], None] = lambda: None,
) -> Results:
    """Write the result file, with the tallies that let a larger job build on it.

    `between` is called between cases, and may raise to give the file up. The results are read
    from the file, unless that is a single case that was in memory anyway.
    """
    from mpiqueue.store import hdf5
    from mpiqueue.store.groups import GroupWriter
    from mpiqueue.store.pieces import Writer

    written: set[str] = set()
    with hdf5.create(path, hdf5.SWEEP if roster.keys else hdf5.SINGLE, replace=replace) as file:
        groups, writer = GroupWriter(file), Writer(file)
        for case in _cases(roster, ledger):
            if written:
                between()
            result, lineage = case.result, case.pieces[0].lineage
            outline, late = _outline(case)
            group = hdf5.case_group(result.case) if roster.keys else ""
            if group:
                groups.write_case(group, outline)
            else:
                groups.write_root(outline)
            _write_parts(case, late, file, group, None if lineage in written else writer)
            written.add(lineage)
        writer.finish()
        if roster.keys:
            file.attrs.update(_sweep_attributes(roster, ledger))
    if roster.keys or not case.records.held:
        return hdf5.read_all(path)
    result.path = path
    return Results(result.attributes, [1], lambda _: result, path)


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
            piece = Piece.of(case.pieces[0].lineage, part, _effort(case.pieces[low:high]))
            # A dataset with the name of a path holds that path.
            rows = {} if len(own) == case.records.count else {"rows": [start, end]}
            links = {
                id(array): {"dataset": f"{group}/{name}"} | rows
                for name, array in part.paths.items()
                if name in case.result
            }
            writer.add(piece.facts(), piece.tree(), links)


def _cases(roster: Roster, ledger: Ledger) -> Iterator[_Assembled]:
    """Each case that has any result."""
    with reader_for(ledger.all_finished()) as reader:
        for member in roster.members:
            if pieces := sorted(ledger.finished[member.lineage], key=lambda x: x.replications[0]):
                records = _records(member, pieces, reader)
                result = _result(member, records, _effort(pieces), bool(roster.keys))
                yield _Assembled(result, records, pieces)


def _records(member: Member, pieces: list[Piece], reader: "Reader | None") -> Records:
    def read() -> Iterator[Record]:
        return joined(piece.record(reader) for piece in pieces)

    case, stored = member.case, sum(len(x.replications) for x in pieces if x.path)
    if stored and len(pieces) > 1 and stored * case.memory.kept > _WHOLE:
        return Records([piece.replications for piece in pieces], read, held=False)
    return Records.of(list(read()))


def _effort(pieces: list[Piece]) -> Effort:
    return functools.reduce(Effort.plus, (piece.effort for piece in pieces))


def _result(member: Member, records: Records, effort: Effort, swept: bool) -> Result:
    present, wanted = records.count, len(member.replications)
    case, description = member.case, member.case.description
    warmups = records.warmups
    if (case.customers, case.warmup) != (records.customers, min(warmups)):
        case = dataclasses.replace(case, customers=records.customers, warmup=min(warmups))
    summary = description.summarise(case, records)
    if len(warmups) > 1:
        summary.caution(
            f"The replications have different warm-ups, from {min(warmups):,} to {max(warmups):,} "
            "customers, as another release ran some of them. Use --force to run them all afresh."
        )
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
        "title": summary.title,
        "description": json.dumps({"model": description.model} | case.options),
        "key": member.case.key,
        "inputs": json.dumps(case.inputs),
        "notes": json.dumps(summary.notes),
        "cautions": json.dumps(summary.cautions),
        "diagnostics": json.dumps(summary.diagnostics),
        "customers": records.customers,
        "replications": present,
        "partial": int(present < wanted),
        "warmup": case.warmup,
        "place_kind": summary.places.noun,
        "interval_method": summary.method,
        "tick": case.clock.tick,
        **_provenance(effort, present * records.customers * description.width),
    }
    if swept:
        attributes |= {"case": member.number, "swept": json.dumps(member.values)}
    return summary.result(attributes)


def _sweep_attributes(roster: Roster, ledger: Ledger) -> dict[str, Any]:
    members, pieces = roster.distinct(), list(ledger.all_finished())
    services = sum(
        len(x.replications) * x.customers * members[x.lineage].case.description.width
        for x in pieces
    )
    missing = sum(
        len(part) for x in members for part in ledger.missing(x, [members[x].replications])
    )
    count = len(roster.members)
    return {
        "title": f"{count:,} case{'s' * (count > 1)} over {', '.join(roster.keys)}",
        "key": roster.key,
        "swept_keys": json.dumps(roster.keys),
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
        **effort._asdict(),
        "services_per_second": services / max(effort.seconds, 1e-9),
    }
