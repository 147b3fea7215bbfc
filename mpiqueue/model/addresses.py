"""Which stream of random numbers each part of a network uses, whatever its engine."""

import enum


class Use(enum.IntEnum):
    SERVICE = 0
    ROUTE = 1
    GAP = 2
    SIZE = 3
    FIRST_ROUTE = 4


def stream(use: Use, node: int, copy: int = 0) -> int:
    """The stream of a station, or of one copy of a source. The k-th customer there has its k-th
    number. The first source's gaps and the services are a tandem's, for common random numbers."""
    if use == Use.SERVICE:
        return node + 1
    return 0 if (use, node, copy) == (Use.GAP, 0, 0) else use << 28 | node << 14 | copy
