"""How often a 95% interval holds the truth, and how often a miss goes without a word.

python -m benchmarks.coverage [RUNS [GROUP or CASE...]]

The groups are `awkward`, `ordinary`, `precision` and `controls`. Every truth is from a formula.
"""

import json
import math
import sys
from typing import NamedTuple

import numpy as np

import mpiqueue
from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.model.description import Description
from mpiqueue.planning.length import first_case


class Trial(NamedTuple):
    model: Description
    truth: float
    metric: str = "delay"
    place: int | str = 1


class Outcome(NamedTuple):
    """Shares of the runs, and means over them."""

    covered: float  #: of those that gave an interval
    silent: float  #: missed, and had no caution
    cautioned: float
    withdrawn: float  #: gave no interval
    width: float  #: the half-width, over the truth
    excess: float  #: the mean half-width, over the one that just holds 95% of the errors
    length: float  #: the customers, over those that a run starts with


def _queue(service: str, **more: object) -> Description:
    return Tandem(arrivals="exp:1", service=service, **more)


def _loss(service: str, servers: int, replications: int, customers: float) -> Description:
    keys = {"servers": servers, "capacity": servers, "replications": replications}
    return Network(arrivals="exp:1", service=service, customers=customers, **keys)


def _erlang_b(load: float, servers: int) -> float:
    lost = 1.0
    for n in range(1, servers + 1):
        lost = load * lost / (n + load * lost)
    return lost


def _mmc_wait(load: float, servers: int) -> float:
    """For arrivals of rate 1."""
    lost = _erlang_b(load, servers)
    return lost / (1 - load / servers * (1 - lost)) * load / (servers - load)


def _periodic_wait(sources: int, period: float, service: float) -> float:
    """N·D/D/1 with independent phases: Roberts and Virtamo (1991). An arrival sees the others."""
    from scipy.integrate import quad

    n, slots = sources - 1, period / service

    def beyond(x: float) -> float:
        return sum(
            math.comb(n, k) * ((k - x) / slots) ** k * (1 - (k - x) / slots) ** (n - k)
            * (slots - n + x) / (slots - k + x)
            for k in range(math.floor(x) + 1, n + 1)
        )  # fmt: skip

    return service * sum(quad(beyond, x, x + 1)[0] for x in range(30))


def _tail(traffic: float, percent: float, **more: object) -> Trial:
    truth = -traffic / (1 - traffic) * math.log(1 - percent / 100)
    return Trial(_queue(f"exp:{traffic}", stats="percentiles", **more), truth, f"delay_p{percent}")


def _mg1(law: str, traffic: float, scv: float, **more: object) -> Trial:
    service = f"{law}:{traffic}" + f",scv={scv}" * (law in ("lognormal", "h2"))
    return Trial(_queue(service, **more), traffic**2 * (1 + scv) / (2 - 2 * traffic), "wait")


def _mmc(load: float, servers: int, **more: object) -> Trial:
    model = Network(arrivals="exp:1", service=f"exp:{load}", servers=servers, **more)
    return Trial(model, _mmc_wait(load, servers), "wait")


def _line(room: int, metric: str = "throughput", **more: object) -> Trial:
    """Two saturated exponential servers, whose room + 2 states are equally likely."""
    truths = {"throughput": room + 1, "blocked": 1, "length": room * (room + 3) / 2}
    model = Tandem(queues=2, capacity=room, **more)
    return Trial(model, truths[metric] / (room + 2), metric, 1 if metric == "blocked" else 2)


