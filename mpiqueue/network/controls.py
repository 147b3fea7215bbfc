"""The control terms of a feed-forward network.

They are those of `model.servers_controls`, for c servers and with losses. A station's backlog U
moves on as U' = U + S − c·A + I', where S is 0 for a customer who is lost and I' is the servers'
idle time. That needs the law of the gaps A, and that they have no bearing on U. So it holds where
arrivals are Poisson, or else come from one source through single servers that lose nobody; U then
counts from the entry to the network. Any other station has only the terms of its services.
"""

from typing import NamedTuple

import numpy as np

from mpiqueue.engines.feedforward.controls import SUMS
from mpiqueue.model.controls import QueueTerms
from mpiqueue.model.layout import Layout
from mpiqueue.stats.tallies import CONTROL, Arrays
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.law import Floats

#: The pass takes a time in proportion to the servers, and with more than these it gains too little.
_MOST_SERVERS = 64
#: An interval allows for this many times the bias that is to be expected from a gap cut off.
_GAPS_SHORT = 2


class Gaps(NamedTuple):
    """The law of the time between the origins of a station's customers."""

    mean: float
    scv: float
    since_entry: bool  #: whether the origin is the entry to the network, or the arrival itself

    def thinned(self, share: float) -> "Gaps":
        return self._replace(mean=self.mean / share, scv=share * self.scv + 1 - share)


class Controls:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        #: The stations that have terms.
        self.followed = [
            index
            for index, station in enumerate(layout.stations)
            if station.service
            and layout.loads[index].rate
            and layout.servers[index] <= _MOST_SERVERS
        ]
        self._gaps = self._in_line()
        for index in np.flatnonzero(layout.poisson_fed()).tolist():
            if rate := layout.loads[index].rate:
                self._gaps[index] = Gaps(1 / rate, 1, since_entry=False)

    def _in_line(self) -> dict[int, Gaps]:
        """The stations that one source's customers reach in order, and by chance alone."""
        layout, found = self._layout, dict[int, Gaps]()
        for index in layout.order:
            entries = [x for x in layout.entries[index] if x[1]]
            feeders = [x for x in layout.feeders[index] if x[1]]
            if len(entries) + len(feeders) != 1:
                continue
            [(sender, share)] = entries + feeders
            if entries and not (source := layout.sources[sender]).slots and source.copies == 1:
                law = source.arrivals.law
                found[index] = Gaps(law.mean, law.scv, since_entry=False).thinned(share)
            elif feeders and sender in found and self._keeps_order(sender):
                found[index] = found[sender].thinned(share)._replace(since_entry=True)
        return found

    def _keeps_order(self, index: int) -> bool:
        """Whether a station sends all its customers on in order, and by chance alone."""
        layout = self._layout
        plain = layout.servers[index] == 1 and layout.capacities[index] is None
        return plain and not layout.stations[index].slots

    @property
    def origins(self) -> dict[int, bool]:
        """For each station that has terms, whether its backlog counts from the entry."""
        return {x: x in self._gaps and self._gaps[x].since_entry for x in self.followed}

    def bias(self, customers: int) -> Floats:
        """How far the terms may move each place's means, as a share of them.

        A replication stops with the network's last customer. At a station that only some reach,
        that cuts off a gap, and a long one more often than a short one. So the gaps before it fall
        short of their mean by about the time left of a gap under way, in each replication.
        """
        layout = self._layout
        rates, _, traffic, *_ = np.array(layout.loads).T
        shares, bias = rates / layout.source_rates.sum(), np.zeros(len(rates))
        for index, gaps in self._gaps.items():
            if 0 < shares[index] < 1 - 1e-9:
                bias[index] = _GAPS_SHORT * (1 + gaps.scv) / 2 / (shares[index] * customers)
        # The system's length adds up a ratio for each station, whose bias grows with the traffic.
        slack = np.maximum(np.abs(1 - traffic), 0.01)
        lengths = traffic * layout.servers / slack
        return np.append(bias, bias @ (lengths / slack) / (lengths.sum() or 1))

    def terms(self, clock: Clock, sums: Arrays) -> Floats:
        """[unit, place, term]"""
        layout, own = self._layout, np.ascontiguousarray(sums[CONTROL]).view(SUMS)[..., 0]
        servers, laws = np.array(layout.servers), [station.service for station in layout.stations]
        mean, scv = np.array([(x.mean, x.scv) if x else (0, 0) for x in laws]).T
        gaps = [self._gaps.get(index, Gaps(0, 0, False))[:2] for index in range(len(laws))]
        gap, gap_scv = np.array(gaps).T
        mean, gap, known = clock.ticks(mean), clock.ticks(gap), gap > 0
        square, span, span_square = mean**2 * (1 + scv), servers * gap, gap**2 * (1 + gap_scv)
        arrived, served = own["arrived"], own["served"]
        # What the services and gaps are expected to add to U², and to U.
        squares = 2 * (mean * own["served_backlog"] - span * own["backlog"])
        squares += served * (square - 2 * mean * span) + arrived * servers**2 * span_square
        terms = QueueTerms(
            square=(own["idle_square"] + squares) * known,
            linear=(own["idle"] + served * mean - arrived * span) * known,
            service=(own["busy"] - served * mean) * (scv > 0),
            local=(own["added"] - 2 * mean * own["work"] - served * square) * (scv > 0),
            gaps=(own["gap_square"] - arrived * span_square) * (gap_scv > 0),
        )
        rates, _, traffic, *_ = np.array(layout.loads).T
        feeders = [
            max(own, key=lambda x: rates[x[0]] * x[1], default=[-1])[0] for own in layout.feeders
        ]
        return terms.with_system(traffic, rates, servers, np.array(feeders))
