"""Runs that are stopped, killed or short of disk, and then resumed."""

import contextlib
import errno
import os
import signal
from unittest import mock

import pytest
from interrupting import assert_same_results, strides
from random_networks import BUSY
from support import ROOT, assert_same_result, command, python

import mpiqueue
from mpiqueue import ForkJoin, Network, Sweep, Tandem
from mpiqueue.cli import progress
from mpiqueue.core import atomic
from mpiqueue.core.errors import Stopped
from mpiqueue.experiment.slurm import commands
from mpiqueue.store.hdf5 import read_all

QUEUE = Tandem(arrivals="exp:1", service="exp:0.8", queues=2, customers=20_000)
FLAGS = ("tandem", "--arrivals", "exp:1", "--service", "exp:0.8", "--queues", 2)
FLAGS += ("--customers", 20_000, "--out", "a.h5")
MODELS = [
    QUEUE.replace(stats="all", record="5,12345"),
    QUEUE.replace(replications=3, stats="percentiles"),
    QUEUE.replace(capacity=7, stats="all", record="5,12345"),
    ForkJoin(arrivals="exp:2", service="exp:1", branches=3, customers=20_000, replications=2),
    Network(arrivals="exp:1", service="exp:1", queues=3, capacity=5, customers=20_000),
    Network(**BUSY, customers=20_000, replications=2, stats="all"),
]


@contextlib.contextmanager
def hangups(handler):
    before = signal.signal(signal.SIGHUP, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def stop_and_resume(model, at):
    """Stop every `at` strides. Gives the result, and the counts of stops and customers."""
    customers = 0
    for stops in range(100):
        with strides(3000, at) as taken:
            try:
                return mpiqueue.run(model, out="a.h5"), stops, customers + sum(taken)
            except Stopped:
                customers += sum(taken)
    raise AssertionError("it makes no progress")


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.model)
def test_a_run_in_pieces_equals_the_whole_and_repeats_nothing(here, model):
    result, stops, customers = stop_and_resume(model, 7)
    assert stops >= 3
    assert customers == model.customers * model.replications
    assert_same_result(result, mpiqueue.run(model))
    assert [path.name for path in here.iterdir()] == ["a.h5"]


@pytest.mark.parametrize("replications", [1, 3])
def test_a_run_that_grows_to_its_precision(here, monkeypatch, replications):
    monkeypatch.setattr("mpiqueue.planning.length._planned", lambda own, _: (own, 4000, 10**6))
    model = QUEUE.replace(customers=None, precision="8%", replications=replications, record=7)
    whole = mpiqueue.run(model)
    result, stops, customers = stop_and_resume(model, 9)
    length = whole.attributes["customers"]
    assert (length > 4000, stops >= 3, customers) == (True, True, length * replications)
    assert_same_result(result, whole)
    fixed = model.replace(precision=None, customers=length, warmup=whole.attributes["warmup"])
    assert (mpiqueue.run(fixed)["departure"] == result["departure"]).all()


@pytest.mark.parametrize(
    ("number", "status"),
    [(signal.SIGUSR1, 75), (signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGHUP, 129)],
)
def test_a_signal_saves_the_work(here, capsys, number, status):
    with hangups(signal.SIG_DFL), strides(at=18, act=lambda: os.kill(os.getpid(), number)):
        found, _, error = command(capsys, *FLAGS)
    assert (found, error.count("\n")) == (status, 1)
    assert "the same command resumes it" in error
    assert "Resumed: 4" in command(capsys, *FLAGS)[1]
    assert_same_result(read_all(here / "a.h5")[0], mpiqueue.run(QUEUE))


def test_a_run_under_nohup_ignores_a_hangup(here, capsys):
    with hangups(signal.SIG_IGN), strides(at=2, act=lambda: signal.raise_signal(signal.SIGHUP)):
        assert command(capsys, *FLAGS)[0] == 0


