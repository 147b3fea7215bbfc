"""Helpers that several test modules share."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from mpiqueue.native.draw import Samplers
from mpiqueue.streams.clock import Clock
from mpiqueue.streams.text import parse_law

ROOT = Path(__file__).resolve().parent.parent


def launcher(ranks):
    """The words that start `ranks` processes: $MPIRUN, this environment's, or the system's."""
    if ranks is None:
        return []
    own = shutil.which("mpirun", path=Path(sys.executable).parent)
    return [os.environ.get("MPIRUN") or own or "mpirun", "-n", str(ranks)]


def environment(**changes):
    open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return os.environ | open_mpi | {"PYTHONPATH": str(ROOT)} | changes


def python(*words, ranks=None, timeout=100, cwd=None, **variables):
    """Run Python as a user would, under mpirun if `ranks` is given."""
    command = [*launcher(ranks), sys.executable, *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, text=True, env=environment(**variables), cwd=cwd, **pipes
    ) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except BaseException:
            job.terminate()  # not kill: mpirun must live to end its ranks
            raise
    return subprocess.CompletedProcess(command, job.returncode, out, err)


def command(capsys, *words):
    """Run `mpiqueue WORDS` in this process, without MPI. Gives the status, stdout and stderr."""
    from mpiqueue.cli.main import main
    from mpiqueue.parallel.group import Group

    with mock.patch("mpiqueue.parallel.launch.world", Group):
        status = main([str(word) for word in words])
    return status, *capsys.readouterr()


@contextlib.contextmanager
def slices_of(size):
    with mock.patch.dict(os.environ, {"MPIQUEUE_SLICE": str(size or "")}):
        yield


def sample(law, count, *, seed=1, replication=0, stream=1, first=0):
    """Draws of a law, in time units."""
    law = parse_law(law)
    clock = Clock.for_means([law.mean])
    return clock.time(
        Samplers([law.sampler(clock)]).draw(0, seed, replication, stream, first, count)
    )


def assert_same_result(one, other):
    """Sample paths and counts agree to the bit, and floating sums to 1e-12."""
    assert one.variables.keys() == other.variables.keys()
    for name in one.variables:
        a, b = one[name], other[name]
        if name == "departure" or a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, err_msg=name)
        elif name == "residual" or name.endswith("half_width"):
            # Differences of nearly equal sums: small beside the estimates, not beside themselves.
            scale = np.nanmax(np.abs(one["estimate"]))
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-10 * scale, err_msg=name)
        else:
            np.testing.assert_allclose(a, b, rtol=1e-12, err_msg=name)


def z_score(found, truth, degrees=31):
    """How many standard errors an Estimate lies from the truth."""
    from scipy import stats

    return (found.estimate - truth) / (found.half_width / stats.t.ppf(0.975, degrees))
