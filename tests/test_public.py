"""The public interface is what data/public.toml records and docs/reference/python.md promises.

An addition goes into both. Anything else that fails here would break a user's program.
"""

import contextlib
import functools
import inspect
import json
import re
import tomllib
from importlib import import_module

import pytest
from support import ROOT, command

import mpiqueue
from mpiqueue import planning
from mpiqueue.cli.main import COMMANDS
from mpiqueue.experiment.settings import Cluster, Settings
from mpiqueue.model.nodes import ClassAtStation, CustomerClass, Source, Station
from mpiqueue.models import MODELS, model_named
from mpiqueue.network.theory import mmck
from mpiqueue.streams.text import LAWS, law_named

PUBLIC = tomllib.loads((ROOT / "tests/data/public.toml").read_text())
MODULES = [
    "mpiqueue",
    "mpiqueue.planning",
    *(f"mpiqueue.{name}.theory" for name in ("tandem", "network", "forkjoin")),
]
MODEL = mpiqueue.Tandem(arrivals="exp:1", service="exp:0.5", customers=1000)


def spelled(owner, name):
    """A name, with the arguments and the defaults of anything that users call."""
    if isinstance(getattr(type(owner), name, None), property | functools.cached_property):
        return name
    value = getattr(owner, name)
    made_for_users = name in ("Error", "InputError", "Result", "Results", "Sizing")
    if made_for_users or not (inspect.isroutine(value) or inspect.isclass(value)):
        return name
    parameters = inspect.signature(value).parameters.values()
    return f"{name}{inspect.Signature([x.replace(annotation=x.empty) for x in parameters])}"


def test_names():
    modules = map(import_module, MODULES)
    found = {x.__name__: [spelled(x, name) for name in x.__all__] for x in modules}
    assert found == PUBLIC["names"]


def test_members(here):
    sweep = mpiqueue.Sweep(MODEL, grid={"seed": [1, 2]})
    results = mpiqueue.run(sweep, out="a.h5")
    values = {
        "model": MODEL,
        "Result": results[0],
        "Results": results,
        "Sizing": mpiqueue.Sizing(results),
        "estimate": results[0].estimate("response"),
        "difference": results.difference(2, 1, "response"),
        "load": mpiqueue.load("a.h5"),
        "Forecast": planning.mm1(0.5),
        "plan": planning.plan(MODEL),
        "open_network": planning.open_network([1], [[0]], 0.5),
        "variability": planning.estimate_variability([1, 2], [2, 1]),
        "mmck": mmck(1, 0.5),
    }
    found = {
        kind: [spelled(value, member.partition("(")[0]) for member in PUBLIC["members"][kind]]
        for kind, value in values.items()
    }
    assert found == PUBLIC["members"]


def test_flags(capsys):
    found = {}
    for name in (*MODELS, *COMMANDS):
        with contextlib.suppress(SystemExit):
            text = command(capsys, name, "--help")[1]
        text = capsys.readouterr().out or text
        found[name] = sorted(re.findall(r"^  (--[\w-]+(?: \{.*?\})?)", text, re.MULTILINE))
    assert found == PUBLIC["flags"]


def test_job_keys():
    kinds = {name: model_named(name) for name in MODELS}
    kinds |= {"settings": Settings, "slurm": Cluster, "source": Source, "station": Station}
    kinds |= {"class": CustomerClass, "station_class": ClassAtStation}
    found = {
        name: sorted(
            key if option.default in (None, ()) else f"{key}={option.default}"
            for key, option in kind.options().items()
        )
        for name, kind in kinds.items()
    }
    assert found == PUBLIC["keys"]


def test_laws():
    assert {name: list(law_named(name).keys) for name in LAWS} == PUBLIC["laws"]


@pytest.mark.parametrize("name", MODELS)
def test_what_a_result_holds(name):
    laws = {"arrivals": "h2:2,scv=2", "service": "exp:1,repeat=2"}
    result = mpiqueue.run(model_named(name)(**laws, customers=10_000, stats="all"))
    assert sorted(result["metric"].tolist()) == PUBLIC["metrics"][name]
    assert sorted(result) == PUBLIC["datasets"][name]
    assert sorted(result.attributes) == PUBLIC["attributes"]


def test_columns(here, capsys):
    mpiqueue.run(mpiqueue.Sweep(MODEL, grid={"seed": [1, 2]}), out="a.h5")
    found = {}
    for words in ("show a.h5", "show a.h5 --against 1", "plan forkjoin --customers 1000"):
        table, tree = (command(capsys, *words.split(), "--format", x)[1] for x in ("csv", "json"))
        found[f"{words} --format csv"] = table.partition("\n")[0].split(",")
        found[f"{words} --format json"] = [*json.loads(tree), *json.loads(tree)["cases"][0]]
    assert found == PUBLIC["columns"]
