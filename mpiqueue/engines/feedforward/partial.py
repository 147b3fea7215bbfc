"""One round at a single server with a finite buffer, by partial state matching.

Wang and Abrams (1992): PSM-D, section 4.1, and PSM-S, section 5.
"""

import numpy as np

from mpiqueue.engines.feedforward.exact import Queue, StationRound, iterate, scan
from mpiqueue.engines.feedforward.flow import Counts, Flow, Split, within
from mpiqueue.native import network as kernels
from mpiqueue.native.scan import Ticks

#: Phase one's queue grows without end in overload. Between rounds it keeps this many customers
#: beyond the capacity, which is as good as all: it matters only whether the server is busy.
BACKLOG = 1 << 14


def psm_d(visit: StationRound, segments: int | None) -> tuple[Queue, int]:
    """The finite queue's customers leave when those of an unlimited queue would.

    Phase two takes iterations over `segments`, or without them a single scan.
    """
    ranks, split, capacity = visit.ranks, visit.split, visit.capacity
    backlog, present = len(visit.queue.departures), visit.queue.present

    # Phase one. Its jobs are those left over from the last round, and then this round's.
    jobs = [0, *(backlog + bound for bound in split.bounds[1:])]
    low, high = jobs[ranks.rank : ranks.rank + 2]
    offered = Flow(1, high - low)
    if ranks.rank == 0:
        offered[0][:backlog] = visit.queue.departures
    scan(visit, offered[0][offered.count - len(visit.arrivals) :])

    # A rank's events end with its last arrival, before which `past` departures have happened.
    lasts = ranks.gather(visit.arrivals[-1] if len(visit.arrivals) else 0)
    lasts[split.active :] = lasts[split.active - 1]
    due = ranks.total(offered[0].searchsorted(lasts, "right")).tolist()
    past = [0, *(min(count, end - 1) for count, end in zip(due, jobs[1:], strict=True))]
    start, end = within([past[-1], past[-1] + capacity + BACKLOG], low, high)
    to_come = ranks.join(offered[0][start:end])
    ends = [min(count + capacity, end) for count, end in zip(past[1:], jobs[1:], strict=True)]
    offered.fetch(ranks, jobs, past[:-1], ends)
    length = backlog + split.first - past[ranks.rank]
    positions, longest = kernels.merge(visit.arrivals, offered[0], length)

    iterations = 0
    if segments is None:
        length = _scan_lengths(visit, positions)
    elif present < backlog or ranks.gather(longest).max() > capacity:
        # The last rank with customers also has the departures that follow all arrivals.
        events = [split.bounds[rank] + past[rank] for rank in range(split.active)]
        events += [backlog + 2 * split.items] * (ranks.size + 1 - split.active)
        length, iterations = _iterate_lengths(visit, positions, events, segments)
    length = kernels.match(
        visit.arrivals, positions, offered[0], capacity, length, visit.services, visit.departures
    )
    return Queue(to_come, int(ranks.gather(length)[split.active - 1])), iterations


def _iterate_lengths(
    visit: StationRound, positions: Ticks, events: Counts, count: int
) -> tuple[int, int]:
    """Phase two, steps 1 to 5, where the ranks hold the runs between `events`. Gives the length
    before this rank's first event, and the iterations."""
    ranks, capacity = visit.ranks, visit.capacity
    low, high = events[ranks.rank : ranks.rank + 2]
    steps = Flow(1, high - low, np.int8)
    kernels.steps(positions, steps[0])
    split = Split(events[-1], count, ranks)
    steps.fetch(ranks, events, split.bounds[:-1], split.bounds[1:])

    arrived = ranks.total(positions.searchsorted(split.cuts - low))
    guesses = np.minimum(len(visit.queue.departures) + 2 * arrived - split.cuts, capacity)
    guesses[0] = visit.queue.present
    segments = kernels.Segments("lengths", split.local, 1, steps=steps[0], capacity=capacity)
    segments.finals[:-1, 0] = guesses[split.mine]
    segments.guess()
    iterations = iterate(ranks, split, segments)

    lengths = np.zeros(ranks.size, np.int64)
    for rank, event in enumerate(events):
        if split.first <= event < split.end:
            segment = split.local.searchsorted(event - split.first, "right") - 1
            before = steps[0][split.local[segment] : event - split.first]
            lengths[rank] = kernels.walk(before, capacity, segments.starts[segment, 0])
    return int(ranks.total(lengths)[ranks.rank]), iterations


def _compose(earlier: Ticks, later: Ticks) -> None:
    """Maps x → min(high, max(low, x + shift)), as [element, (shift, low, high)]."""
    shift, low, high = later.T[..., None]
    later[:, 1:] = np.minimum(high, np.maximum(low, earlier[:, 1:] + shift))
    later[:, 0] += earlier[:, 0]


def _scan_lengths(visit: StationRound, positions: Ticks) -> int:
    """The length before this rank's first event, by one scan instead of iterations.

    Phase two's steps compose to maps of one form, which `_compose` multiplies.
    """
    ranks, length = visit.ranks, visit.queue.present
    if ranks.size == 1:
        return length
    mine, preceding = np.zeros((2, 1, 3), np.int64)
    kernels.length_map(positions, visit.capacity, mine)
    ranks.group.scanner(mine, preceding, _compose)()
    shift, low, high = preceding[0].tolist()
    return min(high, max(low, length + shift)) if ranks.rank else length


def psm_s(visit: StationRound, service: int) -> tuple[Queue, int]:
    """Segments hand on only the length, and the customer in service leaves as the next begins."""
    ranks, split = visit.ranks, visit.split
    visit.services.fill(service)
    segments = visit.segments("regular", 1, service=service)
    segments.finals[0] = 0 if ranks.rank else visit.queue.last
    segments.guess()
    iterations = iterate(ranks, split, segments)

    # When each segment opens, and the last departure that it is handed.
    edges = np.zeros((2, split.segments + 1), np.int64)
    edges[0, split.mine] = visit.arrivals[split.local[:-1]]
    edges[1, 1:][split.mine] = segments.finals[1:, 0]
    openings, handed = ranks.total(edges)
    cut_short = (handed - openings - 1) % service + 1
    segments.shorten_services(openings[split.mine.start : -1], cut_short[split.mine.start : -1])
    return Queue.of(handed[-1:]), iterations
