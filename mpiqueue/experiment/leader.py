"""Lets every rank follow one object that only the leader has: a job's run, or a search."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

from mpiqueue.experiment.parts import Parts
from mpiqueue.experiment.scheduler import Progress, Scheduler, run_cycles
from mpiqueue.experiment.stop import StopRequest
from mpiqueue.parallel.group import Group
from mpiqueue.parallel.helpers import with_helpers


class _Scheduling(Protocol):
    parts: Parts | None
    scheduler: Scheduler


L = TypeVar("L", bound=_Scheduling)
T = TypeVar("T")


class Led(Generic[L]):
    """Every method is collective. `own` holds the object on the leader, and is empty elsewhere."""

    def __init__(self, world: Group) -> None:
        self.world, self.stop_request, self.own = world, StopRequest(), list[L]()

    def ask(self, work: Callable[[L], T]) -> T:
        """Have the leader do some work, and give every rank its answer."""
        return self.world.on_leader(lambda: work(self.own[0]))

    def run_cycles(self, progress: Progress | None) -> None:
        """Simulate all that the object's present scheduler wants."""
        scheduler = self.own[0].scheduler if self.own else None
        run_cycles(scheduler, self.world, self.stop_request, progress)

    def outcome(self, work: Callable[[L], T]) -> T | None:
        """Have the leader do some work, and keep its answer. The other ranks get None."""
        found: list[T] = []
        self.ask(lambda own: found.append(work(own)))
        return found[0] if found else None


@contextlib.contextmanager
def leading(
    world: Group, make: Callable[[StopRequest, contextlib.ExitStack], L]
) -> Iterator[Led[L]]:
    """The leader calls `make`. What that puts on the stack lasts until the end of the block.

    Signals are caught only if there are parts to save the work in.
    """
    led = Led[L](world)
    with contextlib.ExitStack() as stack:

        def begin() -> bool:
            led.own.append(make(led.stop_request, stack))
            return led.own[0].parts is not None

        if with_helpers(world, begin):
            stack.enter_context(led.stop_request.listening(acknowledges=world.leader))
        yield led
