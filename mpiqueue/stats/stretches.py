"""Where a replication is cut into stretches, which are tallied apart.

The stretches after the warm-up are the batches of batch means. The cuts do not depend on the ranks.
They count customers, or ticks in a run to a time.
"""

#: One run is cut into about this many batches.
BATCHES = 32
_SMALLEST_BATCH = 64
#: The warm-up is tallied in this many stretches, to be plotted and tested for drift.
_WARMUP_STRETCHES = 4


def _cut(start: int, end: int, most: int) -> list[int]:
    """The ends of at most `most` even parts, and of two if there is room for them."""
    parts = max(min(most, (end - start) // _SMALLEST_BATCH), min(end - start, 2))
    return [start + (end - start) * part // parts for part in range(1, parts + 1)]


def stretch_ends(warmup: int, horizon: int, batched: bool) -> list[int]:
    """Where each stretch ends. Unless it is `batched`, a run is cut only after its warm-up."""
    if not batched:
        return [warmup, horizon] if warmup else [horizon]
    return _cut(0, warmup, _WARMUP_STRETCHES) + _cut(warmup, horizon, BATCHES)


def phase_ends(warmup: int, horizon: int) -> list[int]:
    """Where each of the `drift.PHASES` ends, which is also where some stretch does."""
    early = [0, *_cut(0, warmup, _WARMUP_STRETCHES)]
    late = [warmup, *_cut(warmup, horizon, BATCHES)]
    return [early[(len(early) - 1) // 2], warmup, late[(len(late) - 1) // 2], horizon]
