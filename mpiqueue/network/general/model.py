"""What a `Network` does if it needs the event engine."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError, rounded_down
from mpiqueue.engines.events import coupling
from mpiqueue.engines.events.engine import EventEngine, Wanted, Windows
from mpiqueue.engines.events.guess import can_leap
from mpiqueue.engines.events.rows import Rows
from mpiqueue.model.checks import MOST_INSIDE, check, in_words
from mpiqueue.model.description import Case, Description, Engine
from mpiqueue.model.topology import Topology
from mpiqueue.network.general.controls import Controls, obstacle
from mpiqueue.network.general.flows import Flows
from mpiqueue.network.general.pilot import Pilot, run_pilot
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.records import Records
from mpiqueue.stats.stretches import BATCHES
from mpiqueue.stats.tails import outlasting
from mpiqueue.stats.tallies import Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats, Law
from mpiqueue.theory.relaxation import relaxation

if TYPE_CHECKING:
    from mpiqueue.model.view import View
    from mpiqueue.network.description import Network
    from mpiqueue.stats.summary import Summary

#: The most services of a pilot run that finds a warm-up, and the fewest and most for a plan.
_PILOT_SERVICES, _PLAN_SERVICES = 1 << 23, (1 << 21, 1 << 25)
#: Even the shortest run may have a pilot of so many customers.
_SHORT_PILOT = 1 << 15
_MOST_WINDOWS = 10**4
#: A run may pass through so many periods of a schedule, and so many more for each customer.
_MOST_PERIODS, _PERIODS_EACH = 10**7, 1000
#: The share of a period by which rounding may move it against the others in a whole run.
_DRIFT = 0.001
#: In a shared run, every rank repeats about this many customers, and passes those before its slice
#: in this share of a service's time. As paths may not join, replications get the benefit of doubt.
_REPEATED, _SKIPPING, _RISK = 30_000, 0.2, 1.4
#: Bytes for a customer: in the engine, and in the states before and after a stride.
_CUSTOMER_BYTES = 540
#: At the end of a warm-up, the busy servers may fall short by this share of their usual scatter.
_SHORTFALL = 0.01


def _of_span(cause: str, key: str, span: float) -> InputError:
    """`every` is a key of a table, and no flag."""
    return (
        InputError(f"every = {span:g} {cause}") if key == "every" else InputError(cause, key, span)
    )


def _check_in_step(spans: list[tuple[str, float | None]], duration: float, clock: Clock) -> None:
    """Periods and windows are rounded to whole ticks, so over many cycles they can drift apart."""
    errors = [(round(clock.ticks(x)) / clock.ticks(x) - 1, key, x) for key, x in spans if x]
    if not errors:
        return
    drift = (max(errors)[0] - min(errors)[0]) * duration
    if drift > _DRIFT * min(span for _, _, span in errors):
        _, key, span = max(errors, key=lambda error: abs(error[0]))
        cause = f"is no whole number of ticks of {clock.tick:g}, so the periods would drift apart"
        raise _of_span(f"{cause}; use a unit in which it is a round number, as in 20min", key, span)


class General:
    """Most methods are those of `Description`. Raises InputError if the network has a fault."""

    engine_name = "events"

    def __init__(self, model: "Network", net: Topology) -> None:
        check(net)
        self.model, self.net, self.rows = model, net, Rows(net)
        self.until, self.window = model.until, model.window
        self._control_tables: dict[float, Arrays] = {}  #: by the clock's tick
        if self.window is not None:
            self._windows()

    @cached_property
    def cycle(self) -> float:
        """The time after which all the rates and shifts repeat together."""
        cycles = [Fraction(repr(x.every)) * len(x.values) for x in self.net.schedules]
        unit = math.lcm(*(cycle.denominator for cycle in cycles))
        return math.lcm(*(int(cycle * unit) for cycle in cycles)) / unit

    def _windows(self) -> int:
        """How many there are."""
        if self.window is None:
            return 0
        if self.until is None and not self.net.schedules:
            cause = "needs until, or else rates or shifts whose cycle it can divide"
            raise InputError(cause, "window", self.window)
        count = (self.until or self.cycle) / self.window
        if self.until is None and not math.isclose(count, round(count)):
            cause = f"must divide the cycle of the rates and shifts, which is {self.cycle:g}"
            raise InputError(f"{cause}; or run to a time with until", "window", self.window)
        if count > _MOST_WINDOWS:
            cause = f"makes {count:,.0f} windows, and there can be at most {_MOST_WINDOWS:,}"
            raise InputError(cause, "window", self.window)
        return math.ceil(count * (1 - 1e-12))

    def wanted(self, clock: Clock) -> Wanted:
        model, room = self.model, max(place.queues * place.capacity for place in self.net.places)
        longest = int(min(model.max_length, room + 1)) * ("lengths" in model.stats)
        windows = Windows(round(clock.ticks(self.window or 0)), self._windows())
        wanted = Wanted("percentiles" in model.stats, len(model.within or ()), longest, windows)
        if not model.controlled:
            return wanted
        if clock.tick not in self._control_tables:
            self._control_tables[clock.tick] = self.controls.tables(clock)
        return wanted._replace(controls=self._control_tables[clock.tick])

    def own_controls_obstacle(self) -> str | None:
        return obstacle(self.flows)

    @cached_property
    def controls(self) -> Controls:
        return Controls(self.flows)

    @cached_property
    def flows(self) -> Flows:
        return Flows(self.net)

    @cached_property
    def _laws(self) -> list[Law]:
        return self.net.laws()

    def laws(self) -> Sequence[Law]:
        return self._laws

    @cached_property
    def width(self) -> int:
        return max(round(self.flows.width), 1)

    def own_length(self) -> int:
        """Sources' traces add up, and one that runs out falls silent. A trace at a station has to
        last for all the visits, whose number may be random."""
        net, asked = self.net, self.model.customers
        if self.until is not None:
            return self._customers_until(self.until)
        rows = sum(source.copies * (source.length or 0) for source in net.sources)
        limits = [rows] if not net.closed and all(x.length for x in net.sources) else []
        if limits and (asked or 0) > rows:
            raise InputError(f"the trace has only {rows:,} rows", "customers", asked)
        visits = self.flows.by_place(np.max(list(self.flows.visits.values()), axis=0))
        for step in net.steps:
            for length in (
                law.length for law in (step.service, step.patience) if law and law.length
            ):
                served: float = length - sum(initial.customers for initial in net.initials)
                if self._revisited:
                    served = served / max(visits[step.place], 1) * max(1 - 8 / length**0.5, 0.5)
                limits.append(max(int(served), 1))
        return asked or min(filter(None, [*limits, rows]), default=self.model.default_customers)

    def _customers_until(self, end: float) -> int:
        """About how many arrive by some time, or at most end their cycles."""
        net, flows, total = self.net, self.flows, 0.0
        for entry in net.entries:
            rate = entry.source.copies * entry.rates.mean_until(end) if entry.rates else entry.rate
            total += min(rate * end, entry.source.copies * (entry.source.length or math.inf))
        for chain in net.closed:
            demands = flows.by_place(flows.visits[chain] * flows.means)
            cycle = max(
                demands.sum() / (net.classes[chain].population or 1), *demands / flows.servers
            )
            total += end / cycle
        if total > 10**15:
            raise InputError(f"takes about {total:.2g} customers; the limit is 1e15", "until", end)
        return max(round(total), 1)

    @cached_property
    def _revisited(self) -> bool:
        return self.net.has_cycle()

    def watched(self, sums: Arrays) -> Floats:
        """Amounts over time, which unlike those of customers belong wholly to their phase."""
        rows = self.rows
        queued = sums["area"] - sums["busy"] - sums["blocked"]
        queued[:, rows.journeys] = 0
        # What rounding leaves of the difference where nobody waits must not pass for a trend.
        queued[queued < 1e-9 * sums["area"]] = 0
        return np.stack([queued, sums["area"], sums["ended"][..., 1:].sum(axis=-1)], 1)[..., :-1]

    def on_places(self, steps: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """[place]: the stations and classes' journeys that include any of some steps, and those."""
        net = self.net
        chains = np.zeros(len(net.homes), bool)
        for chain, reached in net.chains.items():
            chains[chain] = steps[list(reached)].any()
        return self.rows.gathered(np.append(steps, chains)[None], np.logical_or)[0]

    @cached_property
    def has_formula(self) -> bool:
        """Whether each station is much like a lone queue with known traffic."""
        net = self.net
        return (
            not (net.initials or net.schedules or self.flows.sheds.any())
            and all(route.fixed_shares for route in net.routes)
            and all(
                place.discipline in ("fifo", "lifo", "random", "ps")
                and place.dispatch == "random"
                and place.failure is None
                for place in net.places
            )
        )

    def _pilot(self, least: float, most: float) -> Pilot:
        model, clock = self.model, self.model.load()
        case = Case(model, 2**58, 0, clock, tuple(law.sampler(clock) for law in self.laws()))
        return run_pilot(self.net, case, self.on_places(self.flows.starved), least, most)

    @cached_property
    def pilot(self) -> Pilot:
        """It is not much longer than one replication, however many there are."""
        model, most = self.model, _PILOT_SERVICES / self.width
        if model.precision is None:
            most = min(most, max(self.own_length(), _SHORT_PILOT))
        return self._pilot(0, most)._replace(batches={})

    def long_pilot(self) -> Pilot:
        least, most = (services / self.width for services in _PLAN_SERVICES)
        return self._pilot(least, most)

    def relaxation(self) -> Floats:
        """[place]: about how long each remembers its state, in the customers that a run counts."""
        if not self.has_formula:
            return self.pilot.relaxation
        flows, net = self.flows, self.net
        rates, queues = flows.by_place(flows.rates), np.array([x.queues for x in net.places])
        laws = map(flows.service_laws, range(len(net.steps)))
        scvs = np.array([max(law.scv for law in own) for own in laws])
        with np.errstate(all="ignore"):
            squares = np.where(flows.rates > 0, flows.rates * flows.means**2 * (1 + scvs), 0)
            means = flows.by_place(flows.rates * flows.means) / rates
            mixed = np.where(rates > 0, flows.by_place(squares) / rates / means**2 - 1, 0)
            # To be safe, every station's arrivals are taken to be as bursty as anything upstream.
            burstiest = max(1, mixed.max(), *(x.arrivals.law.scv for x in net.sources))
            own = relaxation(flows.traffic(flows.rates), burstiest + mixed)
            # A customer who comes back again and again is like one long service.
            own = own * np.maximum(queues * flows.rate / rates, 1)
        return self.rows.spread(np.where(rates > 0, own, 0), 0)

    def warmup_needed(self) -> float:
        if not self.model.steady:
            return 0
        if not self.has_formula:
            return self.pilot.warmup
        flows = self.flows
        # The network must also fill, which takes as long as a customer's services do.
        filling = 0.0
        for step in np.flatnonzero(flows.rates).tolist():
            busy, visits = flows.rates[step] * flows.means[step], flows.rates[step] / flows.rate
            share = _SHORTFALL / math.sqrt(max(busy, 1))
            laws = flows.service_laws(step)
            longest = max((outlasting(x, share) / x.mean for x in laws if x.mean), default=0)
            filling += visits * flows.means[step] * longest * flows.rate
        needed = 4 * self.relaxation()[self.rows.stations].sum() + filling
        return math.ceil(needed) if math.isfinite(needed) else math.inf

    def check_length(self, customers: int, clock: Clock) -> None:
        net, flows = self.net, self.flows
        for route in (x for x in net.routes if x.slots):
            if not len(route.slots) <= clock.ticks(route.cycle) <= 2**57 / len(route.slots):
                cause = f"a cycle of {route.cycle:g} does not suit a tick of {clock.tick:g}"
                raise InputError(f"{cause}; give one nearer to the mean times")
        spans = [("every", x.every, len(x.values)) for x in net.schedules]
        for key, span, count in [*spans, ("window", self.window, 1), ("until", self.until, 1)]:
            if (
                span is not None
                and not 1 <= clock.ticks(span) <= (2**62 if key == "until" else 2**57) / count
            ):
                cause = f"does not suit a tick of {clock.tick:g}; give one nearer to the mean times"
                raise _of_span(cause, key, span)
        duration = self.until or (customers / flows.rate if flows.rate else 0)
        for key, span, _ in [*spans, ("window", self.window, 1)]:
            if span and (periods := duration / span) > _PERIODS_EACH * customers + _MOST_PERIODS:
                cause = f"makes about {periods:.2g} periods for {customers:,} customers"
                raise _of_span(f"{cause}; is it in the same unit as the other times?", key, span)
        _check_in_step(
            [*((key, span) for key, span, _ in spans), ("window", self.window)], duration, clock
        )
        if not net.closed and customers * flows.backlog > MOST_INSIDE:
            where = in_words(net.names[i] for i in np.flatnonzero(flows.sure_traffic > 1))
            most = 0.95 * MOST_INSIDE / flows.backlog
            cure = f"at most about {rounded_down(most)} customers"
            if self.until:
                cure = f"until at most about {rounded_down(self.until * most / customers)}"
            raise InputError(
                f"the traffic at {where} is up to {flows.sure_traffic.max():.4g}, so more "
                f"customers would pile up than the {MOST_INSIDE:,} that a run keeps in memory; "
                f"lower the load, or run {cure}",
                *(("until", self.until) if self.until else ("customers", customers)),
            )

    def memory(self, case: Case) -> tuple[int, int]:
        net, places, replications = self.net, len(self.rows), self.model.replications
        wanted = self.wanted(case.clock)
        words, bins = wanted.words(places), 2 * BINS * places * wanted.percentiles
        inside = (
            sum(initial.customers for initial in net.initials) + case.customers * self.flows.backlog
        )
        objects = sum(x.queues * (1 + x.servers if x.failure else 1) for x in net.places)
        working = _CUSTOMER_BYTES * (min(inside, MOST_INSIDE) + objects) + 8 * 5 * (words + bins)
        batches = 2 * BATCHES * self.model.batched
        return int(working), 8 * (words * (1 + batches // replications) + bins // replications)

    @cached_property
    def _unshareable(self) -> str | None:
        """What keeps ranks from sharing a replication."""
        overloaded = "an overloaded station" if self.flows.backlog else None
        return coupling.obstacle(self.net) or overloaded

    def sharing_obstacle(self, way: str) -> str | None:
        if way != "coupling":
            return "only coupling can share a run of this network; use that, or auto"
        if self._unshareable:
            return f"a network with {self._unshareable} never forgets its start; use replications"
        return None

    def advice(self, case: Case, ranks: int) -> str | None:
        return self.unshared_advice(ranks) if ranks > 1 and self._unshareable else None

    def unshared_advice(self, ranks: int) -> str | None:
        if self.model.replayed:
            return None
        cause = "its slices are too short for this network to forget how they start"
        if self._unshareable:
            cause = f"a network with {self._unshareable} never forgets its start"
        return f"ranks cannot share this run, as {cause}; use --replications {ranks} or more"

    def engine(self, case: Case, group: Group) -> Engine:
        return EventEngine(self.net, case, group, self.wanted(case.clock))

    def shared_seconds(self, customers: int, ranks: int) -> float:
        if ranks == 1 or self._unshareable:
            return 1.0 if ranks == 1 else math.inf
        leaps = can_leap(self.net, timed=self.until is not None)
        return _RISK / ranks + _REPEATED / customers + (0 if leaps else _SKIPPING / self.width)

    def cost_shape(self) -> Hashable:
        """The features in use, and the sizes to within a factor of about four."""
        kinds = frozenset(
            (x.discipline, x.preempt, x.blocks, x.dispatch, x.failure is None, x.lost_to.leaves)
            for x in self.net.places
        )
        servers = sum(x.queues * min(x.servers, 100) for x in self.net.places)
        impatient = any(step.patience for step in self.net.steps)
        return self.model.stats, self.window is None, kinds, impatient, round(math.log(servers, 4))

    def miniature(self) -> Description:
        return self.model

    @cached_property
    def _view(self) -> "View":
        from mpiqueue.network.general.view import measured_view

        return measured_view(self)

    def view(self) -> "View":
        return replace(self._view, cautions=list(self._view.cautions))

    def summarise(self, case: Case, records: Records) -> "Summary":
        from mpiqueue.network.general.summary import summarise

        return summarise(self, case, records)
