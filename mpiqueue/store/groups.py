"""Writes a result as an HDF5 group with dimension scales.

It goes through h5py's low-level interface, since a sweep has thousands of small groups and the
high-level one takes three times as long over each.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5g, h5o, h5p, h5r, h5s, h5t
from numpy.typing import NDArray

from mpiqueue.stats.datasets import Variable
from mpiqueue.store.result import Result

_TEXT = h5py.string_dtype()
_REFERENCES = h5py.vlen_dtype(h5py.ref_dtype)
#: A dataset of up to this many bytes is kept in its own header, which has a checksum.
_COMPACT = 4096
#: A larger one is cut into chunks of at most this many bytes, each with a checksum.
_CHUNK = 1 << 18
#: How many scales to remember for later cases to share, and the largest of them.
_MOST_SHARED, _LARGEST_SHARED = 1000, 10**4
_MOST_TEMPLATES = 100


class _Scale(NamedTuple):
    path: bytes  #: where it was first written
    reference: NDArray[Any]


class _Template(NamedTuple):
    """A nameless group with an earlier case's attributes and small datasets."""

    group: h5g.GroupID
    attributes: dict[str, Any]
    axes: dict[str, list[bytes]]  #: the paths of each dataset's scales


class GroupWriter:
    def __init__(self, file: h5py.File) -> None:
        self._file, self._id = file, file.id
        self._scales: dict[Any, _Scale] = {}  #: by their content
        self._templates: dict[Any, _Template] = {}  #: by all but their values

    def write_root(self, result: Result) -> None:
        group, variables = self._file["/"].id, result.variables
        _attributes(group, result.attributes)
        datasets = {name: _dataset(group, name, item) for name, item in variables.items()}
        scales = {name for name, item in variables.items() if item.dimensions == (name,)}
        for name in scales:
            h5ds.set_scale(datasets[name], name.encode())
        for name in (name for name in variables if name not in scales):
            for axis, dimension in enumerate(variables[name].dimensions):
                h5ds.attach_scale(datasets[name], datasets[dimension], axis)

    def write_case(self, path: str, result: Result) -> None:
        """Cases share equal scales through hard links.

        Only the datasets point to their scales. HDF5 would also rewrite a scale's list of all its
        users at each new one, which no reader needs. It copies a group five times as fast as it
        can be told to build one, so a case starts as a copy of an earlier one of its form.
        """
        attributes, variables = result.attributes, result.variables
        datasets = {name: x for name, x in variables.items() if x.dimensions != (name,)}
        small = {name: x for name, x in datasets.items() if _is_small(x.data)}
        form = (
            *((name, type(value)) for name, value in attributes.items()),
            *((name, x.data.shape, x.data.dtype, x.meaning) for name, x in small.items()),
        )
        template = self._templates.get(form)
        if template is None:
            group = self._group(path.encode(), attributes)
        else:
            h5o.copy(template.group, b".", self._id, path.encode())
            group = h5g.open(self._id, path.encode())
            for name, value in attributes.items():
                if value != template.attributes[name]:
                    array, (_, in_memory) = _stored(value)
                    h5a.open(group, name.encode()).write(array, in_memory)
        scales = {
            name: self._scale(group, path, name, item)
            for name, item in variables.items()
            if name not in datasets
        }
        axes = {name: [scales[x].path for x in item.dimensions] for name, item in small.items()}
        for name, item in datasets.items():
            if template is None or name not in small:
                _attach(_dataset(group, name, item), item, scales)
                continue
            dataset, data = h5d.open(group, name.encode()), np.asarray(item.data, order="C")
            dataset.write(h5s.ALL, h5s.ALL, data, _types(data.dtype)[1])
            if axes[name] != template.axes[name]:
                h5a.delete(dataset, b"DIMENSION_LIST")
                _attach(dataset, item, scales)
        if template is None and len(self._templates) < _MOST_TEMPLATES:
            self._templates[form] = _Template(self._group(None, attributes), attributes, axes)
            for name, item in small.items():
                _attach(_dataset(self._templates[form].group, name, item), item, scales)

    def _group(self, path: bytes | None, attributes: dict[str, Any]) -> h5g.GroupID:
        group = h5g.create(self._id, path, gcpl=_group_properties())
        _attributes(group, attributes)
        return group

    def _scale(self, group: h5g.GroupID, path: str, name: str, scale: Variable) -> _Scale:
        data, content = scale.data, None
        if data.size <= _LARGEST_SHARED:
            values = repr(data.tolist()).encode() if data.dtype.kind in "TUO" else data.tobytes()
            content = (name, scale.meaning, data.dtype, hashlib.sha256(values).digest())
        if content in self._scales:
            group.links.create_hard(name.encode(), self._id, self._scales[content].path)
            return self._scales[content]
        h5ds.set_scale(_dataset(group, name, scale), name.encode())
        reference = np.array([h5r.create(group, name.encode(), h5r.OBJECT)], h5py.ref_dtype)
        written = _Scale(f"/{path}/{name}".encode(), reference)
        if content is not None and len(self._scales) < _MOST_SHARED:
            self._scales[content] = written
        return written


