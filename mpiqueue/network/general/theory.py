"""What queueing theory says of a general network.

Each formula fills in the tallies that a unit of time would bring in steady state. The metrics are
then the same ratios of those as of a run's. NaN stands for what no formula gives.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from mpiqueue.model.topology import EXIT, Place
from mpiqueue.model.view import at_place
from mpiqueue.native.events import OUTCOMES
from mpiqueue.network.general.metrics import possible, possible_at, ratios
from mpiqueue.network.general.model import General
from mpiqueue.stats.datasets import SYSTEM
from mpiqueue.stats.intervals import divide
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory import product_form
from mpiqueue.theory.birth_death import birth_death
from mpiqueue.theory.erlang import service_level
from mpiqueue.theory.priorities import by_priority
from mpiqueue.theory.qna import qna_waits

Mask = NDArray[np.bool_]

#: A network with more chains times steps than this gets no theory.
_MOST_CELLS = 10**6
_TALLIES = (*OUTCOMES, "wait", "delay", "area", "busy")
_FROM_TIMES = ("wait", "delay", "response", "length")


def of_network(general: General, unstable: Mask) -> dict[str, tuple[Floats, Floats]]:
    """Each metric's values [place], and 1 where those are exact or 0 where they approximate.
    `unstable` marks the stations that have no steady state."""
    net, rows = general.net, general.rows
    if len(net.chains) * len(net.steps) > _MOST_CELLS:
        return {}
    theory = _Theory(general, unstable)
    sums, rough = theory.sums(), general.on_places(theory.approximate)
    trivial = {metric: ~places for metric, places in possible_at(general).items()}
    found = {}
    for metric, (where, ratio) in ratios(general, lambda time: time).items():
        if metric == "arrivals":
            continue
        values = np.full(len(rows), np.nan)
        values[where] = divide(*ratio(sums))[0]
        values[~np.isfinite(values) | trivial.get(metric, False)] = np.nan
        if not np.isnan(values).all():
            exact = ~rough | (metric not in _FROM_TIMES)
            found[metric] = values, np.where(np.isnan(values), np.nan, exact)
    return found


def predicted(general: General, metric: str, place: str | None) -> float:
    """As `Description.predicted`. Where a queue grows without end, so do its times."""
    rows, flows = general.rows, general.flows
    known = of_network(general, flows.sure_traffic >= 1)
    values = known[metric][0] if metric in known else np.full(len(rows), np.nan)
    if metric in _FROM_TIMES or "_within_" in metric:
        endless = np.inf if metric in _FROM_TIMES else 0
        values = np.where(general.on_places(flows.starved), endless, values)
    return at_place(values, np.array([*rows.labels, SYSTEM]), place)


class _Theory:
    """`tallies` are arrays [chain, step]."""

    def __init__(self, general: General, unstable: Mask) -> None:
        self.general, self.net, self.flows = general, general.net, general.flows
        net, flows = self.net, self.flows
        self.chains = list(net.chains)
        self.visits = np.array([flows.visits[chain] for chain in self.chains])
        self.closed = np.array([net.homes[chain] is not None for chain in self.chains])
        #: Arrivals in a unit of time, or cycles, of each chain.
        self.rates = np.where(self.closed, np.nan, list(map(flows.chain_rate, self.chains)))
        self.reached = np.zeros(self.visits.shape, bool)
        for row, chain in zip(self.reached, self.chains, strict=True):
            row[list(net.chains[chain])] = net.homes[chain] is not None or flows.chain_rate(chain)
        #: Of the service levels, each with a tally of its own.
        self.targets = {f"within {x}": x for x in general.model.within or ()}
        names = (*_TALLIES, *self.targets)
        self.tallies = {name: np.where(self.reached, np.nan, 0) for name in names}
        self.approximate = np.zeros(len(net.steps), bool)
        #: For each station, those that its customers can go to next.
        self.onward: list[set[int]] = [set() for _ in net.places]
        for step, links in zip(net.steps, net.links, strict=True):
            targets = (link.target for link in links if link.share and link.target != EXIT)
            self.onward[step.place].update(net.steps[target].place for target in targets)

        # Nothing is known of a station that is unstable, can be blocked, or has unknown visits.
        guessed = self.reached[[chain in flows.guessed for chain in self.chains]].any(axis=0)
        self.hopeless = unstable | self._at(possible(net)["blocked"] | guessed)
        # Only work after the end of a shift could make these keep up.
        self.hopeless |= (flows.traffic(flows.rates) >= 1) & [bool(x.shifts) for x in net.places]
        self._conserved_flows()
        solved = self._product_form()
        for place in np.flatnonzero(self._poisson_fed(solved)).tolist():
            self._lone_station(place)
        self._qna()

    def _at(self, steps: Mask) -> Mask:
        return self.flows.by_place(steps) > 0

    def _behind(self, marked: Mask) -> Mask:
        """The marked stations, and all that their customers can go on to."""
        found, todo = np.zeros(len(marked), bool), np.flatnonzero(marked).tolist()
        while todo:
            if not found[place := todo.pop()]:
                found[place] = True
                todo += self.onward[place]
        return found

    def _reached_otherwise(self, quality: str) -> Mask:
        """The stations that some route leads to which lacks a quality of `Route`."""
        found = np.zeros(len(self.net.places), bool)
        for route in self.net.routes:
            found[[] if getattr(route, quality) else list(route.shares)] = True
        return found

    def _laws(self, place: int) -> list[Law | None]:
        return [self.net.steps[step].service for step in self.net.steps_at[place]]

    def _one_exponential(self, place: int) -> bool:
        laws = self._laws(place)
        return all(law and laws[0] and law.exponential and law.mean == laws[0].mean for law in laws)

    def _levels(self, place: int) -> list[int]:
        net, steps = self.net, self.net.steps_at[place]
        if net.places[place].discipline != "priority" or len(steps) == 1:
            return [0] * len(steps)
        return [net.classes[net.steps[step].class_].priority or 0 for step in steps]

    def _blind(self, place: int) -> bool:
        """Whether the order of service ignores the customers' classes and service times."""
        by_size = self.net.places[place].discipline in ("sjf", "srpt")
        return not by_size and len(set(self._levels(place))) == 1

    def _fill(self, steps: Iterable[int], **each: float | Floats) -> None:
        """Set tallies from their values for each arrival."""
        steps = list(steps)
        arrivals = np.where(self.reached, self.rates[:, None] * self.visits, 0)[:, steps]
        for name, values in each.items():
            with np.errstate(invalid="ignore"):
                self.tallies[name][:, steps] = np.where(arrivals == 0, 0, arrivals * values)

    def _fill_served(self, steps: Iterable[int], **each: float | Floats) -> None:
        steps = list(steps)
        self._fill(steps, **dict.fromkeys(OUTCOMES, 0) | {"served": 1})
        self._fill(steps, busy=self.flows.means[steps], **each)
        if "delay" in each:
            self._fill(steps, area=each["delay"])

    def _conserved_flows(self) -> None:
        """Where nobody is lost on the way, the traffic equations give the rates."""
        unknown = (
            self.hopeless | self._at(self.flows.sheds) | self._reached_otherwise("fixed_shares")
        )
        self._fill_served(np.flatnonzero(~self._behind(unknown)[self.flows.place_of]))
        repeats = np.array([place.preempt == "restart" for place in self.net.places])
        self.tallies["busy"][self.reached & repeats[self.flows.place_of]] = np.nan

    def _outside_the_rules(self) -> Mask:
        """The stations where no formula here holds, whatever their service."""
        found = self.hopeless | self._reached_otherwise("random")
        for entry in (
            x for x in self.net.entries if x.rates or not x.source.arrivals.law.exponential
        ):
            found[list(entry.route.shares)] = True
        return found | [
            bool(place.failure or place.shifts)
            or None in self._laws(index)
            or not _random_dispatch(place)
            for index, place in enumerate(self.net.places)
        ]

    def _product_form(self) -> Mask:
        """Solve the stations that have a product form with all those before them, and give them."""
        net, flows = self.net, self.flows
        fits = [
            not place.has_line or (self._one_exponential(index) and self._blind(index))
            for index, place in enumerate(net.places)
        ]
        solved = ~self._behind(self._outside_the_rules() | self._at(flows.sheds) | ~np.array(fits))
        own = self.closed & (self.reached <= solved[flows.place_of]).all(axis=1)
        demands = np.array([flows.by_place(visits * flows.means) for visits in self.visits])
        queues = np.array([place.queues for place in net.places])
        servers = np.array([place.servers for place in net.places])
        loads = np.where(solved, flows.by_place(flows.rates * flows.means) / queues, 0)
        stretches = np.tile(product_form.stretch(loads, servers), (len(self.chains), 1))
        if own.any():
            sizes = np.array([net.classes[x].population for x in np.array(self.chains)[own]])
            each = np.arange(len(queues)).repeat(queues)
            try:
                self.rates[own], lengths, opened = product_form.mixed(
                    (demands[own] / queues)[:, each], sizes, servers[each], loads[each]
                )
            except product_form.TooLarge:
                stretches[:, demands[own].any(axis=0)] = np.nan
            else:
                firsts = queues.cumsum() - queues
                stretches[:] = opened[firsts]
                busy = self.rates[own, None] * demands[own]
                stretches[own] = divide(lengths[:, firsts] * queues, busy)
        steps = np.flatnonzero(solved[flows.place_of])
        delays = stretches[:, flows.place_of[steps]] * flows.means[steps]
        lined = np.array([place.has_line for place in net.places])[flows.place_of[steps]]
        waits = np.maximum(delays - flows.means[steps], 0) * lined
        self._fill_served(steps, wait=waits, delay=delays)
        # An arrival finds a station as it is at any time, just as if it stood alone.
        shared = demands[self.closed].any(axis=0)
        for place in np.flatnonzero(solved & ~shared).tolist() if self.targets else ():
            self._levels_by_erlang(place)
        return solved

    def _levels_by_erlang(self, index: int) -> None:
        """M/M/c/K. The order of service does not change who waits, but only for how long."""
        place, steps = self.net.places[index], self.net.steps_at[index]
        rate, mean = self.flows.rates[steps].sum() / place.queues, self.flows.means[steps[0]]
        capacity = int(place.capacity) if math.isfinite(place.capacity) else None
        for name, target in self.targets.items() if rate and place.has_line else ():
            if not target or place.discipline in ("fifo", "priority"):
                level = service_level(rate, mean, int(place.servers), capacity, target)
                self._fill(steps, **{name: level})

    def _poisson_fed(self, solved: Mask) -> Mask:
        """What leaves a network of product form is Poisson, class by class."""
        found = ~solved & ~self._outside_the_rules()
        found &= ~self._at(self.reached[self.closed].any(axis=0))
        for place in np.flatnonzero(~solved):
            found[list(self.onward[place])] = False
        return found

    def _lone_station(self, index: int) -> None:
        place, steps = self.net.places[index], self.net.steps_at[index]
        rates, means = self.flows.rates[steps] / place.queues, self.flows.means[steps]
        patience = {self.net.steps[step].patience for step in steps}
        if not rates @ means or len(patience) > 1:
            return
        giving_up = patience.pop()
        exponential = self._one_exponential(index)
        if exponential and self._blind(index) and not (giving_up or place.baulk):
            self._levels_by_erlang(index)
        if not place.turns_away and not giving_up:
            alike = place.servers == 1 or (exponential and not place.preempt)
            if alike and place.discipline not in ("sjf", "srpt") and place.preempt != "restart":
                squares = np.array([law.moment(2) for law in self._laws(index) if law])
                found = by_priority(
                    self._levels(index),
                    rates,
                    means,
                    squares,
                    bool(place.preempt),
                    int(place.servers),
                )
                self._fill_served(steps, wait=found.wait, delay=found.delay)
            return
        # Where nobody waits, the law of the number present depends on the mean service time alone.
        lineless = not place.has_line or (place.capacity == place.servers and self._blind(index))
        if not lineless and not (exponential and self._blind(index)):
            return
        if not lineless and giving_up and not giving_up.exponential:
            return
        mean = float(rates @ means / rates.sum())
        patient = giving_up.mean if giving_up and not lineless else math.inf
        chain = birth_death(rates.sum(), mean, place.servers, place.capacity, place.baulk, patient)
        if chain is None or not chain.throughput:
            return
        served, relative = chain.throughput / rates.sum(), means / mean
        if self.targets.get("within 0.0") == 0 and not place.baulk and place.has_line:
            self._fill(steps, **{"within 0.0": 1 - chain.must_wait})
        in_turn = patient == math.inf or place.discipline in ("fifo", "priority")
        self._fill(
            steps,
            served=served,
            lost=chain.loss,
            baulked=chain.baulking,
            abandoned=chain.abandonment,
            busy=served * means,
            area=chain.length / rates.sum() * relative,
            wait=0 if lineless else served * chain.wait if in_turn else np.nan,
            delay=served * chain.delay * relative if in_turn else np.nan,
        )

    def _qna(self) -> None:
        """Approximate the rest of an open network that differs from Jackson's only in its laws."""
        from scipy import sparse

        net, flows = self.net, self.flows
        missing = np.isnan(self.tallies["delay"]).any(axis=0)
        if not missing.any() or net.closed or np.isnan(self.tallies["served"]).any():
            return
        if net.schedules or flows.sheds.any() or self._reached_otherwise("random").any():
            return
        for index, place in enumerate(net.places):
            if (
                place.failure
                or place.queues > 1
                or not self._blind(index)
                or None in self._laws(index)
            ):
                return
        rates, outside = flows.by_place(flows.rates), flows.by_place(flows.inflow())
        squares = np.array([step.service.moment(2) for step in net.steps if step.service])
        if not np.isfinite([*squares, *(x.arrivals.law.scv for x in net.sources)]).all():
            return
        means, second = (
            np.nan_to_num(divide(flows.by_place(flows.rates * x), rates), nan=1)
            for x in (flows.means, squares)
        )
        lined = np.array([place.has_line for place in net.places])
        scvs = np.where(lined, np.fmax(divide(second, means**2) - 1, 0), 1)
        outside_scv = np.ones(len(rates))
        for entry in net.entries:
            for place_, share in ((x, p) for x, p in entry.route.shares.items() if p):
                weight = entry.rate * share / outside[place_]
                outside_scv[place_] += weight * share * (entry.source.arrivals.law.scv - 1)
        edges = [
            (flows.rates[index] * x.share / rates[step.place], step.place, flows.place_of[x.target])
            for index, step in enumerate(net.steps)
            for x in net.links[index]
            if x.target != EXIT and flows.rates[index]
        ]
        shares, *ends = np.reshape(edges, (-1, 3)).T
        routing = sparse.coo_array((shares, tuple(np.array(ends, int))), (len(rates),) * 2)
        routing.sum_duplicates()
        waits = qna_waits(outside, outside_scv, routing, rates, means, scvs, flows.servers)
        steps = np.flatnonzero(missing)
        places, own = flows.place_of[steps], flows.means[steps]
        # Shared servers stretch each service, instead of making it wait.
        extra = np.where(
            lined[places], waits[places], waits[places] * np.nan_to_num(divide(own, means[places]))
        )
        self._fill_served(steps, wait=extra * lined[places], delay=own + extra)
        self.approximate[:] = missing

    def _journeys(self) -> Arrays:
        """The tallies [class] of the whole network."""
        net, tallies = self.net, self.tallies
        found = {name: np.zeros(len(net.homes)) for name in _TALLIES}
        found |= {name: np.full(len(net.homes), np.nan) for name in self.targets}
        entered = {link.target for links in net.links for link in links if link.share}
        # Time spent by those who end unserved is in no response, and only here do they spend none.
        clean = [
            index not in entered and place.lost_to.leaves and place.abandoned_to.leaves
            for index, place in enumerate(net.places[step.place] for step in net.steps)
        ]
        for row, chain in enumerate(self.chains):
            reached, home = self.reached[row], net.homes[chain]
            shed = (reached & self.flows.sheds).any()
            for outcome in OUTCOMES if shed and home is None else ():
                way = "lost" if outcome == "baulked" else outcome
                exits = np.array(
                    [sum(x.share for x in own if x[:2] == (way, EXIT)) for own in net.links]
                )
                found[outcome][chain] = tallies[outcome][row, exits > 0] @ exits[exits > 0]
            if not shed or home is not None:
                known = not np.isnan(tallies["served"][row]).any()
                found["served"][chain] = self.rates[row] if known else np.nan
            away = self.flows.place_of != home
            spoilt = (reached & self.flows.sheds & ~np.array(clean)).any()
            found["delay"][chain] = np.nan if spoilt else tallies["delay"][row, away].sum()
            found["area"][chain] = tallies["area"][row].sum()
        return found

    def sums(self) -> Arrays:
        """In the form of the engine's sums, for one unit."""
        net, rows, journeys = self.net, self.general.rows, self._journeys()
        own = {
            name: rows.gathered(np.append(self.tallies[name].sum(axis=0), journeys[name])[None])
            for name in self.tallies
        }
        counts = np.stack([own[outcome] for outcome in OUTCOMES], axis=-1)
        down = np.array([1 - place.availability for place in net.places])
        always = np.array([place.fails_when_idle for place in net.places])
        with np.errstate(invalid="ignore"):
            worn = own["busy"][0, rows.stations] * down / (1 - down)
            downtime = np.where(always, down * [x.queues * x.servers for x in net.places], worn)
        return own | {
            "wait": own["wait"][..., None],
            "delay": own["delay"][..., None],
            "level": np.dstack([own[name] for name in self.targets] or [own["wait"]]),
            "counted": counts,
            "ended": counts,
            "blocked": np.full((1, len(rows)), np.nan),
            "downtime": downtime[None],
            "elapsed": np.ones((1, len(rows))),
            "span": np.ones(1),
            "duty": self.flows.servers[None],
        }


def _random_dispatch(place: Place) -> bool:
    return place.queues == 1 or place.dispatch == "random"
