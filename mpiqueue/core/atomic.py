"""Files that appear whole or not at all."""

import contextlib
import errno
import fcntl
import glob
import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from mpiqueue.core.errors import Error, InputError

#: Seconds to wait for a lock, which the ranks of a run that was just killed may still hold.
_LOCK_WAIT = 3


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:12]}.tmp")


def _lock(path: Path) -> Path:
    return path.parent / f".{path.name[:240]}.lock"


def check_writable(path: Path) -> None:
    """Make the file's folder, and raise InputError unless a file can be written there."""
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise InputError(f"cannot write {path}: it is {kind}")
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _temporary(path)
        try:
            probe.write_bytes(b"\0")
        finally:
            probe.unlink(missing_ok=True)
    except FileExistsError as error:
        raise InputError(f"cannot write {path}: {error.filename} is not a folder") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None


def reason(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else str(error)


@contextlib.contextmanager
def whole_file(path: Path, *, replace: bool) -> Iterator[Path]:
    """A temporary path to write, which then takes the name `path` in one step.

    Without `replace`, a file that has appeared there meanwhile is left alone, the new one is kept
    beside it, and an Error says so.
    """
    temporary = _temporary(path)
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        if replace:
            temporary.replace(path)
        elif not _claim(temporary, path):
            spare = path.with_name(f"{path.stem}-{uuid.uuid4().hex[:6]}{path.suffix}")
            temporary.replace(spare)
            raise Error(f"another run wrote {path} meanwhile; this one's result is in {spare}")
    except OSError as error:
        raise Error(f"cannot write {path}: {reason(error)}") from None
    finally:
        temporary.unlink(missing_ok=True)


def _claim(temporary: Path, path: Path) -> bool:
    try:
        os.link(temporary, path)
    except FileExistsError:
        return False
    except OSError as error:
        # Some file systems have no hard links.
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        if path.exists():
            return False
        temporary.replace(path)
    return True


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Refuse to go on while another process works towards this file.

    The lock ends with its process. Where the file system has no locks, both go on, and
    `whole_file` keeps the file whole.
    """
    lock = _lock(path)
    end = time.monotonic() + _LOCK_WAIT
    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # Its last holder may have removed the file since it was opened.
                if not os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                    continue
                remove_leftovers(path.parent, f"{glob.escape(path.name)}.{'?' * 12}")
            except FileNotFoundError:
                continue
            except BlockingIOError:
                if time.monotonic() > end:
                    cure = "wait for it, or choose another output file"
                    raise Error(f"another run is writing {path}; {cure}") from None
                time.sleep(0.05)
                continue
            except OSError:
                pass
            try:
                yield
            finally:
                lock.unlink(missing_ok=True)
            return


def being_written(path: Path) -> bool:
    """Whether some process is the sole writer of this file."""
    try:
        with _lock(path).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def remove_leftovers(folder: Path, pattern: str) -> None:
    """Remove the half-written files of a writer that was killed."""
    with contextlib.suppress(OSError):
        for path in folder.glob(f".{pattern}.tmp"):
            path.unlink()