def groups() -> dict[str, dict[str, Trial]]:
    in_step = Network(
        arrivals="uniform:low=99,high=101,repeat=100",
        service="det:0.8",
        customers=1e6,
        replications=10,
    )
    finite = Network(arrivals="exp:1", service="exp:1", capacity=10, customers=1e6)
    awkward = {
        "h2-loss": Trial(_loss("h2:950,scv=20", 1000, 10, 1e5), _erlang_b(950, 1000), "loss"),
        "lognormal-loss": Trial(
            _loss("lognormal:100,scv=16", 100, 100, 5000), _erlang_b(100, 100), "loss"
        ),
        "in-step": Trial(in_step, _periodic_wait(100, 100, 0.8), "wait"),
        "many-short": _mg1("exp", 0.5, 1, customers=40, replications=100_000),
        "p99": _tail(0.95, 99, customers=1e6),
        "p99.99": _tail(0.9, 99.99),
        "vast-buffer": _line(300, "length", customers=2e5),
        "rare-blocking": _line(300, "blocked", customers=2e5),
        "rare-wait": _mmc(60, 100, customers=1e6),
        "scarce-wait": _mmc(70, 100, customers=1e6),
        "lognormal-16": _mg1("lognormal", 0.5, 16),
        "lognormal-100": _mg1("lognormal", 0.5, 100),
    }
    ordinary = {
        "mm1-light": _mg1("exp", 0.5, 1, customers=1e5),
        "mm1-heavy": _mg1("exp", 0.9, 1, customers=1e6),
        "mm1-short": _mg1("exp", 0.9, 1, customers=160_000),
        "mm1-10-runs": _mg1("exp", 0.8, 1, customers=1e5, replications=10),
        "mm1-1000-runs": _mg1("exp", 0.8, 1, customers=2000, replications=1000),
        "mm1-3-runs": _mg1("exp", 0.8, 1, customers=1e5, replications=3),
        "md1": _mg1("det", 0.8, 0, customers=1e6),
        "mh1": _mg1("h2", 0.7, 4, customers=1e6),
        "lognormal-4": _mg1("lognormal", 0.5, 4, customers=1e6),
        "mm1-p99": _tail(0.9, 99, customers=2e6),
        "mm1-p99.9": _tail(0.5, 99.9, customers=1e6),
        "series": Trial(
            _queue("exp:0.7", queues=10, customers=1e5, replications=8), 7 / 3, place=9
        ),
        "mm10": _mmc(8, 10, customers=1e6),
        "mm10-10-runs": _mmc(8, 10, customers=1e5, replications=10),
        "mm1k": Trial(finite, 1 / 11, "loss"),
        "erlang-loss": Trial(_loss("lognormal:10,scv=2", 12, 10, 1e5), _erlang_b(10, 12), "loss"),
        "blocking": _line(3, customers=1e5),
        "blocking-100-runs": _line(20, "length", customers=4000, replications=100),
        "forkjoin": Trial(ForkJoin(branches=2, customers=1e6), 2.875, "response", "system"),
    }
    precision = {
        "blocking-0.2%": _line(3, precision="0.2%"),
        "mm1-1%": Trial(_queue("exp:0.9", precision="1%"), 9),
        "mm1-5%": Trial(_queue("exp:0.9", precision="5%"), 9),
        "mm1-10%": Trial(_queue("exp:0.9", precision="10%"), 9),
        "mm1-absolute": Trial(_queue("exp:0.9", precision="0.5"), 9),
        "mm1-2-replications": Trial(_queue("exp:0.9", precision="10%", replications=2), 9),
        "mm1-10-replications": Trial(_queue("exp:0.9", precision="5%", replications=10), 9),
        "mm1-p99-10%": _tail(0.9, 99, precision="10%", precision_of="delay_p99"),
        "lognormal-1%": Trial(_queue("lognormal:0.8,scv=4", precision="1%"), 8.8),
        "lognormal-5%": Trial(_queue("lognormal:0.8,scv=4", precision="5%"), 8.8),
        "lognormal-10%": Trial(_queue("lognormal:0.8,scv=4", precision="10%"), 8.8),
        "lognormal-light": Trial(_queue("lognormal:0.5,scv=4", precision="5%"), 1.75),
    }
    plain = {
        name: x._replace(model=x.model.replace(controls="off")) for name, x in precision.items()
    }
    return {"awkward": awkward, "ordinary": ordinary, "precision": plain, "controls": _controlled()}


