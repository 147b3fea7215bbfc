"""The mean flows through a general network, as far as its routes alone decide them."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.topology import EXIT, Link, Topology, trapped
from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory.traffic import solve_edges

#: Where only those who are not served ever get on, this share of the visits is taken to end so.
_GUESSED_SHARE = 0.1
#: The most rounds in which overloaded stations throttle the flows behind them.
_THROTTLINGS = 30

#: The share of a step's arrivals that take a link.
Weight = Callable[[int, Link], float]


def _if_served(_: int, link: Link) -> float:
    return link.share * (link.outcome == "served")


class Flows:
    """A *chain* is the customers who begin in one class. Arrays are over the steps or places."""

    def __init__(self, net: Topology) -> None:
        self.net = net
        self.place_of = np.array([step.place for step in net.steps])
        self.servers = np.array([place.mean_servers for place in net.places])
        #: Of arrivals from outside.
        self.rate = math.fsum(entry.rate for entry in net.entries)
        #: The chains whose `visits` are only a guess, even if every customer is served.
        self.guessed: set[int] = set()
        #: For each chain, the visits of a customer, or of a cycle, if none were lost or gave up.
        self.visits = {
            chain: self._open_visits(chain) if net.homes[chain] is None else self._cycle(chain)
            for chain in net.chains
        }

    def by_place(self, values: Floats | NDArray[np.bool_]) -> Floats:
        return np.bincount(self.place_of, values, len(self.net.places)).astype(float)

    def chain_rate(self, chain: int) -> float:
        return math.fsum(entry.rate for entry in self.net.entries if entry.class_ == chain)

    def _solve(self, inflow: Floats, weight: Weight, cut: Iterable[int] = ()) -> Floats:
        """The flows that some inflow causes. Those into the steps `cut` go no further."""
        ends, net = {EXIT, *cut}, self.net
        edges = [
            (step, link.target, weight(step, link))
            for step in net.reached(np.flatnonzero(inflow).tolist())
            for link in net.links[step]
            if link.target not in ends
        ]
        senders, receivers, shares = np.reshape(edges, (-1, 3)).T
        return np.maximum(solve_edges(senders, receivers, shares, inflow), 0)

    def _weight(self, chain: int, goals: list[int]) -> Weight:
        """Follow the served, if those all reach one of the `goals`."""
        net = self.net
        onward = {
            step: [link.target for link in net.links[step] if _if_served(step, link)]
            for step in net.chains[chain]
        }
        if not trapped(onward, goals):
            return _if_served
        self.guessed.add(chain)

        def guess(step: int, link: Link) -> float:
            others = {x.outcome for x in net.links[step] if x.share} - {"served"}
            served = link.outcome == "served"
            return link.share * (1 - _GUESSED_SHARE * len(others) if served else _GUESSED_SHARE)

        return guess

    def inflow(self, chain: int | None = None, *, sized: bool = False) -> Floats:
        """The rate from outside to each step; if `sized`, times the customers' mean size."""
        rates = np.zeros(len(self.net.steps))
        for entry in (x for x in self.net.entries if chain in (None, x.class_)):
            size = 1 if not sized else entry.source.size.mean if entry.source.size else 0
            for step, share in self.net.first_steps(entry).items():
                rates[step] += entry.rate * share * size
        return rates

    def _open_visits(self, chain: int) -> Floats:
        first = self.inflow(chain)
        if not first.any():
            first[self.net.starts(chain)] = 1
        return self._solve(first / first.sum(), self._weight(chain, [EXIT]))

    def _cycle(self, chain: int) -> Floats:
        """The visits between two to a step that every customer comes back to, for each cycle."""
        net = self.net
        at_home = [x for x in net.steps_at[net.homes[chain] or 0] if x in net.chains[chain]]
        onward = {
            x: [link.target for link in net.links[x] if link.share] for x in net.chains[chain]
        }
        cut = next(([step] for step in at_home if not trapped(onward, [step])), None)
        if cut is None:
            self.guessed.add(chain)
        first = np.zeros(len(net.steps))
        first[(cut or at_home)[0]] = 1
        visits = self._solve(first, self._weight(chain, cut or at_home), cut or at_home)
        return visits / visits[at_home].sum()

    @cached_property
    def rates(self) -> Floats:
        """The open classes' arrivals, if none were lost or gave up."""
        each = (self.chain_rate(chain) * visits for chain, visits in self.visits.items())
        return sum(each, np.zeros(len(self.net.steps)))

    @cached_property
    def width(self) -> float:
        """About the visits for each customer or cycle that a run counts."""
        closed = [self.visits[chain].sum() for chain in self.net.closed]
        return float(np.mean(closed + ([self.rates.sum() / self.rate] if self.rate else [])))

    @cached_property
    def sizes(self) -> list[Law]:
        return [entry.source.size for entry in self.net.entries if entry.source.size]

    def service_laws(self, step: int) -> list[Law]:
        """A step's own law, or else those of the sizes."""
        own = self.net.steps[step].service
        return [own] if own else self.sizes

    @cached_property
    def means(self) -> Floats:
        """Of the service times."""
        net = self.net
        means = np.array([step.service.mean if step.service else np.nan for step in net.steps])
        if np.isnan(means).any():
            sizes = np.full(len(means), max(law.mean for law in self.sizes))
            if not self.guessed:
                carried = self._solve(self.inflow(sized=True), _if_served)
                np.divide(carried, self.rates, out=sizes, where=carried * self.rates > 0)
            scales = np.array([place.scale for place in net.places])[self.place_of]
            means = np.where(np.isnan(means), sizes * scales, means)
        return means

    def traffic(self, rates: Floats) -> Floats:
        """At each place, for each server, allowing for the time that servers are down."""
        availability = np.array([place.availability for place in self.net.places])
        return self.by_place(rates * self.means) / (self.servers * availability)

    @cached_property
    def sheds(self) -> NDArray[np.bool_]:
        """The steps at which an arrival may go unserved."""
        net = self.net
        return np.array([net.places[x.place].turns_away or bool(x.patience) for x in net.steps])

    @cached_property
    def bounded(self) -> NDArray[np.bool_]:
        """The steps whose customers cannot pile up without limit, whatever the load."""
        net = self.net
        limited = [
            math.isinf(x.servers) or math.isfinite(x.capacity) or 1 in x.baulk for x in net.places
        ]
        found = np.array([limited[step.place] or bool(step.patience) for step in net.steps])
        opened = {
            x for chain, steps in net.chains.items() if net.homes[chain] is None for x in steps
        }
        return found | ~np.isin(np.arange(len(found)), list(opened))

    @cached_property
    def sure_rates(self) -> Floats:
        """The arrivals that are sure to stay until they are served, whatever happens on their way.

        That leaves out all who have passed a station that sheds customers, or a choice that depends
        on the state. An overloaded station passes on what it can serve.
        """
        net, passed = self.net, np.ones(len(self.net.places))
        inflow, rates = np.zeros((2, len(net.steps)))
        for entry in (x for x in net.entries if x.route.fixed_shares and not self.guessed):
            for step, share in net.first_steps(entry).items():
                inflow[step] += entry.rate * share
        kept = ~self.sheds & [step.route.fixed_shares for step in net.steps]
        staying = (
            ~self.bounded * np.array([1 - (x.baulk or [0])[-1] for x in net.places])[self.place_of]
        )
        for _ in range(_THROTTLINGS if inflow.any() else 0):
            factors = (kept * passed[self.place_of]).tolist()
            rates = self._solve(inflow, lambda step, x, f=factors: _if_served(step, x) * f[step])  # type: ignore[misc]
            before, passed = passed, 1 / np.maximum(self.traffic(rates), 1)
            if np.allclose(before, passed, rtol=1e-4):
                break
            passed = np.sqrt(before * passed)
        return rates * staying

    @cached_property
    def _overtime(self) -> Floats:
        """At most what each place's servers work after their shifts, as a share of those. A service
        that is under way has no more than E[S²]/E[S] left, on average (Lorden, 1970)."""
        shares = np.zeros(len(self.net.places))
        for index, place in enumerate(self.net.places):
            if place.shifts is None:
                continue
            laws = [x for step in self.net.steps_at[index] for x in self.service_laws(step)]
            left = max(x.mean * (1 + x.scv) for x in laws) * max(place.scale, 1) * place.has_line
            values, mean = np.array(place.shifts.values), place.shifts.mean
            ends = np.maximum(values - np.roll(values, -1), 0).sum()
            extra = math.inf if place.failure else ends and ends * left / place.shifts.cycle
            shares[index] = min(extra, place.servers - mean) / mean
        return shares

    @cached_property
    def sure_traffic(self) -> Floats:
        """A lower bound on each place's traffic. From 1 on, it has no steady state."""
        traffic = self.traffic(self.sure_rates) / (1 + self._overtime)
        return np.where(np.abs(traffic - 1) < 1e-12, 1, traffic)

    @cached_property
    def starved(self) -> NDArray[np.bool_]:
        """The steps that are sure to have no steady state. A high priority may still have one."""
        net = self.net
        found = (self.sure_traffic >= 1)[self.place_of] & ~self.bounded
        for index in np.flatnonzero(found).tolist() if net.classes else ():
            step = net.steps[index]
            if net.places[step.place].discipline == "priority":
                levels = np.array([net.classes[x.class_].priority or 0 for x in net.steps])
                ahead = self.traffic(self.sure_rates * (levels <= levels[index]))
                found[index] = ahead[step.place] >= 1 - 1e-12 + self._overtime[step.place]
        return found

    @property
    def backlog(self) -> float:
        """The customers who pile up for each one from outside, at the least."""
        excess = 1 - 1 / np.maximum(self.sure_traffic, 1)
        return float(self.by_place(self.sure_rates) @ excess) / (self.rate or 1)
