"""Interpolation approximations for symmetric fork-join queues."""

import math
from collections.abc import Iterator

from mpiqueue.forkjoin import theory
from mpiqueue.papers.compare import Row, Sampled, Table, computed, simulated, standard_error
from mpiqueue.papers.paper import Paper, Runs, published
from mpiqueue.store.result import Result
from mpiqueue.streams.text import parse_law

_NAME = "varma_makowski"
_MODELS = ("M/M", "E2/E2", "E2/M", "M/H2", "M/E2", "H2/M")
#: The arrivals (6.24) at a rate of 1, whose scv the paper uses at every rate.
_HEAVY_H2 = f"hyperexp:probs=0.05/0.95,rates=10/{0.95 / 0.995}"


def _job(model: str) -> str:
    return model.lower().replace("/", "_")


def _approximations(where: str, row: dict[str, str], result: Result) -> Iterator[Row]:
    ours, model = result.estimate("response").theory, result.description
    if row["arrival"] == "H2":
        scv = parse_law(_HEAVY_H2).scv
        ours = theory.interpolation(model["arrivals"], "exp:1", int(row["K"]), arrival_scv=scv)
    yield computed(where, row["approximation"], ours)
    if row["nelson_tantawi"]:
        ours = theory.nelson_tantawi(float(row["lambda"]), 1, int(row["K"]))
        yield computed(f"{where} Nelson-Tantawi", row["nelson_tantawi"], ours)


def _constants(runs: Runs) -> Iterator[Row]:
    names = {"exp": ("H", "V"), "erlang": ("F", "G"), "hyperexp": ("D", "E")}
    ours = {}
    for result in runs["constants"]:
        limits = dict(zip(result["limit"].tolist(), result["traffic_limit"], strict=True))
        value, derivative = names[parse_law(result.swept["service"]).name]
        ours[value, result.swept["branches"]] = limits["light-value"]
        ours[derivative, result.swept["branches"]] = limits["light-derivative"]
    for row in published(_NAME, "constants"):
        name, branches = row["constant"], int(row["K"])
        yield computed(f"{name}, K={branches}", row["value"], ours[name, branches])


def _tables(runs: Runs) -> Iterator[Table]:
    figures = published(_NAME, "responses")
    approximations: list[Row] = []
    for model in _MODELS:
        cases = {
            (x.swept["branches"], round(1 / parse_law(x.description["arrivals"]).mean, 4)): x
            for x in runs[_job(model)]
        }
        rows = []
        for row in figures:
            if f"{row['arrival']}/{row['service']}" != model:
                continue
            result = cases[int(row["K"]), float(row["lambda"])]
            where, found = f"K={row['K']} λ={row['lambda']}", result.estimate("response")
            exact = found.theory if found.theory_exact else math.nan
            # The paper gives neither its run length nor its confidence level.
            stated = standard_error(row["half_width"], 0.95)
            ours = Sampled.of(result, "response")
            rows.append(simulated(where, row["value"], ours, stated=stated, exact=exact))
            approximations += _approximations(f"{model} {where}", row, result)
        yield Table.of(f"Response, {model}", rows)
    yield Table.of("Approximations of the response", approximations)
    yield Table.of("Appendix E: light-traffic constants", _constants(runs))


PAPER = Paper(
    _NAME,
    "Varma and Makowski (about 1992), Interpolation Approximations for Symmetric Fork-Join Queues",
    {_job(model): {"customers": 1e6} for model in _MODELS},
    _tables,
)
