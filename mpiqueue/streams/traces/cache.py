"""The folder of parsed columns, which ranks, cases and runs share."""

import contextlib
import fcntl
import hashlib
import os
import re
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from mpiqueue.core.atomic import check_writable, reason, whole_file
from mpiqueue.core.errors import InputError
from mpiqueue.streams.traces import hdf5
from mpiqueue.streams.traces.column import Column, Request, Selection

#: Part of every entry's name. It changes whenever a file could be parsed or stored differently.
_VERSION = 5
_DAY = 86400
_MOST_BYTES, _MOST_AGE = 10 * 2**30, 30 * _DAY
#: A smaller file is quick enough to hash on every run.
_REMEMBERED_BYTES = 2**24
_CACHE_FILE = re.compile(r"\.?[0-9a-f]{64}\.(column|lock|sha256)(\.\w+\.tmp)?")


def load(
    source: Path | NDArray[Any], name: str, selection: Selection, requests: Sequence[Request]
) -> tuple[str, list[Column]]:
    """The source's SHA-256 and these columns of it, parsed now unless the cache has them."""
    with _reading(source, name):
        if isinstance(source, Path):
            hdf5.flush(source)
        stamp = _stamp(source, name)
        folder = _folder(source)
        checksum = _file_checksum(source, folder) if isinstance(source, Path) else digest(source)
        if isinstance(source, Path) and hdf5.is_hdf5(source):
            named = [*(x.field.column or "" for x in requests), *selection.keep, *selection.drop]
            checksum = hdf5.with_linked_values(checksum, source, name, named)
    paths = {
        request: _entry(folder, (checksum, selection, request), "column") for request in requests
    }
    columns = {request: _touch_and_read(path) for request, path in paths.items()}
    if not all(columns.values()):
        from mpiqueue.streams.traces.build import build

        with _locked(folder / f"{checksum}.lock"), contextlib.ExitStack() as entries:
            _prune(folder)
            missing = {
                request: entries.enter_context(whole_file(path, replace=True))
                for request, path in paths.items()
                if not _touch_and_read(path)
            }
            build(source, name, selection, missing)
            if _stamp(source, name) != stamp:
                raise InputError(f"{name} changed while it was read; run on a copy of it")
        columns = {request: Column.read(path) for request, path in paths.items()}
    found = [column for request in requests if (column := columns[request])]
    if len(found) < len(requests):
        raise InputError(f"the cache {folder} lost a file; set MPIQUEUE_CACHE to another folder")
    return checksum, found


def check_readable(source: Path | NDArray[Any], name: str) -> None:
    with _reading(source, name):
        if _stamp(source, name):
            Path(str(source)).open("rb").close()


@contextlib.contextmanager
def _reading(source: Path | NDArray[Any], name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        file, comma, rest = name.rpartition(",")
        meant = comma and os.path.isfile(str(source).removesuffix(comma + rest))  # noqa: PTH113
        cure = f"; did you mean {file},column={rest}?" if meant else ""
        raise InputError(f"cannot read {source}: {reason(error)}{cure}") from None


def digest(array: NDArray[Any]) -> str:
    """The SHA-256 of a contiguous array's type and values."""
    sha = hashlib.sha256(array.dtype.str.encode())
    sha.update(array.view("u1").data)
    return sha.hexdigest()


def _stamp(source: Path | NDArray[Any], name: str) -> tuple[int, ...]:
    """The file's inode, size and times, which change whenever its content does."""
    if not isinstance(source, Path):
        return ()
    status = source.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise InputError(f"cannot read {name}: it is {kind}; name a file of data")
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _folder(source: Path | NDArray[Any]) -> Path:
    """The first candidate folder that is writable. /tmp is no candidate: nodes do not share it."""
    if chosen := os.environ.get("MPIQUEUE_CACHE"):
        folders = [Path(chosen)]
    else:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        beside = [source.parent] if isinstance(source, Path) else []
        folders = [Path(home, "mpiqueue")] if Path(home).is_absolute() else []
        folders += [folder / ".mpiqueue-cache" for folder in (*beside, Path())]
    for folder in folders:
        with contextlib.suppress(InputError):
            check_writable(folder / "probe")
            return folder.absolute()
    raise InputError(
        f"cannot write parsed traces to {folders[0]}; "
        "set MPIQUEUE_CACHE to a writable folder that all the nodes share"
    )


def usual_folder() -> Path:
    """The cache of a trace in the working directory."""
    return _folder(Path("trace"))


def _entry(folder: Path, key: object, kind: str) -> Path:
    return folder / f"{hashlib.sha256(ascii((_VERSION, key)).encode()).hexdigest()}.{kind}"


def _file_checksum(path: Path, folder: Path) -> str:
    stamp, status = _stamp(path, str(path)), path.stat()
    note = _entry(folder, (path.resolve(), stamp), "sha256")
    with contextlib.suppress(OSError):
        if len(checksum := note.read_text("ascii", "ignore")) == 64:
            return checksum
    # A file written just now could change again within one step of its file system's clock.
    settled = time.time() - status.st_ctime > 2
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    if settled and status.st_size >= _REMEMBERED_BYTES:
        with whole_file(note, replace=True) as temporary:
            temporary.write_text(checksum)
    return checksum


def _touch_and_read(path: Path) -> Column | None:
    with contextlib.suppress(OSError):
        os.utime(path)
    return Column.read(path)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Wait for any other job that is parsing the same file. Where there are no locks both parse
    it, which is only slower, as entries appear whole."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(path.open("w")), fcntl.LOCK_EX)
        yield


def _prune(folder: Path) -> None:
    """Drop the least recently used entries, but none from the last day: a job may be using it."""
    entries = []
    for path in folder.iterdir():
        if _CACHE_FILE.fullmatch(path.name):
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((time.time() - status.st_mtime, status.st_size, path))
    total = 0
    for age, size, path in sorted(entries):
        total += size
        if age > _DAY and (total > _MOST_BYTES or age > _MOST_AGE or path.suffix == ".tmp"):
            with contextlib.suppress(OSError):
                path.unlink()
