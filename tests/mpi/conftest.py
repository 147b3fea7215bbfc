import pytest


@pytest.fixture(scope="session")
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """End the job at a failure, which would otherwise leave the other ranks waiting."""
    report = yield
    if report.failed and item.config.getoption("with_mpi"):
        from mpi4py import MPI

        print(f"\n{report.nodeid} on rank {MPI.COMM_WORLD.rank}\n{report.longreprtext}", flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def eager(monkeypatch):
    """Share even the runs that are too small to gain by it."""
    monkeypatch.setattr(
        "mpiqueue.experiment.cycle.group_size",
        lambda _, ranks, replications, __: max(ranks // replications, 1),
    )
