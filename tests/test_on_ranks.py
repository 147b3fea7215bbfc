"""Runs tests/mpi under mpirun, with a time limit."""

import pytest
from support import ROOT, python


@pytest.mark.timeout(300)
@pytest.mark.parametrize("ranks", [1, 2, 3, 7])
def test_mpi_suite(ranks):
    words = ["-m", "pytest", "--with-mpi", "-q", "-p", "no:cacheprovider", "tests/mpi"]
    job = python(*words, ranks=ranks, timeout=280, cwd=ROOT)
    assert job.returncode == 0, job.stdout[-6000:] + job.stderr[-2000:]
    assert job.stdout.count(" passed") == ranks
