"""A stand-in for mpi4py on simulated ranks. The data really travel, so the results are real. What a
message costs is assumed: see `Network`.

Call `install` before mpiqueue loads MPI. It also replaces the clocks of the module `time`.
"""

import itertools
import sys
import time
import types
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.simulated_ranks import (
    MESSAGES,
    Moment,
    Rank,
    World,
    current,
    install_clocks,
    latest,
)

IN_PLACE = object()


class Request:
    def __init__(self, done: Moment | None = None) -> None:
        self.done, self._waiter = done, None

    def complete(self, done: Moment) -> None:
        self.done = done
        if (rank := self._waiter) is not None:
            rank.now = latest([rank.now, done])
            rank.world.wake(rank)

    def Wait(self) -> None:
        with current() as rank:
            self.block(rank)

    def block(self, rank: Rank) -> None:
        if self.done is None:
            self._waiter = rank
            rank.give_way(blocked=True)
        rank.now = latest([rank.now, self.done])

    @staticmethod
    def Waitall(requests: list["Request"]) -> None:
        for request in requests:
            if request.done is None or request.done.time > current().now.time:
                request.Wait()

    def Test(self) -> bool:
        with current() as rank:
            if self.done is None or self.done.time > rank.now.time:
                rank.give_way()
            if self.done is None or self.done.time > rank.now.time:
                return False
            if rank.now.cause == "asleep" or rank.now.before.cause == "asleep":
                rank.now = self.done.after(rank.now.time - self.done.time, "asleep")
            return True


def _bytes(buffer: Any) -> np.ndarray:
    buffer = buffer[0] if isinstance(buffer, list | tuple) else buffer
    if isinstance(buffer, np.ndarray):
        return buffer.reshape(-1).view(np.uint8)
    return np.frombuffer(buffer, np.uint8)


class _Entry(NamedTuple):
    """A rank's part in a collective operation."""

    moment: Moment
    request: Request
    data: Any
    into: Any


class _Context:
    """What the ranks of a communicator share."""

    def __init__(self, ranks: list[Rank]) -> None:
        self.ranks, self.network = ranks, ranks[0].world.network
        self.hops = (len(ranks) - 1).bit_length()
        self.collectives: dict[int, dict[int, _Entry]] = defaultdict(dict)
        #: For each receiver: the messages that nobody has asked for, and the receives unanswered.
        self.mail: dict[int, list[tuple[int, np.ndarray, Moment]]] = defaultdict(list)
        self.asked: dict[int, list[tuple[int | None, Any, Request]]] = defaultdict(list)


