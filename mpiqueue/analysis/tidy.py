"""Estimates as a pandas table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpiqueue.analysis.axes import CASE, column
from mpiqueue.stats.datasets import Estimate
from mpiqueue.store.result import Result


def table(keys: Sequence[str], cases: Sequence[Result]) -> pd.DataFrame:
    found = [np.nonzero(~np.isnan(case["estimate"])) for case in cases]
    counts = [len(metrics) for metrics, _ in found]
    columns = {CASE: np.repeat([case.case for case in cases], counts)}
    columns |= {key: np.repeat(column(key, cases), counts) for key in keys}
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
