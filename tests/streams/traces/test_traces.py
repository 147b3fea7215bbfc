"""Traces in a run, and their cache."""

import hashlib
import json
import os
import pickle
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import command, python, sample

import mpiqueue
from mpiqueue import Error, InputError, Tandem
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.text import parse_arrivals, parse_law
from mpiqueue.streams.traces import arrays, build, cache, delimited, exact, textfile
from mpiqueue.streams.traces.column import rescale

COLUMNS = {
    "arrivals": "trace:log.csv,column=at",
    "service": ["trace:log.csv,column=a", "trace:log.csv,column=b"],
}


@pytest.fixture(autouse=True)
def folder(here, monkeypatch):
    monkeypatch.setenv("MPIQUEUE_CACHE", str(here / "cache"))
    return here / "cache"


@pytest.fixture
def log():
    """Whole arrival times with ties, and two columns of service times, also saved as log.csv."""
    rows = np.random.default_rng(1).integers(0, 9, (3000, 3))
    rows[:, 0] = rows[:, 0].cumsum()
    save(rows)
    return rows


def save(rows):
    np.savetxt("log.csv", rows, "%d", ",", header="at,a,b", comments="")


def departures(**options):
    return mpiqueue.run(Tandem(record="all", **options))["departure"][0]


def test_a_replay_is_the_plain_recursion(log, isa):
    expected = mpiqueue.departures(log[:, 0], log[:, 1:])
    np.testing.assert_array_equal(departures(**COLUMNS), expected)
    np.testing.assert_array_equal(departures(**COLUMNS, customers=10), expected[:10])
    np.testing.assert_array_equal(departures(arrivals=log[:, 0], service=[*log.T[1:]]), expected)
    with pytest.raises(InputError, match="only 3,000 rows"):
        departures(**COLUMNS, customers=3001)


def test_sorting_keeps_each_customers_service_times(log, monkeypatch):
    monkeypatch.setattr(exact, "_RUN", 256)
    monkeypatch.setattr(textfile, "CHUNK", 1000)
    log[:, 0] //= 500  # ties that span several runs of the merge
    log = np.random.default_rng(2).permutation(log)
    save(log)
    log = log[log[:, 0].argsort(kind="stable")]
    found = departures(**COLUMNS | {"arrivals": "trace:log.csv,column=at,sort=true"})
    np.testing.assert_array_equal(found, mpiqueue.departures(log[:, 0], log[:, 1:]))


def test_a_log_of_requests_and_tokens_is_exact_to_100_ns():
    random = np.random.default_rng(5)
    times = random.integers(0, 8 * 10**6, 9000).cumsum()
    tokens = random.integers(1, [7500, 60], (9000, 2))
    stamps = np.datetime64("2023-11-16T18:17:03", "ns") + 100 * times
    rows = [
        f"{str(x)[:-2].replace('T', ' ')},{a},{b}" for x, (a, b) in zip(stamps, tokens, strict=True)
    ]
    Path("t.csv").write_text("\n".join(["TIMESTAMP,ContextTokens,GeneratedTokens", *rows]))
    work = tokens * [1000, 100_000]
    found = departures(
        arrivals="trace:t.csv,column=timestamp",
        service=[
            "trace:t.csv,column=ContextTokens,scale=1e-4",
            "trace:t.csv,column=GeneratedTokens,scale=0.01",
        ],
    )
    np.testing.assert_array_equal(found, mpiqueue.departures(times - times[0], work) / 1e7)


@pytest.mark.parametrize("gaps", [True, False])
def test_rounding_does_not_add_up(gaps):
    values = np.full(10_000, 1 / 3)
    np.save("t.npy", values if gaps else np.arange(1, 10_001) / 3)
    law = parse_arrivals(f"trace:t.npy,gaps={gaps}")
    read = law.sampler(Clock.for_laws([law])).read
    ticks = np.concatenate([read(0, 77), read(77, 0), read(77, 9923)])
    np.testing.assert_array_equal(ticks.cumsum(), np.rint(np.arange(1, 10_001) * 1e7 / 3))


