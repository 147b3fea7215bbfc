"""A general network in plans, runs to a precision, sweeps and reports."""

import math

import numpy as np
import pytest
from random_networks import BUSY
from support import ROOT, command

import mpiqueue
from mpiqueue import InputError, Network, Sweep
from mpiqueue.network.diagram import diagram
from mpiqueue.planning import plan

CALLS = Network(arrivals="exp:0.1", servers=10, patience="exp:2")


@pytest.fixture(autouse=True)
def _short_pilots(monkeypatch):
    monkeypatch.setattr("mpiqueue.network.general.model._PLAN_SERVICES", (1 << 17, 1 << 19))


def test_a_plan_has_the_exact_mean_and_about_the_true_variance():
    """M/M/1's number present, which the order of service leaves alone: Whitt (1989), (22)."""
    found = plan(
        Network(service="exp:0.5", discipline="lifo", precision="1%", precision_of="length")
    )
    assert (found.mean, found.exact) == (pytest.approx(1), True)
    # The pilot's 32 batches give a variance to within a factor of two.
    assert 0.5 < found.asymptotic_variance / (2 * 0.25 * 1.5 / 0.5**4) < 2


def test_a_run_reaches_the_precision_of_a_new_metric():
    result = mpiqueue.run(CALLS.replace(precision="2%", precision_of="abandonment"))
    found = result.estimate("abandonment", "system")
    assert abs(found.estimate - 0.103913) < 2 * found.half_width < 0.04 * found.estimate
    assert any(note.startswith("Reached the precision") for note in result.notes)


def test_a_precision_can_name_a_class():
    result = mpiqueue.run(Network(**BUSY, precision="3%", precision_of="response:system/y"))
    found = result.estimate("response", "system/y")
    assert found.half_width < 0.03 * found.estimate
    with pytest.raises(InputError, match="has no response"):
        plan(Network(**BUSY, precision="3%", precision_of="response:a/y"))


def test_no_precision_is_promised_without_a_steady_state():
    with pytest.raises(InputError, match=r"no steady state, as the traffic at station 1 is 1.2"):
        plan(Network(service="exp:1.2", discipline="ps"), "1%")


def test_a_sweep_reaches_every_kind_of_new_key():
    changes = {
        "class.y.population": 7,
        "station.a.repeat": 3,
        "station.a.failure.mean": 5,
        "station.b.preempt": "resume",
        "station.b.class.y.service": "det:2",
        "station.b.class.y.to": "b",
        "station.b.initial": 4,
    }
    cases = [{}, *({key: value} for key, value in changes.items())]
    results = mpiqueue.run(Sweep(Network(**BUSY, customers=300, warmup=0), cases=cases))
    responses = [case.estimate("response", "system").estimate for case in results]
    assert len(set(responses)) == len(cases)
    with pytest.raises(InputError, match='unknown class "z"'):
        list(Sweep(Network(**BUSY), grid={"station.b.class.z.to": ["a"]}))


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (CALLS, {"patience.mean": [2, 2.2]}),
        (Network(service="exp:0.8"), {"discipline": ["fifo", "lifo"]}),
    ],
    ids=["patience", "across engines"],
)
def test_cases_share_their_random_numbers(model, grid):
    first, second = mpiqueue.run(Sweep(model.replace(customers=1e5, warmup=1000), grid=grid))
    errors = [x["residual"][x["metric"].tolist().index("length"), :, 0] for x in (first, second)]
    assert np.corrcoef(errors)[0, 1] > 0.9


def test_the_diagram_has_each_routes_flow(here):
    stations = [
        {"name": "a", "service": "exp:0.1", "to": ["b", "c"], "balance": "shortest"},
        {"name": "b", "service": "exp:0.5", "to": {"a": 0.25}},
        {"name": "c", "service": "exp:2", "capacity": 1, "lost_to": {"b": 0.5}},
    ]
    result = mpiqueue.run(Network(station=stations, customers=5e4), out="a.h5")
    found = diagram(result.description, mpiqueue.load("a.h5").case(1))
    served = [result.estimate("throughput", name).estimate for name in "abc"]
    lost = served[2] / (1 / result.estimate("loss", "c").estimate - 1)
    assert {arrow[:3]: arrow.flow for arrow in found.arrows} == pytest.approx(
        {
            (None, 0, "served"): 1,
            (0, 1, "served"): served[1] - lost / 2,
            (0, 2, "served"): served[2] + lost,
            (1, 0, "served"): served[1] / 4,
            (1, None, "served"): served[1] * 3 / 4,
            (2, None, "served"): served[2],
            (2, 1, "lost"): lost / 2,
            (2, None, "lost"): lost / 2,
        },
        rel=0.02,
    )
    assert math.isclose(found.boxes[1].utilisation, served[1] / 2, rel_tol=0.03)


def test_show_and_report(here, capsys):
    job = ROOT / "jobs/hospital.toml"
    assert command(capsys, "run", job, "--customers", 20_000, "--out", "a.h5")[0] == 0
    assert "cubicles/urgent" in command(capsys, "show", "a.h5")[1]
    assert command(capsys, "report", "a.h5")[0] == 0
    [page] = here.rglob("*.html")
    assert "The network and its flows" in page.read_text()
