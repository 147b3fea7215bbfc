"""Estimates and visits as pandas tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpiqueue.analysis.axes import CASE, column
from mpiqueue.stats.datasets import Estimate
from mpiqueue.store.result import Result
from mpiqueue.store.windows import WindowEstimate, check_windowed, window_estimates


def _labels(keys: Sequence[str], cases: Sequence[Result], counts: list[int]) -> dict[str, Any]:
    columns = {CASE: np.repeat([case.case for case in cases], counts)}
    return columns | {key: np.repeat(column(key, cases), counts) for key in keys}


def _labelled(
    keys: Sequence[str], cases: Sequence[Result], frames: list[pd.DataFrame]
) -> pd.DataFrame:
    """The rows of each case, after its number and its swept values."""
    rows = pd.concat([x for x in frames if len(x)] or frames[:1], ignore_index=True)
    labels = pd.DataFrame(_labels(keys, cases, list(map(len, frames))))
    return pd.concat([labels.rename(columns={x: f"swept_{x}" for x in rows}), rows], axis=1)


def windows(keys: Sequence[str], cases: Sequence[Result]) -> pd.DataFrame:
    check_windowed(cases)
    fields = list(WindowEstimate._fields)
    frames = [pd.DataFrame(list(window_estimates(x)), columns=fields) for x in cases]
    return _labelled(keys, cases, frames)


def visits(keys: Sequence[str], cases: Sequence[Result]) -> pd.DataFrame:
    recorded = [case for case in cases if case.record] or cases
    frames = [case.visits for case in recorded]
    return _labelled(keys, recorded, frames) if keys else frames[0]


def table(keys: Sequence[str], cases: Sequence[Result]) -> pd.DataFrame:
    found = [np.nonzero(~np.isnan(case["estimate"])) for case in cases]
    columns = _labels(keys, cases, [len(metrics) for metrics, _ in found])
    for name in Estimate._fields:
        parts = [
            case[name][{"metric": metrics, "place": places}.get(name, (metrics, places))]
            for case, (metrics, places) in zip(cases, found, strict=True)
        ]
        columns[name] = np.concatenate(parts).astype(
            object if name in ("metric", "place") else float
        )
    frame = pd.DataFrame(columns)
    frame["theory_exact"] = (
        (frame["theory_exact"] == 1).astype("boolean").mask(frame["theory"].isna())
    )
    return frame
