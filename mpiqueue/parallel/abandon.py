"""How the ranks of a group give up a stride together, when a run is told to stop."""

from mpiqueue.native import interrupt
from mpiqueue.parallel.group import Group


class AbandonedError(Exception):
    """Raised by `Engine.advance` on every rank of its group, with the state as it was before."""


def if_stopped(group: Group) -> None:
    """Abandon the stride if any rank has left some of its work undone. Collective."""
    if group.any(interrupt.stopped()):
        raise AbandonedError


def if_wanted(group: Group) -> None:
    """Abandon the stride if any rank has been told to stop. Collective."""
    interrupt.poll()
    if_stopped(group)
