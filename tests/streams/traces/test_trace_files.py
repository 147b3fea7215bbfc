"""Files as people save them read as the clean one does, or are refused with a line and a cure."""

import datetime
import gzip
import re
from decimal import Decimal

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpiqueue import InputError, Tandem, departures, run
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.text import parse_arrivals, parse_law
from mpiqueue.streams.traces import arrays, textfile


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def pieces(request, here, monkeypatch):
    """Each file is read once as one block, and once with about a row to a block."""
    monkeypatch.setenv("MPIQUEUE_CACHE", str(here / "cache"))
    if request.param == "in pieces":
        monkeypatch.setattr(textfile, "CHUNK", 3)
        monkeypatch.setattr(arrays, "_BLOCK_BYTES", 8)


def read(content, options="", parse=parse_law, file="t.csv"):
    """The durations, or the gaps, that the kernels are given, as exact decimals."""
    if content is not None:
        with open(file, "wb") as out:  # noqa: PTH123
            out.write(content.encode() if isinstance(content, str) else content)
    law = parse(f"trace:{file}" + (f",{options}" if options else ""))
    clock = Clock.for_laws([law])
    ticks = law.sampler(clock).read(0, law.length)
    return [Decimal(tick).scaleb(-clock.digits) for tick in ticks.tolist()]


def decimals(text):
    return [Decimal(word) for word in text.split()]


CLEAN = "id,work,note\n1,0.25,a\n2,1234.5,b\n3,7,c\n"
WORK = decimals("0.25 1234.5 7")
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("b", "é").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ", "   ")},
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": "id;work\n1;0,25\n2;1.234,5\n3;7",
    "spaced thousands": "id;work\n1;0,25\n2;1\xa0234,5\n3;7",
    "quoted thousands": 'id,work\n1,0.25\n2,"1,234.5"\n3,7',
    "one column": "Work\n0,25\n1234,5\n7\n",
    "title": "Work\nweek 12, 2024\n\n" + CLEAN,
    "units": CLEAN.replace("note\n", "note\n-,[s],\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "stray NUL": CLEAN.replace("b", "b\0" + "b" * 50),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "letter case": CLEAN.replace("work", " WORK "),
    "empty rows": CLEAN.replace("b\n", "b\n\n   \n,,\n") + ",,\n\n",
    "comments": "# made by hand\n" + CLEAN.replace("b\n", "b\n# 9,9,9\n#more\n"),
    "hashes": CLEAN.replace("\n2", "\n#2"),
    "savetxt": "# id work\n1 2.500000000000000000e-01\n2 1.234500000000000000e+03\n3 7e0\n",
    "quotes": CLEAN.replace(",b", ',"b\n4,5,""c"""').replace(",a", ',5" disk'),
    "short row": CLEAN.replace(",b", ""),
    "durations": "id,work\n1,0:00:00.25\n2,20:34.5\n3,0 days 00:00:07",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(name):
    assert read(SAVED[name], "column=work") == WORK


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0.25\n1234.5\n7\n", ""),
        ("```\n0.25,\n1234.5,\n7,\n```", ""),
        ("0.250\n1234.500\n7.000\n", ""),
        ("My calls\nwork\n0.25\n1234.5\n7\n", ""),
        ("0,25\n1234,5\n7\n", "decimal=comma"),
        ("1 0.25\n2 1234.5\n3 7\n", "column=2"),
        (",0\n0,0.25\n1,1234.5\n2,7\n", "column=2"),
        (CLEAN, "column=2"),
        (CLEAN.replace("work", "Durée").encode("cp1252"), "column=durée"),
        (CLEAN.replace("work", "Время").encode("cp1251"), "column=время"),
        (CLEAN.replace("work", "処理時間").encode("cp932"), "column=処理時間"),
        (CLEAN.replace("work", "Work Time"), "column=work_time"),
        ("w\n250\n1234500\n7000\n", "scale=0.001"),
    ],
)
def test_ways_to_name_the_column(content, options):
    assert read(content, options) == WORK


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;w\n1;1.234\n2;5\n3;0,5\n", "", "1234 5 0.5"),
        ("a;w\n1;1.234\n2;5\n3;0.5\n", "", "1.234 5 0.5"),
        ("a;w\n0,5;1,234\n2;5\n", "", "1.234 5"),
        ("a,w\n1,1.234\n2,5\n", "", "1.234 5"),
        ("a;w\n1;1,234\n2;5\n", ",decimal=point", "1234 5"),
        ("a;w\n1;1.234\n2;5\n", ",decimal=comma", "1234 5"),
        ("w\n1:30\n", ",format=m:ss", "90"),
        ("w\n1:30\n", ",format=h:mm", "5400"),
    ],
)
def test_ambiguity_is_settled_by_other_cells_or_an_option(content, options, expected):
    assert read(content, "column=w" + options) == decimals(expected)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S.%f UTC",
        "%Y%m%dT%H%M%S.%f",
        "%Y%m%d%H%M%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%m/%d/%y %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d-%b-%y %H:%M:%S.%f",
        "%B %d, %Y %H:%M:%S.%f",
        "%a, %d %b %Y %H:%M:%S.%f GMT",
        "%a %b %d %H:%M:%S.%f %Y",
        "[%d/%b/%Y:%H:%M:%S.%f -0700]",
        "%b %d %H:%M:%S.%f",
        "%H:%M:%S.%f %d/%m/%Y",
    ],
)
def test_date_spellings(spelling):
    start = datetime.datetime(2024, 3, 11, 23, 59, 59, 999999)
    gaps = decimals("0 0.000002 43200 43200.5")
    times = [start + datetime.timedelta(seconds=float(sum(gaps[: k + 1]))) for k in range(4)]
    rows = "".join(f"{time.strftime(spelling)};1\n" for time in times)
    assert read("at;n\n" + rows, "column=at", parse_arrivals) == gaps


