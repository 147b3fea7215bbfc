"""`mpiqueue papers`: the comparison, each paper's tables at a small scale, and the command."""

import csv
import dataclasses
import io
import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import ROOT, command, python

import mpiqueue
from mpiqueue.papers import compare
from mpiqueue.papers.compare import Sampled
from mpiqueue.papers.paper import NAMES, paper_named
from mpiqueue.planning.length import first_case


def test_errors_of_derived_figures_match_their_scatter():
    rng, trials = np.random.default_rng(1), 2000

    def figures():
        x = rng.gamma(9, size=400)
        y = x + rng.gamma(2, size=400)
        return Sampled.mean(x) / Sampled.mean(y) * -100 + 100, Sampled.variance(x) ** 0.5

    found = zip(*(figures() for _ in range(trials)), strict=True)
    for each, truth in zip(found, (200 / 11, 3), strict=True):
        values, errors = np.array([(x.value, x.error) for x in each]).T
        assert values.mean() == approx(truth, abs=4 * values.std() / math.sqrt(trials))
        assert errors.mean() == approx(values.std(), rel=4 / math.sqrt(2 * trials))


def test_z_counts_both_errors_and_the_rounding():
    ours = Sampled.mean(np.array([9.0, 11.0] * 50))
    error = 1 / math.sqrt(99)
    row = compare.simulated("", "9", ours, replications=25)
    assert row.z == approx(1 / math.sqrt(5 * error**2 + 1 / 12)) and row.agrees
    row = compare.simulated("", "9.000", ours, replications=25, stated=0.1)
    assert row.z == approx(1 / math.sqrt(5) / error, rel=1e-5) and not row.agrees
    assert compare.simulated("", "9.000", ours, replications=25, stated=1).agrees
    assert compare.standard_error("1.833", 0.9, 9) == approx(1, abs=1e-3)


def test_a_formula_may_be_one_out_in_the_last_digit():
    assert compare.computed("", "1.35e7", 1.3599e7).agrees
    assert not compare.computed("", "1.35e7", 1.3601e7).agrees
    assert not compare.computed("", "2.510", 2.5035).agrees


def rerun(name, **flags):
    """Each table's rows by their labels, with these flags for each job file."""
    paper = dataclasses.replace(paper_named(name), quick=flags)
    runs = {job.path.stem: list(mpiqueue.run(job.sweep)) for job in paper.jobs(Path(), full=False)}
    return {table.title: {row.where: row for row in table.rows} for table in paper.tables(runs)}


def rows(tables, start):
    return {k: x for title in tables if title.startswith(start) for k, x in tables[title].items()}


def differing(tables, start):
    found = rows(tables, start)
    assert found
    return {where for where, row in found.items() if row.agrees is False}


def test_greenberg_schlunk_and_whitt():
    tables = rerun(
        "greenberg",
        k11={"customers": 1000, "record": [10, 100]},
        k100={"customers": 1000, "record": [100]},
        k5000={"queues": 200, "customers": 1000, "record": [], "replications": 100},
        diagonal={"queues": 100, "customers": 100, "record": [10]},
        smoothed_gap=None,
        sparse={"replications": 30},
        table9={"customers": 100},
    )
    known = [x for table in tables.values() for x in table.values() if not math.isnan(x.exact)]
    assert len(known) > 120
    assert max(abs(row.ours - row.exact) / row.our_error for row in known) < 4
    # Only means have a normal z, and some of the paper's are known to be 4.5 standard errors out.
    for number in "1367":
        means = [x for where, x in rows(tables, f"Table {number}").items() if "mean" in where]
        assert max(abs(row.z) for row in means) < 4.5
    # The first gap tends to √2 times the size of a normal variable.
    for statistic, limit in (("moment 2", 2), ("moment 4", 12), ("scv", math.pi / 2 - 1)):
        gaps = rows(tables, "Table 1") | rows(tables, "Table 2")
        row = gaps[f"{statistic}, exponential k=1 n=1000"]
        assert row.ours == approx(limit, abs=3.5 * row.our_error)
    assert "deviation, exponential k=10 n=1000" in differing(tables, "Table 4")
    means = [row for where, row in rows(tables, "Theorem").items() if where.startswith("mean")]
    assert [row.published for row in means] == ["0.81391", "4.274", "16.716"]
    assert all(row.agrees for row in means)
    assert len(rows(tables, "Tables 8")) == 12 and not rows(tables, "(4.6)")


def test_the_smoothed_gap_has_the_exact_laws_mean():
    from mpiqueue.papers.greenberg_schlunk_whitt import smoothed_gaps
    from mpiqueue.tandem.theory import makespan_moments

    j = np.array([1000, 9000])
    model = mpiqueue.Tandem(
        service="exp:1", queues=1051, customers=9001, record=j.tolist(), replications=20
    )
    first, *_ = smoothed_gaps({"smoothed_gap": [mpiqueue.run(model)]})
    gaps = [(makespan_moments(1051, n)[0] - makespan_moments(950, n)[0]) / 101 for n in j.tolist()]
    exact = math.sqrt(1000) * sum(gaps) / np.sqrt(j).sum()
    assert first.ours == approx(exact, abs=3.5 * first.our_error)


