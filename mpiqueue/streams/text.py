"""The text form of a law: name:mean[,key=value…]."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import Options, count
from mpiqueue.streams.frozen import from_scipy
from mpiqueue.streams.law import Law

#: Each law's name, and its class in this package.
LAWS = {
    "exp": "phases.Exponential",
    "det": "atoms.Deterministic",
    "bernoulli": "atoms.Bernoulli",
    "erlang": "continuous.Erlang",
    "h2": "phases.BalancedH2",
    "uniform": "bounded.Uniform",
    "triangular": "bounded.Triangular",
    "pert": "bounded.Pert",
    "normal": "continuous.Normal",
    "gamma": "continuous.Gamma",
    "lognormal": "continuous.Lognormal",
    "weibull": "continuous.Weibull",
    "pareto": "continuous.Pareto",
    "hyperexp": "phases.Hyperexponential",
    "discrete": "atoms.Discrete",
    "onoff": "onoff.OnOff",
    "empirical": "traces.Empirical",
    "trace": "traces.Trace",
}

MOST_REPEATS = 10**8

HELP = """\
a LAW is name:mean[,key=value...]:
  exp:0.6  det:1  bernoulli:1  erlang:1,k=2  h2:1,scv=8  uniform:1  gamma:1,scv=0.5
  lognormal:1,scv=4  weibull:1,scv=2  pareto:1,shape=2.5  normal:1,sd=0.2  (cut at zero)
  triangular:low=1,mode=2,high=6  pert:low=1,mode=2,high=6  gamma:shape=2,scale=3
  hyperexp:probs=0.05/0.95,rates=0.1/1.9  discrete:values=1/2/5,probs=0.5/0.3/0.2
  onoff:batch=2,gap=600,idle=86800  (bursts of arrivals)
  rate= may replace a mean, and sd= an scv; shift=X adds X to every time
  units convert to seconds: exp:3min  exp:rate=180/h  (us, ms, s, min, h, d)
or a column of a table or a log (mpiqueue fit FILE lists them), replayed in order or resampled:
  trace:FILE,column=NAME[,unit=min]  empirical:FILE,column=END-START[,scale=X]
  keep=COLUMN:PATTERN, drop=COLUMN:PATTERN and missing=skip leave rows out
  as arrivals it holds times; add gaps=true if it holds gaps, or sort=true to sort the rows
"""


@dataclass(frozen=True)
class Repeated:
    """A law that stands for `repeat` places in a row."""

    law: Law
    repeat: int = 1

    def replace(self, **changes: Any) -> "Repeated":
        """A copy with `repeat` or some of the law's parameters changed."""
        repeat = _repeat(changes.pop("repeat", self.repeat))
        return Repeated(self.law.replace(**changes) if changes else self.law, repeat)

    def __str__(self) -> str:
        return f"{self.law},repeat={self.repeat}" if self.repeat > 1 else str(self.law)


def _repeat(value: Any) -> int:
    try:
        return count(1, MOST_REPEATS)(value)
    except InputError as error:
        raise InputError(f"repeat: {error.cause}") from None


def law_named(name: str) -> type[Law]:
    if name.lower() not in LAWS:
        raise InputError(_unknown_law(name))
    module, _, kind = LAWS[name.lower()].partition(".")
    return getattr(import_module(f"mpiqueue.streams.{module}"), kind)


def _unknown_law(name: str) -> str:
    if re.fullmatch(r"[\d.]+(e[-+]?\d+)?", name):
        try:
            mean = name if 1e-30 <= float(name) <= 1e30 else "1"
        except ValueError:
            mean = "1"
        return f"name a distribution too, as in exp:{mean} or det:{mean}"
    if re.fullmatch(r"\d+(\.\d+)? ?/?(us|ms|s|min|h|d)", name):
        amount = "rate=" * ("/" in name) + name.replace(" ", "")
        return f"name a distribution too, as in exp:{amount} or det:{amount}"
    if name.lower() in ("poisson", "exponential"):
        return "write exp:MEAN or exp:rate=RATE; as arrivals, that is a Poisson process"
    return unknown("distribution", name, LAWS)


def _split(text: str) -> tuple[type[Law], dict[str, Any]]:
    name, _, rest = text.strip().partition(":")
    law = law_named(name)
    if "file" not in law.keys and ":" in rest:
        raise InputError("give one distribution at a time: repeat the flag, or write a list")
    parameters: dict[str, Any] = {}
    # Only a comma before `key=` separates, so file and column names may hold commas.
    for index, part in enumerate(re.split(r",(?=\s*\w+\s*=)", rest) if rest.strip() else []):
        key, equals, value = (word.strip() for word in part.partition("="))
        if index == 0 and (not equals or (key not in law.keys and law.keys[0] != "mean")):
            key, value = law.keys[0], part.strip()
        if key in parameters and key not in law.repeatable:
            raise InputError(f"{key} is given twice")
        parameters[key] = (*parameters.get(key, ()), value) if key in law.repeatable else value
    return law, parameters


def parse_repeated(value: Any) -> Repeated:
    """A law, from text, a law, a frozen scipy distribution or an array, with text's `repeat=`."""
    if isinstance(value, Repeated):
        return value
    if isinstance(value, Law):
        return Repeated(value)
    if getattr(value, "numargs", None) == 0:
        value = value.freeze()  # a scipy distribution that takes no parameters, as rv_histogram
    if hasattr(value, "dist") and hasattr(value, "ppf"):
        return Repeated(from_scipy(value))
    if hasattr(value, "__array__") and hasattr(value, "__len__") and not isinstance(value, str):
        from mpiqueue.streams.traces import Trace

        return Repeated(Trace.of_array(value))
    if not isinstance(value, str):
        raise InputError("expected text such as exp:1, a frozen scipy distribution or an array")
    law, parameters = _split(value)
    repeat = _repeat(parameters.pop("repeat", 1))
    return Repeated(law.of(parameters), repeat)


def parse_law(value: Any) -> Law:
    repeated = parse_repeated(value)
    if repeated.repeat > 1:
        raise InputError("repeat has no meaning here")
    return repeated.law


def parse_arrivals(value: Any) -> Law:
    return parse_law(value).as_arrivals()


def laws_in(value: Any) -> Iterator[Law]:
    """Every law in a parsed value, however deep, equal ones included."""
    if isinstance(value, Law | Repeated):
        yield value if isinstance(value, Law) else value.law
    elif isinstance(value, Options | tuple | Mapping):
        parts = value.given() if isinstance(value, Options) else value
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from laws_in(part)


def independent(law: Law) -> Law:
    """The law, unless it is a trace."""
    if law.length is not None:
        raise InputError(f"{law}: theory needs independent draws; use empirical: for this file")
    return law


def parse_laws(value: Any) -> tuple[Repeated, ...]:
    """One law or a list of them, each with its `repeat=`."""
    parsed = []
    for item in value if isinstance(value, list | tuple) else [value]:
        try:
            parsed.append(parse_repeated(item))
        except InputError as error:
            raise InputError(error.cause, value=item) from None
    if not parsed:
        raise InputError("give at least one distribution")
    return tuple(parsed)
