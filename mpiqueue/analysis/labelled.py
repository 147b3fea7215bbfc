"""Results as xarray datasets, which read from the file only the part that is indexed."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from mpiqueue.analysis.axes import Axes
from mpiqueue.stats.datasets import SYSTEM, TABLES
from mpiqueue.store import hdf5
from mpiqueue.store.result import Result
from mpiqueue.store.results import Results


class _Stored(BackendArray):
    """The datasets of one name in an array of cases, each given by its Address or None."""

    def __init__(self, path: Path, cases: NDArray[Any], name: str, first: h5py.Dataset) -> None:
        self._path, self._cases, self._name = path, cases, name
        self.shape = cases.shape + first.shape
        self.dtype = first.dtype if all(cases.flat) else np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        cases, within = self._cases[(*key[: self._cases.ndim], ...)], key[self._cases.ndim :]
        out = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        with hdf5.opened(self._path, again=True) as file:
            for index, case in np.ndenumerate(cases):
                out[index] = case.within(file)[self._name][within] if case else np.nan
        return out


def _labels(scale: h5py.Dataset) -> NDArray[Any]:
    return scale.asstr()[()] if h5py.check_string_dtype(scale.dtype) else scale[()]


def _contents(group: h5py.Group) -> tuple[dict[str, h5py.Dataset], dict[str, h5py.Dataset]]:
    """A group's scales, and its other datasets."""
    found = {name: group[name] for name in group if name not in hdf5.GROUPS}
    scales = {name: item for name, item in found.items() if item.is_scale}
    return scales, {name: item for name, item in found.items() if name not in scales}


def _variable(dimensions: tuple[str, ...], data: Any, source: h5py.Dataset) -> xr.Variable:
    if isinstance(data, _Stored):
        # The wrappers of xarray.open_dataset: read late, keep what was read, and allow changes.
        late: Any = indexing.LazilyIndexedArray(data)
        data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(late))  # type: ignore[no-untyped-call]
    meaning = source.attrs.get("long_name")
    # Not as long_name, which xarray would take for the label of an axis.
    return xr.Variable(dimensions, data, {"description": meaning} if meaning else {})


def of_case(result: Result, path: Path) -> xr.Dataset:
    address = hdf5.Address.of(result.attributes)
    with hdf5.opened(path, again=True) as file:
        scales, datasets = _contents(address.within(file))
        variables = {
            name: _variable(
                hdf5.dimensions_of(item), _Stored(path, np.array(address), name, item), item
            )
            for name, item in datasets.items()
        }
        labels = {name: _variable((name,), _labels(item), item) for name, item in scales.items()}
    return xr.Dataset(variables, labels, result.attributes)


def of_sweep(results: Results, cases: Sequence[Result], path: Path) -> xr.Dataset:
    """The estimates of all cases, and each other dataset that has the same labels in them all."""
    axes = Axes(results.keys, cases, results.attributes["cases"])
    stored = [hdf5.Address.of(case.attributes) for case in cases]
    addresses = axes.spread(np.array(stored), None)
    # A network may sweep the key "station", which is also the name of a scale.
    names = {x: f"swept_{x}" if x in cases[0] else x for x in axes.coordinates}
    leading = tuple(names[name] for name in axes.dimensions)
    labels: dict[str, Any] = {
        names[name]: (tuple(map(names.get, dimensions)), values)
        for name, (dimensions, values) in axes.coordinates.items()
    }
    metrics, places = _union(cases, "metric"), _union(cases, "place")
    places.sort(key=lambda place: place == SYSTEM)
    labels |= {"metric": np.array(metrics, object), "place": np.array(places, object)}
    variables = {}
    with hdf5.opened(path, again=True) as file:
        scales, datasets = _contents(stored[0].within(file))
        for name, table in zip(TABLES, _tables(cases, metrics, places), strict=True):
            dimensions = (*leading, "metric", "place")
            variables[name] = _variable(dimensions, axes.spread(table, np.nan), datasets.pop(name))
        shared = _shared(scales, (address.within(file) for address in stored[1:]))
        for name, item in datasets.items():
            own = hdf5.dimensions_of(item)
            if shared.keys() >= set(own) and all(name in case for case in cases):
                variables[name] = _variable(
                    leading + own, _Stored(path, addresses, name, item), item
                )
                labels |= {x: _variable((x,), shared[x], scales[x]) for x in own}
    return xr.Dataset(variables, labels, results.attributes)


def _union(cases: Sequence[Result], scale: str) -> list[str]:
    return list(dict.fromkeys(itertools.chain.from_iterable(x[scale].tolist() for x in cases)))


def _tables(cases: Sequence[Result], metrics: list[str], places: list[str]) -> NDArray[Any]:
    """[table, case, metric, place]"""
    rows, columns = ({label: i for i, label in enumerate(labels)} for labels in (metrics, places))
    out = np.full((len(TABLES), len(cases), len(rows), len(columns)), np.nan)
    for index, case in enumerate(cases):
        own = np.ix_(
            [rows[x] for x in case["metric"].tolist()], [columns[x] for x in case["place"].tolist()]
        )
        for table, name in zip(out, TABLES, strict=True):
            table[index][own] = case[name]
    return out


def _shared(scales: dict[str, h5py.Dataset], groups: Iterable[h5py.Group]) -> dict[str, Any]:
    """The labels of those scales that are the same in each of the groups."""
    shared = {name: _labels(scale) for name, scale in scales.items()}
    for group in groups:
        for name in list(shared):
            other = group.get(name)
            # Equal scales are nearly always one object in the file.
            if other is None or not (
                other == scales[name] or np.array_equal(_labels(other), shared[name])
            ):
                del shared[name]
    return shared
