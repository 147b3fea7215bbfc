"""The HDF5 form of a result; docs/reference/file-format.md describes it."""

import contextlib
import functools
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.atomic import reason, whole_file
from mpiqueue.core.errors import InputError
from mpiqueue.stats.datasets import TABLES, Variable
from mpiqueue.stats.tallies import Arrays
from mpiqueue.store import checksum, visits
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results
from mpiqueue.store.sink import Sink

FORMAT = "mpiqueue"
FORMAT_VERSION = 1
#: The kinds of file that hold results, and the group of raw tallies that every kind has.
SINGLE, SWEEP, TALLIES = "result", "sweep", "tallies"
#: What a case's group holds besides its datasets.
GROUPS = (TALLIES, visits.GROUP)
#: A dataset of up to this many bytes is read along with its dimensions.
_SMALL = 1 << 16
#: Bytes of chunks that HDF5 keeps. Tallies go through once, so more would only take memory.
_CACHE = 1 << 20
#: A dataset of this many bytes is checked as its chunks are read, not when the file is opened.
_HUGE = 1 << 26


class NewFile(h5py.File):  # type: ignore[misc]
    """Written through Python, HDF5 takes no lock, which some network file systems refuse."""

    def __init__(self, sink: Sink) -> None:
        # Before the format of 1.10, the index of a dataset's chunks had no checksum.
        super().__init__(sink, "w", libver=("v110", "v110"), rdcc_nbytes=_CACHE)
        #: Raises OSError if a write has failed, as on a full disk.
        self.check = sink.check


@contextlib.contextmanager
def create(path: Path, kind: str, *, replace: bool) -> Iterator[NewFile]:
    """A new file, which gets its name only once it is complete."""
    with whole_file(path, replace=replace) as temporary, io.FileIO(temporary, "w+") as raw:
        sink = Sink(raw)
        with NewFile(sink) as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, kind=kind)
            yield file
            file.flush()
            sink.check()
            skipped = _huge_chunks(file) if sink.seek(0, io.SEEK_END) >= _HUGE else []
        sink.check()
        sink.seek(0, io.SEEK_END)
        sink.write(checksum.trailer_for(raw.fileno(), skipped))
        sink.check()


def _huge_chunks(file: h5py.File) -> list[checksum.Extent]:
    extents: list[checksum.Extent] = []

    def visit(_name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.nbytes >= _HUGE and item.fletcher32:
            item.id.chunk_iter(lambda chunk: extents.append((chunk.byte_offset, chunk.size)))

    if hasattr(h5py.h5d.DatasetID, "chunk_iter"):  # with an older HDF5, nothing is skipped
        file.visititems(visit)
    return extents


@contextlib.contextmanager
def opened(path: Path, *, again: bool = False) -> Iterator[h5py.File]:
    """A stored file, or an InputError that says what is wrong with it.

    When it is opened `again`, for more of its data, its checksum is not worked out each time.
    """
    with reading(path):
        (checksum.verify_once if again else checksum.verify)(path)
    with reading(path), _open(path) as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{path} is an HDF5 file, but mpiqueue did not write it")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {file.attrs['format_version']}, and this "
                f"mpiqueue reads up to {FORMAT_VERSION}; upgrade mpiqueue"
            )
        yield file


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE)
    except OSError as error:
        # This process has it open already, perhaps through xarray.
        if "locking flag" not in str(error):
            raise
        return h5py.File(path, "r")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn HDF5's failures into an InputError that names the file."""
    try:
        yield
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {reason(error)}") from None
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file") from None
        raise InputError(f"{path} is truncated or damaged") from None


def attributes_of(group: h5py.Group) -> dict[str, Any]:
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in group.attrs.items()
    }


@dataclass(frozen=True)
class Address:
    """Where a result is in its file, and what tells it from one that is written there later."""

    group: str
    marks: tuple[Any, ...]

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Self:
        group = case_group(attributes["case"]) if "case" in attributes else "/"
        return cls(group, tuple(map(attributes.get, ("key", "created", "seconds"))))

    def within(self, file: h5py.File) -> h5py.Group:
        group = file.get(self.group)
        if group is None or self.of(group.attrs) != self:
            raise InputError(f"{file.filename} was replaced after it was opened; open it again")
        return group


class _Variables(Mapping[str, Variable]):
    """A group's datasets, each read when it is first asked for. The file does not stay open."""

    def __init__(self, group: h5py.Group, path: Path, address: Address) -> None:
        self._path, self._address = path.absolute(), address
        self._names = [name for name in group if name not in GROUPS]
        # Nearly every reader wants the estimates.
        self._known = {name: Variable((name,), _data(group[name])) for name in ("metric", "place")}
        for name in TABLES:
            dataset = group[name]
            meaning = dataset.attrs["long_name"]
            self._known[name] = Variable(("metric", "place"), _data(dataset), meaning)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Variable:
        if name not in self._known:
            if name not in self._names:
                raise KeyError(name)
            with self._dataset(name) as dataset:
                axes = (name,) if dataset.is_scale else dimensions_of(dataset)
                read = functools.partial(self._read, name)
                source = _data(dataset) if dataset.nbytes <= _SMALL else read
                self._known[name] = Variable(axes, source, dataset.attrs.get("long_name", ""))
        return self._known[name]

    def _read(self, name: str) -> NDArray[Any]:
        with self._dataset(name) as dataset:
            return _data(dataset)

    @contextlib.contextmanager
    def _dataset(self, name: str) -> Iterator[h5py.Dataset]:
        with opened(self._path, again=True) as file:
            yield self._address.within(file)[name]


def dimensions_of(dataset: h5py.Dataset) -> tuple[str, ...]:
    return tuple(axis.keys()[0] for axis in dataset.dims)


def _data(dataset: h5py.Dataset) -> NDArray[Any]:
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr()[()].astype(np.dtypes.StringDType())
    return dataset[()]


def _read_group(group: h5py.Group, path: Path) -> Result:
    attributes = attributes_of(group)
    address, absolute = Address.of(attributes), path.absolute()

    def chunks() -> Iterator[Arrays]:
        with opened(absolute, again=True) as file:
            yield from visits.read(address.within(file)[visits.GROUP])

    result = Result(attributes, _Variables(group, path, address), path)
    if visits.GROUP in group:
        result.record = visits.Visits(visits.labels_in(group[visits.GROUP]), chunks)
    return result


def case_group(number: int) -> str:
    return f"case_{number}"


def read_all(path: Path) -> Results:
    """Any result file, of a single run or of a sweep. Each case is read when it is asked for."""
    with opened(path) as file:
        attributes = attributes_of(file)
        if attributes["kind"] == SINGLE:
            result = _read_group(file, path)
            return Results(attributes, [1], lambda _: result, path)
        if attributes["kind"] != SWEEP:
            raise InputError(
                f"{path} is a {attributes['kind']}, which holds no estimates yet; "
                "mpiqueue run or merge makes the result from it"
            )
        numbers = sorted(int(name.removeprefix("case_")) for name in file if name != TALLIES)
    absolute, root = path.absolute(), Address.of(attributes)

    def case(number: int) -> Result:
        with opened(absolute, again=True) as file:
            result = _read_group(root.within(file)[case_group(number)], absolute)
        result.path = path
        return result

    return Results(attributes, numbers, case, path)
