"""Times each simulated rank again, alone on the core, with the messages that it received.

Ranks that take turns push each other's data and code out of the caches, which ranks with a core
each would not. And on a shared host the core's speed changes from second to second, which would
pass for a difference between ranks. In a replay no other rank runs, and it can be repeated. Its
times then replace the first ones, and every later moment moves with them.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.simulated_mpi import Request
from benchmarks.simulated_ranks import Rank, own, without_garbage_collection

#: After two replays, a rank is timed again only if it is this much slower than the quickest few.
_SLOW = 1.03
#: A replay never waits, so the wall clock shows its processor time. It is far quicker to read than
#: the processor clock, which would cost more than a message does.
_now = time.perf_counter


class _Replay:
    """Stands in for a rank, and answers each operation from its record."""

    def __init__(self, rank: Rank) -> None:
        self.number, self._steps = rank.number, iter(rank.steps)
        self.seconds: list[float] = []
        self._clock, self._since = 0.0, _now()

    def clock(self) -> float:
        return self._clock

    def perform(self, operation: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> Any:
        self.seconds.append(_now() - self._since)
        _, recorded, outcome, self._clock = next(self._steps)
        if operation is not recorded:
            raise RuntimeError(f"rank {self.number} did not do as it did before")
        if type(outcome) is Request:
            outcome.deliver_again(arguments)
        self._since = _now()
        return outcome


class Timer:
    """Keeps the times of the replay in which some of a rank's `steps` were quickest."""

    def __init__(self, rank: Rank, steps: slice) -> None:
        self.rank, self.steps, self.best = rank, steps, math.inf
        self._quickest = self._least = np.full(len(rank.steps), math.inf)

    def replay(self) -> None:
        with without_garbage_collection():
            own.rank = replay = _Replay(self.rank)
            try:
                self.rank.world.program(self.rank.number)
                replay.perform(None, ())
            finally:
                del own.rank
        seconds = np.array(replay.seconds)
        self._least = np.minimum(self._least, seconds)
        if (total := seconds[self.steps].sum()) < self.best:
            self.best, self._quickest = total, seconds

    def apply(self, *, jitter: bool) -> None:
        """Give the rank's steps their times.

        The host interrupts every replay, but at other steps each time. With `jitter` the
        interruptions stay where they fell. Without, their time is spread evenly over the steps.
        """
        even = self._least * self.best / self._least[self.steps].sum()
        for step, seconds in zip(self.rank.steps, self._quickest if jitter else even, strict=True):
            step.work.seconds = float(seconds)


def replay_all(ranks: Sequence[Timer], lone: Sequence[Timer], most: int) -> None:
    """Replay ranks that have about the same work, each up to `most` times.

    The `lone` ranks that they will be compared with are spread through every pass, so that they
    meet the same changes of speed.
    """
    for repeat in range(most):
        quick = sorted(timer.best for timer in ranks)[len(ranks) // 8] if repeat > 1 else 0
        if not (due := [timer for timer in ranks if timer.best > _SLOW * quick]):
            break
        places = [(i / len(kind), x) for kind in (due, lone) for i, x in enumerate(kind)]
        for _, timer in sorted(places, key=lambda pair: pair[0]):
            timer.replay()
