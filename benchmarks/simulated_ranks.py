"""Any number of ranks on one core, in simulated time.

Each rank is a thread, and one runs at a time. A rank's clock advances by the processor time of the
code that it runs, and jumps forward when it waits for a message.
"""

import gc
import heapq
import itertools
import os
import socket
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

#: The node that is simulated: its cores, and the bytes of cache for each when all are busy.
RANKS_PER_NODE, CACHE = 64, 5 << 20
#: The other ranks' work, in seconds, that is taken to push a rank's data out of the real cache.
_EVICTION = 2e-4
MESSAGES = "messages"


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


def latest(moments: Any) -> Moment:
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
        array.reshape(-1).view(np.uint8)[::64].max()


def _is_plumbing(file: str) -> bool:
    return "/simulated_" in file or "/parallel/" in file or file.endswith("contextlib.py")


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

    def run(self, program: Callable[[int], Any]) -> list[Any]:
        """What the program gives on each rank, whose number it is passed."""
        outcomes: list[Any] = [None] * len(self.ranks)

        def live(rank: Rank) -> None:
            _own.rank = rank
            rank.turn.acquire()
            try:
                if self.failure is None:
                    rank.start_clock()
                    outcomes[rank.number] = program(rank.number)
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


def _for_ranks(real: Callable[..., Any], simulated: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: simulated(_own.rank, *given) if hasattr(_own, "rank") else real(*given)


def _sleep(rank: Rank, seconds: float) -> None:
    with rank:
        rank.now = rank.now.after(seconds, "asleep")


def install_clocks() -> None:
    """From now on, a rank's thread sees simulated time, and a node with a core for each rank."""
    time.monotonic = _for_ranks(time.monotonic, Rank.clock)
    time.perf_counter = _for_ranks(time.perf_counter, Rank.clock)
    time.sleep = _for_ranks(time.sleep, _sleep)
    os.sched_getaffinity = _for_ranks(os.sched_getaffinity, lambda *_: range(RANKS_PER_NODE))
    socket.gethostname = _for_ranks(socket.gethostname, lambda x: str(x.number // RANKS_PER_NODE))