class Intracomm:
    """The operations that mpiqueue uses. Sends are eager: the data are copied at once."""

    def __new__(cls, context: Any, rank: int = 0) -> "Intracomm":
        return context if isinstance(context, Intracomm) else super().__new__(cls)

    def __init__(self, context: Any, rank: int = 0) -> None:
        if context is not self:
            self._context, self.rank, self.size = (
                context,
                rank,
                len(context.ranks) if context else 0,
            )
            self._calls, self._attributes = itertools.count(), {}
            self.Get_attr, self.Set_attr = self._attributes.get, self._attributes.__setitem__

    def Free(self) -> None:
        self._attributes.clear()

    def Abort(self, status: int) -> None:
        raise RuntimeError(f"rank {self.rank} aborted with status {status}")

    def Isend(self, buffer: Any, dest: int) -> Request:
        with current() as rank:
            context, data = self._context, _bytes(buffer).copy()
            rank.now = rank.now.after(len(data) / context.network.bandwidth, MESSAGES)
            context.mail[dest].append(
                (self.rank, data, rank.now.after(context.network.latency, MESSAGES))
            )
            self._deliver(dest)
            return Request(rank.now)

    def Irecv(self, buffer: Any, source: int | None = None) -> Request:
        with current():
            self._context.asked[self.rank].append((source, buffer, request := Request()))
            self._deliver(self.rank)
            return request

    def Recv(self, buffer: Any, source: int) -> None:
        with current() as rank:
            self._context.asked[self.rank].append((source, buffer, request := Request()))
            self._deliver(self.rank)
            request.block(rank)

    def _deliver(self, receiver: int) -> None:
        mail, asked = self._context.mail[receiver], self._context.asked[receiver]
        for (i, (wanted, into, request)), (j, (source, data, moment)) in itertools.product(
            enumerate(asked), enumerate(mail)
        ):
            if wanted in (None, source):
                del asked[i], mail[j]
                _bytes(into)[: len(data)] = data
                request.complete(moment)
                return

    def Iprobe(self) -> bool:
        with current() as rank:
            rank.give_way()
            return any(x[2].time <= rank.now.time for x in self._context.mail[self.rank])

    def _collective(
        self, data: Any, into: Any, settle: Callable[[list[_Entry]], float], *, waits: bool = True
    ) -> Request:
        """Once all have entered, `settle` moves the data and gives the seconds beyond latency."""
        context, rank, number = self._context, current(), next(self._calls)
        request = Request(None if waits else rank.now)
        entered = context.collectives[number]
        entered[self.rank] = _Entry(rank.now, request, data, into)
        if len(entered) == self.size:
            entries = [entered[index] for index in range(self.size)]
            del context.collectives[number]
            seconds = settle(entries) + context.hops * context.network.latency
            done = latest(entry.moment for entry in entries).after(seconds, MESSAGES)
            for entry in (entry for entry in entries if entry.request.done is None):
                entry.request.complete(done)
        return request

    def _travel(self, size: float, hops: int = 1) -> float:
        return hops * size / self._context.network.bandwidth

    def Ibcast(self, buffer: Any, root: int = 0) -> Request:
        with current() as rank:
            context, number = self._context, next(self._calls)
            entered = context.collectives[number]
            data = _bytes(buffer).copy() if self.rank == root else None
            mine = entered[self.rank] = _Entry(rank.now, Request(), data, buffer)
            if root in entered:
                sent = entered[root]
                seconds = context.hops * context.network.seconds(len(sent.data))
                for entry in entered.values() if self.rank == root else [mine]:
                    if entry is not sent:
                        _bytes(entry.into)[:] = sent.data
                    entry.request.complete(sent.moment.after(seconds, MESSAGES))
            if len(entered) == self.size:
                del context.collectives[number]
            return mine.request

    def Ibarrier(self) -> Request:
        with current():
            return self._collective(None, None, lambda _: 0.0)

    def Iallgather(self, send: Any, receive: Any) -> Request:
        def settle(entries: list[_Entry]) -> float:
            whole = np.concatenate([entry.data for entry in entries])
            for entry in entries:
                _bytes(entry.into)[:] = whole
            return self._travel(len(whole))

        with current():
            return self._collective(_bytes(send).copy(), receive, settle)

    def Igatherv(self, send: Any, receive: Any) -> Request:
        def settle(entries: list[_Entry]) -> float:
            whole = _bytes(entries[0].into)[:] = np.concatenate([entry.data for entry in entries])
            return self._travel(len(whole))

        with current():
            return self._collective(_bytes(send).copy(), receive, settle, waits=self.rank == 0)

    def Iscatterv(self, send: Any, receive: Any) -> Request:
        def settle(entries: list[_Entry]) -> float:
            whole, counts = entries[0].data
            for entry, part in zip(entries, np.split(whole, np.cumsum(counts)[:-1]), strict=True):
                _bytes(entry.into)[:] = part
            return self._travel(len(whole))

        with current():
            return self._collective(send, receive, settle)

    def _reduce(self, send: Any, receive: Any, *, waits: bool) -> Request:
        def settle(entries: list[_Entry]) -> float:
            total = entries[0].data
            for entry in entries[1:]:
                total += entry.data
            for entry in (entry for entry in entries if entry.into is not None):
                entry.into[...] = total
            return self._travel(total.nbytes, self._context.hops)

        with current():
            own = np.array(receive if send is IN_PLACE else send)
            return self._collective(own, receive, settle, waits=waits)

    def Iallreduce(self, send: Any, receive: Any) -> Request:
        return self._reduce(send, receive, waits=True)

    def Ireduce(self, send: Any, receive: Any) -> Request:
        return self._reduce(send, receive, waits=self.rank == 0)

    def Iexscan(self, send: Any, receive: Any, operator: "Op") -> Request:
        def settle(entries: list[_Entry]) -> float:
            products = [_addressed(entry.data) for entry in entries]
            start, product = time.thread_time(), products[0]
            for earlier, later in itertools.pairwise(products):
                operator.function(earlier, later, send[2])
            each = (time.thread_time() - start) / (len(entries) - 1)
            for entry, earlier in zip(entries[1:], products, strict=False):
                _bytes(entry.into)[:] = earlier
            # At each hop a rank applies the operator twice.
            return self._context.hops * (2 * each + self._travel(len(product)))

        with current():
            return self._collective(_bytes(send).copy(), receive, settle)

    def _regrouped(self, colour: int) -> tuple["Intracomm", Request]:
        def settle(entries: list[_Entry]) -> float:
            groups = defaultdict(list)
            for rank, entry in zip(self._context.ranks, entries, strict=True):
                groups[entry.data].append((rank, entry.into))
            for members in groups.values():
                context = _Context([rank for rank, _ in members])
                for number, (_, comm) in enumerate(members):
                    comm.__init__(context, number)
            return 0.0

        with current():
            comm = Intracomm(None)
            return comm, self._collective(colour, comm, settle)

    def Idup(self) -> tuple["Intracomm", Request]:
        return self._regrouped(0)

    def Split(self, colour: int, _key: int) -> "Intracomm":
        comm, request = self._regrouped(colour)
        request.Wait()
        return comm

    def Allgather(self, *arguments: Any) -> None:
        self.Iallgather(*arguments).Wait()

    def Allreduce(self, *arguments: Any) -> None:
        self.Iallreduce(*arguments).Wait()

    def Exscan(self, *arguments: Any) -> None:
        self.Iexscan(*arguments).Wait()


