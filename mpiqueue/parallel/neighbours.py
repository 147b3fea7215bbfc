"""Messages between particular ranks, and the collectives that tell every rank what to expect."""

import array
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiqueue.parallel.group import Group

if TYPE_CHECKING:
    from mpi4py import MPI

    from mpiqueue.parallel.mpi import MpiGroup


class Neighbours:
    """Making one is collective, and so are `gather`, `total`, `add_up` and `join`."""

    def __init__(self, group: Group) -> None:
        self.group, self.rank, self.size = group, group.rank, group.size
        if self.size > 1:
            from mpi4py.MPI import IN_PLACE

            ranks, self._in_place = cast("MpiGroup", group), IN_PLACE
            self._comm, self._wait = _private(ranks), ranks.wait

    def gather(self, values: ArrayLike) -> NDArray[np.int64]:
        """Every rank's whole numbers, as [rank, ...]."""
        mine = np.array(values, np.int64, order="C")
        if self.size == 1:
            return mine[None]
        everyone = np.empty((self.size, *mine.shape), np.int64)
        if self.group.crowded:
            self._wait(self._comm.Iallgather(mine, everyone))
        else:
            self._comm.Allgather(mine, everyone)
        return everyone

    def total(self, values: ArrayLike) -> NDArray[np.int64]:
        """The sum of every rank's whole numbers."""
        total = np.array(values, np.int64, order="C")
        self.add_up(total)
        return total

    def add_up(self, array: NDArray[np.int64]) -> None:
        """Replace the array by the sum of every rank's."""
        if self.size == 1:
            return
        if self.group.crowded:
            self._wait(self._comm.Iallreduce(self._in_place, array))
        else:
            self._comm.Allreduce(self._in_place, array)

    def join(self, part: NDArray[np.int64]) -> NDArray[np.int64]:
        """Every rank's part, end to end along the last axis. For small parts."""
        if self.size == 1:
            return part.copy()
        sizes = self.gather(part.shape[-1])
        whole = np.zeros((*part.shape[:-1], sizes.sum()), np.int64)
        start = sizes[: self.rank].sum()
        whole[..., start : start + part.shape[-1]] = part
        return self.total(whole) if whole.size else whole

    def post(self, array: NDArray[Any], rank: int) -> Callable[[], None]:
        """Start to send an array. It must not change until the function given has been called."""
        return functools.partial(self._wait, self._comm.Isend(array, rank))

    def receive(self, array: NDArray[Any], rank: int) -> None:
        self._wait(self._comm.Irecv(array, rank))

    def exchange(
        self, sends: Mapping[int, NDArray[Any]], receives: Mapping[int, NDArray[Any]]
    ) -> None:
        """Send arrays to some other ranks, and fill arrays from some."""
        requests = [self._comm.Irecv(array, rank) for rank, array in receives.items()]
        requests += [self._comm.Isend(array, rank) for rank, array in sends.items()]
        for request in requests:
            self._wait(request)

    def pass_on(self, mine: NDArray[Any], preceding: NDArray[Any], ranks: int) -> None:
        """Among the first `ranks` ranks, send `mine` to the next and receive `preceding`."""
        sent = self._comm.Isend(mine, self.rank + 1) if self.rank + 1 < ranks else None
        if 0 < self.rank < ranks:
            self._wait(self._comm.Irecv(preceding, self.rank - 1))
        if sent is not None:
            self._wait(sent)

    def ring(self, slots: int) -> "Ring":
        """Not collective."""
        return Ring(self._comm, self._wait if self.group.crowded else None, slots)


class Ring:
    """Whole numbers from the rank before, and to the rank after. The first follows the last.

    A message costs a few microseconds, so all that can be is set up beforehand. `wait` is how to
    wait on a crowded node.
    """

    def __init__(
        self, comm: "MPI.Intracomm", wait: Callable[["MPI.Request"], None] | None, slots: int
    ) -> None:
        self._comm, self._wait = comm, wait
        self._before, self._after = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
        self._received = array.array("q", [0])
        self._slots = [array.array("q", [0]) for _ in range(slots)]
        self._sent: list[MPI.Request] = []

    def receive(self) -> int:
        if self._wait is None:
            self._comm.Recv(self._received, self._before)
        else:
            self._wait(self._comm.Irecv(self._received, self._before))
        return self._received[0]

    def send(self, number: int) -> None:
        """It does not wait for the receiver. Call `flush` before the slots run out."""
        slot = self._slots[len(self._sent)]
        slot[0] = number
        self._sent.append(self._comm.Isend(slot, self._after))

    def flush(self) -> None:
        """Complete what has been sent."""
        if self._wait is not None:
            for request in self._sent:
                self._wait(request)
        elif self._sent:
            self._sent[0].Waitall(self._sent)
        self._sent.clear()


@functools.cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, copy: copy.Free())


def _private(group: "MpiGroup") -> "MPI.Intracomm":
    """A copy of the group's communicator, on which no message can meet a caller's own.

    MPI has few to give, so it is kept as an attribute of the original, and is freed with it.
    """
    copy: Any = group.comm.Get_attr(_key())
    if copy is None:
        copy, request = group.comm.Idup()
        group.wait(request)
        group.comm.Set_attr(_key(), copy)
    return copy
