"""mpiqueue against its peers on one core, with a check that they simulate the same thing."""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import mpiqueue
from benchmarks import blocking, forkjoin, network, peers, tandem
from benchmarks.harness import Contender, figure, in_turn, millions, ratio, services, table, timed
from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.model.description import Description
from mpiqueue.native.ceiling import draw_in_cache

#: The chance that a peer which is right is said to disagree.
_FALSE_ALARM = 1e-3
OURS, CEILING, LOOP = "mpiqueue", "mpiqueue's sampler alone", "Numba loop"


@dataclass
class Peer:
    """Another simulator of `model`, at a size that suits its speed."""

    model: Description
    simulate: Callable[[int, int], float]  #: from customers and a seed to the metric
    metric: str = "response"
    repeats: int = 8  #: in each round
    answers: list[float] = field(default_factory=list)

    def contender(self) -> Contender:
        self.simulate(10, 0)
        seeds, customers = itertools.count(1), self.model.customers

        def work() -> None:
            for seed in itertools.islice(seeds, self.repeats):
                self.answers.append(self.simulate(customers, seed))

        return timed(self.repeats * services(self.model), work)

    def check(self) -> tuple[str, str, str]:
        """Its answer, ours and the verdict of Welch's test. Ours is from as many runs of the same
        length from empty, so that neither has to be in steady state."""
        runs = len(self.answers)
        replications = runs * self.model.replications
        twin = self.model.replace(replications=replications, warmup=0)
        ours = mpiqueue.run(twin).estimate(self.metric)
        mean, error = statistics.fmean(self.answers), stats.sem(self.answers)
        our_deviation = ours.half_width / stats.t.ppf(0.975, replications - 1) * replications**0.5
        chance = stats.ttest_ind_from_stats(
            mean, error * runs**0.5, runs, ours.estimate, our_deviation, replications, False
        ).pvalue
        theirs = _interval(mean, error * stats.t.ppf(0.975, runs - 1))
        ourselves = _interval(ours.estimate, ours.half_width)
        if not chance >= _FALSE_ALARM:
            raise SystemExit(
                f"error: {self.simulate.__qualname__} gives a mean {self.metric} of {theirs}, "
                f"and mpiqueue {ourselves}"
            )
        return theirs, ourselves, f"{chance:.2f}"


def _interval(estimate: float, half_width: float) -> str:
    decimals = max(1 - math.floor(math.log10(half_width)), 0)
    return f"{estimate:,.{decimals}f} ± {half_width:,.{decimals}f}"


def here(model: Description, repeats: int = 1) -> Contender:
    """All of `mpiqueue.run`, from a description to an estimate with its interval."""
    mpiqueue.run(model.replace(customers=min(model.customers, 1000), warmup=0))

    def work() -> None:
        for _ in range(repeats):
            mpiqueue.run(model).estimate("response")

    return timed(repeats * services(model), work)


def ceiling(law: str, draws: int = 3 * 10**8) -> Contender:
    [sampler] = Tandem(service=law).prepare().samplers
    return timed(draws, lambda: draw_in_cache(sampler, 1, draws))


@numba.njit
def _responses(
    rng: np.random.Generator, customers: int, means: NDArray[np.float64], scv: float, runs: int
) -> float:
    total = 0.0
    for _ in range(runs):
        total += tandem.loop(rng, customers, means, scv)[:, 4].sum()
    return total / (runs * customers)


def tandem_loop(model: Tandem, means: Sequence[float], scv: float = 0.0, repeats: int = 8) -> Peer:
    array = np.array(means)

    def simulate(customers: int, seed: int) -> float:
        return _responses(np.random.default_rng(seed), customers, array, scv, model.replications)

    return Peer(model, simulate, repeats=repeats)


def blocking_loop(model: Tandem) -> Peer:
    def simulate(customers: int, seed: int) -> float:
        return blocking.response(model, customers, seed)

    return Peer(model, simulate)


def forkjoin_loop(model: ForkJoin) -> Peer:
    def simulate(jobs: int, seed: int) -> float:
        return forkjoin.loop(np.random.default_rng(seed), jobs, model.width)[-2, 0] / jobs

    return Peer(model, simulate)


def network_loop(model: Network) -> Peer:
    def simulate(customers: int, seed: int) -> float:
        _, lost = network.loop(np.random.default_rng(seed), customers, model.width, False)
        return lost.sum() / customers

    return Peer(model, simulate, "loss")


NINE = Tandem(arrivals="exp:1", service=f"exp:{peers.SERVICE}", queues=peers.QUEUES)


