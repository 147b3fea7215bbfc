"""Compares two builds: `paths.py save FILE` with one, and `paths.py compare FILE` with the other.

Between them the models reach every sampler and every layout of the kernels. Departure times, counts
and histograms must agree to the bit. Floating sums, whose order depends on the vectors' width, must
agree to 1e-12. Controlled estimates are small differences of such sums, and must agree to 1e-8.
"""

import os
import sys

import numpy as np

import mpiqueue
from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.native.library import available

LAWS = [
    *("exp:0.5", "det:0.3333333", "bernoulli:0.4", "h2:0.5,scv=8", "uniform:0.5"),
    *("erlang:0.5,k=3", "lognormal:0.5,scv=4", "weibull:0.5,shape=0.7", "pareto:0.5,shape=2.5"),
    *("discrete:0.5,values=1/2/5", "discrete:0.5,values=1/2/3/4/5/6/7/8/9/10"),
    *("onoff:0.5,batch=3,gap=1,idle=9", "exp:1e-5"),
]
SHORT = {"customers": 5000, "warmup": 100}
OPEN = SHORT | {"arrivals": "exp:1"}
FINITE = SHORT | {"service": "det:1", "queues": 2, "capacity": 5}
DIAMOND = [
    {"name": "a", "service": "exp:0.9", "capacity": 40, "to": {"b": 0.5, "c": 0.4}},
    {"name": "b", "service": "exp:50", "servers": 30, "to": "c"},
    {"name": "c", "service": "exp:0.7"},
]
#: For the event engine: feedback, patience, failures, a pool, sharing and blocking.
GENERAL = [
    {"name": "a", "service": "lognormal:0.5,scv=2", "patience": "exp:5", "to": "b"}
    | {"discipline": "srpt", "failure": "exp:50", "repair": "exp:1"},
    {"name": "b", "service": "h2:1.5,scv=4", "discipline": "ps", "to": "c"}
    | {"repeat": 3, "dispatch": "shortest", "choices": 2},
    {"name": "c", "service": "erlang:0.5,k=2", "discipline": "random", "to": {"a": 0.2, "d": 0.5}},
    {"name": "d", "service": "exp:1", "capacity": 3, "full": "block"},
]
MODELS = {
    "laws": Tandem(service=LAWS, record="all", stats="all", max_length=20, **OPEN),
    "diagonal": Tandem(service=["exp:1,repeat=200", "bernoulli:1,repeat=200"], **SHORT),
    "replications": Tandem(queues=20, customers=50, replications=20, record="all"),
    "short": Tandem(queues=100, customers=50, record="all"),
    "blocking": Tandem(capacity=[1, 3, 2], customers=5e5, warmup=9, record=7777, stats="all"),
    "lines": Tandem(capacity=3, service=LAWS, replications=20, record=999, **OPEN),
    "trace": Tandem(arrivals=np.arange(999) / 3, service=[np.arange(999) % 7 / 9], record="all"),
    "fork-join": ForkJoin(branches=3, record="all", **SHORT),
    "quorum": ForkJoin(branches=40, quorum=25, stats="all", record="all", **SHORT),
    "streamed": Network(customers=2e5, warmup=100, stats="percentiles"),
    "diamond": Network(station=DIAMOND, stats="all", max_length=50, **OPEN),
    "long diamond": Network(station=DIAMOND, stats="all", max_length=50, customers=2e5, warmup=100),
    "many sources": Network(
        arrivals="exp:50,repeat=50", servers=300, service="exp:295", customers=2e5, warmup=100
    ),
    "general": Network(station=GENERAL, stats="percentiles", **OPEN),
    "day": Network(
        source={"rates": [0.7, 0, 3.1], "every": 11.3},
        station={"name": "a", "service": "exp:1", "shifts": [2, 0, 3], "every": 7.7},
        until=5000,
    ),
    "controlled series": Tandem(service="exp:0.7", queues=3, controls="on", **OPEN),
    "controlled servers": Network(service="exp:5", servers=7, controls="on", **OPEN),
    "controlled events": Network(station=GENERAL, controls="on", **OPEN),
    **{x: Network(method=x, stats="percentiles", **FINITE) for x in ("psm-d", "psm-s", "psm-scan")},
}
EXACT = ("departure", "histogram", "arrived", "served", "lost")


def outputs() -> dict[str, np.ndarray]:
    found = {}
    for label, model in MODELS.items():
        result = mpiqueue.run(model)
        names = [name for name in result if name.endswith((*EXACT, "moment"))]
        names += ["estimate"] * bool(model.controls)
        found |= {f"{label}: {name}": result[name] for name in names}
    return found


def compare(path: str) -> None:
    with np.load(path) as saved:
        for name in available():
            os.environ["MPIQUEUE_ISA"] = name
            found = outputs()
            assert found.keys() == set(saved)
            for key, values in found.items():
                tolerance = 0 if key.endswith(EXACT) else 1e-8 if "estimate" in key else 1e-12
                np.testing.assert_allclose(values, saved[key], rtol=tolerance, err_msg=key)
            print(f"{os.uname().machine} {name}: the same paths in {len(MODELS)} models")


if __name__ == "__main__":
    action, file = sys.argv[1:]
    if action == "save":
        np.savez(file, **outputs())
    else:
        compare(file)
