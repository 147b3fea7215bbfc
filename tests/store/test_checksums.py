"""A flipped bit anywhere in a stored file is refused by everything that reads it."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from interrupting import strides
from support import command

import mpiqueue
from mpiqueue.store import hdf5, pieces

JOB = """model = "tandem"
arrivals = "exp:1"
service = "exp:0.5"
queues = 100
customers = 2000
replications = 2
out = "a.h5"
"""


def flipped(path, count):
    """Flip one bit at a time: some in the superblock, some in the trailer and `count` anywhere."""
    whole, random = path.read_bytes(), np.random.default_rng(1)
    for offset in [8, 29, len(whole) - 1, len(whole) - 10, *random.integers(9, len(whole), count)]:
        damaged = bytearray(whole)
        damaged[offset] ^= 1 << int(random.integers(8))
        path.write_bytes(damaged)
        yield offset
    path.write_bytes(whole)


def refused(capsys, *words):
    status, out, err = command(capsys, *words)
    return status == 2 and not out and "is truncated or damaged" in err


@pytest.mark.parametrize("sweep", ["", "[sweep]\nseed = [1, 2]"])
def test_a_result(here, capsys, sweep):
    Path("job.toml").write_text(JOB + sweep)
    assert command(capsys, "run", "job.toml")[0] == 0
    for offset in flipped(here / "a.h5", 12):
        for words in (["show", "a.h5"], ["report", "a.h5"], ["run", "job.toml"]):
            assert refused(capsys, *words), (offset, words)
    for _ in flipped(here / "a.h5", 200):
        with pytest.raises(mpiqueue.InputError, match="damaged"):
            mpiqueue.load("a.h5")
    assert command(capsys, "show", "a.h5")[0] == 0


def test_shards_and_checkpoints(here, capsys):
    Path("job.toml").write_text(JOB)
    command(capsys, "run", "job.toml", "--part", "1/2")
    with strides(500, at=1):
        command(capsys, "run", "job.toml", "--part", "2/2")
    checkpoint, shard = sorted(Path("a.h5.parts").glob("*.h5"))
    for path, verb in ((shard, "merge"), (shard, "run"), (checkpoint, "run")):
        for offset in flipped(path, 12):
            assert refused(capsys, verb, "job.toml"), (offset, path)
    assert command(capsys, "run", "job.toml")[0] == 0


def test_other_readers_and_huge_datasets_are_guarded_chunk_by_chunk(here, monkeypatch):
    monkeypatch.setattr(hdf5, "_HUGE", 10**5)
    model = mpiqueue.Tandem(service="exp:1", queues=100, customers=1000, record="all")
    mpiqueue.run(model, out="a.h5")
    with h5py.File("a.h5") as file:
        for item in (x for x in [*file.values(), *file["tallies"].values()] if hasattr(x, "dtype")):
            compact = item.id.get_create_plist().get_layout() == h5py.h5d.COMPACT
            assert item.fletcher32 or compact or h5py.check_string_dtype(item.dtype), item.name
        offset = file["departure"].id.get_chunk_info(1).byte_offset
    damaged = bytearray(Path("a.h5").read_bytes())
    damaged[offset + 6] ^= 16
    Path("a.h5").write_bytes(damaged)
    with h5py.File("a.h5") as file, pytest.raises(OSError, match=r"filter|Fletcher32"):
        file["departure"][()]
    loaded = mpiqueue.load("a.h5")
    for read in (
        lambda: loaded.results[0]["departure"],
        lambda: loaded.dataset["departure"].values,
        lambda: pieces.Reader().read(pieces.index(Path("a.h5"))[1][0][1]),
    ):
        with pytest.raises(mpiqueue.InputError, match="damaged"):
            read()


def test_a_file_that_another_program_has_edited_still_opens(here):
    result = mpiqueue.run(mpiqueue.ForkJoin(customers=1000), out="a.h5")
    for edit in ({}, {"seed": 5}, {"remark": "mine" * 5000}):
        shutil.copy("a.h5", "b.h5")
        with h5py.File("b.h5", "r+") as file:
            file.attrs.update(edit)
        assert mpiqueue.load("b.h5").results[0].estimate("response") == result.estimate("response")
