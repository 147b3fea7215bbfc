"""A model and its metrics in words."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from mpiqueue.cli.numbers import counted
from mpiqueue.store.result import SYSTEM, Result

_LAWS = {
    "bernoulli": "0 or twice the mean",
    "erlang": "Erlang",
    "exp": "exponential",
    "gamma": "gamma",
    "h2": "hyperexponential",
    "lognormal": "lognormal",
    "pareto": "Pareto",
    "uniform": "uniform",
    "weibull": "Weibull",
}
_METRICS = {
    "wait": "mean wait",
    "delay": "mean delay",
    "response": "mean response time",
    "join_wait": "mean wait to join",
    "length": "mean number present",
    "loss": "fraction lost",
    "gap": "mean departure gap",
    "gap_square": "mean squared gap",
    "iterations": "mean iterations",
}
_MOST_LAWS = 5


def metric_name(metric: str) -> str:
    if found := re.fullmatch(r"(\w+)_([pm])([\d.]+)", metric):
        time, kind, number = found.groups()
        return f"{time}, {number}th percentile" if kind == "p" else f"{time}, moment {number}"
    return _METRICS.get(metric, metric.replace("_", " "))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def plural(noun: str) -> str:
    return noun + ("es" if noun.endswith("ch") else "s")


def place_name(noun: str, place: str) -> str:
    return "the system" if place == SYSTEM else f"{noun} {place}"


def heading(result: Result) -> str:
    return capital(result.attributes["title"].partition("; ")[0])


def model(result: Result) -> str:
    job, count = result.description, len(result["place"]) - 1
    sentences = _network(job, count) if job["model"] == "network" else _servers(job, count)
    return " ".join([*sentences, _run(result)])


def _law(text: str) -> str:
    name, _, rest = text.partition(":")
    first, *others = rest.split(",")
    if name in ("trace", "empirical"):
        verb = "replayed" if name == "trace" else "resampled"
        return f"{verb} from {first}" + f" ({', '.join(others)})" * bool(others)
    if name == "det":
        return f"always {first}"
    if name not in _LAWS or "=" in first:
        return f"drawn from {text}"
    return f"{_LAWS[name]} with " + " and ".join(
        [f"mean {first}", *(other.replace("=", " ") for other in others)]
    )


def _repeated(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"(.*),repeat=(\d+)", text)
    return (_law(found[1]), int(found[2])) if found else (_law(text), 1)


def _arrivals(text: str) -> str:
    law, copies = _repeated(text)
    if text.startswith("trace:"):
        return f"Arrivals are {law}."
    sources = f"At each of {copies:,} sources, the" if copies > 1 else "The"
    return f"{sources} time between arrivals is {law}."


def _service(job: Mapping[str, Any], noun: str) -> str:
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


def _servers(job: Mapping[str, Any], count: int) -> Iterator[str]:
    if job["model"] == "forkjoin":
        needed = job.get("quorum") or count
        done = "all are done" if needed == count else f"{needed:,} of them are done"
        yield (
            f"Each job splits into {counted(count, 'task')}, one for each single-server FIFO "
            f"branch, and leaves when {done}."
        )
    elif count == 1:
        yield "Customers pass through one single-server FIFO queue with unlimited room."
    else:
        yield (
            f"Customers pass in turn through {count:,} single-server FIFO queues with "
            "unlimited room."
        )
    yield _arrivals(job["arrivals"]) if "arrivals" in job else "All are waiting at time 0."
    if job.get("initial"):
        yield f"The run starts with {counted(job['initial'], 'customer')} waiting."
    yield _service(job, "branch" if job["model"] == "forkjoin" else "queue")


def _network(job: Mapping[str, Any], count: int) -> Iterator[str]:
    stations = counted(count, "FIFO station")
    if "station" in job:
        yield f"Customers are routed through {stations}, as listed below."
    else:
        from mpiqueue.network.description import Network

        # The default room depends on whether there are laws. A scipy one cannot be parsed back.
        law = "exp:1" if job.keys() & {"arrivals", "service", "source"} else None
        keys = {key: job.get(key) for key in ("capacity", "servers")}
        layout = Network(service=law, queues=count, **keys).layout
        servers, room = counted(layout.servers[0], "server"), layout.capacities[0]
        if len(set(layout.servers)) > 1:
            servers = f"{', '.join(map(str, layout.servers))} servers in turn"
        limits = f"room for {room:,}" if room else "unlimited room"
        if len(set(layout.capacities)) > 1:
            limits = f"room for {', '.join(str(k or 'any number') for k in layout.capacities)}"
        lost = "; those who find no room are lost" * any(layout.capacities)
        yield (
            f"Customers pass through {stations}{' in series, each' * (count > 1)} with "
            f"{servers} and {limits}{lost}."
        )
    if "source" not in job:
        yield _arrivals(job.get("arrivals", "exp:1"))
    if "station" not in job:
        yield _service(job, "station")
    if job["method"] != "exact":
        yield f"It is simulated approximately, by the method {job['method']}."


def _run(result: Result) -> str:
    facts = result.attributes
    count = facts["replications"]
    runs = "There is one run" if count == 1 else f"There are {count:,} independent runs"
    text = f"{runs} of {counted(facts['customers'], 'customer')}"
    if facts["warmup"]:
        text += f", the first {facts['warmup']:,} left out as a warm-up"
    return text + "."