def test_whitt():
    tables = rerun(
        "whitt",
        table1={"precision": "20%"},
        table3={"customers": 2000, "replications": 10},
        variances={"customers": 2e4, "replications": 100},
        packet={"replications": 2, "customers": 5e5},
    )
    wrong = differing(tables, "Table 1: M/M/1")
    assert len(wrong) == 20 and sum(where.startswith("t_") for where in wrong) == 16
    assert not differing(tables, "(24)") | differing(tables, "Table 4: waits")
    assert not differing(tables, "Table 3: predicted")
    assert len(differing(tables, "Table 4: approximations")) == 3
    assert len(rows(tables, "Table 3: Albin")) == 24


def test_varma_and_makowski():
    short = {job: {"customers": 3e4} for job in paper_named("varma").quick}
    tables = rerun("varma", constants={"customers": 100}, **short)
    assert sum(len(table) for title, table in tables.items() if title.startswith("Resp")) == 216
    for title in tables:
        if title.startswith("Response"):
            light = [row for where, row in tables[title].items() if where[-1] in "12345"]
            assert max(abs(row.z) for row in light) < 5
    for row in rows(tables, "Approximations").values():
        assert row.ours == approx(float(row.published), rel=0.007)
    errata = ["V10", "V18", "V19", "V20", "F10", "F18", "F20", "G15", "G20", "D20"]
    assert differing(tables, "Appendix E") == {f"{x[0]}, K={x[1:]}" for x in errata}


def test_wang_and_abrams():
    flags = {f"table{n}": {"replications": 2, "customers": 2000} for n in (1, 2, "7_8")}
    flags |= {f"table{n}": {"replications": 5} for n in (3, 4, 5, 6)}
    tables = rerun("wang", **flags)
    assert [len(table) for table in tables.values()] == [200, 80, 21, 21, 21, 54, 90, 45]
    for number in "3456":
        for where, row in rows(tables, f"Table {number}").items():
            if where.startswith(("mean_length", "throughput")):
                assert abs(row.ours - float(row.published)) < 0.01 * row.ours + 5 * row.our_error
    assert rows(tables, "Table 7")["fsm K=100 ρ=2.0"].ours > 30
    assert rows(tables, "Table 2")["M/D/1/K K=1 ρ=1.0"].ours > 10


@pytest.mark.parametrize("name", NAMES)
def test_each_scale_names_real_jobs_and_every_figure_is_cited(name):
    paper = paper_named(name)
    full, quick = (paper.jobs(Path("out"), full=scale) for scale in (True, False))
    assert paper.quick.keys() <= {job.path.stem for job in full}
    assert not any(job.flags for job in full)
    assert len({job.out for job in full + quick}) == len(full + quick)
    for job in quick:
        first_case(job.sweep.point(1).description)
    for path in (ROOT / "jobs" / name / "published").iterdir():
        assert name.split("_")[0].title() in path.read_text().partition("\n")[0]


def test_the_command_alone_again_and_on_ranks(capsys, here):
    status, first, progress = command(capsys, "papers", "suresh")
    assert status == 0 and progress.count("Running") == 3
    assert "Bottleneck" in first and len(first.splitlines()) < 20
    assert command(capsys, "papers", "jobs/suresh_whitt/", "Suresh-Whitt") == (0, first, "")
    assert "Table 3 ρ₁=0.9 queue=total" in command(capsys, "papers", "s", "--all")[1]

    text = command(capsys, "papers", "suresh", "--format", "csv")[1]
    table = list(csv.DictReader(io.StringIO(text)))
    assert len(table) == 188 and {row["agrees"] for row in table} == {"true"}
    assert (table[0]["where"], table[0]["published"]) == ("scv=8 queue=9", "30.1")

    done = python("-m", "mpiqueue", "papers", "suresh", "--force", ranks=2, cwd=here)
    assert (done.returncode, done.stdout) == (0, first) and done.stderr.count("Running") == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["suresh", "wit"], 'unknown paper "wit"; did you mean "whitt"?'),
        (["w"], "choose from greenberg_schlunk_whitt,"),
        (["--ful"], 'did you mean "--full"?'),
        (["--out", ""], "expected a file name"),
        (["suresh", "--out", "taken"], "cannot write taken"),
    ],
)
def test_bad_input(capsys, here, words, message):
    Path("taken").touch()
    status, out, err = command(capsys, "papers", *words)
    assert (status, out) == (2, "") and message in err.splitlines()[-1]
    assert not Path("results").exists()


def test_a_build_carries_the_jobs_and_the_figures(tmp_path):
    built = python("setup.py", "-q", "build_py", "--build-lib", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    packed = tmp_path / "mpiqueue" / "papers" / "jobs"
    for name in NAMES:
        ours, theirs = (
            {path.relative_to(top) for path in top.rglob("*") if path.suffix in (".toml", ".csv")}
            for top in (packed / name, ROOT / "jobs" / name)
        )
        assert ours == theirs
