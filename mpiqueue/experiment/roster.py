"""A sweep's cases, checked and made ready, each with the name that its work is stored under."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiqueue.description import Case, Description, digest
from mpiqueue.experiment.sweep import Sweep
from mpiqueue.native.draw import STREAM_VERSION
from mpiqueue.options import plain

#: Bytes of sampling tables to keep. Later cases build theirs again when their turn comes.
_TABLE_ROOM = 1 << 25


@dataclass(frozen=True)
class Member:
    number: int
    values: dict[str, Any]
    case: Case
    #: A digest of all that decides each replication's numbers. Cases that differ only in their
    #: count of replications have the same, so a larger job can use a smaller one's work.
    lineage: str

    @property
    def replications(self) -> range:
        return range(self.case.description.replications)

    def runnable(self) -> Case:
        if self.case.samplers:
            return self.case
        laws = self.case.description.laws()
        samplers = tuple(law.sampler(self.case.clock) for law in laws)
        return dataclasses.replace(self.case, samplers=samplers)


@dataclass(frozen=True)
class Roster:
    keys: list[str]  #: the swept ones
    members: list[Member]

    @property
    def key(self) -> str:
        """A digest of all that decides the result file."""
        if not self.keys:
            return self.members[0].case.key
        return digest([[member.case.key, member.values] for member in self.members])

    def distinct(self) -> dict[str, Member]:
        """The members by lineage. A case that is listed twice is run once."""
        return {member.lineage: member for member in self.members}


def enrol(sweep: Sweep, numbers: Iterable[int] | None = None) -> Roster:
    """Prepare all the cases, or some, so that a bad one is refused before any runs."""
    members: list[Member] = []
    room = _TABLE_ROOM
    keys: dict[str, str] = {}
    for point in sweep if numbers is None else map(sweep.point, numbers):
        with sweep.naming(point.number, point.values):
            case = point.description.prepare()
        room -= sum(
            table.nbytes
            for sampler in case.samplers
            for table in (sampler.values, sampler.thresholds)
            if isinstance(table, np.ndarray)
        )
        if room < 0 and members:
            case = dataclasses.replace(case, samplers=())
        lineage = lineage_of(case)
        if keys.setdefault(lineage, case.key) != case.key:
            # A sweep over the replications. Histograms are pooled, so the cases cannot share.
            lineage = case.key
        members.append(Member(point.number, point.values, case, lineage))
    return Roster(sweep.keys, members)


def alone(model: Description) -> Roster:
    """A model on its own. Its files are read as they now are."""
    case = model.fresh().prepare()
    return Roster([], [Member(1, {}, case, lineage_of(case))])


def grows(case: Case) -> bool:
    """Whether a case runs until it is precise enough, which all its replications decide."""
    return case.cap is not None


def lineage_of(case: Case) -> str:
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
