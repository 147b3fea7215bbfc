"""Messages between particular ranks, and the collectives that tell every rank what to expect."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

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
            from mpi4py.MPI import IN_PLACE, Request

            ranks, self._in_place = cast("MpiGroup", group), IN_PLACE
            self._comm, self._wait, self._wait_all = _private(ranks), ranks.wait, Request.Waitall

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

    def ring(self) -> "Ring":
        """Not collective."""
        comm, wait = self._comm, self._wait
        before, after = (self.rank - 1) % self.size, (self.rank + 1) % self.size
        if not self.group.crowded:
            return Ring(before, after, comm.Recv, comm.Isend, self._wait_all)

        def wait_for_each(requests: list["MPI.Request"]) -> None:
            for request in requests:
                wait(request)

        return Ring(before, after, lambda *x: wait(comm.Irecv(*x)), comm.Isend, wait_for_each)


class Ring(NamedTuple):
    """A rank's place in a ring, in which the first follows the last, and MPI's own functions.

    It is for loops that send a message every few microseconds, and have no time for wrappers.
    """

    before: int
    after: int
    receive: Callable[[Any, int], object]  #: (buffer, rank)
    send: Callable[[Any, int], "MPI.Request"]  #: (buffer, rank). It does not wait.
    complete: Callable[[list["MPI.Request"]], object]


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
