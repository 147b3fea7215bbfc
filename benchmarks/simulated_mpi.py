"""A stand-in for mpi4py that runs any number of ranks on one core, in simulated time.

Each rank is a thread, and one runs at a time. A rank's clock advances by the processor time of the
code that it runs, and jumps forward when it waits for a message. The data really travel, so the
results are real. What a message costs is assumed: see `Network`.

Call `install` before mpiqueue loads MPI. It also replaces the clocks of the module `time`.
"""

import gc
import heapq
import itertools
import os
import socket
import sys
import threading
import time
import types
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

#: The node that is simulated: its cores, and the bytes of cache for each when all are busy.
RANKS_PER_NODE, CACHE = 64, 5 << 20
#: The other ranks' work, in seconds, that is taken to push a rank's data out of the real cache.
_EVICTION = 2e-4
MESSAGES = "messages"
IN_PLACE = object()


class Network(NamedTuple):
    """A message takes the latency, and its bytes at the bandwidth. A collective operation takes
    ⌈log₂ P⌉ messages in turn. All but a broadcast, and the senders in a gather, wait for all."""

    latency: float = 2e-6
    bandwidth: float = 5e9

    def seconds(self, size: float) -> float:
        return self.latency + size / self.bandwidth


class Moment(NamedTuple):
    """A time on some rank's clock, with the chain of work and messages that led to it."""

    time: float
    cause: str = ""
    before: "Moment | None" = None

    def after(self, seconds: float, cause: str) -> "Moment":
        return Moment(self.time + seconds, cause, self)

    def critical_path(self, since: float = 0.0) -> Counter[str]:
        """The seconds that each cause has on that chain."""
        found, moment = Counter[str](), self
        while moment.before is not None and moment.time > since:
            found[moment.cause] += moment.time - max(moment.before.time, since)
            moment = moment.before
        return found


def _latest(moments: Any) -> Moment:
    return max(moments, key=lambda moment: moment.time)


class Rank:
    def __init__(self, world: "World", number: int) -> None:
        self.world, self.number, self.now = world, number, Moment(0.0)
        self.worked, self._since = 0.0, 0.0
        self.turn = threading.Lock()
        self.turn.acquire()

    def clock(self) -> float:
        return self.now.time + time.thread_time() - self._since

    def start_clock(self) -> None:
        self._since = time.thread_time()

    def stop_clock(self) -> None:
        """Charge the work so far to the code that is now calling."""
        seconds, frame = time.thread_time() - self._since, sys._getframe(1)
        while frame.f_back and _is_plumbing(frame.f_code.co_filename):
            frame = frame.f_back
        file = Path(frame.f_code.co_filename)
        self.worked += seconds
        self.world.worked += seconds
        self.now = self.now.after(seconds, f"{file.parent.name}/{file.stem}.{frame.f_code.co_name}")

    def __enter__(self) -> "Rank":
        self.stop_clock()
        return self

    def __exit__(self, *_: object) -> None:
        self.start_clock()

    def give_way(self, *, blocked: bool = False) -> None:
        """Let the rank with the earliest clock run. One that is `blocked` must be woken."""
        if not blocked:
            self.world.wake(self)
        others = self.world.worked - self.worked
        self.world.run_next()
        self.turn.acquire()
        if self.world.failure:
            raise SystemExit
        if self.world.worked - self.worked > others + _EVICTION:
            _warm_cache()


