"""What the engine needs to know of a network, and how it cuts a run into rounds and segments."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpiqueue.model.layout import Layout
from mpiqueue.parallel.milestones import MOST_MILESTONES
from mpiqueue.stats.histogram import BINS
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
#: A longer round is too large for one rank to hold, and has segments enough for many.
_LONGEST_WHOLE_ROUND = 1 << 21
#: A station's state is first forecast from this many arrivals, and this many relaxation times.
_SHORTEST_TAIL, _RELAXATIONS = 512, 24
#: A tail that gave a wrong forecast is made this many times as long.
TAIL_GROWTH = 8
#: The services in a rank's slice of several rounds; and in its rounds together, if it takes turns.
#: Ranks that take turns start one after the other, so they should not often have to start afresh.
_SLICE, _TURNS = 1 << 24, 1 << 26
#: With several sources, each needs this many milestones in a round.
_FEWEST_MILESTONES = 4
#: A rank keeps each round's tallies until the ranks meet, in about so many words at most. A place
#: has about the second many, besides its distributions.
_TALLY_WORDS, _ROW_WORDS = 1 << 22, 64


@dataclass(frozen=True)
class Settings:
    layout: Layout
    method: str
    #: The parts of a round that are simulated side by side: Wang and Abrams's batches.
    segments: int
    stats: tuple[str, ...]
    longest: int  #: where the length distribution stops
    width: int  #: about how many services a customer takes
    #: The stations that keep sums for control variates, and whether each one's backlog counts from
    #: the entry to the network rather than from the arrival there.
    controlled: Mapping[int, bool] = field(default_factory=dict)

    @property
    def lengths(self) -> int:
        """How many lengths of a queue are told apart: none, unless they were asked for."""
        return (self.longest + 1) * ("lengths" in self.stats)

    @property
    def _short_round(self) -> int:
        return _SEGMENT * max(self.segments, FEWEST_SEGMENTS)

    @property
    def _usual_round(self) -> int:
        return min(self._short_round * (_LONGER if self.streams else 1), _LONGEST_ROUND)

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
        scale = max(1, *(station.scale or 1 for station in self.layout.stations))
        return max(min(self._usual_round, int(8 * clock.longest_round / scale)), 1)

    def most_segments(self, index: int, round_size: int) -> int:
        """Each of exact's segments copies a station's whole state, so an enormous one has fewer."""
        width = max(self.layout.capacities[index] or 0, self.layout.servers[index])
        return max(round_size // (4 * width), 1)

    def by_starts(self, index: int, *, steady: bool) -> bool:
        """Whether a station's time is counted up to its latest start, and not its latest departure.

        The latest departure of many servers is that of one long service, which would jolt the time
        of each batch and so widen the intervals of rates.
        """
        return self.layout.servers[index] > 1 and steady and not self.layout.overloaded[index]

    @cached_property
    def shares_whole_rounds(self) -> bool:
        """Whether each rank can take a round of its own, starting from a forecast."""
        sources = self.layout.sources
        several = sum(source.copies for source in sources) > 1
        return (
            self.method == "exact"
            and self._usual_round <= _LONGEST_WHOLE_ROUND
            and not any(self.layout.overloaded)
            and not (several and any(source.length for source in sources))
        )

    @cached_property
    def visits_all(self) -> bool:
        """Whether every customer visits every station, so a rank can take many rounds in a row."""
        layout = self.layout
        return (
            sum(source.copies for source in layout.sources) == 1
            and all(len(node.shares) <= 1 for node in (*layout.sources, *layout.stations))
            and all(len(ways) == 1 for ways in layout.ways)
            and all(feeders[0][1] for feeders in layout.feeders if feeders)
            and not any(layout.capacities[index] for index in layout.order[:-1])
        )

    @cached_property
    def rounds_each(self) -> int:
        """How many rounds a rank takes before the ranks meet."""
        wanted = (_SLICE if self.visits_all else _TURNS) // (self._usual_round * self.width)
        sources = sum(source.copies for source in self.layout.sources)
        wanted = min(wanted, MOST_MILESTONES // (_FEWEST_MILESTONES * sources))
        words = _ROW_WORDS + self.lengths + 2 * BINS * ("percentiles" in self.stats)
        return max(min(wanted, _TALLY_WORDS // (words * (len(self.layout.stations) + 1))), 1)

    @cached_property
    def scans(self) -> bool:
        """Whether ranks that share a round need only the max-plus scan."""
        return not any(self.layout.capacities) and max(self.layout.servers) == 1

    def tails(self) -> list[int]:
        """For each station, about how many arrivals make it forget its state."""
        layout = self.layout
        shares = np.array([load.rate for load in layout.loads]) / layout.source_rates.sum()
        needed = np.minimum(_RELAXATIONS * layout.relaxation() * shares, self._usual_round)
        return [_SHORTEST_TAIL + int(count) for count in needed]

    def rounds_at_once(self, rounds: int, ranks: int) -> int:
        """How many of the `rounds` that are left should have a rank each, or 1 to share one."""
        count, services = min(rounds, ranks), self._usual_round * self.width
        whole, shared = self._whole_seconds(services, ranks), self._shared_seconds(services, ranks)
        # Sharing a round keeps every rank busy with messages, so it must be much the quicker.
        return count if self.shares_whole_rounds and whole < 2 * count * shared else 1

    def seconds(self, customers: int, ranks: int) -> float:
        """About how long a group of ranks takes over one replication."""
        rounds = math.ceil(customers / self._usual_round)
        services = customers * self.width / rounds
        shared = self._shared_seconds(services, ranks)
        if ranks == 1 or not self.shares_whole_rounds:
            return rounds * shared
        whole = self._whole_seconds(services, ranks)
        return rounds // ranks * min(whole, ranks * shared) + min(whole, rounds % ranks * shared)

    def _shared_seconds(self, services: float, ranks: int) -> float:
        repeated = _STATION + _HOP * (ranks - 1).bit_length()
        return (
            services * _SERVICE / min(ranks, self.segments) + len(self.layout.stations) * repeated
        )

    def _whole_seconds(self, services: float, ranks: int) -> float:
        repeated = 1.5 * _STATION + _HOP / 2 * (ranks - 1).bit_length()
        return services * _SERVICE + len(self.layout.stations) * repeated


def ample_segments(ranks: int) -> int:
    """How many segments keep so many ranks busy."""
    return min(_SEGMENTS_PER_RANK * ranks, MOST_SEGMENTS)
