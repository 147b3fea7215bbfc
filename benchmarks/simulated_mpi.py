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
    operation,
)

IN_PLACE = object()


class Request:
    """It may fill a buffer `into`, which is the operation's argument at `position`."""

    def __init__(self, done: Moment | None = None, into: Any = None, position: int = 0) -> None:
        self.done, self.into, self._position = done, into, position
        self._waiter: Rank | None = None
        self._received: np.ndarray | None = None

    def complete(self, done: Moment) -> None:
        """Call it once the buffer has been filled."""
        self.done = done
        if self.into is not None:
            self._received, self.into = _bytes(self.into).copy(), None
        if (rank := self._waiter) is not None:
            rank.now = latest([rank.now, done])
            rank.world.wake(rank)

    def deliver_again(self, arguments: tuple[Any, ...]) -> None:
        if self._received is not None:
            memoryview(_buffer(arguments[self._position])).cast("B")[:] = self._received.data

    def block(self) -> "Request":
        rank = current()
        if self.done is None:
            self._waiter = rank
            rank.give_way(blocked=True)
        else:
            rank.now = latest([rank.now, self.done])
        return self

    @operation
    def Wait(self) -> None:
        self.block()

    @staticmethod
    @operation
    def Waitall(requests: list["Request"]) -> None:
        for request in requests:
            request.block()

    @operation
    def Test(self) -> bool:
        rank = current()
        if self.done is None or self.done.time > rank.now.time:
            rank.give_way()
        if self.done is None or self.done.time > rank.now.time:
            return False
        # A rank that slept and asked in turn was really waiting for this.
        if any(moment.cause == "asleep" for moment in rank.now.before):
            rank.now = self.done.after(rank.now.time - self.done.time, "asleep")
        return True


def _buffer(argument: Any) -> Any:
    return argument[0] if isinstance(argument, list | tuple) else argument


def _bytes(argument: Any) -> np.ndarray:
    buffer = _buffer(argument)
    if isinstance(buffer, np.ndarray):
        return buffer.reshape(-1).view(np.uint8)
    return np.frombuffer(buffer, np.uint8)


class _Entry(NamedTuple):
    """A rank's part in a collective operation."""

    moment: Moment
    request: Request
    data: Any


class _Context:
    """What the ranks of a communicator share."""

    def __init__(self, ranks: list[Rank]) -> None:
        self.ranks, self.network = ranks, ranks[0].world.network
        self.hops = (len(ranks) - 1).bit_length()
        self.collectives: dict[int, dict[int, _Entry]] = defaultdict(dict)
        #: For each receiver: the messages that nobody has asked for, and the receives unanswered.
        self.mail: dict[int, list[tuple[int, np.ndarray, Moment]]] = defaultdict(list)
        self.asked: dict[int, list[tuple[int | None, Request]]] = defaultdict(list)


