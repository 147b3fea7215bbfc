"""Any number of ranks on one core, in simulated time.

Each rank is a thread, and one runs at a time. A rank's clock advances by the processor time of the
code that it runs, and jumps forward when it waits for a message. All that a rank learns from
outside goes through an `operation` and is recorded, so `benchmarks.replay` can run it again alone.
"""

import contextlib
import functools
import gc
import heapq
import itertools
import os
import socket
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

#: The node that is simulated: its cores, and the bytes of cache for each when all are busy.
RANKS_PER_NODE, CACHE = 64, 5 << 20
MESSAGES = "messages"


class Network(NamedTuple):
    """A message takes the latency, and its bytes at the bandwidth. A collective operation takes
    ⌈log₂ P⌉ messages in turn. All but a broadcast, and the senders in a gather, wait for all."""

    latency: float = 2e-6
    bandwidth: float = 5e9

    def seconds(self, size: float) -> float:
        return self.latency + size / self.bandwidth


class Moment:
    """A time on some rank's clock: so many seconds after the last of some earlier moments."""

    __slots__ = ("before", "cause", "seconds", "time")

    def __init__(self, before: tuple["Moment", ...] = (), seconds: float = 0.0, cause: str = ""):
        self.before, self.seconds, self.cause, self.time = before, seconds, cause, 0.0
        if before:
            self.update()
            current().world.moments.append(self)

    def update(self) -> None:
        self.time = max([moment.time for moment in self.before]) + self.seconds

    def after(self, seconds: float, cause: str) -> "Moment":
        return Moment((self,), seconds, cause)

    def critical_path(self, since: float = 0.0) -> Counter[str]:
        """The seconds that each cause has on the chain of work and messages that led here."""
        found, moment = Counter[str](), self
        while moment.before and moment.time > since:
            found[moment.cause] += min(moment.seconds, moment.time - since)
            moment = max(moment.before, key=lambda earlier: earlier.time)
        return +found


def latest(moments: Iterable[Moment]) -> Moment:
    return Moment(tuple(moments))


class Step(NamedTuple):
    """An operation of a rank, and the work that led up to it."""

    work: Moment
    operation: Callable[..., Any] | None  #: None at the end of the program
    outcome: Any
    clock: float  #: what the rank's clock read afterwards


class Rank:
    def __init__(self, world: "World", number: int) -> None:
        self.world, self.number, self.now = world, number, Moment()
        self.steps: list[Step] = []
        self._since = 0.0
        self.turn = threading.Lock()
        self.turn.acquire()

    def clock(self) -> float:
        """It moves only at operations. Otherwise a rank would take the host's noise for its own
        speed, and ask for a longer or shorter slice."""
        return self.now.time

    def start_clock(self) -> None:
        self._since = time.thread_time()

    def perform(self, operation: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> Any:
        work = self.now = self.now.after(time.thread_time() - self._since, _caller())
        outcome = operation(*arguments) if operation else None
        self.steps.append(Step(work, operation, outcome, self.now.time))
        self.start_clock()
        return outcome

    def give_way(self, *, blocked: bool = False) -> None:
        """Let the rank with the earliest clock run. One that is `blocked` must be woken."""
        if not blocked:
            self.world.wake(self)
        self.world.run_next()
        self.turn.acquire()
        if self.world.failure:
            raise SystemExit


def _caller() -> str:
    """The innermost function that is neither the simulation's nor a wrapper of MPI."""
    frame = sys._getframe(1)
    while not (name := _name(frame.f_code.co_filename, frame.f_code.co_name)) and frame.f_back:
        frame = frame.f_back
    return name


@functools.cache
def _name(file: str, function: str) -> str:
    if "/simulated_" in file or "/parallel/" in file or file.endswith("contextlib.py"):
        return ""
    return f"{Path(file).parent.name}/{Path(file).stem}.{function}"


own = threading.local()


def current() -> Rank:
    return own.rank


def operation(function: Callable[..., Any]) -> Callable[..., Any]:
    """Marks a function that deals with the world outside a rank. Its own time is not counted."""
    return lambda *arguments: own.rank.perform(function, arguments)


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """One rank must not pay for looking through the records of them all."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class World:
    def __init__(self, size: int, network: Network) -> None:
        self.network, self.ranks = network, [Rank(self, number) for number in range(size)]
        #: In the order that they came about, so each follows those that it depends on.
        self.moments: list[Moment] = []
        self.failure: BaseException | None = None
        self._ready: list[tuple[float, int, Rank]] = []
        self._order, self._running = itertools.count(), size

    def update(self) -> None:
        """Work out every moment again, after some work has been given another length."""
        for moment in self.moments:
            moment.update()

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
        self.program, outcomes = program, [None] * len(self.ranks)

        def live(rank: Rank) -> None:
            own.rank = rank
            rank.turn.acquire()
            try:
                if self.failure is None:
                    rank.start_clock()
                    outcomes[rank.number] = program(rank.number)
                    rank.perform(None, ())
                    self._running -= 1
                    self.run_next()
            except BaseException as error:
                self._fail(error)

        threads = [threading.Thread(target=live, args=[x], daemon=True) for x in self.ranks]
        gc.collect()
        with without_garbage_collection():
            for rank, thread in zip(self.ranks, threads, strict=True):
                thread.start()
                self.wake(rank)
            self.run_next()
            for thread in threads:
                thread.join()
        if self.failure is not None:
            raise self.failure
        return outcomes


def _for_ranks(real: Callable[..., Any], simulated: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: simulated(*given) if hasattr(own, "rank") else real(*given)


@operation
def _sleep(seconds: float) -> None:
    current().now = current().now.after(seconds, "asleep")


def install_clocks() -> None:
    """From now on, a rank's thread sees simulated time, and a node with a core for each rank."""
    time.monotonic = _for_ranks(time.monotonic, lambda: current().clock())
    time.perf_counter = _for_ranks(time.perf_counter, lambda: current().clock())
    time.sleep = _for_ranks(time.sleep, _sleep)
    os.sched_getaffinity = _for_ranks(os.sched_getaffinity, lambda _: range(RANKS_PER_NODE))
    socket.gethostname = _for_ranks(
        socket.gethostname, lambda: str(current().number // RANKS_PER_NODE)
    )