@given(st.integers(0, 9 * 10**18), st.integers(1, 999), st.integers(3, 15))
def test_scaling_is_exact(value, numerator, places):
    factor = Fraction(numerator, 10**places)
    assert rescale(np.array([value]), factor)[0] == int(value * factor + Fraction(1, 2))


def test_moments_and_distribution_function():
    values = np.random.default_rng(3).lognormal(size=50_000)
    np.save("t.npy", values)
    law = parse_law("trace:t.npy,scale=2")
    for order in range(1, 5):
        assert law.moment(order) == pytest.approx(np.mean((2 * values) ** order), rel=1e-12)
    for x in (0.1, 1, 2, 30):
        assert np.mean(2 * values <= x * 0.999) <= law.cdf(x) <= np.mean(2 * values <= x * 1.001)
    few = parse_law(np.array([0, 0.1, 0.1, 3]))
    assert few.cdf([0, 0.09, 0.1, 3]).tolist() == [0.25, 0.25, 0.75, 1]
    assert parse_arrivals(np.array([1000, 1001, 1004])).mean == 2


def test_empirical_resamples_values_or_gaps():
    Path("t.csv").write_text("100\n100.5\n101\n104\n")
    draws, count = sample("empirical:t.csv,scale=2", 40_000), 40_000
    values, counts = np.unique(draws, return_counts=True)
    assert values.tolist() == [200, 201, 202, 208]
    assert np.abs(counts - count / 4).max() < 4 * np.sqrt(count * 3 / 16)
    gaps = parse_arrivals("empirical:t.csv")
    assert (gaps.length, gaps.mean) == (None, pytest.approx(4 / 3))
    assert set(sample(gaps, 100)) == {0.5, 3}
    assert parse_arrivals("empirical:t.csv,gaps=true").mean == 101.375


def test_the_result_has_the_checksum_and_follows_the_file(log):
    model = Tandem(**COLUMNS)
    first = mpiqueue.run(model).attributes
    checksum = hashlib.sha256(Path("log.csv").read_bytes()).hexdigest()
    assert json.loads(first["inputs"]) == {"log.csv": checksum}
    save(log[:100])
    second = mpiqueue.run(model).attributes
    assert second["customers"] == 100
    assert second["key"] != first["key"]


def test_a_case_is_the_same_from_any_folder(log, here, monkeypatch):
    law = parse_law("trace:log.csv,column=a")
    key = Tandem(service=law.replace(scale=2)).prepare().key
    monkeypatch.chdir(here.parent)
    assert Tandem(service=law.relative_to(Path(here.name)).replace(scale=2)).prepare().key == key


def test_one_pass_serves_every_column_scale_and_run(log):
    chunks = delimited.TextTable._chunks
    with mock.patch.object(
        delimited.TextTable, "_chunks", autospec=True, side_effect=chunks
    ) as spy:
        model = Tandem(**COLUMNS)
        assert spy.call_count == 0
        model.prepare()
        Tandem(service="trace:log.csv,column=b,scale=3").prepare()
    assert spy.call_count == 1


def test_jobs_that_start_together_parse_once(log, folder):
    with (
        mock.patch.object(build, "parse", wraps=build.parse) as spy,
        ThreadPoolExecutor() as pool,
    ):
        keys = set(pool.map(lambda _: Tandem(**COLUMNS).prepare().key, range(4)))
    assert len(keys) == spy.call_count == 1
    assert not list(folder.glob(".*"))


def test_other_ranks_need_no_parser_and_no_source(log):
    Path("case").write_bytes(pickle.dumps(Tandem(**COLUMNS).prepare()))
    Path("log.csv").unlink()
    done = python(
        "-c",
        "import pickle, sys; case = pickle.load(open('case', 'rb')); case.key;"
        "print(case.samplers[0].read(5, 1)[0], {'pyarrow', 'dateutil', 'h5py'} & {*sys.modules})",
    )
    assert done.stdout == f"{log[5, 1] * 10**6} set()\n", done.stderr


