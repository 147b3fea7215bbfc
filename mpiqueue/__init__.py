"""An MPI batch experiment runner for queueing systems.

The names in `__all__` are the public interface. They are imported on first use, so that importing
the package is quick and starts no MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpiqueue.core.version import __version__ as __version__

if TYPE_CHECKING:
    from mpiqueue.analysis.load import load
    from mpiqueue.core.errors import Error, InputError
    from mpiqueue.experiment.runner import run
    from mpiqueue.experiment.sweep import Sweep
    from mpiqueue.forkjoin.description import ForkJoin
    from mpiqueue.network.description import Network
    from mpiqueue.sizing.answer import Sizing
    from mpiqueue.sizing.runner import size
    from mpiqueue.store.result import Result
    from mpiqueue.store.results import Results
    from mpiqueue.tandem.arrays import departures
    from mpiqueue.tandem.description import Tandem

__all__ = [
    "Error",
    "ForkJoin",
    "InputError",
    "Network",
    "Result",
    "Results",
    "Sizing",
    "Sweep",
    "Tandem",
    "departures",
    "load",
    "run",
    "size",
]

_HOMES = {
    "Error": "core.errors",
    "ForkJoin": "forkjoin.description",
    "InputError": "core.errors",
    "Network": "network.description",
    "Result": "store.result",
    "Results": "store.results",
    "Sizing": "sizing.answer",
    "Sweep": "experiment.sweep",
    "Tandem": "tandem.description",
    "departures": "tandem.arrays",
    "load": "analysis.load",
    "run": "experiment.runner",
    "size": "sizing.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpiqueue' has no attribute {name!r}")
    import_module("mpiqueue.parallel.launcher").end_job_on_failure()
    value = globals()[name] = getattr(import_module(f"mpiqueue.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
