"""Opens a text file in any encoding or compression, and reads it in pieces of bounded size."""

import bz2
import codecs
import contextlib
import gzip
import io
import itertools
import lzma
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mpiqueue.core.errors import InputError

LONGEST_LINE = 1 << 24
#: The characters that are parsed at once, besides the rest of the last line.
CHUNK = 1 << 21
#: The layout is found from this many lines or bytes, but from no fewer than `_FEWEST_LINES`.
_FIRST_BYTES, FIRST_LINES, _FEWEST_LINES = 1 << 20, 200, 4
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: Tried in turn until the header has the column's name. All of them encode digits alike.
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950, 850, 866)),
    *("gb18030", "euc-jp", "mac-roman", "koi8-r", "iso8859-2", "iso8859-15"),
)


class TextFile:
    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        with self._open_bytes() as file:
            #: The first bytes, after any decompression.
            self.start: bytes = file.read(_FIRST_BYTES)
        #: Those that the file could be in, the likeliest first.
        self.encodings = _possible_encodings(self.start)

    @contextlib.contextmanager
    def _open_bytes(self) -> Iterator[Any]:
        try:
            with self.path.open("rb") as file:
                start = file.read(8)
            opener = next((use for x, use in _COMPRESSED.items() if start.startswith(x)), open)
            with opener(self.path, "rb") as file:
                yield file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"cannot read {self.name} ({error}); copy it again") from None

    @contextlib.contextmanager
    def open(self, encoding: str | None = None) -> Iterator[IO[str]]:
        with (
            self._open_bytes() as file,
            io.TextIOWrapper(file, encoding or self.encodings[0], "replace") as text,
        ):
            yield text

    def lines(self, file: IO[str], first: int) -> Iterator[str]:
        """The open file's next lines, of which the first has the number `first`."""
        while line := file.readline(LONGEST_LINE + 1):
            if len(line) > LONGEST_LINE and not line.endswith("\n"):
                raise self._too_long(first)
            yield line
            first += 1

    def first_lines(self, encoding: str | None = None, most: int = FIRST_LINES) -> list[str]:
        lines, size = [], 0
        with self.open(encoding) as file:
            for line in itertools.islice(self.lines(file, 1), most):
                lines.append(line)
                size += len(line)
                if size > _FIRST_BYTES and len(lines) >= _FEWEST_LINES:
                    break
        return lines

    def chunk(self, file: IO[str], done: int) -> str:
        """The next whole lines of the open file, of which `done` are read; nothing at its end."""
        text = file.read(CHUNK) + file.readline(LONGEST_LINE + 1)
        text += "\n" if text and not text.endswith("\n") else ""
        if len(text) - text.rfind("\n", 0, -1) - 2 > LONGEST_LINE:
            raise self._too_long(done + text.count("\n"))
        return text

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.name} line {line} has over {LONGEST_LINE:,} characters; "
            "put each customer on a line of its own, and leave out any huge cells"
        )


def share_read(file: IO[str]) -> float:
    """How much of an open file has been read, from 0 to 1. Compressed bytes count as they are."""
    return os.lseek(file.fileno(), 0, os.SEEK_CUR) / max(os.fstat(file.fileno()).st_size, 1)


def _possible_encodings(start: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return (encoding,)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return ("utf-16-be" if even > odd else "utf-16-le",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        if not start.startswith(codecs.BOM_UTF8):
            return (_CODE_PAGES[0], "utf-8-sig", *_CODE_PAGES[1:])
    return ("utf-8-sig",)