def test_a_damaged_cache_is_made_again_and_a_lost_one_is_named(log, folder):
    expected = departures(**COLUMNS)
    for entry in folder.glob("*.column"):
        entry.write_bytes(entry.read_bytes()[:1000])
    np.testing.assert_array_equal(departures(**COLUMNS), expected)
    case = Tandem(**COLUMNS).prepare()
    folder.rename("elsewhere")
    with pytest.raises(Error, match="MPIQUEUE_CACHE to a folder that all the nodes share"):
        case.samplers[0].read(0, 1)


def test_the_cache_goes_beside_the_data_without_a_home(log, here, monkeypatch):
    monkeypatch.setenv("MPIQUEUE_CACHE", "log.csv/cache")
    with pytest.raises(InputError, match="set MPIQUEUE_CACHE"):
        departures(**COLUMNS)
    monkeypatch.delenv("MPIQUEUE_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(here / "log.csv"))
    departures(**COLUMNS)
    assert len(list(here.glob(".mpiqueue-cache/*.column"))) == 3


def test_the_cache_drops_only_its_own_stale_files(log, folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    folder.mkdir()
    ages = {f"{'a' * 64}.column": 0.5, f"{'b' * 64}.column": 2, f"{'c' * 64}.column": 3, "mine": 99}
    for name, days in ages.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (time.time() - days * 86400,) * 2)
    Tandem(**COLUMNS).prepare()
    assert [(folder / name).exists() for name in ages] == [True, True, False, True]


def test_a_remembered_checksum_lapses_when_the_file_changes(log, monkeypatch):
    monkeypatch.setattr(cache, "_REMEMBERED_BYTES", 0)
    monkeypatch.setattr(cache, "time", mock.Mock(time=lambda: time.time() + 10))
    with mock.patch.object(hashlib, "file_digest", wraps=hashlib.file_digest) as spy:
        assert Tandem(**COLUMNS).prepare().key == Tandem(**COLUMNS).prepare().key
        assert spy.call_count == 1
        save(log[:100])
        assert Tandem(**COLUMNS).prepare().customers == 100


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(arrays, "_BLOCK_BYTES", 1 << 17)
    monkeypatch.setattr(exact, "_RUN", 1 << 15)
    np.save("t.npy", np.random.default_rng(4).integers(0, 10**9, 1_500_000))
    tracemalloc.start()
    length = parse_arrivals("trace:t.npy,sort=true").length
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * length / 2


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("trace:", "needs a file"),
        ("trace:log.csv,colum=a", 'did you mean "column"'),
        ("trace:log.csv,column=a,scale=0", "scale must be positive"),
        ("trace:log.csv,column=a,sort=true", "sort is for arrivals only"),
        ("trace:log.csv,column=a,format=iso", 'unknown format "iso"'),
        ("trace:log.csv,a", "column=a"),
        ("trace:.", "it is a folder"),
    ],
)
def test_bad_options_get_one_line(log, capsys, law, message):
    status, _, error = command(capsys, "tandem", "--service", law)
    assert (status, error.count("\n")) == (2, 1)
    assert message in error


def test_a_stretch_can_be_read_in_time_units():
    law = parse_arrivals(np.array([1, 2, 4, 8])).replace(scale=0.5)
    assert law.read(1, 99).tolist() == [0.5, 1, 2]


def test_sources_stay_in_step():
    Path("a.csv").write_text("2024-01-01 10:00:00\n2024-01-01 10:00:10\n")
    Path("b.csv").write_text("2024-01-01 10:00:05\n2024-01-01 10:00:15\n")

    def wait(second):
        model = mpiqueue.Network(
            source=[{"arrivals": text, "to": "s"} for text in ("trace:a.csv", second)],
            station=[{"name": "s", "service": "det:4"}],
        )
        return mpiqueue.run(model).estimate("wait", "s").estimate

    assert wait("trace:b.csv") == 0
    assert wait("trace:b.csv,origin=first") == 2
