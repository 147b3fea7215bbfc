"""What the kernels of one source and a row of FIFO servers share (src/maxplus/servers.h)."""

import ctypes
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error
from mpiqueue.native import interrupt
from mpiqueue.native.draw import TOO_LONG, Samplers
from mpiqueue.native.library import address, kernel
from mpiqueue.native.mirror import mirrors
from mpiqueue.native.scan import Ticks

INT, POINTER = ctypes.c_int64, ctypes.c_void_p


@mirrors("maxplus/servers.h", "servers")
class ServersStructure(ctypes.Structure):
    """A subclass's fields follow these, as in the model's C structure."""

    _fields_: ClassVar[Any] = (
        ("queues", INT),
        ("samplers", POINTER),
        ("law_of", POINTER),
        ("seed", ctypes.c_uint64),
        ("initial", INT),
        ("replication", INT),
        ("replications", INT),
        ("first", INT),
        ("count", INT),
        ("clock", POINTER),
        ("waits", POINTER),
        ("delays", POINTER),
        ("gaps", POINTER),
        ("wait_bins", POINTER),
        ("delay_bins", POINTER),
        ("levels", POINTER),
        ("controls", POINTER),
        ("targets", POINTER),
        ("target_count", INT),
        ("recorded", POINTER),
        ("records", INT),
        ("columns", INT),
        ("departures", POINTER),
        ("overflow", INT),
        ("tiles", INT),
    )


class ServersKernel(ABC):
    """One rank's working memory for one model."""

    #: The sums and histograms that the kernel can add to: "wait" is the field waits or wait_bins.
    sums: ClassVar[tuple[str, ...]] = ("wait", "delay", "gap", "level", "control")
    histograms: ClassVar[tuple[str, ...]] = ("wait", "delay")

    def __init__(
        self,
        structure: ServersStructure,
        samplers: Samplers,
        law_of: NDArray[np.int32],
        seed: int,
        initial: int,
    ) -> None:
        self._c, self.samplers, self._law_of = structure, samplers, law_of
        self._c.queues, self._c.law_of = len(law_of) - 1, address(law_of)
        self._c.samplers, self._c.seed, self._c.initial = samplers.address, seed, initial
        self.stages = len(law_of)
        #: The departures stored for a recorded customer.
        self.columns: int = structure.columns
        self._alive: dict[str, NDArray[Any] | None] = {}

    def _bound(self, name: str, arguments: str = "") -> Callable[..., None]:
        return functools.partial(kernel(name, f"p{arguments}"), ctypes.addressof(self._c))

    def _interruptible(self, name: str, arguments: str = "") -> Callable[..., None]:
        return functools.partial(interrupt.call, self._bound(name, f"{arguments}p"))

    def _point(self, **arrays: NDArray[Any] | None) -> None:
        self._alive |= arrays
        for name, array in arrays.items():
            setattr(self._c, name, address(array))

    def attach(self, replications: range, clock: Ticks) -> None:
        self._c.replication, self._c.replications = replications.start, len(replications)
        self.attach_clock(clock)

    def attach_clock(self, clock: Ticks) -> None:
        self._point(clock=clock)

    def count_within(self, targets: Ticks) -> None:
        """Choose the times that the sum "level" counts the waits and the responses within."""
        self._point(targets=targets)
        self._c.target_count = len(targets)

    def tally_into(
        self, sums: Mapping[str, NDArray[Any]], histograms: Mapping[str, NDArray[Any]]
    ) -> None:
        """Choose the arrays to add to. The C structure gives their shapes."""
        self._point(**{f"{name}s": sums.get(name) for name in self.sums})
        self._point(**{f"{name}_bins": histograms.get(name) for name in self.histograms})

    def select(self, first: int, count: int, recorded: Ticks) -> None:
        """Choose the next customers. The `recorded` ones' times will be in `departures`."""
        self.samplers.load(first, count)
        self._c.first, self._c.count, self._c.records = first, count, len(recorded)
        self.departures = np.zeros((self._c.replications, len(recorded), self.columns), np.int64)
        self._point(recorded=recorded, departures=self.departures)

    @abstractmethod
    def run(self, clock: Ticks, first: int, count: int, work: Ticks | None = None) -> None:
        """Move `clock` on by some of the selected customers, and tally them.

        With one replication, `work` [stage] adds up the services of the queues that the source
        feeds, if the kernel keeps them.
        """

    @abstractmethod
    def skim(self, clock: Ticks, first: int, count: int, work: Ticks) -> None:
        """Move `clock` on and add to `work`, but tally nothing. Call `tally_into` afterwards."""

    def check(self) -> None:
        """Raise if a draw was too long for the clock."""
        if self._c.overflow:
            raise Error(TOO_LONG)
