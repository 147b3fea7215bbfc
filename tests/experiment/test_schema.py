"""The stored names of replications' fields, which every release must go on reading."""

import dataclasses
import json
import zlib

import h5py
import pytest
from support import ROOT

from mpiqueue.experiment import schema
from mpiqueue.experiment.effort import Effort
from mpiqueue.model.pack import Pack
from mpiqueue.stats.tallies import Record, Tallies


@pytest.mark.parametrize("kind", [Record, Pack, Tallies, Effort])
def test_every_field_is_stored(kind):
    own = kind._fields if kind is Effort else [field.name for field in dataclasses.fields(kind)]
    assert set(schema.FIELDS[kind].values()) == set(own) - {"replications"}


@pytest.mark.parametrize(("name", "kind"), [("shard", Record), ("checkpoint", Pack)])
def test_every_name_in_a_released_file_is_read(name, kind):
    with h5py.File(ROOT / f"tests/data/format-1/{name}.h5") as file:
        row = json.loads(zlib.decompress(file["tallies/index"][()]))[0]
        header = file["tallies/bytes"][row.pop("offset") :].tobytes().partition(b"\n")[0]
    del row["size"], row["crc32"]
    assert schema.stored_row(schema.row(row)) == row
    assert json.loads(header).keys() <= schema.FIELDS[kind].keys()