def test_a_log_that_cannot_be_written_does_not_end_the_run(here, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_LINE", 0)
    monkeypatch.setattr(progress, "_terminal_width", lambda: None)
    with mock.patch("sys.stderr.write", side_effect=OSError(errno.ENOSPC, "")) as write:
        status = command(capsys, *FLAGS)[0]
    assert (status, write.called, (here / "a.h5").exists()) == (0, True, True)


def test_python_gets_its_keyboard_interrupt(here):
    with pytest.raises(KeyboardInterrupt), strides(at=2, act=lambda: signal.raise_signal(2)):
        mpiqueue.run(QUEUE, out="a.h5")
    assert len(list(here.glob("a.h5.parts/checkpoint-*"))) == 1


def test_a_run_stops_before_the_time_limit(here, capsys, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setattr(commands, "ask", lambda *_: "0:00\n")
    status, _, error = command(capsys, *FLAGS)
    assert (status, error.split(";")[0]) == (75, "stopped before the time limit")
    monkeypatch.setattr(commands, "ask", lambda *_: "1-00:00:00\n")
    assert "Resumed" in command(capsys, *FLAGS)[1]


@pytest.mark.parametrize("fault", ["of another job", "truncated or damaged"])
def test_a_bad_checkpoint_is_refused_by_name(here, capsys, fault):
    with strides(at=3):
        command(capsys, *FLAGS, "--seed", 2 if "another" in fault else 1)
    (path,) = here.glob("a.h5.parts/*")
    if "damaged" in fault:
        os.truncate(path, path.stat().st_size // 2)
    status, _, error = command(capsys, *FLAGS)
    assert (status, path.name in error, fault in error, path.exists()) == (2, True, True, True)
    assert command(capsys, *FLAGS, "--force")[0] == 0
    assert [path.name for path in here.iterdir()] == ["a.h5"]


def test_a_forced_run_resumes_too(here, capsys):
    command(capsys, *FLAGS, "--seed", 2)
    os.utime("a.h5", (0, 0))
    with strides(at=10):
        command(capsys, *FLAGS, "--force")
    assert read_all(here / "a.h5")[0].description["seed"] == 2
    assert "Resumed" in command(capsys, *FLAGS, "--force")[1]


@pytest.mark.parametrize("writes", [0, 3, 8])
def test_a_full_disk_leaves_the_last_good_checkpoint(here, capsys, writes):
    with strides(at=18):
        command(capsys, *FLAGS)
    before = {path: path.read_bytes() for path in here.glob("a.h5.parts/*")}
    left, write = iter(range(writes)), os.pwrite

    def fill(*arguments):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "")
        return write(*arguments)

    with mock.patch("os.pwrite", fill):
        status, _, error = command(capsys, *FLAGS, "--checkpoint-every", 1e-9)
    assert status == 1
    assert error.endswith("error: cannot write a.h5: no space left on device\n")
    assert error.count("warning:") == 1
    assert writes or {path: path.read_bytes() for path in here.glob("a.h5.parts/*")} == before
    assert "Resumed" in command(capsys, *FLAGS)[1]
    assert_same_result(read_all(here / "a.h5")[0], mpiqueue.run(QUEUE))


def test_a_second_run_at_one_output_is_refused(here, capsys, monkeypatch):
    monkeypatch.setattr(atomic, "_LOCK_WAIT", 0)
    second = []
    with strides(at=1, act=lambda: second.extend(command(capsys, *FLAGS, "--seed", 2, "--force"))):
        assert command(capsys, *FLAGS)[0] == 0
    assert second[0] == 1
    assert "another run is writing a.h5" in second[2]
    assert_same_result(read_all(here / "a.h5")[0], mpiqueue.run(QUEUE))


def test_a_case_that_fails_loses_none_of_the_others(here):
    def fail():
        raise mpiqueue.Error("too long")

    sweep = Sweep(QUEUE, grid={"seed": [1, 2]})
    with pytest.raises(mpiqueue.Error, match="case 2: too long"), strides(at=40, act=fail):
        mpiqueue.run(sweep, out="a.h5")
    with strides() as taken:
        mpiqueue.run(sweep, out="a.h5")
    assert sum(taken) == QUEUE.customers


#: Runs a command, and kills the leader at some call of a function.
KILLED = """
import os, sys
from pkgutil import resolve_name
sys.path.insert(0, sys.argv[1])
from interrupting import strides
from mpiqueue.cli.main import main
from mpiqueue.parallel.launch import is_first_rank

owner, name, calls = resolve_name(sys.argv[2]), sys.argv[3], iter(range(1, int(sys.argv[4])))
function = getattr(owner, name)
def deadly(*arguments, **keywords):
    if is_first_rank() and not next(calls, 0):
        os.kill(os.getpid(), 9)
    return function(*arguments, **keywords)
setattr(owner, name, deadly)
with strides(3000):
    main(sys.argv[5:])
"""


def test_killed_at_several_moments_and_resumed_on_other_ranks(here, capsys):
    text = 'model = "tandem"\narrivals = "exp:1"\nservice = "exp:0.8"\nqueues = 2\nstats = "all"\n'
    (here / "j.toml").write_text(text + "[sweep]\ncustomers = [100, 9000, 40000]\n")
    job = ("run", "j.toml", "--out", "a.h5", "--checkpoint-every", 1e-9)
    for ranks, *moment in [
        (None, "mpiqueue.model.pack:Pack", "add", 9),  # while it simulates
        (3, "mpiqueue.store.sink:Sink", "write", 40),  # with a checkpoint half written
        (2, "mpiqueue.experiment.parts:Parts", "discard", 6),  # with two checkpoints in place
        (None, "mpiqueue.store.groups:GroupWriter", "write_case", 2),  # in the result file
    ]:
        assert python("-c", KILLED, ROOT / "tests", *moment, *job, ranks=ranks).returncode != 0
        assert list(here.glob("a.h5.parts/*.h5"))
        assert not (here / "a.h5").exists()
    with strides() as taken:
        assert command(capsys, *job)[0] == 0
    assert 0 < sum(taken) <= 3000
    sweep = Sweep(QUEUE.replace(stats="all"), grid={"customers": [100, 9000, 40000]})
    assert_same_results(read_all(here / "a.h5"), mpiqueue.run(sweep))
    assert sorted(path.name for path in here.iterdir()) == ["a.h5", "j.toml"]
