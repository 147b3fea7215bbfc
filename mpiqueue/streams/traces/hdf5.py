"""Opens HDF5 traces, and covers values that lie in other files with their checksum."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mpiqueue.core.errors import InputError

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BLOCK_BYTES = 1 << 23


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096 + len(SIGNATURE))
    # A user block, such as MATLAB's, may come before the signature.
    return any(start.startswith(SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096))


def flush(source: Path) -> None:
    """If this process has the file open in h5py, what it has written may not be on disk yet."""
    h5py = sys.modules.get("h5py")
    if h5py is not None:
        for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
            with contextlib.suppress(OSError):
                if source.samefile(os.fsdecode(file.name)):
                    h5py.h5f.flush(file)


@contextlib.contextmanager
def open_hdf5(path: Path, name: str) -> Iterator[Any]:
    import h5py

    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:
            # If this process has it open already, HDF5 insists on the same locking.
            file = h5py.File(path, "r")
        with file:
            yield file
    except (OSError, RuntimeError, KeyError) as error:
        if "already open" in str(error) or "unable to lock" in str(error):
            raise InputError(f"{name} is open for writing; close it first") from None
        raise InputError(f"cannot read {name} as HDF5 ({error}); save it again") from None


def dataset_paths(file: Any) -> list[str]:
    import h5py

    paths: list[str] = []
    file.visit(lambda path: paths.append(path) if isinstance(file[path], h5py.Dataset) else None)
    return paths


def with_linked_values(checksum: str, path: Path, name: str, columns: Sequence[str]) -> str:
    """A file's checksum, extended over the values of its virtual and external datasets.

    It leaves out those that cannot be among `columns`, which are as the user wrote them.
    """

    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.casefold()))

    sha, extended = hashlib.sha256(checksum.encode()), False
    with open_hdf5(path, name) as file:
        paths = dataset_paths(file)
        by_place = len(paths) == 1 or any(not x[:1].isalpha() for x in columns)
        for dataset in map(file.get, paths):
            named = letters(dataset.name.rpartition("/")[2]) in letters("".join(columns))
            if (dataset.is_virtual or dataset.external) and dataset.ndim and (named or by_place):
                _check_sources(dataset, path, name)
                step = max(_BLOCK_BYTES * len(dataset) // max(dataset.nbytes, 1), 1)
                for first in range(0, len(dataset), step):
                    values = dataset[first : first + step]
                    sha.update(
                        repr(values.tolist()).encode()
                        if values.dtype.hasobject
                        else values.tobytes()
                    )
                extended = True
    return sha.hexdigest() if extended else checksum


def _check_sources(dataset: Any, path: Path, name: str) -> None:
    """HDF5 would give zeros for the part of a virtual dataset whose file is gone."""
    if not dataset.is_virtual or os.environ.get("HDF5_VDS_PREFIX"):
        return
    for source in {source.file_name for source in dataset.virtual_sources()}:
        places = Path(source), path.parent / source, path.parent / Path(source).name
        if source != "." and "%" not in source and not any(x.exists() for x in places):
            cause = f"dataset {dataset.name.lstrip('/')} takes values from {source}"
            raise InputError(f"{name} {cause}, which is missing; put it beside {name}")