def _is_small(data: NDArray[Any]) -> bool:
    return data.dtype.kind not in "TUO" and 0 < data.nbytes <= _COMPACT


def _attach(dataset: h5d.DatasetID, variable: Variable, scales: dict[str, _Scale]) -> None:
    axes = np.empty(len(variable.dimensions), _REFERENCES)
    for axis, dimension in enumerate(variable.dimensions):
        axes[axis] = scales[dimension].reference
    if len(axes):
        _attribute(dataset, "DIMENSION_LIST", axes, _types("references"))


def _dataset(group: h5g.GroupID, name: str, variable: Variable) -> h5d.DatasetID:
    data = variable.data
    if data.nbytes > _COMPACT and not any(data.strides):
        # One value throughout takes no room. HDF5 does not write its own, 0, even ahead of data.
        shape, value = data.shape, data.flat[0] or None
        form = {"fillvalue": value, "chunks": _chunks(shape, data.itemsize), "fletcher32": True}
        dataset = h5py.Group(group).create_dataset(name, shape, data.dtype, **form).id
    else:
        text = data.dtype.kind in "TUO"
        data = np.asarray(data, object if text else None, order="C")
        stored, in_memory = _types("text" if text else data.dtype)
        if text or data.nbytes <= _COMPACT:
            layout = _layout(compact=_is_small(data))
        else:
            layout = _chunked_layout(_chunks(data.shape, data.itemsize))
        dataset = h5d.create(group, name.encode(), stored, _space(data.shape), layout)
        if data.size:
            dataset.write(h5s.ALL, h5s.ALL, data, in_memory)
    if variable.meaning:
        _attribute(dataset, "long_name", *_stored(variable.meaning))
    return dataset


def _attributes(group: h5g.GroupID, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        _attribute(group, name, *_stored(value))


def _stored(value: Any) -> tuple[NDArray[Any], tuple[Any, Any]]:
    """An attribute's value as an array, and its types."""
    if isinstance(value, str):
        # A file name that is not UTF-8 may be in a title.
        return np.array(value.encode(errors="backslashreplace"), object), _types("text")
    return (array := np.array(value)), _types(array.dtype)


def _attribute(owner: Any, name: str, value: NDArray[Any], types: tuple[Any, Any]) -> None:
    h5a.create(owner, name.encode(), types[0], _space(value.shape)).write(value, types[1])


@functools.cache
def _types(kind: Any) -> tuple[Any, Any]:
    """HDF5's types for some data in the file and in memory."""
    dtype = {"text": _TEXT, "references": _REFERENCES}[kind] if isinstance(kind, str) else kind
    return h5t.py_create(dtype, logical=True), h5t.py_create(dtype)


@functools.lru_cache(256)
def _space(shape: tuple[int, ...]) -> h5s.SpaceID:
    return h5s.create_simple(shape) if shape else h5s.create(h5s.SCALAR)


@functools.cache
def _layout(compact: bool) -> h5p.PropDCID:
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    properties.set_layout(h5d.COMPACT if compact else h5d.CONTIGUOUS)
    return properties


def _chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """The shape of a chunk: whole rows where they fit. An axis is cut evenly, because the last
    chunk takes as much room as any other."""
    room, chunk = _CHUNK // itemsize, list[int]()
    for length in reversed(shape):
        parts = -(-length // room)
        chunk.insert(0, -(-length // parts))
        room //= chunk[0]
    return tuple(chunk)


@functools.lru_cache(256)
def _chunked_layout(chunks: tuple[int, ...]) -> h5p.PropDCID:
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    properties.set_chunk(chunks)
    properties.set_fletcher32()
    return properties


@functools.cache
def _group_properties() -> h5p.PropGCID:
    properties = h5p.create(h5p.GROUP_CREATE)
    properties.set_obj_track_times(False)
    properties.set_attr_phase_change(64, 48)  # they stay in the group's header
    return properties
