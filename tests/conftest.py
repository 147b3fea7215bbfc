import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from mpiqueue.native.library import available

# The same examples every time, so that all ranks of an MPI test agree and failures repeat.
settings.register_profile(
    "mpiqueue",
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("mpiqueue")

for name in ("MPIQUEUE_ISA", "MPIQUEUE_SLICE"):
    os.environ.pop(name, None)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left with one of them at the end."""
    longest = ("test_docs.py", "test_slurm.py", "test_on_ranks.py")
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture(params=available())
def isa(request, monkeypatch):
    """Runs a test on each instruction set that this machine has."""
    monkeypatch.setenv("MPIQUEUE_ISA", request.param)
    return request.param


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Keeps parsed traces out of the user's cache."""
    os.environ["MPIQUEUE_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True, scope="session")
def _interrupts():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it so."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
