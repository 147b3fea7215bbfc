"""A short run with a fixed seed, which measures the variance that controls leave. No formula gives
that, and it may be a thousandth of the plain one."""

import numpy as np

from mpiqueue.model.description import Description
from mpiqueue.model.trials import trial_records
from mpiqueue.stats.records import Records
from mpiqueue.stats.summary import Summary
from mpiqueue.streams.law import Floats

#: What controls leave has a short memory, so the pilot has this share of the shortest honest run,
_SHARE = 1 / 4
#: but at least so many customers, and if it can, at most so many services.
_FEWEST, _MOST_SERVICES = 1 << 15, 1 << 24


def controlled_variances(model: Description, shortest: float) -> dict[str, Floats]:
    """Each mean's asymptotic variance [place] over its square; NaN where controls do not help."""
    kept = int(max(min(_SHARE * shortest, _MOST_SERVICES / model.width), _FEWEST))
    summary = _pilot(model, kept)
    if "control_gain" not in summary.variables:
        return {}
    found = {}
    for name, gain in zip(summary.metrics, summary.variables["control_gain"].data, strict=True):
        if (used := gain > 1).any():
            relative = summary.standard_errors(name) / np.where(
                used, summary.estimates(name)[0], np.nan
            )
            found[name] = relative**2 * kept
    return found


def _pilot(model: Description, kept: int) -> Summary:
    warmup = int(min(model.warmup_needed(), kept))
    extras = ("precision", "precision_of", "customers", "stats", "within", "percentiles", "record")
    changes = dict.fromkeys(model.options().keys() & extras)
    pilot = model.replace(**changes, controls="on", replications=1, seed=0, warmup="auto")
    case = pilot.case_of(warmup + kept, pilot.load())
    return pilot.summarise(case, Records.of(trial_records(case, range(1))))