def _warm_cache() -> None:
    """Read the arrays that the engine on this thread is using, nearest first, as far as they fit.

    A real rank has a core of its own, and finds them in its cache after a wait.
    """
    frame, todo = sys._getframe(), deque[Any]()
    while frame := frame.f_back:
        if "/engines/" in frame.f_code.co_filename:
            todo += frame.f_locals.values()
    arrays, seen, room = [], set(), CACHE
    while todo:
        if id(item := todo.popleft()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            if 1024 < item.nbytes <= room and item.flags.c_contiguous and item.dtype.kind in "iuf":
                arrays.append(item)
                room -= item.nbytes
        elif isinstance(item, list | tuple | dict):
            todo += itertools.islice(item.values() if isinstance(item, dict) else item, 20)
        elif type(item).__module__.startswith(("mpiqueue.engines", "mpiqueue.native")):
            todo += getattr(item, "__dict__", {}).values()
    for array in reversed(arrays):
        _bytes(array)[::64].max()


def _is_plumbing(file: str) -> bool:
    return file == __file__ or "/parallel/" in file or file.endswith("contextlib.py")


_own = threading.local()


def current() -> Rank:
    return _own.rank


class World:
    def __init__(self, size: int, network: Network) -> None:
        self.network, self.ranks = network, [Rank(self, number) for number in range(size)]
        self.worked = 0.0
        self.failure: BaseException | None = None
        self._ready: list[tuple[float, int, Rank]] = []
        self._order, self._running = itertools.count(), size

    def wake(self, rank: Rank) -> None:
        heapq.heappush(self._ready, (rank.now.time, next(self._order), rank))

    def run_next(self) -> None:
        if self._ready:
            heapq.heappop(self._ready)[2].turn.release()
        elif self._running:
            self._fail(RuntimeError("every rank is waiting for another"))

    def _fail(self, error: BaseException) -> None:
        if self.failure is None:
            self.failure = error
            for rank in (rank for rank in self.ranks if rank.turn.locked()):
                rank.turn.release()

    def run(self, program: Callable[["Intracomm"], Any]) -> list[Any]:
        """What the program gives on each rank."""
        outcomes: list[Any] = [None] * len(self.ranks)
        context = _Context(self.ranks)

        def live(rank: Rank) -> None:
            _own.rank = rank
            rank.turn.acquire()
            try:
                if self.failure is None:
                    rank.start_clock()
                    outcomes[rank.number] = program(Intracomm(context, rank.number))
                    rank.stop_clock()
                    self._running -= 1
                    self.run_next()
            except BaseException as error:
                self._fail(error)

        threads = [threading.Thread(target=live, args=[x], daemon=True) for x in self.ranks]
        # One rank must not pay for collecting the garbage of them all.
        gc.collect()
        gc.disable()
        for rank, thread in zip(self.ranks, threads, strict=True):
            thread.start()
            self.wake(rank)
        self.run_next()
        for thread in threads:
            thread.join()
        gc.enable()
        if self.failure is not None:
            raise self.failure
        return outcomes


class Request:
    def __init__(self, done: Moment | None = None) -> None:
        self.done, self._waiter = done, None

    def complete(self, done: Moment) -> None:
        self.done = done
        if (rank := self._waiter) is not None:
            rank.now = _latest([rank.now, done])
            rank.world.wake(rank)

    def Wait(self) -> None:
        with current() as rank:
            self.block(rank)

    def block(self, rank: Rank) -> None:
        if self.done is None:
            self._waiter = rank
            rank.give_way(blocked=True)
        rank.now = _latest([rank.now, self.done])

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
            done = _latest(entry.moment for entry in entries).after(seconds, MESSAGES)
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
            start, product = time.thread_time(), entries[0].data
            for entry in entries[1:]:
                _bytes(entry.into)[:] = product
                operator.function(_addressed(product), _addressed(entry.data), send[2])
                product = entry.data
            each = (time.thread_time() - start) / (len(entries) - 1)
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
    @property
    def address(self) -> int:
        return self.ctypes.data


def _addressed(data: np.ndarray) -> _Buffer:
    return data.view(_Buffer)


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


def _for_ranks(real: Callable[..., Any], simulated: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: simulated(_own.rank, *given) if hasattr(_own, "rank") else real(*given)


def _sleep(rank: Rank, seconds: float) -> None:
    with rank:
        rank.now = rank.now.after(seconds, "asleep")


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
    time.monotonic = _for_ranks(time.monotonic, Rank.clock)
    time.perf_counter = _for_ranks(time.perf_counter, Rank.clock)
    time.sleep = _for_ranks(time.sleep, _sleep)
    os.sched_getaffinity = _for_ranks(os.sched_getaffinity, lambda *_: range(RANKS_PER_NODE))
    socket.gethostname = _for_ranks(socket.gethostname, lambda x: str(x.number // RANKS_PER_NODE))
