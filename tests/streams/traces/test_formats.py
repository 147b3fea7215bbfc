"""Every format gives the same values, and names the place of a bad one."""

import datetime
import gzip
import json
import re
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mpiqueue import InputError, Tandem, run
from mpiqueue.streams.text import parse_arrivals, parse_law
from mpiqueue.streams.traces import arrays, parquet, progress, textfile, workbooks

START = datetime.datetime(2024, 3, 4, 23, 59)
TIMES = [START + datetime.timedelta(seconds=x) for x in (0, 60, 90, 200)]
WORK, KINDS = [1.234, None, 7, 1234.5], ["a", "a", "b", "a"]


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def pieces(request, here, monkeypatch):
    monkeypatch.setenv("MPIQUEUE_CACHE", str(here / "cache"))
    if request.param == "in pieces":
        monkeypatch.setattr(textfile, "CHUNK", 3)
        monkeypatch.setattr(arrays, "_BLOCK_BYTES", 8)
        monkeypatch.setattr(parquet, "_ROWS", 1)


once = pytest.mark.parametrize("pieces", ["whole"], indirect=True)


def values(options="", parse=parse_law):
    law = parse("trace:log" + f",{options}" * bool(options))
    return law.read(0, law.length).round(9).tolist()


def refused(message, options="", parse=parse_law):
    with pytest.raises(InputError, match=re.escape(message)):
        values(options, parse)


def save_book(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("log")  # with the first sheet left empty


def save(kind):
    rows = list(zip(TIMES, WORK, KINDS, strict=True))
    texts = [(t, "" if w is None else w, k) for t, w, k in rows]
    if kind == "parquet":
        columns = {"time": TIMES, "work": WORK, "kind": pa.array(KINDS).dictionary_encode()}
        return pq.write_table(pa.table(columns), "log")
    if kind == "workbook":
        return save_book(data=[["Calls"], [], ["time", "work", "kind"], *rows])
    if kind == "hdf5":
        with h5py.File("log", "w") as file:
            file["time"], file["work"] = list(map(str, TIMES)), np.array(WORK, float)
            file["kind"] = KINDS
        return None
    lines = {
        "csv": ["time,work,kind", *(f"{t},{w},{k}" for t, w, k in texts)],
        "json": [json.dumps({"time": str(t), "work": w, "kind": k}) for t, w, k in rows],
        "fixed": [
            f"{'time':>19} {'work':>8} kind",
            f"{'-' * 19} {'-' * 8} ----",
            *(f"{t.isoformat()} {w:>8} {k:>4} " for t, w, k in texts),
        ],
        "web": [
            f'::1 - jo [{t:%d/%b/%Y:%H:%M:%S} +0100] "GET /a"b HTTP/1.0" 200 - "-" "x \\"y\\" z"'
            f' work={w or "-"} kind="{k}"'
            for t, w, k in rows
        ],
    }[kind]
    return Path("log").write_bytes(gzip.compress("\r\n".join(lines).encode("utf-8-sig")))


@pytest.mark.parametrize(
    ("kind", "place"),
    {
        **{"csv": "line 3", "json": "line 2", "fixed": "line 4", "web": "line 2"},
        **{"parquet": "row 2", "workbook": "row 5", "hdf5": "row 2"},
    }.items(),
)
def test_every_format_takes_the_same_options(kind, place):
    save(kind)
    assert values("column=Time", parse_arrivals) == [0, 60, 30, 110]
    assert values("column=work,missing=skip") == [1.234, 7, 1234.5]
    assert values("column=work,missing=skip,keep=kind:a,unit=min") == [74.04, 74070]
    assert values("column=time,drop=time:*00:00:3*", parse_arrivals) == [0, 60, 140]
    refused(f"log {place}: work", "column=work")
    refused("add missing=skip", "column=work")
    refused('did you mean "work"', "column=wrok")


def test_parquet_types():
    columns = {
        "zoned": pa.array(TIMES[:2], pa.timestamp("ms", "Asia/Kolkata")),
        "date": [x.date() for x in TIMES[:2]],
        "clock": [x.time() for x in TIMES[:2]],
        "span": [datetime.timedelta(days=1, milliseconds=5), datetime.timedelta(0)],
        "money": pa.array([1, 2]).cast(pa.decimal128(25, 3)),
        "unix": [1700000000000000001, 1700000000000000004],
        "job": [{"run": 3, "tags": [1]}, {"run": 4, "tags": []}],
    }
    pq.write_table(pa.table(columns), "log")
    for column in ("zoned", "date+clock"):
        assert values(f"column={column}", parse_arrivals) == [0, 60]
    assert values("column=unix,unit=ns", parse_arrivals) == [0, 3e-9]
    assert values("column=span") == [86400.005, 0]
    assert values("column=money") == [1, 2]
    assert values("column=job.run") == [3, 4]
    refused("holds list", "column=job.tags")
    Path("log").write_bytes(Path("log").read_bytes()[:-9])
    refused("as Parquet", "column=span")


def test_json_lines_whose_types_change():
    Path("log").write_text(
        '{"a": {"w": 1}}\n\n' + '{"a": {"w": 1}, "b": [2]}\n' * 3 + '{"a":{"w":"2.5"}}'
    )
    assert values("column=a.w") == [1, 1, 1, 1, 2.5]
    Path("log").write_text('{"t": 1700000000000000001}\n{"t": 1700000000000000004}\n')
    assert values("", parse_arrivals) == [0, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"w": 1}\n{"w": 2\n{"w": 3}', "line 2 is not one JSON object"),
        ('{"w": 1}\n' + "[" * 5000, "line 2 is not one JSON object"),
        ('{"w": 1}\n{"w": true}', 'line 2: "true" is not a number'),
        ('[{"w": 1}, {"w": 2}]', "write one object a line"),
        ('{\n "w": [1, 2]\n}', "write one object a line"),
        ("; note\n" + "1 " * 18 + "\n1 2 3", "line 3 does not have the format's 18 numbers"),
        ("CDF\x01\0\0", "nccopy"),
        ("MATLAB 5.0 MAT-file", "-v7.3"),
    ],
    ids=range(8),
)
@once
def test_bad_files_are_named(content, message):
    Path("log").write_text(content)
    refused(message, "column=run" * content.startswith(";"))


