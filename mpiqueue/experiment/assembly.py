"""Turns a ledger's finished pieces into results, one case in memory at a time."""

import dataclasses
import datetime
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpiqueue import __version__
from mpiqueue.experiment.ledger import Effort, Ledger, Piece, reader_for
from mpiqueue.experiment.loop import joined
from mpiqueue.experiment.roster import Member, Roster, grows
from mpiqueue.native.draw import STREAM_VERSION
from mpiqueue.stats.tallies import Record
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results


def in_memory(roster: Roster, ledger: Ledger) -> Results:
    results = {result.case: result for result, _ in _results(roster, ledger)}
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

    `between` is called between cases, and may raise to give the file up.
    """
    from mpiqueue.store import hdf5
    from mpiqueue.store.groups import GroupWriter
    from mpiqueue.store.pieces import Writer

    written: set[str] = set()
    with hdf5.create(path, hdf5.SWEEP if roster.keys else hdf5.SINGLE, replace=replace) as file:
        groups, writer = GroupWriter(file), Writer(file)
        for result, pieces in _results(roster, ledger):
            if written:
                between()
            group = hdf5.case_group(result.case) if roster.keys else ""
            if group:
                groups.write_case(group, result)
            else:
                groups.write_root(result)
            if pieces[0].lineage not in written:
                written.add(pieces[0].lineage)
                links = {id(x.data): f"{group}/{name}" for name, x in result.variables.items()}
                for piece in pieces:
                    writer.add(piece.facts(), piece.tree(), links)
        writer.finish()
        if roster.keys:
            file.attrs.update(_sweep_attributes(roster, ledger))
    if roster.keys:
        return hdf5.read_all(path)
    result.path = path
    return Results(result.attributes, [1], lambda _: result, path)


def _results(roster: Roster, ledger: Ledger) -> Iterator[tuple[Result, list[Piece]]]:
    """Each case that has any result, and its pieces, joined where they are consecutive."""
    with reader_for(ledger.all_finished()) as reader:
        for member in roster.members:
            runs: list[list[Piece]] = []
            for piece in sorted(ledger.finished[member.lineage], key=lambda x: x.replications[0]):
                if not runs or runs[-1][-1].replications.stop != piece.replications.start:
                    runs.append([])
                runs[-1].append(piece)
            pieces = []
            for run in runs:
                record = joined(piece.record(reader) for piece in run)
                if record is not None:
                    changes: dict[str, Any] = {"effort": _effort(run), "content": record}
                    pieces.append(
                        dataclasses.replace(run[0], replications=record.replications, **changes)
                    )
            if pieces:
                yield _result(member, pieces, bool(roster.keys)), pieces


def _effort(pieces: list[Piece]) -> Effort:
    return functools.reduce(Effort.plus, (piece.effort for piece in pieces))


def _result(member: Member, pieces: list[Piece], swept: bool) -> Result:
    record, effort = Record.merge([piece.record(None) for piece in pieces]), _effort(pieces)
    present, wanted = sum(len(piece.replications) for piece in pieces), len(member.replications)
    record = dataclasses.replace(record, replications=record.replications[:present])
    case, description = member.case, member.case.description
    if case.customers != record.customers:
        case = dataclasses.replace(case, customers=record.customers)
    summary = description.summarise(case, record)
    if grows(case):
        from mpiqueue.planning.stopping import conclude

        conclude(case, summary)
    if present < wanted:
        summary.coordinate("replication", np.concatenate([x.replications for x in pieces]) + 1)
        summary.note(f"This is partial: only {present:,} of {wanted:,} replications are in it.")
    variables = summary.finish(replayed=description.replayed)
    attributes = {
        "model": description.model,
        "title": summary.title,
        "description": json.dumps({"model": description.model} | description.as_dict()),
        "key": member.case.key,
        "inputs": json.dumps(case.inputs),
        "notes": json.dumps(summary.notes),
        "customers": record.customers,
        "replications": present,
        "partial": int(present < wanted),
        "warmup": case.warmup,
        "place_kind": summary.noun,
        "interval_method": summary.method,
        "tick": case.clock.tick,
        **_provenance(effort, present * record.customers * description.width),
    }
    if swept:
        attributes |= {"case": member.number, "swept": json.dumps(member.values)}
    return Result(attributes, variables)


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
