"""The run loop: advances replications through their warm-up and batches, and keeps the tallies."""

from bisect import bisect
from collections.abc import Iterator

from mpiqueue.model.description import Case, Engine
from mpiqueue.model.pack import Pack
from mpiqueue.parallel.slices import chunks
from mpiqueue.stats.stretches import phase_ends, stretch_ends


def advance(pack: Pack, engine: Engine, case: Case, leader: bool) -> Iterator[int]:
    """Take a pack on to its goal, stride by stride. Yields how far each stride took it, added up
    over the replications.

    At each yield the pack is whole, so it can be stored or abandoned there.
    """
    model = case.description
    # Only the first replication is cut into batches: with a second one, they are not needed.
    batched = model.batched and pack.replications.start == 0
    phases = phase_ends(case.warmup, pack.goal) if model.steady else []
    stride = engine.stride(len(pack.replications))
    for end in sorted({*stretch_ends(case.warmup, pack.goal, batched), *phases}):
        for first, count in chunks(pack.done, end - pack.done, stride):
            tallies = engine.advance(pack.state, pack.replications, first, count)
            pack.done = first + count
            if leader:
                if phases:
                    pack.watch(bisect(phases, first), model.watched(tallies.sums), count)
                pack.add(tallies, warm=first >= case.warmup, batched=batched)
                if batched and pack.done == end:
                    pack.close_stretch(model.percents, warm=first >= case.warmup)
            yield count * len(pack.replications)


def packs_of(replications: range, size: int) -> Iterator[range]:
    return (replications[start : start + size] for start in range(0, len(replications), size))
