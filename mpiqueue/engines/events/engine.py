"""Advances a general network event by event.

Averages over time cover the span from one customer's arrival to another's. Averages over customers
cover just those that the run counts: those still inside at the end of the warm-up are left out, and
those inside at the end of the run are followed until they leave. That is done on a copy of the
state, with later customers still arriving, since those can delay them. So the run can still go on.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiqueue.engines.events.halts import explained
from mpiqueue.engines.events.rows import Rows
from mpiqueue.engines.events.tables import Tables
from mpiqueue.model.description import Case
from mpiqueue.model.topology import Topology
from mpiqueue.native.events import NEVER, OUTCOMES, TALLY, Call, Halted, Simulation
from mpiqueue.parallel import abandon
from mpiqueue.parallel.group import Group
from mpiqueue.stats.histogram import BINS
from mpiqueue.stats.tallies import Arrays, Tallies, zeroed

#: Services in one stride, and the bytes of tallies and state in one pack.
_STRIDE, _PACK_BYTES = 1 << 22, 1 << 21
#: After the end of a run, customers go on coming until those counted have left, but for no longer
#: than the run itself, or so many cycles of each closed customer, plus the last number.
_EXTRA_CYCLES, _EXTRA_CUSTOMERS = 20, 1000
_OF_CUSTOMERS, _OF_TIME = (
    ("wait", "delay", "counted"),
    ("ended", "arrived", "area", "busy", "blocked"),
)


class Wanted(NamedTuple):
    """What to tally besides the means."""

    percentiles: bool = False
    targets: int = 0  #: of the service levels
    longest: int = 0  #: where the distributions of lengths stop, or 0 for none

    def words(self, places: int) -> int:
        """The numbers in one replication's tallies, less the histograms."""
        return places * (TALLY.itemsize // 8 + 8 + self.targets + self.longest)


class EventEngine:
    """One rank runs a replication. In a larger group, every rank does the same."""

    def __init__(
        self, net: Topology, case: Case, group: Group, wanted: Wanted, seed: int | None = None
    ) -> None:
        """A `seed` takes the place of the model's own."""
        model, self._group = case.description, group
        self._net, self._case, self._wanted, self._rows = net, case, wanted, Rows(net)
        self._tables = Tables(net, model.laws(), case.clock)
        numbers = self._tables.numbers() | {"longest": wanted.longest}
        numbers["seed"] = model.seed if seed is None else seed
        self._simulation = Simulation(
            self._tables.arrays() | {"targets": case.targets},
            numbers,
            case.samplers,
            lengths=bool(wanted.longest),
        )
        self._initial = sum(initial.customers for initial in net.initials)
        self._stride = max(min(_STRIDE, 16 * case.clock.longest_round) // model.width, 1)
        places = len(self._rows)
        words = wanted.words(places) + 2 * BINS * places * wanted.percentiles
        words += 24 * self._initial + 8 * (numbers["n_queues"] + numbers["n_servers"])
        # Only runs shorter than a stride go in packs, so a pack's size never moves a stride's end.
        self.pack = max(min(self._stride // case.customers, _PACK_BYTES // (8 * words)), 1)

    def stride(self, replications: int) -> int:
        return self._stride

    def start(self, replications: range) -> Arrays:
        state, out = self._run(None, replications, Call(last=NEVER))
        return state | {"totals": _totals(out), "followed": np.zeros(len(replications), np.int64)}

    def advance(self, state: Arrays, replications: range, first: int, count: int) -> Tallies:
        case, end = self._case, first + count
        # Those followed out at the end of a shorter run have been counted already.
        skipped = max(case.warmup if first >= case.warmup else 0, int(state["followed"][0]))
        counted = {
            "counted_from": self._initial + skipped if skipped else 0,
            "counted_to": self._initial + case.customers,
        }
        after, out = self._run(state, replications, Call(goal=end, last=NEVER, **counted))
        abandon.if_stopped(self._group)
        elapsed = np.repeat(out["elapsed"][:, None], len(self._rows), axis=1)
        if end == case.customers:
            self._follow_out(after, replications, out, elapsed, counted)
            abandon.if_stopped(self._group)
            after["followed"] = np.full(len(replications), end)
        state.update(after, totals=state["totals"] + _totals(out))

        gathered, rows = self._rows.gathered, out["tallies"]
        sums = {name: gathered(rows[name].copy()) for name in (*_OF_CUSTOMERS, *_OF_TIME)}
        sums |= {"elapsed": elapsed, "span": out["elapsed"], "downtime": out["downtime"]}
        sums["count"] = np.full(len(replications), float(count))
        sums["totals"] = np.zeros((*elapsed.shape, 1 + len(OUTCOMES)))
        if len(case.targets):
            sums["level"] = gathered(out["within"])
        if self._wanted.longest:
            sums["length"] = self._lengths(out["lengths"])
        names = ("wait", "delay") if self._wanted.percentiles else ()
        return Tallies(sums, {name: gathered(out[f"{name}_bins"]) for name in names})

    def remainder(self, state: Arrays) -> Arrays:
        return {"totals": self._rows.gathered(state["totals"])}

    def _follow_out(
        self, state: Arrays, replications: range, out: Arrays, elapsed: Any, counted: dict[str, int]
    ) -> None:
        """Add to `out` the rest of the visits of the counted customers who are still inside."""
        last, replayed = self._case.customers, self._case.description.replayed
        if not replayed:
            last += max(last, _EXTRA_CYCLES * self._initial) + _EXTRA_CUSTOMERS
        call = Call(draining=True, last=last, **counted)
        bins = {name: array for name, array in out.items() if name.endswith("_bins")}
        _, later = self._run(state, replications, call, bins)
        for name in _OF_CUSTOMERS + _OF_TIME * replayed:
            out["tallies"][name] += later["tallies"][name]
        out["within"] += later["within"]
        if replayed:
            # A replay is averaged over time too until it has drained, each place to its own end.
            for name in {"elapsed", "downtime", "lengths"} & out.keys():
                out[name] += later[name]
            ends = self._rows.gathered(later["tallies"]["latest"], np.maximum)
            elapsed += ends
            if self._wanted.longest:
                self._trim_lengths(out["lengths"], later["elapsed"][:, None] - ends)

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

    def _run(
        self, state: Arrays | None, replications: range, call: Call, bins: Arrays | None = None
    ) -> tuple[Arrays, Arrays]:
        """The state after a call, and what it tallied. Histograms are added to any `bins`."""
        net, wanted, count = self._net, self._wanted, len(replications)
        rows = len(net.steps) + len(net.homes)
        out: Arrays = {
            "tallies": zeroed(count, rows, TALLY.itemsize // 8).view(TALLY)[..., 0],
            "downtime": np.zeros((count, len(net.places))),
            "elapsed": np.zeros(count),
            "within": np.zeros((count, rows, len(self._case.targets))),
        }
        if wanted.longest:
            out["lengths"] = np.zeros((count, len(net.steps) + len(net.places), wanted.longest + 1))
        if wanted.percentiles and state is not None:
            shape = (count, rows, BINS)
            out |= bins or {name: np.zeros(shape, np.int64) for name in ("wait_bins", "delay_bins")}
        call.first_replication, call.replications = replications.start, count
        try:
            return self._simulation.run(call, state, out), out
        except Halted as halt:
            raise explained(halt, self._net, self._case, self._tables.traces) from None


def _totals(out: Arrays) -> NDArray[np.int64]:
    """[replication, row, arrivals and then each outcome]"""
    rows = out["tallies"]
    return np.concatenate([rows["arrived"][..., None], rows["ended"]], axis=-1).astype(np.int64)
