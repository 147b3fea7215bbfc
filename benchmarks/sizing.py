"""How often `mpiqueue size` is right, against Erlang's B, C and A formulas, and what it costs.

python -m benchmarks.sizing [SEEDS [CASE...]]

Each case is searched with SEEDS seeds (default 40). The formulas are written out here, and the
search is not allowed to start from its own.
"""

import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import numpy as np

import mpiqueue
from benchmarks.harness import table
from mpiqueue import Network
from mpiqueue.model.description import Description
from mpiqueue.sizing.question import parse_requirement


class Problem(NamedTuple):
    model: Description
    vary: str
    require: str
    truth: Callable[[float], float]  #: the metric at a value of the key
    tolerance: str | None = None


def erlang_b(load: float, servers: int) -> float:
    lost = 1.0
    for n in range(1, servers + 1):
        lost = load * lost / (n + load * lost)
    return lost


def erlang_c_level(load: float, servers: int, target: float) -> float:
    """The share who wait at most `target` mean service times."""
    if load >= servers:
        return 0.0
    lost = erlang_b(load, servers)
    return 1 - lost / (1 - load / servers * (1 - lost)) * math.exp((load - servers) * target)


def erlang_a_abandonment(load: float, servers: int, patience: float) -> float:
    """With `patience` in mean service times, from the birth and death chain."""
    present = np.arange(1, 5000)
    waiting = np.maximum(present - servers, 0)
    logs = np.log(load / (np.minimum(present, servers) + waiting / patience)).cumsum()
    weights = np.exp(logs - logs.max())
    return float(weights @ waiting / patience / load / (weights.sum() + math.exp(-logs.max())))


def _centre(load: float, **more: object) -> Network:
    return Network(arrivals=f"exp:{180 / load}", service="exp:180", **more)


PROBLEMS = {
    "B, lines": Problem(
        Network(arrivals="exp:0.05", service="lognormal:1,scv=2"),
        "servers,capacity=1..100",
        "loss<=0.01",
        lambda c: erlang_b(20, c),
    ),
    "B, traffic": Problem(
        Network(arrivals="exp:1", service="exp:1", servers=10, capacity=10),
        "arrivals.rate=1..50",
        "loss<=0.1",
        lambda rate: erlang_b(rate, 10),
    ),
    "C, agents": Problem(
        _centre(44.5),
        "servers=1..200",
        "wait_within_20>=0.8",
        lambda c: erlang_c_level(44.5, c, 20 / 180),
    ),
    "C, calls": Problem(
        _centre(8, servers=10),
        "arrivals.rate=0.001..0.1",
        "wait_within_20>=0.8",
        lambda rate: erlang_c_level(180 * rate, 10, 20 / 180),
    ),
    "A, agents": Problem(
        _centre(48, patience="exp:120"),
        "servers=1..200",
        "abandonment<=0.05",
        lambda c: erlang_a_abandonment(48, c, 120 / 180),
    ),
}


def _on_the_edge(name: str, value: int, shift: float) -> Problem:
    """The hardest case: the bound is all but the truth at one value, so that noise decides."""
    problem = PROBLEMS[name]
    subject = problem.require.rpartition("=")[0]
    bound = problem.truth(value) * (1 + shift)
    narrow = f"{problem.vary.partition('=')[0]}={value - 1}..{value + 1}"
    return problem._replace(vary=narrow, require=f"{subject}={bound}", tolerance="5%")


PROBLEMS |= {
    "B, a hair short": _on_the_edge("B, lines", 30, -1e-6),
    "C, a hair short": _on_the_edge("C, agents", 50, 1e-6),
    "A, a hair over": _on_the_edge("A, agents", 50, 1e-6),
}


def main() -> None:
    seeds = int(sys.argv[1]) if sys.argv[1:] else 40
    rows = []
    for name in sys.argv[2:] or PROBLEMS:
        model, vary, require, truth, tolerance = PROBLEMS[name]
        wanted, answers, seconds = parse_requirement(require), [], []
        for seed in range(1, seeds + 1):
            start = time.process_time()
            with mock.patch("mpiqueue.sizing.runner.theory_edge", return_value=[]):
                found = mpiqueue.size(
                    model.replace(seed=seed), vary=vary, require=require, tolerance=tolerance
                )
            seconds.append(time.process_time() - start)
            answers.append(found.as_dict())
        wrong = sum(
            any(
                wanted.holds(truth(x["value"])) != (x["verdict"] == "meets")
                for x in facts["candidates"]
                if x["verdict"] in ("meets", "fails")
            )
            for facts in answers
        )
        values = sorted(facts["value"] for facts in answers)
        rows.append(
            (
                name,
                f"{values[0]:g}" + f" to {values[-1]:g}" * (values[-1] != values[0]),
                f"{wrong} of {seeds}",
                str(sum(facts["outcome"] != "found" for facts in answers)),
                f"{statistics.median(x['tests'] for x in answers):.0f}",
                f"{statistics.median(x['customers'] for x in answers) / 1e6:.1f}",
                f"{statistics.median(seconds):.1f} ({max(seconds):.1f})",
            )
        )
    heads = (
        "Case",
        "Answers",
        "Any wrong verdict",
        "Ties",
        "Tests",
        "M customers",
        "Seconds (most)",
    )
    table("Searches against Erlang's formulas; the last three are medians", heads, rows)


if __name__ == "__main__":
    main()
