"""Sheets of Excel and OpenDocument workbooks.

A sheet is copied to a scratch file of text, a line for each row, so that its titles, header and
totals are treated as those of a CSV file are.
"""

import contextlib
import csv
import datetime
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.streams.traces.column import Field
from mpiqueue.streams.traces.delimited import TextTable
from mpiqueue.streams.traces.progress import Progress
from mpiqueue.streams.traces.table import matches, shown
from mpiqueue.streams.traces.textfile import TextFile

#: How .xlsx, .xlsb and .ods files start, and how .xls files do.
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: A sheet is held in memory while it is copied, so a workbook's unpacked size is limited.
MOST_BYTES = 1 << 30
_SAVE = "save the table as CSV"
_DAY_ZERO = datetime.datetime(1899, 12, 31)


class Sheet(TextTable):
    format, noun = "a workbook", "row"

    def __init__(self, path: Path, name: str, sheet: str | None) -> None:
        self._scratch = tempfile.NamedTemporaryFile("w", encoding="utf-8")  # noqa: SIM115
        with _workbook(path, name) as book:
            cells = _chosen_sheet(book, name, sheet)
            if not cells.height:
                raise InputError(f'{name} has nothing in the sheet "{shown(cells.name)}"')
            _copy(cells, self._scratch, name)
        super().__init__(TextFile(Path(self._scratch.name), name))

    def separator(self, field: Field) -> str:
        return ","  # numbers are copied with a decimal point


@contextlib.contextmanager
def _workbook(path: Path, name: str) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    try:
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
                if not any(x.startswith("xl/") or x == "content.xml" for x in archive.namelist()):
                    raise InputError(f"{name} is a zip or .npz archive; unpack it")
        if size > MOST_BYTES:
            limit = f"a workbook can have at most {MOST_BYTES >> 20:,} MiB"
            raise InputError(f"{name} unpacks to {size >> 20:,} MiB, and {limit}; {_SAVE}")
        with path.open("rb") as file:
            yield CalamineWorkbook.from_filelike(file)
    except PasswordError:
        raise InputError(f"{name} has a password; save it without one") from None
    except (CalamineError, zipfile.BadZipFile) as error:
        cause = shown(str(error))
        raise InputError(f"cannot read {name} as a workbook ({cause}); {_SAVE}") from None


def _chosen_sheet(book: Any, name: str, wanted: str | None) -> Any:
    """The sheet with this name, or else the only visible one that has cells."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [x for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
    names = [x.name for x in sheets]
    if wanted is not None:
        if not (found := matches(wanted, names)):
            raise InputError(f"{name}: {unknown('sheet', wanted, names)}")
        return book.get_sheet_by_name(names[found[0]])
    names = [x.name for x in sheets if x.visible == SheetVisibleEnum.Visible]
    heights = {x: book.get_sheet_by_name(x).height for x in names} if len(names) > 1 else {}
    if len(names := [x for x in names if heights.get(x, 1)]) > 1:
        cure = f"choose one, as in sheet={max(names, key=heights.__getitem__)}"
        raise InputError(f"{name} has {len(names)} sheets ({', '.join(names)}); {cure}")
    if not names:
        raise InputError(f"{name} is empty")
    return book.get_sheet_by_name(names[0])


def _copy(sheet: Any, out: IO[str], name: str) -> None:
    writer, begun = csv.writer(out, delimiter="\t", lineterminator="\n"), False
    with Progress(name) as progress:
        for number, row in enumerate(sheet.iter_rows(), 1):
            cells = list(map(_text, row))
            if len(cells) == 1:
                # An error such as #DIV/0! reads as empty, and must not pass for an empty row.
                cells = [cells[0] or ("n/a" if begun else ""), ""]
                begun = begun or not isinstance(row[0], str)
            writer.writerow(cells)
            if not number % 10_000:
                progress.show(number, number / (sheet.end[0] + 1))
    out.flush()


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # With a fourth decimal place, 1.234 cannot be taken for 1234.
        return f"{text}0" if text[-4:-3] == "." and text[-3:].isdigit() else text
    if isinstance(value, str):
        return value if value.isprintable() else re.sub(r"[\0-\x1f]+", " ", value)
    if isinstance(value, datetime.datetime) and value < datetime.datetime(1900, 2, 28):
        value -= _DAY_ZERO  # a duration of over a day, in a cell that shows only the time
    if isinstance(value, datetime.timedelta):
        seconds, rest = divmod(abs(value), datetime.timedelta(seconds=1))
        clock = f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        return "-" * (value.days < 0) + clock + f".{rest.microseconds:06}" * bool(rest)
    return str(value)