@pytest.mark.parametrize(
    ("rows", "options", "gaps"),
    [
        ("2024-03-31T01:59:00+01:00|2024-03-31T03:01:00+02:00", "", "0 120"),
        ("31 Mar 2024 01:59 CET|31 Mar 2024 03:01 CEST", "", "0 120"),
        ("31 Mar 2024 00:59 GMT|31 Mar 2024 06:31 GMT+05:30", "", "0 120"),
        ("2024-03-31 01:59|2024-03-31 03:01", ",zone=Europe/Berlin", "0 120"),
        ("01/02/2024 10:00|01/02/2024 10:02", "", "0 120"),
        ("01/02/2024 23:59|02/02/2024", ",format=dmy", "0 60"),
        ("01/02/2024|02/02/2024", ",format=mdy", f"0 {31 * 86400}"),
        ("09:14:02|09:14:05", "", "0 3"),
        ("202401312359|202402010001", "", "0 120"),
        ("20240131|20240201|20240201|20250101", ",format=ymd", f"0 86400 0 {335 * 86400}"),
        ("20240131|20240201", ",format=number", "0 70"),
        ("20240131|20240177|20240299", "", "0 46 122"),
        ("202401312359|202402010001", ",format=number", "0 697642"),
        ("11:59 AM|12:01 PM", "", "0 120"),
        ("2023-11-16 18:17:03.9799601|2023-11-16 18:19:03.9799602", "", "0 120.0000001"),
        ("1700000000.000001|1700000100.000003", "", "0 100.000002"),
        ("1700000000.000000001|1.700000100000000003e9", "", "0 100.000000002"),
        ("1700000000000000001|1700000000000000004", ",scale=1e-9", "0 3e-9"),
        ("0.5|1.25|4", "", "0.5 0.75 2.75"),
        ("0.5|1.25|4", ",origin=first", "0 0.75 2.75"),
        ("100|101|103", "", "0 1 2"),
        ("100|101|103", ",origin=zero", "100 1 2"),
        ("100|3|0|5", ",gaps=true", "100 3 0 5"),
        ("4|0.5|1.25", ",sort=true", "0.5 0.75 2.75"),
    ],
)
def test_arrivals_are_exact(rows, options, gaps):
    content = "at\n" + rows.replace("|", "\n")
    assert read(content, "column=at" + options, parse_arrivals) == decimals(gaps)


def test_a_date_and_a_time_in_two_columns():
    content = "Date,Time,a,b\n1/31/2024,11:59 PM,1,200\n2/1/2024,12:01 AM,2,300\n"
    assert read(content, "column=date+time", parse_arrivals) == decimals("0 120")
    with pytest.raises(InputError, match=r"line 3: date\+time has no value"):
        read(content.replace("12:01 AM", ""), "column=date+time", parse_arrivals)
    with pytest.raises(InputError, match="joins a date column to a time column"):
        read(content, "column=a+b")


