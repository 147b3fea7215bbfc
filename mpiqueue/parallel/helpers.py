"""Lets the leader hand independent calls to the ranks that would otherwise only wait for it."""

import contextvars
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from mpiqueue.core.errors import Error
from mpiqueue.parallel.group import Group

T = TypeVar("T")
U = TypeVar("U")

#: A call that takes fewer seconds than this is no slower to make than to send.
_WORTH_SENDING = 3e-3
#: Each rank gets at most this many calls at a time, which bounds the leader's memory.
_AT_ONCE = 4

_helpers = contextvars.ContextVar[Group | None]("helpers", default=None)


def with_helpers(world: Group, work: Callable[[], T]) -> T:
    """As `world.on_leader(work)`, but the other ranks serve the leader's `shared_map` meanwhile."""

    def lead() -> T:
        token = _helpers.set(world)
        try:
            outcome = work()
        except Error:
            # After any other failure the job is aborted, perhaps in the middle of a message.
            world.scatter([None] * world.size)
            raise
        finally:
            _helpers.reset(token)
        world.scatter([None] * world.size)
        return outcome

    none: list[Any] = []
    while not world.leader and (task := world.scatter(none)) is not None:
        world.gather(_outcomes(*task))
    return world.on_leader(lead)


def _outcomes(function: Callable[[T], U], items: Sequence[T]) -> list[U | Error]:
    found: list[U | Error] = []
    for item in items:
        try:
            found.append(function(item))
        except Error as error:
            found.append(error)
    return found


def shared_map(function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """As `map`. Within `with_helpers`, all the ranks join in once the calls prove slow enough. The
    function, the items and the outcomes must then survive pickling."""
    world, items, spent = _helpers.get(), iter(items), 0.0
    for count, item in enumerate(items):
        start = time.perf_counter()
        outcome = function(item)
        # The first call pays for imports.
        spent += (time.perf_counter() - start) * bool(count)
        yield outcome
        if world is not None and world.size > 1 and spent > _WORTH_SENDING * count > 0:
            break
    while world is not None and (wave := list(itertools.islice(items, _AT_ONCE * world.size))):
        tasks = [(function, wave[rank :: world.size]) for rank in range(world.size)]
        parts = world.gather(_outcomes(*world.scatter(tasks)))
        for index in range(len(wave)):
            if isinstance(found := parts[index % world.size][index // world.size], Error):
                raise found
            yield found
