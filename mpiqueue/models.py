"""The registry of models. A new model is a package beside the others, and an entry here."""

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.forkjoin.description import ForkJoin
from mpiqueue.model.description import Description
from mpiqueue.network.description import Network
from mpiqueue.tandem.description import Tandem

#: By name, which is also that of the model's package and of its command.
MODELS: dict[str, type[Description]] = {kind.model: kind for kind in (Tandem, Network, ForkJoin)}


def model_named(name: str) -> type[Description]:
    if name not in MODELS:
        raise InputError(unknown("model", name, MODELS))
    return MODELS[name]
