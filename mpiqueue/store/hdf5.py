"""The HDF5 form of a result; docs/file-format.md describes it."""

import contextlib
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiqueue.errors import InputError
from mpiqueue.store.atomic import reason, whole_file
from mpiqueue.store.result import Result, Variable
from mpiqueue.store.results import Results
from mpiqueue.store.sink import Sink

FORMAT = "mpiqueue"
FORMAT_VERSION = 1
#: The kinds of file that hold results, and the group of raw tallies that every kind has.
SINGLE, SWEEP, TALLIES = "result", "sweep", "tallies"


class NewFile(h5py.File):  # type: ignore[misc]
    """Written through Python, HDF5 takes no lock, which some network file systems refuse."""

    def __init__(self, sink: Sink) -> None:
        super().__init__(sink, "w", libver=("v108", "v110"))
        #: Raises OSError if a write has failed, as on a full disk.
        self.check = sink.check


@contextlib.contextmanager
def create(path: Path, kind: str, *, replace: bool) -> Iterator[NewFile]:
    """A new file, which gets its name only once it is complete."""
    with whole_file(path, replace=replace) as temporary, io.FileIO(temporary, "w+") as raw:
        with NewFile(Sink(raw)) as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, kind=kind)
            yield file
        file.check()


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A stored file, or an InputError that says what is wrong with it."""
    with reading(path), h5py.File(path, "r", locking=False) as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{path} is an HDF5 file, but mpiqueue did not write it")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {file.attrs['format_version']}, and this "
                f"mpiqueue reads up to {FORMAT_VERSION}; upgrade mpiqueue"
            )
        yield file


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn HDF5's failures into an InputError that names the file."""
    try:
        yield
    except (OSError, KeyError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {reason(error)}") from None
        if not h5py.is_hdf5(path):
            raise InputError(f"{path} is not an HDF5 file") from None
        raise InputError(f"{path} is truncated or damaged") from None


def write_group(group: h5py.Group, result: Result) -> None:
    group.attrs.update(result.attributes)
    datasets = {name: _write(group, name, item) for name, item in result.variables.items()}
    scales = {name for name, item in result.variables.items() if item.dimensions == (name,)}
    for name in scales:
        datasets[name].make_scale(name)
    for name, variable in result.variables.items():
        if name not in scales:
            for axis, dimension in enumerate(variable.dimensions):
                h5py.h5ds.attach_scale(datasets[name].id, datasets[dimension].id, axis)


def _write(group: h5py.Group, name: str, variable: Variable) -> h5py.Dataset:
    data = variable.data
    if data.dtype.kind in "TUO":
        dataset = group.create_dataset(name, data=data.astype(object), dtype=h5py.string_dtype())
    elif data.size > 1 and not any(data.strides):
        # One value throughout takes no room.
        dataset = group.create_dataset(name, data.shape, data.dtype, fillvalue=data.flat[0])
    else:
        dataset = group.create_dataset(name, data=data)
    if variable.meaning:
        dataset.attrs["long_name"] = variable.meaning
    return dataset


def attributes_of(group: h5py.Group) -> dict[str, Any]:
    return {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in group.attrs.items()
    }


def read_group(group: h5py.Group, path: Path) -> Result:
    """A result whose datasets are read when they are first asked for."""
    variables = {}
    for name, item in group.items():
        if isinstance(item, h5py.Dataset):
            axes = (name,) if item.is_scale else tuple(axis.keys()[0] for axis in item.dims)
            read = functools.cache(functools.partial(_read, path.absolute(), item.name))
            variables[name] = Variable(axes, read, item.attrs.get("long_name", ""))
    return Result(attributes_of(group), variables, path)


def _read(path: Path, name: str) -> NDArray[Any]:
    with opened(path) as file:
        dataset = file[name]
        if h5py.check_string_dtype(dataset.dtype):
            return dataset.asstr()[()].astype(np.dtypes.StringDType())
        return dataset[()]


def case_group(number: int) -> str:
    return f"case_{number}"


def read_all(path: Path) -> Results:
    """Any result file, of a single run or of a sweep. Each case is read when it is asked for."""
    with opened(path) as file:
        attributes = attributes_of(file)
        if attributes["kind"] == SINGLE:
            result = read_group(file, path)
            return Results(attributes, [1], lambda _: result, path)
        if attributes["kind"] != SWEEP:
            raise InputError(
                f"{path} is a {attributes['kind']}, which holds no estimates yet; "
                "mpiqueue run or merge makes the result from it"
            )
        numbers = sorted(int(name.removeprefix("case_")) for name in file if name != TALLIES)
    absolute = path.absolute()

    def case(number: int) -> Result:
        with opened(absolute) as file:
            result = read_group(file[case_group(number)], absolute)
        result.path = path
        return result

    return Results(attributes, numbers, case, path)


def read(path: Path) -> Result:
    """The result of a single run."""
    results = read_all(path)
    if results.keys:
        raise InputError(f"{path} holds a sweep of {len(results):,} cases, not a single result")
    return results[0]
