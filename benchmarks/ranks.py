"""Two ranks on one run against one rank, beside the most that this machine's two cores can give."""

from benchmarks.blocking import LINE
from benchmarks.events import line
from benchmarks.harness import ROUNDS, Trial, launch, millions, ratio, services, table
from benchmarks.network import CAPACITY
from benchmarks.tandem import BOTTLENECK
from mpiqueue import ForkJoin, Network, Tandem

#: A round is calm if the host of a virtual machine took no more than this share of each run.
_STOLEN = 0.03
#: About two seconds each on one rank, since a shared run has a fixed cost of some 20 ms.
MODELS = {
    "1,000 saturated queues": Tandem(queues=1000, customers=3e6),
    "Ten saturated queues": Tandem(queues=10, customers=2e8),
    "Nine queues with H2 arrivals": BOTTLENECK.replace(customers=3e8),
    "Ten saturated queues with blocking": LINE.replace(customers=4e8),
    "Fork-join, 5 branches": ForkJoin(branches=5, customers=5e8),
    "M/M/1/10": Network(queues=1, capacity=CAPACITY, customers=5e8),
    "Seven M/M/1/10 in series": Network(queues=7, capacity=CAPACITY, customers=1e8),
    "Ten stations with feedback": Network(station=line(), customers=6e6),
    "The shorter of two among 100, whose paths never join": Network(
        arrivals="exp:rate=90",
        station={"name": "a", "service": "exp:1", "repeat": 100}
        | {"dispatch": "shortest", "choices": 2},
        customers=3e7,
        warmup=10**4,
    ),
}


def two_ranks() -> None:
    rows = []
    for name, model in MODELS.items():
        trials = [Trial(model, mode) for mode in ("alone", "together", "apart")]
        figures = launch(trials * ROUNDS, ranks=2)
        rounds = [figures[start : start + 3] for start in range(0, len(figures), 3)]
        calm = [x for x in rounds if all(y["stolen"] <= _STOLEN * y["seconds"] for y in x)]
        one, two, each = (
            [services(model) / x["seconds"] for x in column]
            for column in zip(*(calm or rounds), strict=True)
        )
        ratios = ratio(two, one), ratio([2 * rate for rate in each], one)
        rows.append((name, millions(one), millions(two), *ratios, f"{len(calm)} of {ROUNDS}"))
    table(
        "Two ranks against one, in million services a second, over the calm rounds if any",
        ("Model", "One rank", "Two ranks", "Ratio", "Two separate runs", "Calm rounds"),
        rows,
    )