def other_simulators(model: Tandem = NINE) -> dict[str, Peer]:
    return {
        LOOP: tandem_loop(model.replace(customers=1e6), [peers.SERVICE] * peers.QUEUES, 1.0),
        "NumPy": Peer(model.replace(customers=5e5), peers.with_numpy),
        "Cimba": Peer(model.replace(customers=5e4), peers.with_cimba),
        "SimPy": Peer(model.replace(customers=1500), peers.with_simpy),
        "Ciw": Peer(model.replace(customers=500), peers.with_ciw),
    }


def simulators() -> dict[str, float]:
    """Six simulators on nine queues. Gives their median rates."""
    model, others = NINE, other_simulators()
    rates = in_turn(
        {CEILING: ceiling("exp:1"), OURS: here(model.replace(customers=5e7))}
        | {name: peer.contender() for name, peer in others.items()}
    )
    table(
        f"Nine M/M/1 queues in series at traffic {peers.SERVICE}, on one core",
        ("Simulator", "M services/s", "mpiqueue against it"),
        [
            (name, millions(own), "" if name == OURS else ratio(rates[OURS], own))
            for name, own in rates.items()
        ],
    )
    table(
        "Their mean responses from empty, with 95% intervals",
        ("Simulator", "Runs × customers", "Its answer", "mpiqueue's", "p"),
        [
            (name, f"{len(peer.answers)} × {peer.model.customers:,}", *peer.check())
            for name, peer in others.items()
        ],
    )
    return {name: statistics.median(own) for name, own in rates.items()}


def _cases() -> dict[str, tuple[Description, Peer]]:
    saturated, nine = Tandem(queues=1000, customers=5e5), tandem.BOTTLENECK
    small, long = Tandem(queues=10, customers=10), Tandem(queues=10**6, customers=10)
    cases: dict[str, tuple[Description, Peer]] = {
        "1,000 saturated queues": (
            saturated,
            tandem_loop(saturated.replace(customers=1e4), [1.0] * 1000),
        ),
        "Nine queues with H2 arrivals": (
            nine.replace(customers=5e7),
            tandem_loop(nine.replace(customers=1e6), tandem.BOTTLENECK_MEANS, 8.0),
        ),
    }
    for name, arrivals in ("saturated", None), ("with arrivals", "exp:1.6"):
        blocked = blocking.LINE.replace(arrivals=arrivals, customers=5e7)
        peer = blocking_loop(blocked.replace(customers=1e6))
        cases[f"Ten queues with blocking, {name}"] = blocked, peer
    for branches in (5, 100):
        fork = ForkJoin(branches=branches, customers=5 * 10**8 // branches)
        peer = forkjoin_loop(fork.replace(customers=10**7 // branches))
        cases[f"Fork-join, {branches} branches"] = fork, peer
    for name, queues in (("M/M/1/10", 1), ("Seven M/M/1/10 in series", 7)):
        line = Network(queues=queues, capacity=network.CAPACITY, customers=10**8 // queues)
        cases[name] = line, network_loop(line.replace(customers=3 * 10**6 // queues))
    for replications in (1000, 100_000):
        many = small.replace(replications=replications)
        peer = tandem_loop(many, [1.0] * 10, repeats=200_000 // replications)
        cases[f"{replications:,} replications of 10 × 10"] = many, peer
    cases["10 customers, 10^6 queues"] = long, tandem_loop(long, [1.0] * 10**6, repeats=2)
    return cases


def models() -> dict[str, float]:
    """Every model against its Numba loop. Gives the median ratios."""
    speeds, answers, ratios = [], [], {}
    for name, (model, peer) in _cases().items():
        repeats = peer.repeats if peer.model is model else 1
        ours, loop = in_turn({OURS: here(model, repeats), LOOP: peer.contender()}).values()
        speeds.append((name, millions(ours), millions(loop), ratio(ours, loop)))
        answers.append((name, peer.metric, *peer.check()))
        ratios[name] = statistics.median(np.divide(ours, loop))
    table(
        "Each model against a Numba loop, on one core, in million services a second",
        ("Model", OURS, LOOP, "Ratio"),
        speeds,
    )
    table("Their answers, with 95% intervals", ("Model", "Mean", LOOP, OURS, "p"), answers)
    return ratios


def laws() -> None:
    """How near the saturated tandem comes to its sampler, for a dear law and a cheap one."""
    names, contenders = ("exp:1", "bernoulli:1"), {}
    for law in names:
        contenders[law] = here(Tandem(service=law, queues=1000, customers=5e5))
        contenders[f"{law} alone"] = ceiling(law)
    rates = in_turn(contenders)
    table(
        "1,000 saturated queues against the sampler alone, in million services a second",
        ("Service", OURS, "Sampler alone", "Share of it", "Against exponential"),
        [
            (
                law,
                millions(rates[law]),
                millions(rates[f"{law} alone"]),
                figure(statistics.median(np.divide(rates[law], rates[f"{law} alone"]))),
                ratio(rates[law], rates[names[0]]),
            )
            for law in names
        ],
    )
