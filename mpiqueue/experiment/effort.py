"""The time that some work took, and where it was done."""

from typing import NamedTuple


class Effort(NamedTuple):
    """Where some work was done, and its share of the time on the clock."""

    seconds: float = 0.0
    ranks: int = 0
    ranks_per_run: int = 0
    host: str = ""
    instruction_set: str = ""
    #: How the ranks shared each replication: "none" for one rank, and empty if it is not known.
    sharing: str = ""

    def plus(self, other: "Effort") -> "Effort":
        """The time of both, at the place of the one that took longer."""
        main = self if self.seconds > other.seconds else other
        return Effort(self.seconds + other.seconds, *main[1:])

    def times(self, share: float) -> "Effort":
        return Effort(self.seconds * share, *self[1:])
