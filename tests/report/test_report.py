"""`mpiqueue report`: what the page holds, what its plots show, and which files it writes."""

import base64
import csv
import io
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from scipy import stats
from support import command

import mpiqueue
from mpiqueue import ForkJoin, Network, Sweep, Tandem
from mpiqueue.core.numbers import interval
from mpiqueue.report import distributions, drawing, paths, places, sweeps

QUEUE = Tandem(arrivals="exp:1", service="exp:0.5", customers=20000)
TINY = Tandem(customers=1, queues=1)
NAMES = ["<script>alert(1)</script>", '_$x^$ & "co"', "=1+1", "../窓口"]


class Page(HTMLParser):
    """A page's tags and text, and each plot's text by its title."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.plots, self.links = set(), [], {}, []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        if tag == "img":
            svg = base64.b64decode(attributes.pop("src").removeprefix("data:image/svg+xml;base64,"))
            texts = ElementTree.fromstring(svg).iterfind(".//{*}text")
            self.plots[attributes["alt"]] = [x.text.strip() for x in texts]
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture
def report(here, capsys):
    def make(job, *flags):
        result = mpiqueue.run(job, out="a.h5", force=True)
        status, _, error = command(capsys, "report", "a.h5", *flags)
        assert (status, error) == (0, "")
        return result, Page("a.html")

    return make


def drawn(job, make):
    """The result, and the lines of the first plot that `make` gives."""
    result = mpiqueue.run(job, out="a.h5")
    plot = next(make(mpiqueue.load("a.h5").dataset))
    return result, [x.get_xydata() for x in plot.figure.axes[-1].lines if not x.get_gid()]


@pytest.mark.parametrize(
    ("model", "words", "plots"),
    [
        (
            QUEUE.replace(arrivals="h2:1,scv=4", queues=2, stats="all", record="all"),
            "hyperexponential with mean 1 and scv 4",
            "delay wait utilisation approximations theory response-tail wait-tail lengths gaps-qq "
            "running-mean",
        ),
        (
            Tandem(queues=5000, customers=3, replications=20, record="all"),
            "5,000 single-server FIFO queues with unlimited room. All are waiting at time 0",
            "delay wait utilisation theory makespan-qq gaps-qq departures",
        ),
        (
            Network(customers=20000),
            "7 FIFO stations in series, each with 1 server and room for 10",
            "delay wait loss network utilisation theory running-mean",
        ),
        (
            ForkJoin(arrivals="exp:2", service="exp:1", branches=3, customers=20000),
            "Each job splits into 3 tasks",
            "delay wait join_wait utilisation approximations theory response-tail running-mean",
        ),
    ],
    ids=["tandem", "saturated", "network", "forkjoin"],
)
def test_a_page_has_what_suits_the_result(here, report, model, words, plots):
    result, page = report(model, "--plots", "svg")
    assert {path.stem for path in (here / "a-plots").iterdir()} == set(plots.split())
    assert (len(page.plots), page.links) == (len(plots.split()), [])
    assert any(words in text for text in page.text)
    assert {interval(*result.estimate("response")[2:4]), *result.notes} <= set(page.text)
    assert (here / "a.html").stat().st_size < 2e6


def test_a_trace_is_reported_without_its_file(here, capsys):
    (here / "t.csv").write_text("at\n" + "\n".join(map(str, range(200))))
    mpiqueue.run(Tandem(arrivals="trace:t.csv,column=at", service="exp:0.5"), out="a.h5")
    (here / "t.csv").unlink()
    assert command(capsys, "report", "a.h5")[0] == 0
    assert any("Arrivals are replayed from t.csv" in text for text in Page("a.html").text)


def test_the_delays_are_drawn_with_their_theory(here):
    result, lines = drawn(QUEUE.replace(service=["exp:0.5", "exp:0.75"]), places.along)
    assert lines[0].tolist() == [[i, result.estimate("delay", i).estimate] for i in (1, 2)]
    np.testing.assert_allclose(lines[-1], [[1, 1], [2, 3]])


def test_like_places_are_not_picked_by_their_noise(here):
    mpiqueue.run(QUEUE.replace(service=["exp:0.5,repeat=20", "exp:0.6"]), out="a.h5")
    assert places.busiest(mpiqueue.load("a.h5").dataset)[:3] == [20, 0, 1]


def test_the_tail_is_that_of_the_customers(here):
    model = Tandem(queues=1, customers=3000, record="all", stats="percentiles")
    result, lines = drawn(model, distributions.tails)
    times, shares = lines[0].T
    # All arrive at time 0, so a response time is a departure time.
    np.testing.assert_allclose(
        shares, (result["departure"][0] >= times).mean(axis=0), atol=1 / 3000
    )


def test_the_running_mean_ends_at_the_estimate(here):
    result, lines = drawn(QUEUE.replace(warmup=500), paths.running_mean)
    assert lines[0][0, 0] > 500
    np.testing.assert_allclose(lines[0][-1], [20000, result.estimate("response").estimate])


def test_qq_plots_hold_the_sorted_sample(here):
    model = Tandem(queues=4, customers=5, replications=50, record="all")
    result, lines = drawn(model, distributions.makespans)
    last = result["departure"][..., -1]
    assert lines[1][:, 1].tolist() == sorted(last[:, -1])
    _, lines = drawn(model, distributions.gaps)
    assert lines[1][:, 1].tolist() == sorted(last[:, -1] - last[:, -2])


def test_sweep_curves_are_in_order_of_the_key(here):
    grid = {"queues": [1, 2], "service.mean": [0.7, 0.3, 0.5]}
    results, lines = drawn(
        Sweep(QUEUE, grid=grid),
        lambda data: sweeps.plots(data, [], [sweeps.Measure("response", "system", "queue")]),
    )
    for cases in (results[:3], results[3:]):
        curve = sorted([x.swept["service.mean"], x.estimate("response").estimate] for x in cases)
        assert curve in [line.tolist() for line in lines]


def test_iterations_against_batches(report):
    grid = {"batches": [2, 16], "method": ["exact", "psm-d"], "capacity": [3, 5, 9]}
    _, page = report(Sweep(Network(queues=1, customers=2000), grid=grid))
    texts = page.plots["Mean iterations at station 1 against batches"]
    assert {"method = exact", "method = psm-d", "capacity", "9"} <= set(texts)


def test_names_stay_text(here, report, capsys, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    stations = [{"name": name, "service": "exp:0.5"} for name in NAMES]
    source = [{"arrivals": "exp:1", "to": dict.fromkeys(NAMES, 0.25)}]
    model = Network(source=source, station=stations, customers=2000)
    _, page = report(model)
    assert set(NAMES) <= set(page.text)
    assert set(NAMES[1:]) <= set(page.plots["Mean delay at each station"])
    assert "script" not in page.tags

    sweep = Sweep(model, grid={"seed": [1]}, cases=[{"name": name} for name in NAMES])
    _, page = report(sweep, "--metric", "wait", "--place", NAMES[3], "--plots", "svg")
    assert {f"{i}: {name}" for i, name in enumerate(NAMES, 1)} <= set(
        page.plots["Mean wait at station ../窓口 in each case"]
    )
    assert "script" not in page.tags
    assert {path.name for path in here.rglob("*.svg")} == {"wait.svg"}
    rows = csv.reader(io.StringIO(command(capsys, "show", "a.h5", "--format", "csv")[1]))
    assert {cell for row in rows for cell in row if "=" in cell} == {"'=1+1"}

    _, page = report(
        Sweep(QUEUE, grid={"queues": [1, 2]}, cases=[{"name": name} for name in NAMES])
    )
    assert set(NAMES) <= set(page.plots["Mean response time against queues"])


def test_only_an_earlier_report_is_replaced(here, capsys):
    mpiqueue.run(Sweep(TINY, grid={"customers": [1, 2]}), out="a.h5")
    flags = ("report", "a.h5", "--plots", "png,svg", "--metric", "delay")
    for _ in range(2):
        assert command(capsys, *flags)[0] == 0
    for name in ("a.html", "a-plots/delay.png", "a-plots/delay.svg"):
        (here / name).write_text(f"my notes on {drawing.MARK}")
        status, _, error = command(capsys, *flags)
        assert (status, f"{name} exists" in error, "--force" in error) == (2, True, True)
        assert (here / name).read_text().startswith("my notes")
        assert command(capsys, *flags, "--force")[0] == 0
    assert (here / "a-plots/delay.png").read_bytes().startswith(b"\x89PNG")
    (here / "link.html").symlink_to("a.h5")
    for name in ("a.h5", "link.html"):
        status, _, error = command(capsys, "report", "a.h5", "--out", name, "--force")
        assert (status, "is the result itself" in error) == (2, True)


def test_a_case_of_a_sweep_gets_its_own_page(here, capsys):
    mpiqueue.run(Sweep(TINY, grid={"customers": [1, 7]}), out="a.h5")
    assert command(capsys, "report", "a.h5", "--case", 2) == (0, "Wrote a-case-2.html\n", "")
    assert any("one run of 7 customers" in text for text in Page("a-case-2.html").text)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--plots pdf", 'unknown format "pdf"'),
        ("--case 3", "there is no case 3"),
        ("--metric makspan", 'did you mean "makespan"'),
        ("--place 9", 'unknown place "9"'),
        ("--metric makespan --place 1", "try --place system"),
        ("--case 1 --metric wait", "is for a whole sweep"),
        ("--out .", "it is a folder"),
    ],
)
def test_bad_flags(here, capsys, flags, message):
    mpiqueue.run(Sweep(TINY, grid={"customers": [1, 2]}), out="a.h5")
    status, _, error = command(capsys, "report", "a.h5", *flags.split())
    assert (status, error.count("\n"), message in error) == (2, 1, True), error
    assert [path.name for path in here.iterdir()] == ["a.h5"]


@pytest.mark.parametrize("model", [mpiqueue.Tandem, mpiqueue.Network])
def test_a_scipy_law_is_reported_without_being_parsed(here, capsys, model):
    mpiqueue.run(model(service=stats.uniform(0, 1), customers=20, replications=20), out="a.h5")
    assert command(capsys, "report", "a.h5")[0] == 0
    assert "drawn from scipy:uniform,0,1" in (here / "a.html").read_text()
