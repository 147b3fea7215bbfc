"""The control terms of a general network: the tables that the engine makes them from
(src/events/controls.c), and how they go to the places of a result."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.events.rows import Rows
from mpiqueue.model.controls import QueueTerms
from mpiqueue.model.topology import EXIT, Route
from mpiqueue.native.events import FOLLOWED, NONE, SMALL_POOL, SOURCE_WORK, STEP_WORK
from mpiqueue.network.general.flows import Flows
from mpiqueue.stats.tallies import CONTROL, Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats
from mpiqueue.theory.traffic import solve_edges


def obstacle(flows: Flows) -> str | None:
    """Why the network can have no controls, if so."""
    net = flows.net
    if net.closed:
        return "they do not cover closed classes"
    if net.schedules:
        return "they do not cover rates and shifts"
    if flows.guessed:
        return "some customers get out only by being lost or giving up"
    if flows.starved.any():
        return "a station is overloaded"
    if not np.isfinite(flows.servers).any():
        return "nobody waits"
    return None


def _drawn(route: Route) -> bool:
    """Whether a random word alone picks the next place."""
    return not route.slots and route.balance is None


class Controls:
    def __init__(self, flows: Flows) -> None:
        self._flows, self._net = flows, flows.net
        self._traffic = flows.traffic(flows.rates)
        busiest = np.argsort(-self._traffic, kind="stable")[:FOLLOWED]
        #: The places that have terms.
        self.followed = busiest[self._traffic[busiest] > 0]

    @cached_property
    def _edges(self) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        """The senders, receivers and shares of the moves after service. EXIT is the last index."""
        net = self._net
        edges = [
            (step, link.target, link.share)
            for step in sorted(set[int]().union(*net.chains.values()))
            for link in net.links[step]
            if link.outcome == "served" and link.share
        ]
        senders, receivers, shares = zip(*edges, strict=True)
        return np.array(senders), np.array(receivers), np.array(shares)

    def tables(self, clock: Clock) -> Arrays:
        net, flows, used = self._net, self._flows, slice(len(self.followed))
        senders, receivers, shares = self._edges
        own = (flows.place_of[:, None] == self.followed) * clock.ticks(flows.means)[:, None]
        inside = receivers != EXIT
        onward = receivers[inside], senders[inside], shares[inside]
        arriving = np.column_stack([solve_edges(*onward, column) for column in own.T])
        arriving = np.vstack([arriving, np.zeros(len(self.followed))])

        steps = np.zeros(len(net.steps), STEP_WORK)
        leaving, variance = steps["leaving"][:, used], steps["variance"][:, used]
        np.add.at(leaving, senders, shares[:, None] * arriving[receivers])
        np.add.at(
            variance, senders, shares[:, None] * (arriving[receivers] - leaving[senders]) ** 2
        )
        pooled = np.array([net.places[step.place].queues > SMALL_POOL for step in net.steps])
        steps["arriving"][:, used] = arriving[:-1]
        steps["present"][:, used] = leaving + own * pooled[:, None]
        steps["random"] = np.logical_and(variance.any(axis=1), [_drawn(x.route) for x in net.steps])
        indexes = {place: index for index, place in enumerate(self.followed.tolist())}
        steps["own"] = NONE
        for row, step in zip(steps, net.steps, strict=True):
            if step.service and step.service.scv:
                row["own"], row["service"] = (
                    indexes.get(step.place, NONE),
                    clock.ticks(step.service.mean),
                )
                row["service_variance"] = row["service"] ** 2 * step.service.scv
        sources = self._sources(clock, arriving)
        return {
            "followed": self.followed.astype(np.int64),
            "step_works": steps,
            "source_works": sources,
        }

    def _sources(self, clock: Clock, arriving: Floats) -> NDArray[np.void]:
        net, used = self._net, slice(len(self.followed))
        sources = np.zeros(len(net.entries), SOURCE_WORK)
        for row, entry in zip(sources, net.entries, strict=True):
            first, law = net.first_steps(entry), entry.source.arrivals.law
            shares, works, gap = (
                np.array([*first.values()]),
                arriving[[*first]],
                clock.ticks(law.mean),
            )
            mean = shares @ works
            row["random"], row["gap_square"] = _drawn(entry.route), gap**2 * (1 + law.scv)
            row["mean"][used], row["rate"][used] = mean, mean / gap
            row["variance"][used] = mean**2 * law.scv + row["random"] * shares @ (works - mean) ** 2
        return sources.repeat([entry.source.copies for entry in net.entries])

    def _feeders(self) -> NDArray[np.intp]:
        """For each place, the followed one that sends it the most customers, or −1."""
        flows, (senders, receivers, shares) = self._flows, self._edges
        inside = receivers != EXIT
        cells = flows.place_of[receivers[inside]], flows.place_of[senders[inside]]
        rates = (flows.rates[senders] * shares)[inside]
        sent = np.array(
            [
                np.bincount(cells[0], rates * (cells[1] == x), len(flows.servers))
                for x in self.followed
            ]
        )
        sent[np.arange(len(sent)), self.followed] = 0
        return np.where(sent.any(axis=0), self.followed[sent.argmax(axis=0)], -1)

    def terms(self, rows: Rows, sums: Arrays) -> Floats:
        """[unit, place, term]. A class has the terms of its station, or else of the system."""
        flows, stations = self._flows, len(self._traffic)
        spread = np.zeros((len(sums["count"]), len(QueueTerms._fields), stations))
        spread[..., self.followed] = sums[CONTROL][..., : len(self.followed)]
        terms = QueueTerms(*spread.swapaxes(0, 1)).with_system(
            self._traffic, flows.by_place(flows.rates), flows.servers, self._feeders()
        )
        return terms[:, rows.spread(np.arange(stations), -1)]
