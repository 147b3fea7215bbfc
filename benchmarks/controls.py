"""The time that a precision takes, with control variates and without.

Both are whole runs to that precision, from the description to the estimates, in processor time. So
the controls' tallies, their fit and their pilot are all counted.
"""

import statistics
import time

import mpiqueue
from benchmarks import races, tandem
from benchmarks.events import line
from benchmarks.harness import ROUNDS, figure, in_turn, ratio, table
from mpiqueue import ForkJoin, Network, Tandem
from mpiqueue.model.description import Description

NINE = "Nine queues with H2 arrivals"
_BOTTLENECK = [
    {"name": "web", "service": "exp:0.2", "to": {"disk": 0.5, "cache": 0.5}},
    {"name": "cache", "service": "erlang:0.3,k=2", "to": {"web": 0.5}},
    {"name": "disk", "service": "lognormal:0.9,scv=2", "to": {"web": 0.5}},
]
MODELS: dict[str, Description] = {
    "M/M/1 at 0.9": Tandem(arrivals="exp:1", service="exp:0.9", precision="0.1%"),
    "M/G/1 at 0.9, lognormal with scv 4": Tandem(
        arrivals="exp:1", service="lognormal:0.9,scv=4", precision="0.1%"
    ),
    NINE: tandem.BOTTLENECK.replace(customers=None, precision="0.1%"),
    "M/M/5 at 0.9": Network(service="exp:4.5", servers=5, precision="0.1%"),
    "Fork-join, 5 branches at 0.9": ForkJoin(arrivals="exp:1", service="exp:0.9", precision="0.1%"),
    "Three stations with feedback, one at 0.9": Network(station=_BOTTLENECK, precision="0.5%"),
    "Ten stations with feedback, all at 0.7": Network(station=line(), precision="0.5%"),
}


def _run(model: Description) -> tuple[float, int]:
    """The seconds and the customers."""
    start = time.process_time()
    result = mpiqueue.run(model)
    result.estimate("response")
    seconds = time.process_time() - start
    if not any(note.startswith("Reached") for note in result.notes):
        print(f"{model!r}: {result.notes}")
    return seconds, result.attributes["customers"]


def _duration(seconds: float) -> str:
    for name, unit in ("days", 86400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * unit:
            return f"{figure(seconds / unit)} {name}"
    return f"{figure(seconds)} s"


def controls() -> None:
    """A plain run is long, so it is made once. The controlled ones have a seed each."""
    rows, found = [], {}
    for name, model in MODELS.items():
        mpiqueue.run(model.replace(precision="10%"))
        seconds, customers = zip(
            *(_run(model.replace(seed=x + 1)) for x in range(ROUNDS)), strict=True
        )
        plain, needed = _run(model.replace(controls="off"))
        own, fewer = statistics.median(seconds), needed / statistics.median(customers)
        found[name] = own, plain, needed * model.width
        sooner = ratio([plain] * ROUNDS, seconds)
        rows.append(
            (name, f"±{model.precision}", figure(plain), figure(own), sooner, figure(fewer))
        )
    heads = ("Model", "Precision", "Plain, s", "Controls, s", "Sooner by", "Fewer customers by")
    table("Every mean delay to a precision, on one core", heads, rows)

    own, plain, services = found[NINE]
    rates = in_turn({name: peer.contender() for name, peer in races.other_simulators().items()})
    times = {"mpiqueue": own, "mpiqueue with --controls off": plain}
    times |= {name: services / statistics.median(rate) for name, rate in rates.items()}
    table(
        f"{NINE} to ±0.1%. The peers' times are forecast from their rates on nine M/M/1 queues",
        ("Simulator", "Time", "Against mpiqueue"),
        [(name, _duration(seconds), figure(seconds / own)) for name, seconds in times.items()],
    )
