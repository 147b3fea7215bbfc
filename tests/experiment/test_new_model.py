"""A model needs only its own classes and an entry in the registry. This one runs to a time."""

import dataclasses

import numpy as np
import pytest
from interrupting import strides
from support import assert_same_result, command

import mpiqueue
from mpiqueue.core.errors import Stopped
from mpiqueue.core.options import Option, positive
from mpiqueue.model.description import Description
from mpiqueue.models import MODELS
from mpiqueue.stats.places import Places
from mpiqueue.stats.summary import EVERYWHERE, Summary
from mpiqueue.stats.tallies import Tallies
from mpiqueue.streams.text import parse_law

TICKS = 10**6  # in a unit of time


class Counter:
    """Replication r has an arrival every r + 1 units of time."""

    pack = 2

    def stride(self, replications):
        return 7 * TICKS + 1

    def start(self, replications):
        return {"next": TICKS * (np.array(replications) + 1)}

    def advance(self, state, replications, first, count):
        gaps = TICKS * (np.array(replications) + 1)
        arrived = np.maximum(-((state["next"] - first - count) // gaps), 0)
        state["next"] += arrived * gaps
        return Tallies({"count": 1.0 * arrived, "elapsed": np.full(len(gaps), float(count))})

    def remainder(self, state):
        return {}


class Metronome(Description):
    model = "metronome"
    until = Option(positive, 100.5, "T", "when to stop")
    width, batched = 1, False

    def laws(self):
        return [parse_law("det:1")]

    def prepare(self):
        case = self.case_of(round(self.until), self.load())
        return dataclasses.replace(case, until=round(self.until * TICKS), warmup=21 * TICKS // 2)

    def warmup_needed(self):
        return 0

    def check_length(self, customers, clock):
        pass

    def memory(self, case):
        return 100, 100

    def engine(self, case, group):
        return Counter()

    def summarise(self, case, records):
        summary = Summary(records, case.clock, Places("door", ["front"]))
        summary.title = "A metronome"

        def rate(sums):
            return sums["count"][:, None].repeat(2, 1), sums["elapsed"][:, None] / TICKS

        for metric in ("throughput", "wait"):
            summary.ratio(metric, EVERYWHERE, rate)
        return summary


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(MODELS, "metronome", Metronome)


def test_an_engine_advances_to_a_time():
    result = mpiqueue.run(Metronome(replications=3))
    # Between 10.5 and 100.5 come 90, 45 and 30 customers.
    assert result.estimate("throughput").estimate == pytest.approx((90 + 45 + 30) / (3 * 90))
    facts = result.attributes
    assert (facts["customers"], facts["until"], facts["warmup_time"]) == (55, 100.5, 10.5)


@pytest.mark.parametrize("at", [1, 5, 17])
def test_a_run_to_a_time_resumes(here, at):
    model = Metronome(replications=3)
    with strides(at=at) as before, pytest.raises(Stopped):
        mpiqueue.run(model, out="a.h5")
    with strides() as after:
        result = mpiqueue.run(model, out="a.h5")
    assert sum(before + after) == 3 * 100.5 * TICKS
    assert_same_result(result, mpiqueue.run(model))


def test_the_commands_serve_it_and_take_it_for_no_other_model(here, capsys):
    (here / "j.toml").write_text(
        'model = "metronome"\nreplications = 2\n[sweep]\nuntil = [50, 90]\n'
    )
    for words in ("run j.toml --out a.h5", "show a.h5", "report a.h5", "report a.h5 --case 1"):
        assert command(capsys, *words.split())[0] == 0
    assert "no formula describes this model" in command(capsys, "plan", "j.toml")[1]
    page = (here / "a-case-1.html").read_text()
    assert "The model is metronome" in page
    assert "FIFO" not in page
