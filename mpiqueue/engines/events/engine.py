"""Advances a general network event by event, by some customers or by some time.

Averages over time cover the span that was advanced. Averages over customers cover just those that
the run counts: those still inside at the end of the warm-up are left out, and those inside at the
end of the run are followed until they leave. That is done on a copy of the state, so the run can
still go on. In steady state later customers go on arriving meanwhile, since those can delay them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.events.coupling import VISITS, Coupling
from mpiqueue.engines.events.guess import Guess
from mpiqueue.engines.events.halts import explained
from mpiqueue.engines.events.rows import Rows
from mpiqueue.engines.events.tables import Tables
from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.model.visits import Block
from mpiqueue.native import events
from mpiqueue.native.events import NEVER, OUTCOMES, TALLY, WINDOW_TALLY, Call, Halted, Simulation
from mpiqueue.parallel import abandon
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import CONTROL, Arrays, Tallies, zeroed

#: Services in one stride, or in one that is recorded, and the bytes of tallies and state in a pack.
_STRIDE, _RECORDED_STRIDE, _PACK_BYTES = 1 << 22, 1 << 18, 1 << 21
_LONGEST_SPAN = 1 << 59
#: Coupling keeps several sets of tallies, so it needs them to be no larger than this.
_COUPLED_BYTES = 1 << 25
#: After the end of a run, customers go on coming until those counted have left, but for no longer
#: than the run itself, or so many cycles of each closed customer, plus the last number.
_EXTRA_CYCLES, _EXTRA_CUSTOMERS = 20, 1000
_OF_CUSTOMERS = ("wait", "delay", "counted")
_OF_TIME = ("ended", "arrived", "area", "busy", "blocked")
#: The column of the state's clock that counts the customers so far.
_CUSTOMERS = 2


class Windows(NamedTuple):
    ticks: int
    number: int


class Wanted(NamedTuple):
    """What to tally besides the means."""

    percentiles: bool = False
    targets: int = 0  #: of the service levels
    longest: int = 0  #: where the distributions of lengths stop, or 0 for none
    windows: Windows = Windows(0, 0)
    #: What takes the record of visits, if there is one. Each block comes to one of the ranks.
    visits: Callable[[Block, NDArray[np.void]], None] | None = None
    #: Whether to take the feed-forward engine's sample path.
    mimics: bool = False
    #: The tables for control variates, if any: see `network.general.controls`.
    controls: Arrays | None = None

    def words(self, places: int) -> int:
        """The numbers in one replication's tallies, less the histograms."""
        each_window = WINDOW_TALLY.itemsize // 8 + 2 + self.targets
        own = TALLY.itemsize // 8 + 9 + self.targets + self.longest
        terms = events.CONTROL_TERMS * events.FOLLOWED * bool(self.controls)
        return places * (own + self.windows.number * each_window) + terms


