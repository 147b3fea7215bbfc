"""A group of ranks that work on one run. The base class is a rank on its own, without MPI."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error

T = TypeVar("T")

#: combine(earlier, later) overwrites `later` with their product. Both are [element, word].
Combine = Callable[[NDArray[np.int64], NDArray[np.int64]], None]


class IdleSignal:
    """Lets a rank that has run out of work ask the busy ones to end their cycle. Not collective."""

    def raised(self) -> bool:
        """Whether some rank has asked."""
        return False

    def barrier(self, patient: Callable[[], bool]) -> None:
        """Wait for all the ranks, and raise the signal once `patient()` is false. Collective."""


class Group:
    """Every method is collective unless it says otherwise. Rank 0 is the leader."""

    rank = 0
    size = 1
    #: Whether some node has more ranks than cores.
    crowded = False
    #: The ranks of the whole job that share this rank's node and its memory.
    neighbours = 1

    @property
    def leader(self) -> bool:
        return self.rank == 0

    def broadcast(self, value: T, root: int = 0) -> T:
        return value

    def broadcast_array(self, array: NDArray[Any], root: int = 0) -> None:
        """Overwrite the array with the root's."""

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on the leader. The others get an empty list."""
        return [value]

    def scatter(self, values: Sequence[T]) -> T:
        """Give each rank its own of the leader's values."""
        return values[0]

    def any(self, flag: bool) -> bool:
        return flag

    def idle_signal(self, listeners: range) -> IdleSignal:
        """A signal for one cycle, which those ranks receive."""
        return IdleSignal()

    def sum_to_leader(self, array: NDArray[Any]) -> None:
        """Add every rank's array into the leader's."""

    def scanner(
        self, mine: NDArray[np.int64], preceding: NDArray[np.int64], combine: Combine | None = None
    ) -> Callable[[], None]:
        """A function that sets `preceding` to the product of the earlier ranks' `mine`.

        Both arrays are [element, word], and the product is taken element by element. By default
        it is that of max-plus pairs. The leader, with nothing before it, gets zeros. Making the
        function is not collective; calling it is.
        """
        return lambda: preceding.fill(0)

    def scan_seconds(self) -> float:
        """How long one scan takes. The same figure on every rank."""
        return 0.0

    @contextlib.contextmanager
    def split(self, size: int) -> Iterator["Group"]:
        """This rank's group, among groups of `size` neighbours. The last may be smaller."""
        yield self

    def on_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on the leader alone, and give every rank its outcome or its Error."""
        outcome: tuple[Any, Error | None] = (None, None)
        if self.leader:
            try:
                outcome = (work(), None)
            except Error as error:
                outcome = (None, error)
        value, failure = self.broadcast(outcome)
        if failure is not None:
            failure.shared = True
            raise failure
        return value

    @contextlib.contextmanager
    def aborting(self, describe: Callable[[BaseException], tuple[str, int]]) -> Iterator[None]:
        """End the whole job if this rank alone fails, since the rest would wait for ever.

        `describe` gives the message and the exit status. Not collective.
        """
        yield