def _controlled() -> dict[str, Trial]:
    def series(**more: object) -> Trial:
        model = Tandem(arrivals="exp:1", service=["exp:0.6", "exp:0.8", "exp:0.9"], **more)
        return Trial(model, 1.5 + 4 + 9, "response", "system")

    def fork(**more: object) -> Trial:
        """Nelson and Tantawi (1988): two branches take (12 − ρ) / 8 times as long as one."""
        model = ForkJoin(arrivals="exp:1", service="exp:0.9", branches=2, **more)
        return Trial(model, 9 * (12 - 0.9) / 8, "response", "system")

    def feedback(**more: object) -> Trial:
        stations = [
            {"name": "a", "service": "exp:0.35", "to": {"b": 1}},
            {"name": "b", "service": "exp:0.45", "to": {"a": 0.5}},
        ]
        return Trial(Network(station=stations, **more), 0.7 / 0.3 + 9, "response", "system")

    trials = {
        "mm1-0.5": _mg1("exp", 0.5, 1, customers=1e5),
        "mm1-0.9": _mg1("exp", 0.9, 1, customers=2e5),
        "mm1-0.98": _mg1("exp", 0.98, 1, customers=4e6),
        "mm1-length": Trial(_queue("exp:0.9", customers=2e5), 9, "length"),
        "md1": _mg1("det", 0.9, 0, customers=2e5),
        "lognormal-4": _mg1("lognormal", 0.9, 4, customers=1e6),
        "lognormal-16": _mg1("lognormal", 0.5, 16, customers=1e6),
        "10-runs": _mg1("lognormal", 0.9, 4, customers=1e5, replications=10),
        "1000-short-runs": _mg1("exp", 0.8, 1, customers=500, replications=1000),
        "series": series(customers=3e5),
        "series-short-runs": series(customers=3000, replications=300),
        "forkjoin": fork(customers=3e5),
        "mm5": _mmc(4.5, 5, customers=2e5),
        "mm5-short-runs": _mmc(4, 5, customers=1000, replications=100),
        "feedback": feedback(customers=2e5),
        "mm5-to-0.5%": _mmc(4.5, 5, precision="0.5%"),
        "mm1-to-0.1%": _mg1("exp", 0.9, 1, precision="0.1%"),
        "mm1-10-runs-to-0.1%": _mg1("exp", 0.9, 1, precision="0.1%", replications=10),
        "lognormal-to-0.1%": _mg1("lognormal", 0.8, 4, precision="0.1%"),
        "series-to-0.5%": series(precision="0.5%", precision_of="response"),
        "forkjoin-to-1%": fork(precision="1%"),
    }
    return {
        f"controlled-{name}": trial._replace(model=trial.model.replace(controls="on"))
        for name, trial in trials.items()
    }


def measure(trial: Trial, runs: int) -> Outcome:
    """Over the seeds 1 to `runs`."""
    rows = []
    for seed in range(1, runs + 1):
        result = mpiqueue.run(trial.model.replace(seed=seed))
        found = result.estimate(trial.metric, trial.place)
        cautioned = bool(json.loads(result.attributes["cautions"]))
        error, customers = abs(found.estimate - trial.truth), result.attributes["customers"]
        rows.append((error, found.half_width, cautioned, customers))
    errors, widths, cautions, lengths = np.array(rows).T
    given, missed = ~np.isnan(widths), errors > widths
    shown = max(int(given.sum()), 1)
    return Outcome(
        covered=float((errors <= widths).sum() / shown),
        silent=float((missed & (cautions == 0)).mean()),
        cautioned=float(cautions.mean()),
        withdrawn=float(1 - given.mean()),
        width=float(np.nansum(widths) / shown / trial.truth),
        excess=float(np.nansum(widths) / shown / np.quantile(errors, 0.95)),
        length=float(lengths.mean() / first_case(trial.model).customers),
    )


def main(runs: str = "200", *names: str) -> None:
    print(f"{'case':<32}" + "".join(f"{name:>11}" for name in Outcome._fields))
    for group, trials in groups().items():
        for name, trial in trials.items():
            if not names or group in names or name in names:
                shares = "".join(f"{share:>11.1%}" for share in measure(trial, int(runs)))
                print(f"{name:<32}{shares}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
