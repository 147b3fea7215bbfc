"""`mpiqueue doctor`, on sound launches and on faulty ones."""

import re

import pytest
from support import command, python

from mpiqueue.cli import diagnosis
from mpiqueue.cli.diagnosis import Rank

#: Runs the command on two ranks, which seem to have a core each, after some mischief on the second.
SCRIPT = """
import os, sys
from mpiqueue.cli.main import main
from mpiqueue.cli import diagnosis
rank = int(os.getenv("PMI_RANK") or os.environ["PMIX_RANK"])
os.sched_getaffinity = lambda _: {{1000 + rank}}
if rank:
    {}
sys.exit(main(["doctor"]))
"""


def faults(text):
    return re.findall(r"^FAULT +(\w+)", text, re.MULTILINE)


def test_one_process(here, capsys):
    status, out, _ = command(capsys, "doctor")
    assert (status, faults(out), list(here.iterdir())) == (0, [], [])
    assert "right to the bit" in out and "mpirun -n N mpiqueue doctor" in out


@pytest.mark.parametrize(
    ("mischief", "found"),
    [
        ("pass", []),
        (
            "os.sched_getaffinity = lambda _: {1000}; diagnosis.__version__ = 0",
            ["versions", "cores"],
        ),
        ("diagnosis._appears = lambda _: False", ["output", "cache"]),
        ("os.environ['MPIQUEUE_ISA'] = 'none'", ["kernels"]),
    ],
    ids=["sound", "cores", "folders", "kernels"],
)
def test_two_ranks(here, mischief, found):
    job = python("-c", SCRIPT.format(mischief), ranks=2)
    assert (faults(job.stdout), job.returncode) == (found, bool(found)), job.stdout + job.stderr
    assert job.stdout.count("2 ranks on 1 host") == 1
    assert ("µs across" in job.stdout) == ("kernels" not in found)
    assert not list(here.iterdir())


def test_a_wrong_answer_and_an_unusable_folder(here, capsys, monkeypatch):
    monkeypatch.setattr(diagnosis, "KNOWN_MODEL", diagnosis.KNOWN_MODEL.replace(seed=2))
    (here / "file").touch()
    status, out, error = command(capsys, "doctor", "--out", "file/a.h5")
    assert (status, faults(out)) == (1, ["output", "answer"])
    assert error == "error: found 2 faults: output, answer\n"


@pytest.mark.parametrize(
    ("bindings", "words"),
    [
        ([{0, 1, 2, 3}] * 2, "to itself"),
        ([{0}, {2}], "to itself"),
        ([{0}, {1}], "hardware threads"),
        ([{0}, {0}, {1, 2, 3}], "share cores"),
        ([{0, 1}, {1, 2}, {0, 2}, {2}], "share cores"),
    ],
)
def test_sharing(bindings, words):
    ranks = [Rank("a", frozenset(x), {c: str(c // 2) for c in x}, "", "", "", "") for x in bindings]
    assert words in diagnosis.sharing(ranks).text