class Intracomm:
    """The operations that mpiqueue uses. Sends are eager: the data are copied at once."""

    def __new__(cls, context: Any, rank: int = 0) -> "Intracomm":
        return context if isinstance(context, Intracomm) else super().__new__(cls)

    def __init__(self, context: Any, rank: int = 0) -> None:
        if context is not self:
            self._context, self.rank = context, rank
            self.size = len(context.ranks) if context else 0
            self._calls, self._attributes = itertools.count(), {}

    @operation
    def Get_attr(self, key: int) -> Any:
        return self._attributes.get(key)

    @operation
    def Set_attr(self, key: int, value: Any) -> None:
        self._attributes[key] = value

    def Free(self) -> None:
        self._attributes.clear()

    def Abort(self, status: int) -> None:
        raise RuntimeError(f"rank {self.rank} aborted with status {status}")

    @operation
    def Isend(self, buffer: Any, dest: int) -> Request:
        rank, context, data = current(), self._context, _bytes(buffer).copy()
        rank.now = rank.now.after(len(data) / context.network.bandwidth, MESSAGES)
        arrival = rank.now.after(context.network.latency, MESSAGES)
        context.mail[dest].append((self.rank, data, arrival))
        self._deliver(dest)
        return Request(rank.now)

    def _receive(self, buffer: Any, source: int | None = None) -> Request:
        self._context.asked[self.rank].append((source, request := Request(None, buffer, 1)))
        self._deliver(self.rank)
        return request

    Irecv = operation(_receive)

    @operation
    def Recv(self, buffer: Any, source: int) -> Request:
        return self._receive(buffer, source).block()

    def _deliver(self, receiver: int) -> None:
        mail, asked = self._context.mail[receiver], self._context.asked[receiver]
        for (i, (wanted, request)), (j, (source, data, moment)) in itertools.product(
            enumerate(asked), enumerate(mail)
        ):
            if wanted in (None, source):
                del asked[i], mail[j]
                _bytes(request.into)[: len(data)] = data
                request.complete(moment)
                return

    @operation
    def Iprobe(self) -> bool:
        current().give_way()
        return any(x[2].time <= current().now.time for x in self._context.mail[self.rank])

    def _collective(
        self, data: Any, into: Any, settle: Callable[[list[_Entry]], float], *, waits: bool = True
    ) -> Request:
        """Once all have entered, `settle` moves the data and gives the seconds beyond latency."""
        context, rank, number = self._context, current(), next(self._calls)
        request = Request(None if waits else rank.now, into, 2)
        entered = context.collectives[number]
        entered[self.rank] = _Entry(rank.now, request, data)
        if len(entered) == self.size:
            entries = [entered[index] for index in range(self.size)]
            del context.collectives[number]
            seconds = settle(entries) + context.hops * context.network.latency
            done = Moment(tuple(entry.moment for entry in entries), seconds, MESSAGES)
            for entry in (entry for entry in entries if entry.request.done is None):
                entry.request.complete(done)
        return request

    def _travel(self, size: float, hops: int = 1) -> float:
        return hops * size / self._context.network.bandwidth

    @operation
    def Ibcast(self, buffer: Any, root: int = 0) -> Request:
        context, number, sends = self._context, next(self._calls), self.rank == root
        entered = context.collectives[number]
        request = Request(None, None if sends else buffer, 1)
        data = _bytes(buffer).copy() if sends else None
        mine = entered[self.rank] = _Entry(current().now, request, data)
        if root in entered:
            sent = entered[root]
            seconds = context.hops * context.network.seconds(len(sent.data))
            for entry in entered.values() if sends else [mine]:
                if entry is not sent:
                    _bytes(entry.request.into)[:] = sent.data
                entry.request.complete(sent.moment.after(seconds, MESSAGES))
        if len(entered) == self.size:
            del context.collectives[number]
        return request

    @operation
    def Ibarrier(self) -> Request:
        return self._collective(None, None, lambda _: 0.0)

    @operation
    def Iallgather(self, send: Any, receive: Any) -> Request:
        def settle(entries: list[_Entry]) -> float:
            whole = np.concatenate([entry.data for entry in entries])
            for entry in entries:
                _bytes(entry.request.into)[:] = whole
            return self._travel(len(whole))

        return self._collective(_bytes(send).copy(), receive, settle)

    @operation
    def Igatherv(self, send: Any, receive: Any) -> Request:
        def settle(entries: list[_Entry]) -> float:
            whole = np.concatenate([entry.data for entry in entries])
            _bytes(entries[0].request.into)[:] = whole
            return self._travel(len(whole))

        return self._collective(_bytes(send).copy(), receive, settle, waits=self.rank == 0)

    @operation
    def Iscatterv(self, send: Any, receive: Any) -> Request:
        def settle(entries: list[_Entry]) -> float:
            whole, counts = entries[0].data
            for entry, part in zip(entries, np.split(whole, np.cumsum(counts)[:-1]), strict=True):
                _bytes(entry.request.into)[:] = part
            return self._travel(len(whole))

        return self._collective(send, receive, settle)

    def _reduce(self, send: Any, receive: Any, *, waits: bool) -> Request:
        def settle(entries: list[_Entry]) -> float:
            total = entries[0].data
            for entry in entries[1:]:
                total += entry.data
            for entry in (entry for entry in entries if entry.request.into is not None):
                entry.request.into[...] = total
            return self._travel(total.nbytes, self._context.hops)

        mine = np.array(receive if send is IN_PLACE else send)
        return self._collective(mine, receive, settle, waits=waits)

    @operation
    def Iallreduce(self, send: Any, receive: Any) -> Request:
        return self._reduce(send, receive, waits=True)

    @operation
    def Ireduce(self, send: Any, receive: Any) -> Request:
        return self._reduce(send, receive, waits=self.rank == 0)

    @operation
    def Iexscan(self, send: Any, receive: Any, operator: "Op") -> Request:
        def settle(entries: list[_Entry]) -> float:
            products = [_addressed(entry.data) for entry in entries]
            start, product = time.thread_time(), products[0]
            for earlier, later in itertools.pairwise(products):
                operator.function(earlier, later, send[2])
            each = (time.thread_time() - start) / (len(entries) - 1)
            for entry, earlier in zip(entries[1:], products, strict=False):
                _bytes(entry.request.into)[:] = earlier
            # At each hop a rank applies the operator twice.
            return self._context.hops * (2 * each + self._travel(len(product)))

        return self._collective(_bytes(send).copy(), receive, settle)

    @operation
    def _regrouped(self, colour: int) -> tuple["Intracomm", Request]:
        def settle(entries: list[_Entry]) -> float:
            groups = defaultdict(list)
            for rank, (_, _, (own_colour, comm)) in zip(self._context.ranks, entries, strict=True):
                groups[own_colour].append((rank, comm))
            for members in groups.values():
                context = _Context([rank for rank, _ in members])
                for number, (_, comm) in enumerate(members):
                    comm.__init__(context, number)
            return 0.0

        comm = Intracomm(None)
        return comm, self._collective((colour, comm), None, settle)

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