class _Buffer(np.ndarray):
    address: int


def _addressed(data: np.ndarray) -> _Buffer:
    buffer = data.view(_Buffer)
    buffer.address = data.ctypes.data
    return buffer


class Op(NamedTuple):
    function: Callable[..., None]

    @classmethod
    def Create(cls, function: Callable[..., None], *, commute: bool) -> "Op":
        return cls(function)


class Datatype(NamedTuple):
    size: int

    def Create_contiguous(self, count: int) -> "Datatype":
        return Datatype(self.size * count)

    def Commit(self) -> "Datatype":
        return self


def launch(world: World, program: Callable[[Intracomm], Any]) -> list[Any]:
    """What the program gives on each rank, whose communicator it is passed."""
    context = _Context(world.ranks)
    return world.run(lambda rank: program(Intracomm(context, rank)))


def install() -> None:
    """From now on, this process's `mpi4py.MPI` is the simulated one, with a core for each rank."""
    mpi, package = types.ModuleType("mpi4py.MPI"), types.ModuleType("mpi4py")
    vars(mpi).update(
        Intracomm=Intracomm,
        Request=Request,
        Op=Op,
        Datatype=Datatype,
        INT64_T=Datatype(8),
        IN_PLACE=IN_PLACE,
        COMM_NULL=None,
        COMM_WORLD=types.SimpleNamespace(size=1),
        Comm=types.SimpleNamespace(Create_keyval=lambda delete_fn: 0),
    )
    package.MPI = mpi
    sys.modules.update({"mpi4py": package, "mpi4py.MPI": mpi})
    install_clocks()
