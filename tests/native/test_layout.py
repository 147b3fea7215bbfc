"""The compiler confirms each structure and constant that Python mirrors (native/mirror.py)."""

import ctypes
import importlib
import os
import pkgutil
import shlex
import subprocess
from collections import defaultdict

import numpy as np
import pytest
from support import ROOT

import mpiqueue.native
from mpiqueue.native import mirror
from mpiqueue.stats.histogram import BINS

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(mpiqueue.native.__path__, "mpiqueue.native.")
    if not module.name.rpartition(".")[2].startswith("_")  # the compiled libraries
]
#: What __builtin_classify_type gives for a floating type.
REAL = 8


def members(layout):
    """The whole size, and each field's name, offset, size and whether it is a floating number."""
    if isinstance(layout, np.dtype):
        fields = layout.fields.items()
        return layout.itemsize, [
            (x, at, kind.itemsize, kind.kind == "f") for x, (kind, at) in fields
        ]
    floating = (ctypes.c_double, ctypes.c_float)
    return ctypes.sizeof(layout), [
        (name.lstrip("_"), getattr(layout, name).offset, ctypes.sizeof(kind), kind in floating)
        for name, kind in layout._fields_
    ]


def claims_of(name, layout):
    whole, fields = members(layout)
    yield f"sizeof({name}) == {whole}"
    for field, offset, size, floating in fields:
        member = f"(({name} *)0)->{field}"
        yield f"offsetof({name}, {field}) == {offset}"
        yield f"sizeof({member}) == {size}"
        yield f"(__builtin_classify_type({member}) == {REAL}) == {int(floating)}"


def complaints(source, claims):
    """What the compiler says against these claims about a source file."""
    lines = ["#include <stddef.h>", f'#include "{source}"']
    lines += [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    compiler = shlex.split(os.environ.get("CC", "cc"))
    words = ["-std=gnu11", "-fsyntax-only", f"-I{ROOT}/mpiqueue/native/src", "-xc", "-"]
    done = subprocess.run(compiler + words, input="\n".join(lines), text=True, capture_output=True)
    return done.stderr if done.returncode else ""


def test_every_mirror_has_the_layout_of_the_c():
    claims = defaultdict(list, {"common/tally.h": [f"BINS == {BINS}"]})
    for source, name, layout in mirror.LAYOUTS:
        claims[source] += claims_of(name, layout)
    for source, expression, value in mirror.VALUES:
        claims[source].append(f"({expression}) == {value}")
    assert "".join(complaints(*item) for item in claims.items()) == ""


def test_every_structure_says_what_it_mirrors():
    declared = [x.mirror for x in mirror.LAYOUTS if isinstance(x.mirror, type)]
    found = [
        item
        for module in MODULES
        for item in vars(module).values()
        if isinstance(item, type) and issubclass(item, ctypes.Structure)
    ]
    assert found
    assert [item for item in found if "_fields_" in vars(item) and item not in declared] == []


@pytest.mark.parametrize(
    "fields",
    [
        [("work", "i8")],
        [("finish", "i8"), ("work", "i8")],
        [("work", "f8"), ("finish", "i8")],
        [("work", "i8"), ("end", "i8")],
    ],
    ids=["missing", "swapped", "floating", "renamed"],
)
def test_a_wrong_mirror_is_found(fields):
    assert complaints("maxplus/pair.h", claims_of("pair", np.dtype(fields)))
