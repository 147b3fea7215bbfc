"""Every part of a date-time is read, or the cell is refused."""

import re
from pathlib import Path

import pytest

from mpiqueue import InputError, Tandem, run
from mpiqueue.streams.text import parse_arrivals
from mpiqueue.streams.traces import laws, textfile


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def pieces(request, here, monkeypatch):
    monkeypatch.setenv("MPIQUEUE_CACHE", str(here / "cache"))
    if request.param == "in pieces":
        monkeypatch.setattr(textfile, "CHUNK", 3)


def arrivals(rows, options=""):
    """Rows are separated by |, and a date's cell from a time's by ;."""
    header, column = ("d;t", "d+t") if ";" in rows else ("at", "at")
    lines = [f"{row};1" for row in [header, *rows.split("|")]]
    Path("t.csv").write_text("\n".join(lines), "utf-8")
    return parse_arrivals(f"trace:t.csv,column={column}{options}")


@pytest.mark.parametrize(
    "rows",
    [
        "15-03-2024 8.10|16-03-2024 13.25",
        "15.3.2024 8.10.00|16.3.2024 13.25.00",
        "15.3.2024 klo 8.10|16.3.2024 klo 13.25",
        "15. 3. 2024 8.10|16. 3. 2024 13.25",
        "2024-03-15 08.10|2024-03-16 13.25",
        "2024-03-15-08.10.00.000000|2024-03-16-13.25.00.000000",
        "2024-03-15T08.10.00+01:00|2024-03-16T14.25.00+02:00",
        "15-MAR-24 08.10.00.000 AM|16-MAR-24 01.25.00.000 PM",
        "15/03/2024 0810|16/03/2024 1325",
        "15/03/2024 081000|16/03/2024 132500",
        "15 Mar 2024 0810 hrs|16 Mar 2024 1325 hrs",
        "15/03/2024 8h10|16/03/2024 13h25",
        "15/03/2024 8 am|16/03/2024 1.15 pm",
        "15/03/2024 8:10:00 a. m.|16/03/2024 1:25:00 p.\xa0m.",
        "15/03/2024 8:10a|16/03/2024 1:25p",
        "15/03/2024 AM 8:10|16/03/2024 PM 1:25",
        "15/3/2024 8:10 π.μ.|16/3/2024 1:25 μ.μ.",
        "2024/3/15 上午 8:10|2024/3/16 下午 1:25",
        "2024. 3. 15. 오전 8:10|2024. 3. 16. 오후 1:25",
        "2024年3月15日(金) 8時10分|2024年3月16日(土) 13時25分",
        "Fr, 15.03.2024 08:10 Uhr|Sa, 16.03.2024 13:25 Uhr",
        "Freitag, 15. März 2024 um 8:10|Samstag, 16. März 2024 um 13:25",
        "vendredi 15 mars 2024 à 8h10|samedi 16 mars 2024 à 13h25",
        "mar 30 de abril de 2024 8:10|mié 1 de mayo de 2024 13:25",
        "31 października 2024 8:10|1 listopada 2024 13:25",
        "15 марта 2024 г. 8:10|16 марта 2024 г. 13:25",
        "March 15th, 2024 at 8:10am|March 16th, 2024 at 1:25pm",
        "15MAR2024:08:10:00|16MAR2024:13:25:00",
        "3/15/2024;0810|3/16/2024;1325",
        "3/15/2024;10|3/16/2024;525",
        "3/15/2024;81000|3/16/2024;132500",
        "3/15/2024;8.10|3/16/2024;13.25",
        "20240315;810|20240316;1325",
        "2024-03-15 00:00:00;08:10:00|2024-03-16 00:00:00;13:25:00",
        "3/15/2024 12:00:00 AM;0810|3/16/2024 12:00:00 AM;1325",
        "2024-03-15;1899-12-30 08:10:00|2024-03-16;1899-12-30 13:25:00",
    ],
)
def test_a_day_and_five_and_a_quarter_hours_pass(rows):
    assert arrivals(rows).read(0, 2).tolist() == [0, 29.25 * 3600]


@pytest.mark.parametrize(
    ("rows", "order"),
    [
        ("240229;8:10|240301;8:11", "ymd"),
        ("290224;0810|010324;0811", "dmy"),
        ("02292024;8:10|03012024;8:11", "mdy"),
    ],
)
def test_dates_as_digits_alone(rows, order):
    assert arrivals(rows, f",format={order}").read(0, 2).tolist() == [0, 86460]


@pytest.mark.parametrize(
    "cell",
    [
        *(
            "16/03/2024 " + x
            for x in ("n/a", "-", "?", "noon", "PM", "8.1", "8.75", "2575", "8,10", "8")
        ),
        *(
            "16/03/2024 " + x
            for x in ("8-10", "approx 8:10", "8:10 1234", "8:10 (late)", "13:10 p")
        ),
        *("16/03/2024 " + x for x in ("7 8:10", "17/03/2024 8:10", "8:10 9:15", "8:10¹")),
        *(x + " 16/03/2024 8:10" for x in ("before", "Monday", "3", "<", "PM")),
    ],
)
def test_no_part_of_a_cell_is_passed_over(cell):
    with pytest.raises(InputError, match="line 3"):
        arrivals(f"15/03/2024 8:00|{cell}").read(0, 2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        *((f"3/15/2024;8:10|3/16/2024;{x}", "line 3") for x in ("n/a", "-", "Sat", ".")),
        ("3/15/2024;8|3/16/2024;13", "could be hours or minutes"),
        ("3/15/2024;081005|3/16/2024;0810", "line 3"),
        ("3/15/2024 9:00;8:10|3/16/2024 9:00;8:10", "line 2"),
        ("240304;8:10|240305;8:10", "add format=ymd"),
        ("2024-03-15 09:00-09:30|2024-03-15 09:30-10:00", "is a span of time"),
        ("10|12¹", "is not a number"),
    ],
)
def test_refusals(rows, message):
    with pytest.raises(InputError, match=re.escape(message)):
        arrivals(rows).read(0, 2)


def test_a_result_stored_from_a_misreading_is_not_reused(monkeypatch):
    def stored_before(rows, out):
        """A result under the key that the first release gave it: of the file's checksum alone."""
        model = Tandem(arrivals=arrivals(rows), service="det:600")
        with monkeypatch.context() as patch:
            patch.setattr(laws.Recorded, "checksums", lambda law: {"t.csv": law._read()[0]})
            return model, run(model, out=out).attributes["key"]

    model, _ = stored_before("15-03-2024 8.10|16-03-2024 13.25", "misread.h5")
    with pytest.raises(InputError, match="holds the result of a different run"):
        run(model, out="misread.h5")
    model, key = stored_before("15-03-2024 8:10 AM|16-03-2024 1:25 PM", "right.h5")
    assert run(model, out="right.h5").attributes["key"] == key