class EventEngine:
    """A group of ranks shares a replication by coupling. If it cannot, every rank does the same."""

    def __init__(
        self, net: Topology, case: Case, group: Group, wanted: Wanted, seed: int | None = None
    ) -> None:
        """A `seed` takes the place of the model's own."""
        model, self._group = case.description, group
        self._net, self._case, self._wanted, self._rows = net, case, wanted, Rows(net)
        tables = self._tables = Tables(net, model.laws(), case.clock, mimics=wanted.mimics)
        records = wanted.visits is not None
        numbers = tables.numbers() | {"longest": wanted.longest, "records": records}
        numbers |= {"window": wanted.windows.ticks, "n_windows": wanted.windows.number}
        numbers |= {"opens": case.warmup, "closes": case.until or 0}
        numbers["seed"] = model.seed if seed is None else seed
        self._simulation = Simulation(
            tables.arrays() | {"targets": case.targets} | (wanted.controls or {}),
            numbers,
            [*case.samplers, *tables.samplers],
            lengths=bool(wanted.longest),
        )
        self._initial = sum(initial.customers for initial in net.initials)
        services = min(_RECORDED_STRIDE if records else _STRIDE, 16 * case.clock.longest_round)
        customers = max(services // model.width, 1)
        self._stride = min(max(customers * case.horizon // case.customers, 1), _LONGEST_SPAN)
        places = len(self._rows)
        words = wanted.words(places) + 2 * BINS * places * wanted.percentiles
        words += 24 * self._initial + 8 * (numbers["n_queues"] + numbers["n_servers"])
        # Only runs shorter than a stride go in packs, so a pack's size never moves a stride's end.
        self.pack = max(min(self._stride // case.horizon, _PACK_BYTES // (8 * words)), 1)
        self._coupling = None
        small = 8 * words <= _COUPLED_BYTES
        if group.size > 1 and small and not (wanted.mimics or model.sharing_obstacle("coupling")):
            guess = Guess(net, case, self._simulation, dated=records)
            self._coupling, self.pack = Coupling(net, case, group, self._stride, guess), 1

    @property
    def sharing(self) -> str:
        return "coupling" if self._coupling and self._coupling.pays else "none"

    def stride(self, replications: int) -> int:
        return self._coupling.most * self._group.size if self._coupling else self._stride

    def start(self, replications: range) -> Arrays:
        counted = np.zeros((len(replications), 2), np.int64)
        state, out = self._run(None, replications, Call(), counted)
        return state | {"totals": _totals(out), "first_counted": counted[:, 0].copy()}

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        case, end = self._case, first + count
        timed, before = case.until is not None, state["clock"][:, _CUSTOMERS]
        limit = NEVER if timed else self._initial + case.customers
        counted = np.column_stack([state["first_counted"], np.full(len(replications), limit)])

        def run(start: Arrays, first: int, end: int, skipping: bool) -> tuple[Arrays, Arrays]:
            call = Call(goal=NEVER, span=end - first) if timed else Call(goal=end, span=NEVER)
            call.skipping = skipping
            return self._run(start, replications, call, counted)

        def keep(first: int, end: int | None, visits: NDArray[np.void]) -> None:
            if self._wanted.visits is not None:
                self._wanted.visits(Block(replications, first, end), visits)

        if self._coupling:
            after, out = self._coupling.advance(
                run, state, replications.start, range(first, end), keep
            )
        else:
            after, out = run(state, first, end, False)
        abandon.if_stopped(self._group)
        if VISITS in out and self._group.leader:
            keep(first, end, out.pop(VISITS))
        elapsed = np.repeat(out["elapsed"][:, None], len(self._rows), axis=1)
        so_far = after["clock"][:, _CUSTOMERS] if timed else np.full(len(replications), end)
        totals = state["totals"] + _totals(out)
        if end == case.horizon:
            counted[:, 1] = self._initial + so_far
            totals += self._follow_out(after, replications, out, elapsed, counted)
            abandon.if_stopped(self._group)
            if VISITS in out and self._group.leader:
                keep(end, None, out.pop(VISITS))
        if end in (case.warmup, case.horizon):
            # Those inside now are of the warm-up, or have just been counted.
            after["first_counted"] = self._initial + so_far
        state.update(after, totals=totals)

        gathered, rows = self._rows.gathered, out["tallies"]
        sums = {name: gathered(rows[name].copy()) for name in (*_OF_CUSTOMERS, *_OF_TIME)}
        sums |= {"elapsed": elapsed, "span": out["elapsed"]}
        sums |= {"downtime": out["downtime"], "duty": out["duty"]}
        sums["count"] = (so_far - (before if timed else first)).astype(float)
        sums["totals"] = np.zeros((*elapsed.shape, 1 + len(OUTCOMES)))
        if timed and self._net.closed:
            # Whether the closed classes had to be stopped before the counted customers could leave.
            sums["retired"] = np.zeros(len(replications)) + out.get("retired", 0)
        if len(case.targets):
            sums["level"] = gathered(out["within"])
        if self._wanted.longest:
            sums["length"] = self._lengths(out["lengths"])
        if self._wanted.controls:
            sums[CONTROL] = out["controls"]
        if self._wanted.windows.number:
            sums |= self._window_sums(out)
        names = ("wait", "delay") if self._wanted.percentiles else ()
        return Tallies(sums, {name: gathered(out[f"{name}_bins"]) for name in names})

    def remainder(self, state: Arrays) -> Arrays:
        return {"totals": self._rows.gathered(state["totals"])}

    def _window_sums(self, out: Arrays) -> Arrays:
        """Each is [replication, window, ...]. The first has the fields of a WINDOW_TALLY."""

        def gathered(values: NDArray[Any]) -> NDArray[Any]:
            flat = self._rows.gathered(values.reshape(-1, *values.shape[2:]))
            return flat.reshape(*values.shape[:2], *flat.shape[1:])

        sums = {name: out[name] for name in ("window_duty", "window_elapsed")}
        sums["window"] = gathered(out["windows"])
        return sums | ({"window_level": gathered(out["window_within"])} if "within" in out else {})

    def _follow_out(
        self, state: Arrays, replications: range, out: Arrays, elapsed: Any, counted: Any
    ) -> Any:
        """Add to `out` the rest of the visits of the counted customers who are still inside. Gives
        what that adds to the totals."""
        case = self._case
        steady = case.description.steady and not self._wanted.mimics
        extra = max(case.customers, _EXTRA_CYCLES * self._initial) + _EXTRA_CUSTOMERS
        replayed = not steady and case.until is None
        call = Call(goal=NEVER, span=NEVER, draining=True, silent=not steady)
        call.extra = 0 if replayed else extra
        # These are of customers alone, or get nothing else from a call that drains.
        shared = {x: out[x] for x in out if x.endswith(("_bins", "within")) or "window" in x}
        _, later = self._run(state, replications, call, counted, shared)
        for name in _OF_CUSTOMERS + _OF_TIME * replayed:
            out["tallies"][name] += later["tallies"][name]
        if VISITS in later:
            out[VISITS] = later[VISITS]
        if case.until is not None:
            out["retired"] = later["tallies"]["arrived"][:, len(self._net.steps) :].sum(1) >= extra
        if replayed:
            # A replay is averaged over time too until it has drained, each place to its own end.
            for name in {"elapsed", "downtime", "lengths"} & out.keys():
                out[name] += later[name]
            ends = self._rows.gathered(later["tallies"]["latest"], np.maximum)
            elapsed += ends
            out["duty"] += later["duty"]
            if self._wanted.longest:
                self._trim_lengths(out["lengths"], later["elapsed"][:, None] - ends)
        return 0 if steady else _totals(later)

    def _trim_lengths(self, lengths: NDArray[np.float64], empty: NDArray[np.float64]) -> None:
        """Take away the time [replication, place] for which a place stood empty at the end."""
        rows, steps = self._rows, len(self._net.steps)
        lengths[:, steps:, 0] -= empty[:, rows.stations]
        if self._net.classes:
            lengths[:, :steps, 0] -= empty[:, rows.steps]
        np.maximum(lengths, 0, out=lengths)

    def _lengths(self, lengths: NDArray[np.float64]) -> NDArray[np.float64]:
        """[replication, place, length], from the engine's steps and then stations."""
        rows, steps = self._rows, len(self._net.steps)
        placed = np.zeros((len(lengths), len(rows), lengths.shape[-1]))
        placed[:, rows.stations] = lengths[:, steps:]
        placed[:, rows.steps] = lengths[:, : rows.steps.stop - rows.steps.start]
        return placed

    def _empty(self, count: int, shared: Arrays) -> Arrays:
        """Arrays for a call to add to, with those that are `shared` with an earlier one."""
        net, wanted = self._net, self._wanted
        rows, places, windows = (
            len(net.steps) + len(net.homes),
            len(net.places),
            wanted.windows.number,
        )
        shapes: dict[str, tuple[int, ...]] = {"tallies": (rows, TALLY.itemsize // 8), "elapsed": ()}
        shapes |= {"downtime": (places,), "duty": (places,)}
        if targets := len(self._case.targets):
            shapes |= {"within": (rows, targets), "window_within": (windows, rows, targets)}
        if wanted.longest:
            shapes["lengths"] = (len(net.steps) + places, wanted.longest + 1)
        if wanted.controls:
            shapes["controls"] = (events.CONTROL_TERMS, events.FOLLOWED)
        if windows:
            shapes["windows"] = (windows, rows, WINDOW_TALLY.itemsize // 8)
            shapes |= {"window_duty": (windows, places), "window_elapsed": (windows,)}
        out = {
            x: shared[x] if x in shared else zeroed(count, *shape) for x, shape in shapes.items()
        }
        out["tallies"] = out["tallies"].view(TALLY)[..., 0]
        for name in ("wait_bins", "delay_bins") if wanted.percentiles else ():
            out[name] = shared[name] if shared else np.zeros((count, rows, BINS), np.int64)
        return out

    def _run(
        self,
        state: Arrays | None,
        replications: range,
        call: Call,
        counted: NDArray[np.int64],
        shared: Arrays | None = None,
    ) -> tuple[Arrays, Arrays]:
        """The state after a call, and what it tallied."""
        out = self._empty(len(replications), shared or {})
        call.first_replication, call.replications = replications.start, len(replications)
        try:
            after = self._simulation.run(call, state, out | {"counted": counted})
        except Halted as halt:
            raise explained(halt, self._net, self._case, self._tables.traces) from None
        if self._wanted.visits is not None:
            out[VISITS] = events.visits_of(call)
        return after, out


def _totals(out: Arrays) -> NDArray[np.int64]:
    """[replication, row, arrivals and then each outcome]"""
    rows = out["tallies"]
    return np.concatenate([rows["arrived"][..., None], rows["ended"]], axis=-1).astype(np.int64)
