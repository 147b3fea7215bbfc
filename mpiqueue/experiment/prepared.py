"""A sweep's cases, checked and made ready, each with the name that its work is stored under."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import plain
from mpiqueue.experiment.inventory import Inventory
from mpiqueue.experiment.sweep import Point, Sweep
from mpiqueue.model.description import Case, Description, digest
from mpiqueue.model.memory import check_record, expected_rows
from mpiqueue.native.draw import STREAM_VERSION
from mpiqueue.parallel.helpers import shared_map
from mpiqueue.planning.length import first_case
from mpiqueue.streams.text import laws_in

#: Bytes of sampling tables to keep. Later cases build theirs again when their turn comes.
_TABLE_ROOM = 1 << 25
#: Replications that a precision adds grow by this factor. The counts then depend only on the
#: first, so a run that is resumed ends where it would have.
_RUNG = 1.25


@dataclass(frozen=True)
class PreparedCase:
    number: int
    values: dict[str, Any]
    case: Case
    #: A digest of all that decides each replication's numbers. Cases that differ only in their
    #: count of replications have the same, so a larger job can use a smaller one's work.
    case_id: str
    #: Replications beyond the description's own, which its precision has called for.
    added: int = 0

    @property
    def replications(self) -> range:
        return range(self.case.description.replications + self.added)

    @property
    def extends(self) -> bool:
        """Whether replications are added until the case is precise enough."""
        return self.case.until is not None and self.case.description.precision is not None

    def runnable(self) -> Case:
        if self.case.samplers:
            return self.case
        laws = self.case.description.laws()
        samplers = tuple(law.sampler(self.case.clock) for law in laws)
        return dataclasses.replace(self.case, samplers=samplers)


@dataclass(frozen=True)
class PreparedSweep:
    keys: list[str]  #: the swept ones
    members: list[PreparedCase]

    @property
    def key(self) -> str:
        """A digest of all that decides the result file."""
        if not self.keys:
            return self.members[0].case.key
        return digest([[member.case.key, member.values] for member in self.members])

    def check_disk(self, out: Path, inventory: Inventory) -> None:
        """Refuse a record of visits that will not fit, once spooled and once in the result."""
        rows = sum(expected_rows(x.case) * len(x.replications) for x in self.members)
        spooled = 0.0
        for case_id, member in self.distinct().items() if rows else ():
            left = sum(map(len, inventory.missing(case_id, [member.replications])))
            begun = inventory.unfinished.get(case_id, ())
            done = sum(len(x.replications) * x.done for x in begun) / member.case.horizon
            spooled += expected_rows(member.case) * max(left - done, 0)
        check_record(out, rows, spooled)

    def extend(self, case_id: str, replications: int) -> None:
        """Add rungs of replications to a case, until it has at least so many."""
        for index, member in enumerate(self.members):
            count = len(member.replications)
            while member.case_id == case_id and member.extends and count < replications:
                count = math.ceil(count * _RUNG)
                added = count - member.case.description.replications
                self.members[index] = dataclasses.replace(member, added=added)

    def distinct(self) -> dict[str, PreparedCase]:
        """The members by case id. A case that is listed twice is run once."""
        return {member.case_id: member for member in self.members}

    def check_sharing(self, way: str | None) -> None:
        """Refuse a way of sharing a replication among ranks that some case cannot use."""
        for member in self.members:
            if way and (cause := member.case.description.sharing_obstacle(way)):
                where = f"in case {member.number}, " if self.keys else ""
                raise InputError(where + cause, "sharing", way)


def prepare_sweep(sweep: Sweep, numbers: Iterable[int] | None = None) -> PreparedSweep:
    """Prepare all the cases, or some, so that a bad one is refused before any runs."""
    members: list[PreparedCase] = []
    room = _TABLE_ROOM
    keys: dict[str, str] = {}
    for point, case in _first_cases(sweep, sweep if numbers is None else map(sweep.point, numbers)):
        room -= sum(
            table.nbytes
            for sampler in case.samplers
            for table in (sampler.values, sampler.thresholds)
            if isinstance(table, np.ndarray)
        )
        if room < 0 and members:
            case = dataclasses.replace(case, samplers=())
        case_id = case_id_of(case)
        if keys.setdefault(case_id, case.key) != case.key:
            # A sweep over the replications. Histograms are pooled, so the cases cannot share.
            case_id = case.key
        members.append(PreparedCase(point.number, point.values, case, case_id))
    return PreparedSweep(sweep.keys, members)


def _first_cases(sweep: Sweep, points: Iterable[Point]) -> Iterator[tuple[Point, Case]]:
    """A case may need a pilot run, so other ranks help. Only the leader reads files."""
    for reads_files, alike in itertools.groupby(points, _reads_files):
        for point, outcome in (map if reads_files else shared_map)(_with_first_case, alike):
            with sweep.naming(point.number, point.values):
                if isinstance(outcome, InputError):
                    raise outcome
            yield point, outcome


def _reads_files(point: Point) -> bool:
    return any(law.relative_to(Path()) is not law for law in laws_in(point.description))


def _with_first_case(point: Point) -> tuple[Point, Case | InputError]:
    try:
        return point, first_case(point.description)
    except InputError as error:
        return point, error


def prepare_model(model: Description) -> PreparedSweep:
    """A model on its own. Its files are read as they now are."""
    case = first_case(model.fresh())
    return PreparedSweep([], [PreparedCase(1, {}, case, case_id_of(case))])


def grows(case: Case) -> bool:
    """Whether a case runs until it is precise enough, which all its replications decide."""
    return case.cap is not None


def case_id_of(case: Case) -> str:
    if grows(case):
        return case.key
    # Without the defaults, so that stored work outlives a release that adds an option.
    defaults = _defaults(type(case.description))
    keys = {key: x for key, x in case.options.items() if x != defaults.get(key)}
    keys.pop("replications", None)
    return digest([case.description.model, keys, case.inputs, STREAM_VERSION])


@functools.cache
def _defaults(model: type[Description]) -> dict[str, Any]:
    options = model.options().items()
    return {key: plain(x.read(x.default)) for key, x in options if x.default is not None}
