"""Messages from each part of some work to the next, any of which may say that no more will follow.

The parts go to the ranks in turn, so the first rank follows the last. A part waits only for those
before it, and a rank that has to give up can do so at any point.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from mpiqueue.native.scan import Ticks
from mpiqueue.parallel.neighbours import Neighbours

#: A message is its length and then this many words. More words than that follow in a second one.
_WORDS = 63
#: The length of a rank's last message.
_END = -1


class CutOffError(Exception):
    """The rank before has given up."""


class Handover:
    """Every part makes the same calls, and each rank that has a part must `close` at the end."""

    def __init__(self, ranks: Neighbours, parts: int) -> None:
        self._ranks, self._parts = ranks, parts
        self._before, self._after = (ranks.rank - 1) % ranks.size, (ranks.rank + 1) % ranks.size
        #: The part that this rank is working on.
        self.part = ranks.rank
        #: Whether the rank before has yet to close.
        self._open = ranks.rank > 0 or parts > ranks.size
        #: The messages under way, which must be kept, and how to wait for each.
        self._posted: list[tuple[Ticks, Callable[[], None]]] = []

    @property
    def followed(self) -> bool:
        return self.part + 1 < self._parts

    def pass_on(self, mine: Ticks) -> Ticks | None:
        """Send an array, and give that of the part before, if there is one."""
        if self.followed:
            self._send(mine, len(mine))
        preceding = self._receive() if self.part else None
        if self._after:  # the first rank will not ask until its next turn
            self._wait()
        return preceding

    def sum_before(self, number: int) -> int:
        """The sum of the earlier parts' numbers. It goes in two halves, so that it cannot overflow.

        Every later part waits for this one, so it does the least that it can before it sends.
        """
        before, after = np.zeros((2, 1 + _WORDS), np.int64)
        (high, low), given, sent = divmod(number, 1 << 32), before.data, after.data
        if self.part:
            self._receive_head(before)
        if self.followed:
            sent[1], sent[2] = given[1] + high, given[2] + low
            self._post(after)
        return (given[1] << 32) + given[2]

    def close(self) -> None:
        """Send no more, and drop whatever the rank before still sends."""
        if self._ranks.rank + 1 < self._parts:
            self._send(np.zeros(0, np.int64), _END)
        with contextlib.suppress(CutOffError):
            while self._open:
                self._receive()
        self._wait()

    def _send(self, words: Ticks, length: int) -> None:
        head = np.zeros(1 + _WORDS, np.int64)
        head[0], head[1 : 1 + len(words)] = length, words[:_WORDS]
        self._post(head)
        if length > _WORDS:
            self._post(words[_WORDS:])

    def _post(self, message: Ticks) -> None:
        self._posted.append((message, self._ranks.post(message, self._after)))

    def _receive_head(self, head: Ticks) -> None:
        self._ranks.receive(head, self._before)
        if head.item(0) == _END:
            self._open = False
            raise CutOffError

    def _receive(self) -> Ticks:
        head = np.empty(1 + _WORDS, np.int64)
        self._receive_head(head)
        length = head.item(0)
        if length <= _WORDS:
            return head[1 : 1 + length]
        rest = np.empty(length - _WORDS, np.int64)
        self._ranks.receive(rest, self._before)
        return np.concatenate([head[1:], rest])

    def _wait(self) -> None:
        while self._posted:
            self._posted.pop()[1]()
