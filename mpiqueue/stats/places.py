"""The places that a model has estimates at: its own in order, and then the system."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.numbers import plural
from mpiqueue.stats.datasets import SYSTEM


class Places:
    """`noun` says what they are, such as "queue". Numbers for `names` are a range."""

    def __init__(self, noun: str, names: Sequence[str] | range) -> None:
        self.noun, self._names = noun, names

    def __len__(self) -> int:
        return len(self._names) + 1

    def labels(self) -> NDArray[Any]:
        labels = np.empty(len(self), np.dtypes.StringDType())
        names = self._names
        labels[:-1] = np.arange(names.start, names.stop) if isinstance(names, range) else names
        labels[-1] = SYSTEM
        return labels

    def index(self, label: str) -> int | None:
        if label == SYSTEM:
            return len(self._names)
        try:
            name: Any = int(label) if isinstance(self._names, range) else label
            return self._names.index(name) if str(name) == label else None
        except ValueError:
            return None

    def in_words(self, chosen: NDArray[np.bool_]) -> str:
        indexes = np.flatnonzero(chosen)
        own = indexes[indexes < len(self._names)]
        words = [str(self._names[index]) for index in own[:5]]
        # A class's place in the whole system is no station.
        if words and not words[0].startswith(f"{SYSTEM}/"):
            words[0] = f"{plural(self.noun) if len(own) > 1 else self.noun} {words[0]}"
        words += [f"{len(own) - 5:,} more"] if len(own) > 5 else []
        words += ["the system"] if len(own) < len(indexes) else []
        return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