@settings(max_examples=25)
@given(st.lists(st.integers(1, 10**11), min_size=1, max_size=6), st.integers(0, 12), st.booleans())
def test_any_typed_decimal_is_exact(units, places, plain):
    values = [Decimal(unit).scaleb(-places) for unit in units]
    assert read("\n".join(format(value, "f" if plain else "e") for value in values)) == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"Title\n\na,w\n1,2\n\n2,{cell}\n3,4\n", f"t.csv line 6: w {message}")
            for cell, message in {
                "": "has no value; fill it in",
                "NaN": '"NaN" is not a finite number',
                "inf": '"inf" is not a finite number',
                "n/a": '"n/a" is not a number',
                "12 ms": '"12 ms" is not a number',
                "0x10": '"0x10" is not a number',
                "-3": '"-3" is negative',
                "1e19": '"1e19" is too large',
            }.items()
        ),
        ("w\n1\n#N/A\n", 'line 3: w "#N/A" is not a number'),
        ("a,w\n1,n/a\n2,3\n", 'line 2: w "n/a" is not a number'),
        ("a,w\n1,x\na,w\n2,3\n", 'line 2: w "x" is not a number'),
        ('a,w\n"x\ny",1\n2,z\n', 'line 4: w "z" is not a number'),
        ('w,a\n1,"x\n2,y\n3,z\n', "line 2: a quotation mark is never closed"),
        ("a,w\n1,2\n2,3,5\n", "line 3 has 3 cells, where the table has 2"),
        ("a,w\n1,2\n2,3\nTotal,5\n", 'line 4: "Total" marks a summary'),
        ("a;w\n1;5\n2;1,234\n", 'line 3: w "1,234" is ambiguous; add decimal=comma if'),
        ("a;w\n1;5\n2;1.234\n", "or decimal=comma if it means 1234"),
        ("a;w\n1;0,5\n2;0.5\n", 'line 3: w "0.5" does not fit this column\'s decimal comma'),
        ("w\n1:30\n", "add format=h:mm or format=m:ss"),
        ("w\n2024-01-01 10:00\n", "is a date, where a length of time is needed"),
        ("w\n0\n0\n", "the mean must be positive"),
        ("a,w,w\n1,2,3\n", "choose column=2 or column=3"),
        ("a,b w\n1,2\n", 'unknown column "w"'),
        ("a,b\n1,2\n", 'unknown column "w"; choose from a, b'),
        ("a,w\n", "t.csv has no rows of data"),
        ("", "t.csv is empty"),
        (b"PK\3\4", "save the table as CSV"),
        (bytes(range(256)), "is not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "copy it again"),
        (None, "cannot read t.csv: no such file"),
    ],
)
def test_bad_durations_are_refused(content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content, "column=w")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("09:14:05||09:14:02", "", "line 4: arrival 09:14:02 is before line 2's; add sort=true"),
        ("23:59:00|00:01:00", "", "give the date too, as in column=DATE+TIME"),
        ("20240101100059|20240101100061", "", "line 3"),
        ("20240131|20240201|20240232", "", "add format=ymd if it is one, or else format=number"),
        ("20240131|20240201|20240232", ",format=ymd", 'line 4: at "20240232" is not a date'),
        ("20240131|20241301", ",format=ymd", "line 3"),
        ("20240131|202402", ",format=ymd", "line 3"),
        ("3|1", "", "or gaps=true"),
        ("-1|1", "", 'line 2: at "-1" is negative'),
        ("1000|1000", "", "is the only arrival time"),
        ("01/02/2024 10:00|02/02/2024 10:00", "", "add format=dmy or format=mdy"),
        ("24/01/30 10:00|24/01/31 10:00", "", "or format=ymd"),
        ("13/01/2024 10:00|01/14/2024 10:00", "", 'line 3: at "01/14/2024 10:00" is not a date'),
        ("2024-01-02 10:00|2024-13-02 10:00", "", "line 3"),
        ("2024-02-28 10:00|2024-02-30 10:00", "", "line 3"),
        ("2024-02-28 10:00|10:05", "", "give every row its full date"),
        ("2024-02-28 10:00|5", "", 'line 3: at "5" is not a date'),
        ("2024-02-28 10:00Z|2024-02-28 11:00", "", "give each row its offset"),
        ("0001-01-01 00:00|2024-02-28 11:00", "", "line 2"),
        ("2024-10-27 01:00|2024-10-27 02:30", ",zone=Europe/Berlin", "line 3"),
        ("2024-10-27 01:00|2024-10-27 02:30", ",zone=Berlin", 'unknown zone "Berlin"'),
    ],
)
def test_bad_arrivals_are_refused(rows, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read("at\n" + rows.replace("|", "\n"), "column=at" + options, parse_arrivals)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN, "has 3 columns (id, work, note); choose one"),
        ("1,5\n2,25\n", "or decimal=comma"),
        ("about 7.5\n1\n2\n", "could be a header or a value"),
        ("NaN\n1\n2\n", "line 1"),
    ],
)
def test_no_column_is_guessed(content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "line"),
    [
        ('t\n1\n""\n2\n', "column=t", 3),
        ("id,t\na,\nb,1\nc,2\n", "column=2", 2),
        ("t\n?\n-\n1\n2\n", "", 2),
        ("t\nabout 42\n1\n2\n", "column=1", 2),
    ],
)
def test_a_missing_value_passes_for_neither_a_header_nor_an_empty_row(content, options, line):
    with pytest.raises(InputError, match=f"line {line}"):
        read(content, options)


