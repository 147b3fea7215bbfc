"""What a report says of a model. Each model has a subclass of `Words`."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from mpiqueue.core.numbers import counted, plural
from mpiqueue.streams.law import Floats

if TYPE_CHECKING:
    import xarray as xr

_LAWS = {
    "bernoulli": "0 or twice the mean",
    "erlang": "Erlang",
    "exp": "exponential",
    "gamma": "gamma",
    "h2": "hyperexponential",
    "lognormal": "lognormal",
    "normal": "normal, cut at zero,",
    "pareto": "Pareto",
    "pert": "PERT",
    "triangular": "triangular",
    "uniform": "uniform",
    "weibull": "Weibull",
}
_MOST_LAWS = 5


class MetricWords(NamedTuple):
    name: str
    #: The caption of the plot of its estimates at each place. Without one there is no such plot.
    caption: str = ""
    #: That plot is left out if no estimate is above this.
    dull: float = 0


class Box(NamedTuple):
    name: str
    servers: str  #: in words
    utilisation: float  #: NaN where the servers are unlimited
    length: float


class Arrow(NamedTuple):
    """A route between two boxes. None stands for the outside."""

    sender: int | None
    receiver: int | None
    outcome: str  #: at the sender: "served", "lost" or "abandoned"
    flow: float


class Diagram(NamedTuple):
    boxes: list[Box]
    arrows: list[Arrow]


class Words:
    """Describes a stored run from its `job`, which has the keys of a job file.

    It does not build the model again, since a law from Python cannot be read back from its text.
    """

    metrics: ClassVar[dict[str, MetricWords]] = {
        "delay": MetricWords("mean delay", "Delay is the wait plus the service.", -1),
        "wait": MetricWords("mean wait", "A wait ends when service starts."),
        "utilisation": MetricWords("utilisation", "The share of time that a server is busy."),
        "response": MetricWords("mean response time"),
        "length": MetricWords("mean number present"),
    }
    #: Whether a sweep's report compares its cases' delays place by place.
    profiled: ClassVar[bool] = False

    def __init__(self, job: Mapping[str, Any], places: int) -> None:
        self.job, self.places = job, places

    def sentences(self) -> Iterator[str]:
        """What is simulated."""
        yield f"The model is {self.job['model']}, with the settings below."

    def listings(self) -> Iterator[list[dict[str, Any]]]:
        """Tables of the model's parts, with a row for each."""
        return iter(())

    def diagram(self, data: "xr.Dataset") -> Diagram | None:
        """The model's parts and the flows between them, if it is worth drawing."""
        return None

    @property
    def in_series(self) -> bool:
        """Whether customers visit the places in order, so that a line may join their estimates."""
        return False

    def headline(self, at_system: bool, swept: list[str]) -> list[str]:
        """The metrics that a sweep's report shows unasked, for the system or for one place."""
        return ["response", "loss", "response_p99"] if at_system else ["delay", "loss"]

    @property
    def has_bottleneck(self) -> bool:
        """Whether the place with the longest wait is worth showing."""
        return True

    def makespan_cdf(self, customers: int) -> Callable[[Floats], Floats] | None:
        """The exact law of the last departure, if it is known."""
        return None


def law_words(text: str) -> str:
    name, _, rest = text.partition(":")
    first, *others = rest.split(",")
    if name in ("trace", "empirical"):
        verb = "replayed" if name == "trace" else "resampled"
        return f"{verb} from {first}" + f" ({', '.join(others)})" * bool(others)
    if name != "scipy" and others and others[-1].startswith("shift="):
        base, _, shift = text.rpartition(",shift=")
        return f"{shift} plus a time that is {law_words(base)}"
    if name == "det" and "=" not in first:
        return f"always {first}"
    if name not in _LAWS:
        return f"drawn from {text}"
    *most, last = (x.replace("=", " ") if "=" in x else f"mean {x}" for x in (first, *others))
    return f"{_LAWS[name]} with {', '.join(most)}{' and ' * bool(most)}{last}"


def _repeated(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"(.*),repeat=(\d+)", text)
    return (law_words(found[1]), int(found[2])) if found else (law_words(text), 1)


def arrival_words(text: str) -> str:
    law, copies = _repeated(text)
    if text.startswith("trace:"):
        return f"Arrivals are {law}."
    sources = f"At each of {copies:,} sources, the" if copies > 1 else "The"
    return f"{sources} time between arrivals is {law}."


def service_words(job: Mapping[str, Any], noun: str) -> str:
    runs = [_repeated(text) for text in job.get("service") or ["exp:1"]]
    if len(runs) == 1:
        return f"The service time is {runs[0][0]}."
    parts, first = [], 1
    for law, repeat in runs[:_MOST_LAWS]:
        last = first + repeat - 1
        where = f"{plural(noun)} {first:,} to {last:,}" if repeat > 1 else f"{noun} {first:,}"
        parts.append(f"{law} at {where}")
        first += repeat
    rest = ["the settings below give the rest"] * (len(runs) > _MOST_LAWS)
    return f"The service time is {'; '.join(parts + rest)}."


def servers_words(job: Mapping[str, Any], noun: str) -> Iterator[str]:
    """The source and the service times of a row of servers, each of which is a `noun`."""
    yield arrival_words(job["arrivals"]) if "arrivals" in job else "All are waiting at time 0."
    if job.get("initial"):
        yield f"The run starts with {counted(job['initial'], 'customer')} waiting."
    yield service_words(job, noun)
