"""What the engine needs to know of a network, and how it cuts a run into rounds and segments."""

import math
from dataclasses import dataclass
from functools import cached_property

from mpiqueue.model.layout import Layout
from mpiqueue.streams.clock import Clock

MOST_SEGMENTS = 2**16
#: A round has this many customers for each segment, but is never cut below that of 64 segments.
_SEGMENT, FEWEST_SEGMENTS = 8192, 64
_LONGEST_ROUND = 1 << 25
#: Streaming stations get rounds this much longer. With more, the flow outgrows the last cache.
_LONGER = 2
#: With fewer segments for each rank, the messages and the Python of a round outweigh its work.
_SEGMENTS_PER_RANK = 32
#: Seconds for a service, and for what every rank repeats at each station of a round, the messages
#: aside. Then the seconds for each step of the collectives there.
_SERVICE, _STATION, _HOP = 3e-9, 6e-5, 1e-5


@dataclass(frozen=True)
class Settings:
    layout: Layout
    method: str
    #: The parts of a round that are simulated side by side: Wang and Abrams's batches.
    segments: int
    stats: tuple[str, ...]
    longest: int  #: where the length distribution stops

    @property
    def _short_round(self) -> int:
        return _SEGMENT * max(self.segments, FEWEST_SEGMENTS)

    @cached_property
    def streams(self) -> bool:
        """Whether customers take a single path, through exact, finite stations that draw their own
        service times. Each then costs so little time and memory that rounds should be longer."""
        layout = self.layout
        return (
            self.method == "exact"
            and self.segments >= FEWEST_SEGMENTS
            and all(len(node.shares) <= 1 for node in layout.sources)
            and all(layout.capacities)
            and all(layout.streams(i) and not layout.merges(i) for i in layout.order)
        )

    def round_segments(self, customers: int) -> int:
        """The segments of a round. A longer round has more, so that each still fits in cache."""
        return self.segments * -(-customers // self._short_round)

    def round_size(self, clock: Clock) -> int:
        """The most customers that go through the network together."""
        wanted = self._short_round * (_LONGER if self.streams else 1)
        scale = max(1, *(station.scale or 1 for station in self.layout.stations))
        return max(min(wanted, _LONGEST_ROUND, int(8 * clock.longest_round / scale)), 1)

    def seconds(self, customers: int, services: int, ranks: int) -> float:
        """About how long a group of ranks takes over one replication."""
        visits = math.ceil(customers / self._short_round) * len(self.layout.stations)
        repeated = _STATION + _HOP * (ranks - 1).bit_length()
        return services * _SERVICE / min(ranks, self.segments) + visits * repeated


def ample_segments(ranks: int) -> int:
    """How many segments keep so many ranks busy."""
    return min(_SEGMENTS_PER_RANK * ranks, MOST_SEGMENTS)
