"""A group of MPI ranks."""

import contextlib
import functools
import os
import pickle
import socket
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from mpiqueue.core.errors import InputError
from mpiqueue.native.scan import pair_product
from mpiqueue.parallel.group import Combine, Group, IdleSignal
from mpiqueue.parallel.launcher import FORWARDING

T = TypeVar("T")

#: MPI counts are 32-bit, and a reduction copies its buffer, so large arrays go in pieces.
_PIECE = 1 << 22


class MpiGroup(Group):
    """Uses only collectives on `comm`, so it cannot meet a caller's own messages."""

    def __init__(self, comm: MPI.Intracomm, parent: Group | None = None) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self._scan_seconds: float | None = None
        if parent is None:
            self.crowded = True  # until known, as waiting politely is safe
            self.crowded, self.neighbours = self._survey()
        else:
            self.crowded, self.neighbours = parent.crowded, parent.neighbours

    def _survey(self) -> tuple[bool, int]:
        affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
        cores: dict[str, set[int]] = defaultdict(set)
        ranks: Counter[str] = Counter()
        for host, allowed in self.gather((socket.gethostname(), set(affinity(0)))):
            cores[host] |= allowed
            ranks[host] += 1
        crowded = any(ranks[host] > len(cores[host]) for host in ranks)
        return self.broadcast((crowded, max(ranks.values(), default=1)))

    def wait(self, request: MPI.Request) -> None:
        """Complete a request. MPI spins while it waits, which on a crowded node starves the ranks
        that have work, and yielding does not help: only sleep does."""
        if not self.crowded:
            request.Wait()
            return
        pause = 2e-5
        while not (request.Test() or request.Test()):
            time.sleep(pause)
            pause = min(1.5 * pause, 1e-4 * self.neighbours, 4e-3)

    def broadcast(self, value: T, root: int = 0) -> T:
        data = np.frombuffer(pickle.dumps(value) if self.rank == root else b"", np.uint8)
        size = np.array([len(data)])
        self.broadcast_array(size, root)
        data = data.copy() if self.rank == root else np.empty(size[0], np.uint8)
        self.broadcast_array(data, root)
        return value if self.rank == root else pickle.loads(data.data)

    def broadcast_array(self, array: NDArray[Any], root: int = 0) -> None:
        for piece in _pieces(array):
            self.wait(self.comm.Ibcast(piece, root))

    def gather(self, value: T) -> list[T]:
        data = np.frombuffer(b"" if self.leader else pickle.dumps(value), np.uint8)
        sizes = np.empty(self.size, np.int64)
        self.wait(self.comm.Iallgather(np.array([len(data)], np.int64), sizes))
        parts = [bytearray() for _ in sizes]
        step = max(2**30 // self.size, 1)
        for start in range(0, int(sizes.max()), step):
            counts = np.clip(sizes - start, 0, step)
            into = np.empty(counts.sum() if self.leader else 0, np.uint8)
            target = (into, counts.tolist()) if self.leader else None
            self.wait(self.comm.Igatherv(data[start : start + step], target))
            if self.leader:
                for part, piece in zip(parts, np.split(into, counts.cumsum()[:-1]), strict=True):
                    part += piece.data
        return [value, *map(pickle.loads, parts[1:])] if self.leader else []

    def scatter(self, values: Sequence[T]) -> T:
        parts = [b"", *map(pickle.dumps, values[1:])]
        sizes = np.array(list(map(len, parts)) if self.leader else [0] * self.size, np.int64)
        self.broadcast_array(sizes)
        mine = np.empty(sizes[self.rank], np.uint8)
        step = max(2**30 // self.size, 1)
        for start in range(0, int(sizes.max()), step):
            data = b"".join(part[start : start + step] for part in parts)
            counts = np.clip(sizes - start, 0, step).tolist()
            source = (np.frombuffer(data, np.uint8), counts) if self.leader else None
            self.wait(self.comm.Iscatterv(source, mine[start : start + step]))
        return values[0] if self.leader else pickle.loads(mine.data)

    def any(self, flag: bool) -> bool:
        return self.total(flag) > 0

    def total(self, number: int) -> int:
        total = np.array([number], np.int64)
        self.wait(self.comm.Iallreduce(MPI.IN_PLACE, total))
        return int(total[0])

    def idle_signal(self, listeners: range) -> IdleSignal:
        return _MpiIdleSignal(self, listeners)

    def sum_to_leader(self, array: NDArray[Any]) -> None:
        for piece in _pieces(array):
            send, receive = (MPI.IN_PLACE, piece) if self.leader else (piece, None)
            self.wait(self.comm.Ireduce(send, receive))

    def scanner(
        self, mine: NDArray[np.int64], preceding: NDArray[np.int64], combine: Combine | None = None
    ) -> Callable[[], None]:
        element, operator = _operator(mine.shape[1], combine)
        send, receive = [mine, len(mine), element], [preceding, len(mine), element]
        comm, crowded, leader = self.comm, self.crowded, self.leader

        def scan() -> None:
            if crowded:
                self.wait(comm.Iexscan(send, receive, operator))
            else:
                comm.Exscan(send, receive, operator)
            if leader:
                preceding.fill(0)  # MPI leaves it undefined

        return scan

    def scan_seconds(self) -> float:
        if self._scan_seconds is None:
            scan = self.scanner(np.zeros((1, 2), np.int64), np.zeros((1, 2), np.int64))
            times = []
            for _ in range(3 if self.crowded else 21):
                start = time.perf_counter()
                scan()
                times.append(time.perf_counter() - start)
            # The last rank waits for all the others.
            self._scan_seconds = self.broadcast(sorted(times)[len(times) // 2], self.size - 1)
        return self._scan_seconds

    @contextlib.contextmanager
    def split(self, size: int) -> Iterator[Group]:
        if size >= self.size:
            yield self
        elif size == 1:
            alone = Group()
            alone.crowded, alone.neighbours = self.crowded, self.neighbours
            yield alone
        else:
            comm = MPI.Intracomm(self.comm.Split(self.rank // size, self.rank))
            yield MpiGroup(comm, self)
            comm.Free()

    @contextlib.contextmanager
    def aborting(self, describe: Callable[[BaseException], tuple[str, int]]) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self.size == 1 or getattr(error, "shared", False):
                raise
            message, status = describe(error)
            if message:
                print(f"{message} (rank {self.rank})", file=sys.stderr, flush=True)
            time.sleep(FORWARDING)
            self.comm.Abort(status)


class _MpiIdleSignal(IdleSignal):
    """The signal is an empty message to each listener, on a communicator of its own."""

    def __init__(self, group: MpiGroup, listeners: range) -> None:
        self._group, self._listeners = group, listeners
        self._comm, request = group.comm.Idup()
        group.wait(request)

    def raised(self) -> bool:
        # The first probe may only let the message in.
        return self._comm.Iprobe() or self._comm.Iprobe()

    def barrier(self, patient: Callable[[], bool]) -> None:
        arrived, sent, pause = self._comm.Ibarrier(), False, 2e-5
        requests = []
        while not (arrived.Test() or arrived.Test()):
            if not sent and not patient() and not self.raised():
                requests, sent = [self._comm.Isend(b"", rank) for rank in self._listeners], True
            time.sleep(pause)
            pause = min(1.5 * pause, 4e-3)
        messages = self._group.total(sent) * (self._group.rank in self._listeners)
        requests += [self._comm.Irecv(bytearray()) for _ in range(messages)]
        for request in requests:
            self._group.wait(request)
        self._comm.Free()


def group_of(comm: Any) -> Group:
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError("expected an mpi4py communicator, such as MPI.COMM_WORLD", "comm", comm)
    return MpiGroup(comm) if comm.size > 1 else Group()


def _pieces(array: NDArray[Any]) -> Iterator[NDArray[Any]]:
    if not array.flags.c_contiguous:
        raise ValueError("collectives need contiguous arrays")
    flat = array.reshape(-1)
    return (flat[start : start + _PIECE] for start in range(0, len(flat), _PIECE))


@functools.cache
def _operator(words: int, combine: Combine | None) -> tuple[MPI.Datatype, MPI.Op]:
    """An element type, so that MPI never splits one, and an operator that does not commute.

    They are cached because mpi4py allows only 32 operators; `combine` should be a plain function.
    """
    return MPI.INT64_T.Create_contiguous(words).Commit(), _product(combine)


@functools.cache
def _product(combine: Combine | None) -> MPI.Op:
    compose = pair_product()

    def pairs(earlier: Any, later: Any, _: MPI.Datatype) -> None:
        compose(earlier.address, later.address, len(later) // 16)

    def general(earlier: Any, later: Any, element: MPI.Datatype) -> None:
        if combine is not None:
            shape = (-1, element.size // 8)
            combine(*(np.frombuffer(part, np.int64).reshape(shape) for part in (earlier, later)))

    return MPI.Op.Create(pairs if combine is None else general, commute=False)
