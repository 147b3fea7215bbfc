"""Times each simulated rank again, alone on the core, with the messages that it received.

Ranks that take turns push each other's data and code out of the caches, which ranks with a core
each would not. And on a shared host the core's speed changes from second to second, which would
pass for a difference between ranks. In a replay no other rank runs, and it can be repeated. Its
times then replace the first ones, and every later moment moves with them.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from benchmarks.simulated_mpi import Request
from benchmarks.simulated_ranks import Rank, own, without_garbage_collection

#: Times within this ratio are alike. A slow rank is believed once so many of its replays are.
_ALIKE, _CONFIRMATIONS = 1.02, 5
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
    """The times of some of a rank's `steps`, over its replays."""

    def __init__(self, rank: Rank, steps: slice) -> None:
        self.rank, self._steps = rank, steps
        #: For each step: its time in the quickest replay, and its least time in any.
        self._quickest = self._least = np.full(len(rank.steps), math.inf)
        self.totals: list[float] = []

    @property
    def least(self) -> float:
        return float(self._least[self._steps].sum())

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
        self.totals.append(float(seconds[self._steps].sum()))
        if self.totals[-1] == min(self.totals):
            self._quickest = seconds

    def in_doubt(self, quick: float) -> bool:
        """Whether it is slower than a `quick` rank, and that may be the host's doing."""
        alike = sum(total < _ALIKE * min(self.totals) for total in self.totals)
        return self.least > _ALIKE * quick and alike < _CONFIRMATIONS

    def apply(self, factor: float | None) -> float:
        """Give each step its least time, times a factor, or else its time in the quickest replay.
        Gives the sum for the steps that are timed."""
        seconds = self._quickest if factor is None else factor * self._least
        for step, own_seconds in zip(self.rank.steps, seconds.tolist(), strict=True):
            step.work.seconds = own_seconds
        return float(seconds[self._steps].sum())


def quick(seconds: Iterable[float]) -> float:
    """A time that only an eighth beat. The host's other load can only add to a time."""
    ordered = sorted(seconds)
    return ordered[len(ordered) // 8]


def replay_all(ranks: Sequence[Timer], lone: Sequence[Timer], most: int) -> None:
    """Replay ranks that have about the same work twice, and up to `most` times if in doubt.

    The `lone` ranks that they will be compared with are spread through every pass, in proportion,
    so that they meet the same changes of speed.
    """
    turns = itertools.cycle(lone)
    for repeat in range(most):
        usual = quick(timer.least for timer in ranks)
        due = [timer for timer in ranks if repeat < 2 or timer.in_doubt(usual)]
        beside = list(itertools.islice(turns, math.ceil(len(lone) * len(due) / len(ranks))))
        places = [(i / len(kind), x) for kind in (due, beside) for i, x in enumerate(kind)]
        for _, timer in sorted(places, key=lambda pair: pair[0]):
            timer.replay()


def retime(ranks: Sequence[Timer], *, jitter: bool) -> list[float]:
    """Give the ranks of one world the times of their replays. Gives each one's timed seconds.

    The system interrupts every replay, at other steps each time. With `jitter` the interruptions
    stay where they fell. Without, their time is spread evenly over all the steps of all the ranks.
    """
    factor = quick(min(timer.totals) for timer in ranks) / quick(timer.least for timer in ranks)
    seconds = [timer.apply(None if jitter else factor) for timer in ranks]
    ranks[0].rank.world.update()
    return seconds
