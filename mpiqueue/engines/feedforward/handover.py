"""Messages from each rank to the next, any of which may say that no more will follow.

A rank waits only for those before it, and one that has to give up can do so at any point.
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
    """Among the first `active` ranks, which make the same calls until they `close`."""

    def __init__(self, ranks: Neighbours, active: int) -> None:
        self._ranks, self._sends, self._receives = ranks, ranks.rank + 1 < active, ranks.rank > 0
        #: The messages under way, which must be kept, and how to wait for each.
        self._posted: list[tuple[Ticks, Callable[[], None]]] = []

    def pass_on(self, mine: Ticks) -> Ticks | None:
        """Send an array, and give that of the rank before, if there is one."""
        self._send(mine, len(mine))
        preceding = self._receive() if self._ranks.rank else None
        self._wait()
        return preceding

    def sum_before(self, number: int) -> int:
        """The sum of the earlier ranks' numbers. It goes in two halves, so that it cannot overflow.

        Every later rank waits for this one, so it does the least that it can before it sends.
        """
        ranks, (before, after) = self._ranks, np.zeros((2, 1 + _WORDS), np.int64)
        after[1:3] = divmod(number, 1 << 32)
        if ranks.rank:
            self._receive_head(before)
            after += before
        if self._sends:
            ranks.post(after, ranks.rank + 1)()
        return (before.item(1) << 32) + before.item(2)

    def close(self) -> None:
        """Send no more, and drop whatever the rank before still sends."""
        self._send(np.zeros(0, np.int64), _END)
        with contextlib.suppress(CutOffError):
            while self._receives:
                self._receive()
        self._wait()

    def _send(self, words: Ticks, length: int) -> None:
        if not self._sends:
            return
        head = np.zeros(1 + _WORDS, np.int64)
        head[0], head[1 : 1 + len(words)] = length, words[:_WORDS]
        for part in [head, words[_WORDS:]][: 1 + (length > _WORDS)]:
            self._posted.append((part, self._ranks.post(part, self._ranks.rank + 1)))

    def _receive_head(self, head: Ticks) -> None:
        self._ranks.receive(head, self._ranks.rank - 1)
        if head.item(0) == _END:
            self._receives = False
            raise CutOffError

    def _receive(self) -> Ticks:
        ranks, head = self._ranks, np.empty(1 + _WORDS, np.int64)
        self._receive_head(head)
        length = head.item(0)
        if length <= _WORDS:
            return head[1 : 1 + length]
        rest = np.empty(length - _WORDS, np.int64)
        ranks.receive(rest, ranks.rank - 1)
        return np.concatenate([head[1:], rest])

    def _wait(self) -> None:
        while self._posted:
            self._posted.pop()[1]()
