"""Which random numbers a network uses, and how they and the clock decide the routes."""

from dataclasses import dataclass

import numpy as np

from mpiqueue.engines.feedforward.flow import Flow
from mpiqueue.model.description import Case
from mpiqueue.model.layout import EXIT, Layout
from mpiqueue.model.nodes import Node
from mpiqueue.native import flows as kernels
from mpiqueue.native import short_runs
from mpiqueue.native.draw import Kind, Sampler, Samplers
from mpiqueue.native.library import address
from mpiqueue.native.network import Supply
from mpiqueue.native.scan import Ticks
from mpiqueue.streams.atoms import thresholds
from mpiqueue.streams.law import Law


@dataclass
class RoundStart:
    """What a round's draws and routes depend on."""

    replication: int
    epoch: int  #: the time, in ticks, at which the clock reads 0


class Draws:
    def __init__(self, case: Case) -> None:
        self.seed, self.clock = case.description.seed, case.clock
        self._index = {law: index for index, law in enumerate(case.description.laws())}
        self._samplers = Samplers(case.samplers)
        self.address = self._samplers.address

    def index(self, law: Law) -> int:
        return self._index[law]

    def fill(self, out: Ticks, law: int, moment: RoundStart, stream: int, first: int) -> int:
        """Draw for the customers from `first` on, and give the sum."""
        if not len(out):
            return 0
        return self._samplers.fill(out, law, self.seed, moment.replication, stream, first)

    def fill_each(self, row: Ticks, requests: Ticks, moment: RoundStart) -> Ticks:
        """Draw what `requests` [request, word] ask for, and give each one's sum."""
        if not self._samplers.replayed:
            return kernels.draw_each(self.address, self.seed, moment.replication, requests, row)
        return np.array(
            [
                self.fill(row[start : start + count], law, moment, stream, first)
                for law, stream, first, count, start in requests.tolist()
            ]
        )

    def supply(self, law: int, moment: RoundStart, stream: int, first: int) -> Supply:
        """Tells a kernel how to draw the numbers that `fill` would give. Not for a trace."""
        return self.address, law, self.seed, moment.replication, stream, first


class Router:
    """Sends the customers who leave a source or a station on their ways."""

    def __init__(self, node: Node, layout: Layout, draws: Draws) -> None:
        shares = layout.routes(node)
        self.ways = list(shares)
        self._seed, self._slots = draws.seed, None
        if node.slots is not None:
            self._slots = np.array([self.ways.index(layout.index[name]) for name in node.slots])
            self._cycle = round(draws.clock.ticks(node.cycle or 1))
        elif len(shares) > 1:
            starts = thresholds(np.array(list(shares.values())))
            values = np.arange(len(shares), dtype=float)
            self._chance = Samplers([Sampler(Kind.DISCRETE, 1.0, len(shares), values, starts)])

    def for_kernel(self) -> short_runs.Router:
        """The same choice, for a kernel to make. It is good while this router is kept."""
        self._ways = np.array(self.ways)
        router = short_runs.Router(len(self.ways), address(self._ways))
        if self._slots is not None:
            router.slots, router.slot_count = address(self._slots), len(self._slots)
            router.cycle = self._cycle
        elif len(self.ways) > 1:
            router.chance = self._chance.address
        return router

    def _choose(
        self, times: Ticks, moment: RoundStart, stream: int, first: int
    ) -> tuple[kernels.Ways, list[int]]:
        """Each customer's index in `ways`, and how many take each, or were lost."""
        if self._slots is None:
            numbers = self._chance.address, self._seed, moment.replication, stream, first
            return kernels.draw_ways(times, len(self.ways), *numbers)
        phases = times + moment.epoch % self._cycle
        phases -= phases // self._cycle * self._cycle
        phases *= len(self._slots)
        return kernels.count_ways(times, self._slots.take(phases // self._cycle), len(self.ways))

    def split(
        self, times: Ticks, entries: int, sizes: int, moment: RoundStart, stream: int, first: int
    ) -> tuple[dict[int, Flow], Ticks | None]:
        """Where there are several ways: the flow to each station, and the `times` with all but
        those who leave the network marked as lost. `entries` and `sizes` are addresses, as a
        flow gives them. Without `entries`, the flows' row ENTRY is left unwritten."""
        chosen, counts = self._choose(times, moment, stream, first)
        # Those who leave or were lost get flows too, which is quicker than a branch for each.
        flows = [Flow(2 + bool(sizes), count) for count in counts]
        tables = np.array([[*flow.addresses, 0] for flow in flows])
        kernels.deal(np.array([address(times), entries, sizes, 0, 0, len(times)]), chosen, tables)
        routed = dict(zip(self.ways, flows, strict=False))
        if routed.pop(EXIT, None) is None:
            return routed, None
        return routed, kernels.pick(times, chosen, len(self.ways) - 1)
