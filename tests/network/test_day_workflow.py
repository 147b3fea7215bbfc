"""A run to a time in files, sweeps, checkpoints, shards and reports, and its record of visits."""

import io
import os
import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from interrupting import assert_same_results, strides
from plain_network import networks, rounds_of
from random_networks import BUSY, DAY
from support import assert_same_result, command

import mpiqueue
from mpiqueue import ForkJoin, InputError, Network, Sweep, Tandem
from mpiqueue.core.errors import Stopped
from mpiqueue.network.diagram import diagram
from mpiqueue.store.hdf5 import read_all

MODEL = Network(**DAY, replications=6, record="all")
JOB = """\
model = "network"
until = "3h"
window = "1h"
within = "20s"
record = "all"
replications = 4
out = "a.h5"
[[source]]
rates = "day.csv,column=calls"
every = "1h"
[[station]]
name = "=desk"
service = "exp:3min"
patience = "exp:5min"
shifts = "day.csv,column=agents"
every = "1h"
"""


@pytest.fixture
def job(here):
    (here / "job").mkdir()
    (here / "job/day.csv").write_text("calls,agents\n0.005,1\n0.01,2\n0,0\n")
    (here / "job/j.toml").write_text(JOB + '[sweep]\nuntil = ["2h", "3h"]\n')
    return "job/j.toml"


def test_columns_of_a_file_and_shards(here, capsys, job):
    for part in ("1/3", "2/3", "3/3"):
        assert command(capsys, "run", job, "--part", part, "--out", "a.h5")[0] == 0
    assert command(capsys, "merge", job, "--out", "a.h5")[::2] == (0, "")
    assert not list(here.glob("a.h5.parts/*.rows"))
    keys = tomllib.loads(JOB)
    del keys["model"], keys["out"]
    keys["source"][0]["rates"], keys["station"][0]["shifts"] = ["18/h", "36/h", 0], [1, 2, 0]
    listed = mpiqueue.run(Sweep(Network(**keys), grid={"until": ["2h", "3h"]}))
    assert_same_results(read_all(here / "a.h5"), listed)
    assert read_all(here / "a.h5")[1].visits.equals(listed[1].visits)

    (here / "job/day.csv").write_text("calls,agents\n0.005,1\n0.01,3\n0,0\n")
    assert "a different run" in command(capsys, "run", job, "--out", "a.h5")[2]
    (here / "job/day.csv").unlink()
    assert command(capsys, "report", "a.h5", "--case", 2)[0] == 0
    [page] = here.glob("*.html")
    assert "Demand, servers and service at =desk" in page.read_text()


def test_a_column_of_rates_is_for_each_of_its_unit(here):
    (here / "day.csv").write_text("day,calls\nmon,90\ntue,5\nmon,180\n")
    source = {"rates": "day.csv,column=calls,keep=day:mon,unit=h", "every": "1h"}
    assert Network(source=source).topology().entries[0].rates.values == (90 / 3600, 180 / 3600)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("agents\n1\n\n2\n", "", "line 3 has no value; write 0"),
        ("hour,agents\n8,1\n9,\n10,2\n", ",column=agents", "fill it in$"),
        ("hour,agents\n8,1\n9,\n10,2\n", ",column=agents,missing=skip", "move the later"),
        ("agents\n1\n2\n", ",unit=h", "has no unit"),
        ("hour\n08:00:00\n09:00:00\n", "", "plain numbers"),
    ],
)
def test_a_column_that_would_be_misread_is_refused(here, text, options, message):
    (here / "day.csv").write_text(text)
    station = {"name": "a", "service": "exp:1", "shifts": f"day.csv{options}", "every": 1}
    with pytest.raises(InputError, match=message):
        mpiqueue.run(Network(station=station, until=5))


def test_every_time_takes_a_unit(here):
    source = {"arrivals": "exp:1min", "slots": ["a"], "cycle": "1h"}
    model = Network(source=source, station={"name": "a", "service": "exp:9s"}, until="1h")
    result = mpiqueue.run(model.replace(precision="0.05min"), checkpoint_every="2min")
    assert result.description["source"][0]["cycle"] == 3600
    assert any("precision of ±3 " in note for note in result.notes)


