"""Two ranks on one run against one rank, beside the most that this machine's two cores can give."""

from benchmarks.harness import ROUNDS, Trial, launch, millions, ratio, services, table
from benchmarks.network import CAPACITY
from benchmarks.tandem import BOTTLENECK
from mpiqueue import ForkJoin, Network, Tandem

#: About two seconds each on one rank, since a shared run has a fixed cost of some 20 ms.
MODELS = {
    "1,000 saturated queues": Tandem(queues=1000, customers=3e6),
    "Ten saturated queues": Tandem(queues=10, customers=2e8),
    "Nine queues with H2 arrivals": BOTTLENECK.replace(customers=3e8),
    "Fork-join, 5 branches": ForkJoin(branches=5, customers=5e8),
    "M/M/1/10": Network(queues=1, capacity=CAPACITY, customers=5e8),
    "Seven M/M/1/10 in series": Network(queues=7, capacity=CAPACITY, customers=1e8),
}


def two_ranks() -> None:
    rows = []
    for name, model in MODELS.items():
        trials = [Trial(model, mode) for mode in ("alone", "together", "apart")]
        rates = [services(model) / x["seconds"] for x in launch(trials * ROUNDS, ranks=2)]
        one, two, apart = rates[0::3], rates[1::3], [2 * rate for rate in rates[2::3]]
        rows.append((name, millions(one), millions(two), ratio(two, one), ratio(apart, one)))
    table(
        "Two ranks against one, in million services a second",
        ("Model", "One rank", "Two ranks", "Ratio", "Two separate runs"),
        rows,
    )
