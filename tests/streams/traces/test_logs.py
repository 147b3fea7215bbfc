"""Logs as people have them: derived columns, chosen rows, and units."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from mpiqueue import InputError, Network, Sweep, Tandem, run
from mpiqueue.planning import plan
from mpiqueue.streams.text import parse_arrivals, parse_law
from mpiqueue.streams.traces import Trace
from mpiqueue.streams.traces.units import unit_in

pytestmark = pytest.mark.usefixtures("here")


def replay(file, arrivals, service):
    """The mean wait at one server, and the notes on the file."""
    path = Path(file) if Path(file).exists() else ROOT / "tests/data/logs" / file
    service = service if service.startswith("det:") else f"trace:{path},column={service}"
    result = run(Tandem(arrivals=f"trace:{path},column={arrivals}", service=service))
    return result.estimate("wait", 1).estimate, " ".join(x for x in result.notes if file in x)


def save(text):
    Path("t.csv").write_text(text.replace("|", "\n"))


@pytest.mark.parametrize(
    ("file", "arrivals", "service", "wait"),
    [
        ("minutes_header.csv", "arrival", "service_min,unit=min", 360),
        ("serial_days.csv", "arrival,unit=d", "service", 0),
        ("hhmm_numbers.csv", "arrival,format=h:mm", "service,unit=min", 300),
        ("end_clock_time.csv", "arrival", "end-arrival", 120),
        ("yymmdd.tsv", "date+time,format=ymd", "service", 12),
        ("sacct_days.txt", "Submit", "Elapsed", 1800),
        ("access_combined.log", "time", "det:2", 1 / 3),
        ("long_header.swf", "2", "4", 40 / 3),
        ("long_header.swf", "submit", "run", 40 / 3),
        ("midnight_date_plus_time.csv", "Date+Time", "talk", 30),
        ("spanish_pm.csv", "arrival", "service", 0),
        ("start_end.csv", "start", "end-start", 120),
        *((f"trace.{kind}", "1", "2", 1.5) for kind in ("xlsx", "parquet", "jsonl")),
    ],
)
def test_right_values_without_a_warning(file, arrivals, service, wait):
    assert replay(file, arrivals, service) == (pytest.approx(wait), "")


@pytest.mark.parametrize(
    ("file", "arrivals", "service", "cure"),
    [
        ("minutes_header.csv", "arrival", "service_min", "add unit=min"),
        ("minutes_header.csv", "arrival", "service_min,unit=h", "its header names minutes"),
        ("serial_days.csv", "arrival", "service", "add unit=d"),
        ("hhmm_numbers.csv", "arrival", "service", "add format=h:mm"),
        ("end_clock_time.csv", "arrival", "end", "column=end-arrival"),
        ("sacct_steps.txt", "Submit", "Elapsed", "add drop=JobID:*.*"),
    ],
)
def test_units_that_look_mixed_get_a_warning(file, arrivals, service, cure):
    assert cure in replay(file, arrivals, service)[1]


@pytest.mark.parametrize(
    ("header", "row", "cure"),
    [
        ("a,b (s)", lambda t: f"{1700000000000 + 1000 * t},3", "add unit=ms"),
        ("a,b|[s],[ms]", lambda t: f"{t},3", "add unit=ms"),
        ("a,b", lambda t: f"{t // 60 * 100 + t % 60},3", "add format=h:mm"),
        ("a,b", lambda t: f"{t // 60}.{t % 60:02},0.1", "add format=h:mm"),
        ("a,b", lambda t: f"{t},{t + 3}", "column=2-1"),
        ("a,b", lambda t: f"{t},3", None),
        ("a,b", lambda t: f"{t / 100},{t % 7 + 1}", None),
        ("a,b", lambda t: f"{t * 100},3", None),
        ("a,b", lambda t: f"{32400 + t * 10.5},3", None),
        ("a_min,b_min", lambda t: f"{t},3", None),
    ],
    ids=range(10),
)
def test_warnings_come_from_the_values_too(header, row, cure):
    save("|".join([header, *map(row, range(500, 1000, 7))]))
    notes = replay("t.csv", "1", "2")[1]
    assert cure in notes if cure else notes == ""


@pytest.mark.parametrize(
    ("rows", "options", "cure"),
    [
        ("45355.375,45355.381944|45357.5,45357.503472", "unit=d", "add unit=d"),
        ("1700000000000,1700000000500|1700000009000,1700000009700", "unit=ms", "add unit=ms"),
        ("0850,0905|0910,0915", "format=h:mm", "add format=h:mm"),
    ],
)
def test_a_difference_needs_the_option_that_its_start_has(rows, options, cure):
    save(f"a,b|{rows}")
    assert cure in replay("t.csv", f"a,{options}", "b-a")[1]
    assert replay("t.csv", f"a,{options}", f"b-a,{options}")[1] == ""


def test_a_plan_and_a_result_stored_without_the_warning_get_it(capsys, monkeypatch):
    save("a,b_min|2024-03-04 09:00,10|2024-03-04 09:04,10")
    model = Tandem(arrivals="trace:t.csv,column=a", service="trace:t.csv,column=b_min")
    with monkeypatch.context() as patch:
        patch.setattr(Trace, "notes", lambda law: [])
        run(model, out="old.h5")
    run(model, out="old.h5")
    assert "add unit=min" in capsys.readouterr().err
    assert "add unit=min" in plan(model).notes[0]


def test_units_in_headers():
    named = {"service_min": "min", "Wait (ms)": "ms", "TalkSeconds": "s", "hours_open": "h"}
    unnamed = ("min_wait", "time_of_day", "s", "admin", "calls_per_hour", "Time (hh:mm:ss)")
    assert {x: unit_in(x) for x in [*named, *unnamed]} == named | dict.fromkeys(unnamed)


@pytest.mark.parametrize(
    ("file", "arrivals", "service", "wait", "note"),
    [
        ("abandoned_calls.csv", "arrival,keep=answered:Y", "talk", 90, "1 of 3 rows"),
        ("abandoned_calls.csv", "arrival", "talk,keep=answered:y", 90, "by keep=answered:y"),
        ("abandoned_calls.csv", "arrival,missing=skip", "talk", 90, "1 of 3 rows, by missing=skip"),
        ("sacct_steps.txt", "Submit", "Elapsed,drop=JobID:*.*", 0, "3 of 5 rows"),
    ],
)
def test_rows_are_left_out_of_every_trace(file, arrivals, service, wait, note):
    found, notes = replay(file, arrivals, service)
    assert (found, note in notes, notes.count(file)) == (wait, True, 1)


def test_chosen_and_sorted_rows_against_a_plain_recursion():
    random = np.random.default_rng(1)
    rows = random.integers([0, 1, 0, 0], [10**5, 200, 4, 10], (2000, 4)).tolist()
    save("|".join(["at,end,x:y", *(f"{a},{a + w if m else 'NA'},k:{k}" for a, w, k, m in rows)]))
    free = waited = 0
    kept = sorted((row for row in rows if row[2] in (1, 2) and row[3]), key=lambda row: row[0])
    for arrival, work, *_ in kept:
        waited += max(free - arrival, 0)
        free = max(free, arrival) + work
    conditions = "drop=x:y:k:0,drop=x:y:*[3-9]"
    wait, notes = replay("t.csv", f"at,sort=true,{conditions}", "end-at,missing=skip")
    assert wait == pytest.approx(waited / len(kept))
    assert f"left out {2000 - len(kept):,} of 2,000 rows" in notes
    assert str(parse_law(f"trace:t.csv,{conditions}")) == f"trace:t.csv,{conditions}"


def test_equal_traces_and_the_cases_of_a_sweep_keep_their_own_rows():
    save("at,w,k|0,5,a|1,,c|2,3,b|3,1,a")
    laws = {"arrivals": "trace:t.csv,column=at,drop=k:c", "service": ["trace:t.csv,column=w"] * 2}
    for model in (Tandem(**laws), Network(**laws)):
        results = run(Sweep(model, grid={"arrivals.drop": ["k:c", "k:[bc]"]}))
        assert [x.estimate("wait", "1").estimate for x in results] == pytest.approx([8 / 3, 1])
        assert ["left out 1 of" in x.notes[0] for x in results] == [True, False]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("end,start,end-start|9,2,5", "end-start", [5]),
        ("check-out,check-in|9,2.5", "check-out-check-in", [6.5]),
        ("a,b|23:58:00,00:03:00|09:00:00,09:00:30", "b - a", [300, 30]),
        ("a,b|11:58 PM,12:03 AM", "b-a", [300]),
        ("a,b|0850,0905", "b-a,format=h:mm", [900]),
        ("d,a,b|2024-03-04,9:00,9:05", "d+b-d+a", [300]),
        ("a,b|03/12/2024 23:00,03/13/2024 01:00", "b-a", [7200]),
        ("a,b|2024-03-31 01:30,2024-03-31 03:30", "b-a,zone=Europe/Berlin", [3600]),
        ("a,b|1700000000000000001,1700000000000000004", "b-a", [3]),
        ("w|1-02:00:00|2-03:30|00:01.500", "w", [93600, 185400, 1.5]),
        ("w|8.10|8.1|9|13.05", "w,format=h:mm", [29400, 29400, 32400, 47100]),
        ("w|5|810|1305", "w,format=h:mm", [300, 29400, 47100]),
        ("w|1005|81005", "w,format=h:mm", [605, 29405]),
        ("w|1.5", "w,unit=hours,scale=2", [10800]),
    ],
)
def test_durations(content, options, expected):
    save(content)
    assert parse_law(f"trace:t.csv,column={options}").read(0, 9).tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b|1,2|5,3", "b-a", 'line 3: b-a "3 - 5" is negative; the end comes first'),
        ("a,b|09:10:00,09:05:00", "b-a", "is negative"),
        ("a,b|2024-03-04 09:00,600", "b-a", "a plain number on one side only"),
        ("a,b|2024-03-04 09:00Z,2024-03-04 10:00", "b-a", "two kinds of date or of time zone"),
        ("a,b|2024-03-04 09:00Z,10:00:00", "b-a", "a time zone on one side only"),
        ("end,start|2,1", "end-strat", 'did you mean "start"'),
        ("w|0875", "w,format=h:mm", "is not a time"),
        ("w|0:01:00", "w,unit=min", "leave out unit="),
        ("w|1", "w,unit=weeks", 'unknown unit "weeks"'),
        ("w|1", "w,keep=w", "needs a column and a pattern"),
        ("w,ok|1,Y|2,N", "w,keep=ok:yes", "after keep=ok:yes; its column has 'Y', 'N'"),
        ("w,ok|1,Y", "w,keep=okay:Y", 'unknown column "okay"'),
        ("w|1|x", "w,missing=skip", 'line 3: w "x" is not a number'),
        ("w|1", "w,sheet=a", "has no sheets"),
    ],
)
def test_refusals(content, options, message):
    save(content)
    with pytest.raises(InputError, match=re.escape(message)):
        parse_law(f"trace:t.csv,column={options}").read(0, 9)


def test_no_gap_is_left_out_of_a_replay():
    save("g,k|1,a|2,b")
    with pytest.raises(InputError, match="would take its gap out of the time"):
        parse_arrivals("trace:t.csv,column=g,gaps=true,keep=k:a").read(0, 1)
    assert parse_arrivals("empirical:t.csv,column=g,gaps=true,keep=k:b").mean == 2


def test_xml_is_called_xml():
    with pytest.raises(InputError, match="is XML"):
        replay("log.xes", "1", "2")