def test_a_web_log_in_the_common_format():
    line = 'a.example - - [04/Mar/2024:09:00:0{} -0400] "{}" {} {}\n'
    rows = [(1, "GET /a.gif HTTP/1.0", 200, 50), (3, "-", 408, "-"), (4, "POST /b", 200, 70)]
    Path("log").write_text("".join(line.format(*row) for row in rows) + "cut sho")
    assert values("column=bytes,missing=skip") == [50, 0, 70]
    assert values("column=bytes,keep=status:2??,drop=path:*.gif|*.png") == [70]
    refused("line 4: time has no value", "column=time", parse_arrivals)


def test_an_unknown_time_in_a_workload_is_missing():
    rows = [f"  {n} {10 * n} 0 {run}" + " -1" * 14 for n, run in enumerate((5, -1, 7))]
    Path("log").write_text("; A note\n" * 300 + "\n".join(rows))
    refused("line 302: run has no value", "column=run")
    assert values("column=4,missing=skip") == [5, 7]


def test_sacct_as_it_prints_by_default():
    Path("log").write_text(
        "JobID           JobName  Partition    Elapsed \n"
        "------------ ---------- ---------- ---------- \n"
        "7            my long j+      short 1-02:00:00 \n"
        "7.batch           batch            1-02:00:00 \n"
        "8_1                   b      short   00:00:30 \n"
    )
    assert values("column=Elapsed,drop=JobID:*.*") == [93600, 30]


