"""Arranges a sweep's cases along its keys."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mpiqueue.core.cells import spelled
from mpiqueue.experiment.sweep import NAME
from mpiqueue.store.result import Result

CASE = "case"


def column(key: str, cases: Sequence[Result]) -> NDArray[Any]:
    """A key's value in each case: numbers if all are, or else text. A case that leaves the key
    alone has NaN, or empty text."""
    values = [case.swept.get(key) for case in cases]
    if all(type(value) in (int, float) or value is None for value in values):
        return np.array([math.nan if value is None else value for value in values])
    return np.array([spelled(value) for value in values], object)


class Axes:
    """Each key is a dimension, but one that follows from an earlier key is a coordinate along it.
    Cases that make no grid lie along the one dimension `case`."""

    def __init__(self, keys: Sequence[str], cases: Sequence[Result], total: int) -> None:
        columns = {key: column(key, cases) for key in sorted(keys, key=lambda key: key != NAME)}
        numbers = np.array([case.case for case in cases], np.int64)
        codes: dict[str, NDArray[Any]] = {}
        along: dict[str, str] = {}
        for key, values in columns.items():
            own = pd.factorize(values, use_na_sentinel=False)[0]
            leaders = (x for x in codes if own.any() and _follows(own, codes[x]))
            along[key] = next(leaders, key)
            if along[key] == key:
                codes[key] = own
        cells = math.prod(len(set(own)) for own in codes.values())
        distinct = len(set(zip(*codes.values(), strict=True))) == len(cases)
        if cells > total or not distinct or any(pd.isna(columns[key]).any() for key in codes):
            codes, along = {CASE: np.arange(len(cases))}, dict.fromkeys(columns, CASE)

        self.dimensions = tuple(codes)
        self.shape = tuple(len(set(own)) for own in codes.values())
        #: For each dimension, where each case lies along it.
        self.positions = tuple(codes.values())
        self.coordinates: dict[str, tuple[tuple[str, ...], NDArray[Any]]] = {
            key: ((along[key],), values[np.unique(codes[along[key]], return_index=True)[1]])
            for key, values in columns.items()
        }
        self.coordinates[CASE] = (self.dimensions, self.spread(numbers, 0))

    def spread(self, values: NDArray[Any], missing: Any) -> NDArray[Any]:
        """Values [case, ...] as [*dimensions, ...]."""
        out = np.full(self.shape + values.shape[1:], missing, values.dtype)
        out[self.positions] = values
        return out


def _follows(codes: NDArray[Any], leader: NDArray[Any]) -> bool:
    return len(set(zip(codes, leader, strict=True))) == len(set(leader))
