"""What a report says of a fork-join queue."""

from collections.abc import Iterator

from mpiqueue.core.numbers import counted
from mpiqueue.model.words import MetricWords, Words, servers_words


class ForkJoinWords(Words):
    metrics = Words.metrics | {
        "join_wait": MetricWords(
            "mean wait to join", "How long a finished task waits for its job to leave."
        )
    }

    def sentences(self) -> Iterator[str]:
        needed = self.job.get("quorum") or self.places
        done = "all are done" if needed == self.places else f"{needed:,} of them are done"
        yield (
            f"Each job splits into {counted(self.places, 'task')}, one for each single-server FIFO "
            f"branch, and leaves when {done}."
        )
        yield from servers_words(self.job, "branch")