@pytest.mark.parametrize("above", ["t\n----\n", "# my log\n#\n", "t\n\n"])
def test_what_stands_under_a_header_is_no_missing_value(above):
    assert read(above + "1\n\n2\n") == decimals("1 2")


def test_npy_and_hdf5():
    work = np.array([0.25, 1234.5, 7])
    table = np.column_stack([np.arange(3), work])
    records = np.rec.fromarrays(table.T, names="id,Work")
    spans = (work * 1000).astype("m8[ms]")
    for array, options in [
        (work, ""),
        (work.astype(">f4"), ""),
        (np.asfortranarray(table), "column=2"),
        (records, "column=work"),
        (spans, ""),
        (work.astype(str), ""),
    ]:
        np.save("t.npy", array)
        assert read(None, options, file="t.npy") == WORK
    with h5py.File("t.h5", "w") as file:
        file["day/work"], file["table"], file["log"] = work, table, records
        file["text"] = ["0.25", "1234.5", "7"]
    for column in ("work", "/day/work", "table/2", "log/work", "text"):
        assert read(None, f"column={column}", file="t.h5") == WORK
    with pytest.raises(InputError, match='did you mean "table"'):
        read(None, "column=tabel", file="t.h5")


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"scale_factor": 0.5}, "is packed by its scale_factor"),
        ({"scale_factor": [1.0], "add_offset": [3.0]}, "is packed by its add_offset"),
        ({"units": np.bytes_("minutes since 2024-01-31")}, 'counts "minutes since 2024-01-31"'),
        ({"_FillValue": [9999], "units": "s"}, "row 2 holds its _FillValue"),
        ({"missing_value": 3, "_FillValue": np.nan}, "row 3 holds its missing_value"),
    ],
)
def test_netcdfs_codes_do_not_pass_for_values(attributes, message):
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("work", data=[1, 9999, 3]).attrs.update(attributes)
    with pytest.raises(InputError, match=message):
        read(None, file="t.h5")
    if "row" not in message:
        assert read(None, "format=number", file="t.h5") == [1, 9999, 3]


def test_no_part_of_an_array_is_ignored(here):
    with (here / "t.npy").open("wb") as file:
        np.save(file, np.ones(2))
        np.save(file, np.ones(2))
    with pytest.raises(InputError, match="goes on after its first array"):
        read(None, file="t.npy")
    masked = np.ma.array([1, 2], mask=[False, True])
    for use in (parse_law, lambda services: departures([0, 1], services)):
        with pytest.raises(InputError, match="has masked values"):
            use(masked)


def test_binary_times_keep_their_digits():
    for array in (np.array([1700000000.000001, 1700000100.1]), np.array([1, 100100000], "M8[us]")):
        np.save("t.npy", array)
        assert read(None, "", parse_arrivals, "t.npy") == decimals("0 100.099999")


@pytest.mark.parametrize("kind", [np.int64, np.float64])
@pytest.mark.parametrize(
    ("stamps", "gap"), [([20240131, 20240201], 86400), ([20240131235959, 20240201000001], 2)]
)
def test_dates_saved_as_numbers(stamps, gap, kind):
    np.save("t.npy", np.array(stamps, kind))
    with pytest.raises(InputError, match=r"row 1: .* could be a date"):
        read(None, "", parse_arrivals, "t.npy")
    assert read(None, "format=ymd", parse_arrivals, "t.npy") == [0, gap]


@pytest.mark.parametrize(
    ("work", "line"),
    [("w\n1\n\n2\n4\n", 3), ("w\n\n1\n2\n4\n", 2), ("1\n2\n\n\n4\n", 3), ("1\n\n2\n3\n4\n", None)],
)
def test_an_empty_line_cannot_shift_one_file_against_another(here, work, line):
    (here / "at.csv").write_text("0\n10\n20\n30\n")
    (here / "w.csv").write_text(work)
    model = Tandem(arrivals="trace:at.csv", service="trace:w.csv")
    if line is None:
        assert run(model)["departure"].item() == 34
    else:
        with pytest.raises(InputError, match=f"w.csv line {line} has no value, .* 4 of at.csv"):
            run(model)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([1, 2, np.nan]), 'row 3: "nan" is not a finite number'),
        (np.array([1, -2]), 'row 2: "-2" is negative'),
        (np.array([1, "NaT"], "m8[s]"), 'row 2: "NaT" is not a time'),
        (np.array([1j]), "holds complex128"),
        (np.array([None]), "holds Python objects"),
        (np.ones((2, 2, 2)), "has shape (2, 2, 2)"),
        (np.ones((3, 2)), "has 2 columns"),
        (np.ones(0), "has no rows"),
    ],
)
def test_bad_arrays_are_refused(array, message):
    np.save("t.npy", array)
    with pytest.raises(InputError, match=re.escape(message)):
        read(None, file="t.npy")
