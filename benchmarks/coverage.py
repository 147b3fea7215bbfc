"""How often the interval of a run with a precision holds the true mean.

python -m benchmarks.coverage [RUNS [CASE...]]
"""

import math
import sys
from typing import NamedTuple

import numpy as np

import mpiqueue
from mpiqueue.description import Description


class Trial(NamedTuple):
    model: Description
    truth: float
    metric: str = "delay"


def _queue(service: str, precision: str, **more: object) -> Description:
    return mpiqueue.Tandem(arrivals="exp:1", service=service, precision=precision, **more)


_P99 = {"stats": "percentiles", "precision_of": "delay_p99"}
TRIALS = {
    "mm1-1%": Trial(_queue("exp:0.9", "1%"), 9),
    "mm1-5%": Trial(_queue("exp:0.9", "5%"), 9),
    "mm1-10%": Trial(_queue("exp:0.9", "10%"), 9),
    "mm1-absolute": Trial(_queue("exp:0.9", "0.5"), 9),
    "mm1-2-replications": Trial(_queue("exp:0.9", "10%", replications=2), 9),
    "mm1-10-replications": Trial(_queue("exp:0.9", "5%", replications=10), 9),
    "mm1-p99": Trial(_queue("exp:0.9", "10%", **_P99), 9 * math.log(100), "delay_p99"),
    "lognormal-1%": Trial(_queue("lognormal:0.8,scv=4", "1%"), 8.8),
    "lognormal-5%": Trial(_queue("lognormal:0.8,scv=4", "5%"), 8.8),
    "lognormal-10%": Trial(_queue("lognormal:0.8,scv=4", "10%"), 8.8),
    "lognormal-light": Trial(_queue("lognormal:0.5,scv=4", "5%"), 1.75),
}


def measure(trial: Trial, runs: int) -> tuple[float, float]:
    """Over the seeds 1 to `runs`: the coverage, and the mean length over the starting one."""
    covered, lengths = [], []
    for seed in range(1, runs + 1):
        result = mpiqueue.run(trial.model.replace(seed=seed))
        assert result is not None
        found = next(row for row in result.estimates() if row.metric == trial.metric)
        covered.append(abs(found.estimate - trial.truth) <= found.half_width)
        lengths.append(result.attributes["customers"])
    return float(np.mean(covered)), float(np.mean(lengths)) / trial.model.prepare().customers


def main(runs: str = "1000", *names: str) -> None:
    for name in names or TRIALS:
        coverage, growth = measure(TRIALS[name], int(runs))
        error = math.sqrt(coverage * (1 - coverage) / int(runs))
        print(
            f"{name:<22}covers {coverage:.1%} (standard error {error:.1%}) in {runs} runs, "
            f"at {growth:.2f} times the starting length",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