def test_a_days_diagram_follows_those_who_leave_after_it(here):
    model = Network(arrivals="det:1", service=["det:0.5", "det:7"], servers="inf", until=10.5)
    result = mpiqueue.run(model.replace(warmup_time=0.5), out="a.h5")
    found = diagram(result.description, mpiqueue.load("a.h5").case(1))
    assert [arrow.flow for arrow in found.arrows] == pytest.approx([1, 1, 1])


def test_show_and_load_agree(here, capsys, job):
    text = " ".join(command(capsys, "run", job, "--out", "a.h5")[1].split())
    assert "--place =desk shows wait_within_20." in text
    loaded = mpiqueue.load("a.h5")
    for flags, frame in (
        (["--windows", "--format", "csv"], loaded.windows),
        (["--visits"], loaded.visits),
    ):
        shown = pd.read_csv(io.StringIO(command(capsys, "show", "a.h5", *flags)[1]))
        numbers = shown.select_dtypes("number").columns.drop("class", errors="ignore")
        np.testing.assert_allclose(shown[numbers], frame[numbers].astype(float), rtol=1e-12)
    assert set(shown["station"]) == {"'=desk"}
    assert set(loaded.visits.outcome) == {"served", "abandoned"}
    assert loaded.visits.start.isna().equals(loaded.visits.outcome == "abandoned")
    own = loaded.case(2)["window_estimate"].sel(metric="arrivals", place="=desk")
    visits = loaded.visits.query("case == 2")
    assert (
        own.values.tolist()
        == (np.bincount(visits.arrival.astype(int) // 3600, minlength=3) / 4).tolist()
    )
    assert "Each window of time at =desk" in command(capsys, "show", "a.h5", "--case", 1)[1]
    text = command(capsys, "show", "a.h5", "--windows", "--metric", "delay", "--place", "=desk")[1]
    assert (text.count("Each window"), text.count("  delay\n")) == (2, 2)


def test_a_flag_replaces_the_other_way_to_end_a_run(here, capsys, job):
    (here / "n.toml").write_text('model = "network"\ncustomers = 500\nwarmup = 5\n')
    assert "on average until 30," in command(capsys, "run", "n.toml", "--until", 30)[1]
    assert "500 customers, 4 rep" in command(capsys, "run", job, "--customers", 500)[1]


def test_a_sweeps_report_has_the_lowest_service_level(here, capsys):
    mpiqueue.run(Sweep(MODEL, grid={"until": [20, 40]}), out="a.h5")
    command(capsys, "report", "a.h5")
    assert "waits within 0.5 at station a" in (here / "a.html").read_text()


def test_what_a_file_lacks_is_said(here, capsys):
    mpiqueue.run(Network(customers=100), out="a.h5")
    for name, cure in ("visits", "--record all"), ("windows", "--window"):
        assert cure in command(capsys, "show", "a.h5", f"--{name}")[2]
        with pytest.raises(InputError, match=cure):
            getattr(mpiqueue.load("a.h5"), name)


FED_FORWARD = {
    "source": [
        {"arrivals": "exp:2", "repeat": 2, "to": {"a": 0.7, "b": 0.3}},
        {"arrivals": "det:3", "size": "det:1", "slots": ["b", "c"], "cycle": 7},
    ],
    "station": [
        {"name": "a", "service": "h2:1,scv=3", "servers": 2, "capacity": 3, "to": {"b": 0.5}},
        {"name": "b", "service": "det:1", "capacity": 4, "to": {"c": 0.8}},
        {"name": "c", "service": "det:1"},
    ],
}


@pytest.mark.parametrize("keys", [FED_FORWARD, BUSY, {"queues": 3, "capacity": 4}])
def test_a_record_has_the_path_of_its_estimates(keys, monkeypatch):
    monkeypatch.setattr("mpiqueue.engines.events.engine._RECORDED_STRIDE", 700)
    model = Network(**keys, customers=2000, warmup=0, replications=2)
    with rounds_of(300, drained=False):
        result = mpiqueue.run(model.replace(record="all"))
        assert_same_result(result, mpiqueue.run(model))
    # The feed-forward engine does not follow those who could still be overtaken at the end.
    served = result.visits.query("outcome == 'served'").sort_values("arrival", kind="stable")
    for index, station in enumerate(result["station"].tolist()):
        for replication in (0, 1):
            own = served[(served.station == station) & (served.replication == replication + 1)]
            if keys is FED_FORWARD:
                own = own[: result["served"][replication, index]]
            moment = result["delay_moment"][replication, index, 1]
            assert ((own.departure - own.arrival) ** 2).mean() == pytest.approx(moment, rel=1e-9)
    assert pickle.loads(pickle.dumps(result)).visits.equals(result.visits)


@settings(max_examples=int(os.environ.get("MPIQUEUE_TRIES", "1")) * 25)
@given(networks())
def test_any_feed_forward_network_is_recorded_on_its_own_path(model):
    with rounds_of(None):
        result = mpiqueue.run(model.replace(method="exact", record="all", warmup=0))
        visits = result.visits
    for index, station in enumerate(result["station"].tolist()):
        own = visits[(visits.station == station) & (visits.replication == 1)]
        assert len(own) == result["arrived"][0, index]
        delays = (own.departure - own.arrival)[own.outcome == "served"]
        moment = result["delay_moment"][0, index, 1]
        assert (delays**2).mean() == pytest.approx(moment, rel=1e-9, nan_ok=True)


def test_a_record_too_large_for_the_disk_is_refused(here):
    with pytest.raises(InputError, match="GB of disk"):
        mpiqueue.run(Network(customers=1e14, record="all"), out="a.h5")
    assert not list(here.iterdir())


def test_a_day_to_which_nobody_comes(here):
    model = Network(until=1e-4, window=1e-4, replications=2, record="all", stats="all")
    result = mpiqueue.run(model, out="a.h5")
    assert (len(result.visits), result.estimate("arrivals").estimate) == (0, 0)
    assert result.attributes["customers"] == 0


def test_a_day_in_pieces_equals_the_whole(here):
    model = MODEL.replace(warmup_time=5, stats="all")
    for stops in range(100):  # noqa: B007
        with strides(model.prepare().horizon // 9, 3):
            try:
                result = mpiqueue.run(model, out="a.h5")
                break
            except Stopped:
                pass
    assert 2 <= stops < 99
    assert_same_result(result, whole := mpiqueue.run(model))
    assert result.visits.equals(whole.visits)


def test_a_sweep_reaches_every_key_of_time():
    changes = {
        "until": 30,
        "warmup_time": 10,
        "source.1.rates": [1, 2],
        "source.rates.2": 6,
        "source.every": 8,
        "station.a.shifts": [4, 4],
        "station.a.shifts.3": 1,
        "station.a.every": "0.2min",
    }
    cases = [{}, *({key: value} for key, value in changes.items()), {"window": 5}]
    results = mpiqueue.run(Sweep(MODEL, cases=cases))
    responses = [case.estimate("response").estimate for case in results]
    assert (len(set(responses)), responses[0]) == (len(cases) - 1, responses[-1])


@pytest.mark.parametrize("tried", [True, False])
def test_a_precision_adds_replications_until_it_is_met(here, monkeypatch, tried):
    if not tried:
        monkeypatch.setattr("mpiqueue.network.general.replications._SERVICES", 1)
    model = Network(**DAY, precision=0.012, precision_of="wait_within_0.5:a")
    whole = mpiqueue.run(model)
    assert 0.008 < whole.estimate("wait_within_0.5", "a").half_width <= 0.012
    assert any(note.startswith("Reached the precision") for note in whole.notes)
    if not tried:
        with strides(at=3), pytest.raises(Stopped):
            mpiqueue.run(model, out="a.h5")
    assert_same_result(mpiqueue.run(model, out="a.h5"), whole)
    with strides() as taken:
        assert_same_result(mpiqueue.run(model, out="a.h5"), whole)
    assert taken == []


def test_a_precision_of_what_never_happens_stops_at_the_cap(monkeypatch):
    monkeypatch.setattr("mpiqueue.network.general.replications._MOST_TRIED", 30)
    result = mpiqueue.run(
        Network(service="exp:1", servers=30, until=3, precision="1%", precision_of="wait")
    )
    assert 3000 <= result.attributes["replications"] < 3750
    assert any("short of the precision" in note for note in result.notes)


def test_a_plan_names_its_place_and_admits_what_it_cannot_know(capsys, monkeypatch):
    monkeypatch.setattr("mpiqueue.network.general.replications._MOST_TRIED", 30)
    flags = "--service exp:1 --servers 30 --until 3 --precision 1% --precision-of wait:1"
    text = " ".join(command(capsys, "plan", "network", *flags.split())[1].split())
    assert "wait at 1:" in text
    assert "gave the wait no interval" in text


def test_the_rates_that_fit_prints_can_be_pasted(here, capsys):
    times = np.sort(np.random.default_rng(1).uniform(0, 1, 3000) ** 2) * 6 * 3600 + 8 * 3600
    seconds = np.sort(times + 86400 * (np.arange(3000) % 3)).astype(int)
    stamps = np.datetime64("2024-03-04T00:00:00") + seconds
    (here / "log.csv").write_text("\n".join(["arrival", *map(str, stamps)]))
    text = command(capsys, "fit", "log.csv,column=arrival", "--plot", "none")[1]
    pasted = text[text.index("# From") :].partition("\n\n")[0]
    head = 'model = "network"\nuntil = "1d"\nwindow = "1h"\nreplications = 100\n[[source]]\n'
    (here / "j.toml").write_text(head + pasted)
    assert command(capsys, "run", "j.toml", "--out", "a.h5")[0] == 0
    found = mpiqueue.load("a.h5").windows.query("metric == 'arrivals' and place == 'system'")
    logged = np.bincount(seconds % 86400 // 3600, minlength=24) / 3
    assert (np.abs(found.estimate - logged) <= 4 * np.sqrt(logged / 100)).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"until": 0}, "more than zero"),
        ({"until": 5, "customers": 5}, "not both"),
        ({"until": 5, "warmup": 5}, "give warmup-time"),
        ({"until": 5, "warmup_time": 5}, "less than until"),
        ({"warmup_time": 5}, "needs until"),
        ({"window": 5}, "needs until"),
        ({"until": 1e6, "window": 1}, "at most 10,000"),
        ({"until": 1e30}, "the limit is"),
        ({"source": {"rates": [1, 2], "every": 3}, "window": 4}, "must divide the cycle"),
        ({"source": {"rates": [1, 2], "every": 1}, "window": 1 / 3}, "would drift apart"),
        ({"service": "exp:2", "until": 1e7}, "run until at most about 3.8e"),
        ({"source": {"rates": [0, 1], "every": 9}, "until": 5, "precision": 1}, "no customer came"),
        ({"source": {"rates": [1, 2]}}, "length of a period"),
        ({"source": {"arrivals": "exp:1", "every": 2}}, "which is missing"),
        ({"source": {"rates": [0, 0], "every": 1}}, "not all zero"),
        ({"source": {"rates": [1, -1], "every": 1}}, "negative"),
        ({"source": {"rates": [1, 2], "every": 1e-5}}, "the same unit"),
        ({"station": {"name": "a", "shifts": [1.5], "every": 1}}, "whole number"),
        ({"station": {"name": "a", "shifts": [1], "every": 1, "servers": 2}}, "not both"),
        ({"record": "all", "method": "psm-d"}, "needs an exact method"),
        ({"until": 5, "precision": "1%", "precision_of": "response:1"}, "has no response"),
    ],
)
def test_bad_times_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        mpiqueue.run(Network(**keys))


@pytest.mark.parametrize("model", [Tandem, ForkJoin])
def test_the_other_models_say_where_until_is(capsys, model):
    assert "python -m mpiqueue.network" in command(capsys, model.model, "--until", "8h")[2]
    with pytest.raises(InputError, match="for the network model"):
        model(warmup_time=5)