@once
def test_workbook_cells_and_sheets(monkeypatch):
    day, time = datetime.date(2024, 3, 4), datetime.time
    rows = [
        [day, time(9), datetime.timedelta(hours=25), 1.234],
        [day, time(9, 1), time(0, 2), "0,5"],
    ]
    save_book(March=[["day", "at", "talk", "mixed"], *rows], Errors=[["w"], [1], ["#DIV/0!"], [2]])
    refused("has 2 sheets (March, Errors); choose one, as in sheet=Errors", "column=talk")
    refused('did you mean "March"', "sheet=Marhc")
    refused("row 3", "sheet=Errors")
    refused("does not fit this column's decimal point", "sheet=March,column=mixed")
    assert values("sheet=march,column=talk") == [90000, 120]
    model = Tandem(arrivals="trace:log,sheet=March,column=day+at", service="trace:log,column=talk")
    assert run(model)["departure"].item() == 90120
    monkeypatch.setattr(workbooks, "MOST_BYTES", 1000)
    refused("a workbook can have at most", "sheet=March,column=3")
    with zipfile.ZipFile("log", "w") as archive:
        archive.writestr("t.csv", "1\n")
    refused("unpack it")


@pytest.mark.parametrize(("rows", "marks"), [(1000, {}), (3, {"MATLAB_class": "double"})])
@once
def test_a_matrix_stored_by_columns(rows, marks):
    matrix = np.column_stack([np.arange(rows), np.full(rows, 0.5)])
    with h5py.File("log", "w") as file:
        file.create_dataset("x", data=matrix.T).attrs.update(marks)
    result = run(Tandem(arrivals="trace:log,column=1", service="trace:log,column=x/2"))
    assert result["departure"].item() == rows - 0.5
    assert f"read as {rows:,} customers; add transpose=false" in result.notes[0]
    assert len(json.loads(result.attributes["inputs"])) == 2  # a new key
    assert values("column=2,transpose=false") == [1, 0.5]


@pytest.mark.parametrize(("kind", "fill"), [("u2", 65535), ("f4", 9.969209968386869e36)])
def test_netcdfs_default_fill_is_missing(kind, fill):
    with h5py.File("log", "w") as file:
        file.create_dataset("w", (3,), kind, fillvalue=fill)[:2] = [4, 5]
    refused("row 3 holds netCDF's default fill value")
    assert values("missing=skip") == [4, 5]
    with h5py.File("log", "w") as file:
        file["w"] = np.array([4, 65535], "u2")
    assert values() == [4, 65535]


@once
def test_a_file_that_is_open_in_h5py():
    with h5py.File("log", "w") as file:
        file["w"] = [1, 2]
        assert values() == [1, 2]
        file["w"][0] = 5
        assert values() == [5, 2]
    with h5py.File("log"):
        assert values("scale=2,format=number") == [10, 4]


@pytest.mark.parametrize("kind", ["virtual", "external"])
@once
def test_values_in_another_file_enter_the_key(kind):
    def store(first):
        if kind == "external":
            np.array([first, 2.0]).tofile("source")
            return
        with h5py.File("source", "w") as file:
            file["w"] = [first, 2.0]

    store(1.0)
    with h5py.File("log", "w") as file:
        file["other"] = [1]
        if kind == "external":
            file.create_dataset("work", (2,), float, external=[("source", 0, 16)])
        else:
            layout = h5py.VirtualLayout((2,), float)
            layout[:] = h5py.VirtualSource("source", "w", (2,))
            file.create_virtual_dataset("work", layout)
    key = Tandem(service="trace:log,column=work").prepare().key
    store(3.0)
    assert values("column=work") == [3, 2]
    assert Tandem(service="trace:log,column=work").prepare().key != key
    Path("source").unlink()
    refused("log", "column=work")


@pytest.mark.parametrize("kind", ["csv", "json", "parquet"])
def test_a_long_parse_shows_progress(kind, capsys, monkeypatch):
    save(kind)
    values("column=time", parse_arrivals)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_LOG_DELAY", 0)
    values("column=work,missing=skip")
    assert re.match(r"Reading log: \d+%, \d rows\n", capsys.readouterr().err)


@once
def test_choosing_rows_takes_bounded_memory(monkeypatch):
    monkeypatch.setattr(parquet, "_ROWS", 1 << 13)
    numbers = np.arange(1_000_000)
    pq.write_table(pa.table({"a": numbers, "b": 2 * numbers, "c": numbers % 2}), "log")
    tracemalloc.start()
    length = parse_law("trace:log,column=b-a,keep=c:1").length
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (length, peak < 4 * len(numbers)) == (500_000, True)
