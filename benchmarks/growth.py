"""Time and memory at a usual size and at ten times that, from description to file."""

from collections.abc import Callable

from benchmarks.harness import Trial, figure, launch, table
from mpiqueue import ForkJoin, Network, Tandem

_STEADY = Tandem(arrivals="exp:1", service="exp:0.5", queues=10, warmup=0)
#: Few customers are lost at this traffic, so the last station has about as much work as the first.
_LINE = Network(service="exp:0.5", capacity=20, warmup=0)


def _varied(model: Tandem | ForkJoin | Network, key: str) -> Callable[[int], Trial]:
    return lambda size: Trial(model.replace(**{key: size}), stored=True)


#: What grows, with its usual size and the trial at any size.
DIMENSIONS: dict[str, tuple[int, Callable[[int], Trial]]] = {
    "Customers, 10 queues": (10**7, _varied(_STEADY, "customers")),
    "Customers, 7 stations": (4 * 10**6, _varied(_LINE.replace(queues=7), "customers")),
    "Queues, 10^5 customers": (1000, _varied(Tandem(customers=1e5), "queues")),
    "Branches, 10^5 jobs": (1000, _varied(ForkJoin(customers=1e5, warmup=0), "branches")),
    "Stations, 2 × 10^5 customers": (100, _varied(_LINE.replace(customers=2e5), "queues")),
    "Replications of 1,000 × 10": (10**4, _varied(_STEADY.replace(customers=1000), "replications")),
    "Cases of 1,000 × 10": (
        50,
        lambda size: Trial(
            _STEADY.replace(customers=1000, replications=10), cases=size, stored=True
        ),
    ),
}


def growth() -> None:
    rows = []
    for name, (size, trial) in DIMENSIONS.items():
        # The peak only rises, so the smaller size goes first. Its time is short, and so noisy.
        *usual, large = launch([trial(size)] * 3 + [trial(10 * size)])
        seconds = sorted(figures["seconds"] for figures in usual)[1]
        rows.append(
            (
                name,
                f"{size:,}",
                f"{figure(seconds)} → {figure(large['seconds'])}",
                f"{large['seconds'] / seconds:.1f}",
                f"{usual[0]['megabytes']:.0f} → {large['megabytes']:.0f}",
            )
        )
    table(
        "Ten times the size, on one rank",
        ("What grows", "From", "Seconds", "Time ratio", "Peak MB"),
        rows,
    )
