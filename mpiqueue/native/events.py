"""The event engine's structures and calls. src/events/interface.h explains every field."""

import ctypes
import enum
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiqueue.core.errors import Error
from mpiqueue.native import interrupt
from mpiqueue.native.draw import TOO_LONG, Sampler, Samplers
from mpiqueue.native.library import address, kernel
from mpiqueue.native.mirror import mirror_values, mirrors

_SOURCE = "events/interface.h"

NONE = EXIT = -1
NEVER = 2**63 - 1
UNLIMITED = 2**31 - 1
EPOCH_BITS = 62
#: Two of a saved customer's statuses.
WAITING, BLOCKED = 2, 5

#: In the order of the C enumerations.
DISCIPLINES = ("fifo", "lifo", "random", "priority", "ps", "sjf", "srpt")
PREEMPTIONS = (None, "resume", "restart")
RULES = ("random", "round-robin", "shortest", "least-work")
OUTCOMES = ("served", "lost", "baulked", "abandoned")


class Status(enum.IntEnum):
    FINISHED = 0
    NEEDS_ROOM = enum.auto()
    DEADLOCK = enum.auto()
    TOO_MANY = enum.auto()
    RETRY_STORM = enum.auto()
    TRACE_ENDED = enum.auto()
    READ_FAILED = enum.auto()
    TOO_LONG = enum.auto()
    NO_MEMORY = enum.auto()
    NO_EVENTS = enum.auto()


def _record(names: str, **types: Any) -> np.dtype[np.void]:
    """Fields of int64, but for those whose types are given."""
    return np.dtype([(name, types.get(name, "i8")) for name in names.split()])


_TIMING = mirrors(_SOURCE, "timing")(_record("law feed"))
_SCHEDULE = mirrors(_SOURCE, "schedule_spec")(_record("first periods every"))
#: The arrays of a `network` that hold structures.
SPECS = {
    "feeds": _record("law stream length"),
    "sources": _record(
        "gaps sizes route class origin rates cycle_gaps way_feed", rates=_SCHEDULE, cycle_gaps="f8"
    ),
    "places": _record(
        "first_queue queues servers capacity discipline preemption blocks first_baulk baulks "
        "dispatcher lost_to abandoned_to failure repair "
        "fails_when_idle feeds_blocker first_server origin shifts way_feed order",
        shifts=_SCHEDULE,
        failure=_TIMING,
        repair=_TIMING,
    ),
    "steps": _record(
        "place class priority service scale patience route become",
        service=_TIMING,
        patience=_TIMING,
        scale="f8",
    ),
    "ways": _record("last_word destination", last_word="u8"),
    "routes": _record("first_way ways first_guide shift cycle"),
    "dispatchers": _record("rule is_pool first count choices blocks indexed"),
    "initials": _record("step count origin"),
}
#: The columns of the state's tables. Checkpoints hold them, so they are part of the file format.
COLUMNS = {
    "customers": _record(
        "status number key visit first_class class step queue server destination target size "
        "service remaining entered arrived started deadline rank tiebreak joined"
    ),
    "queues": _record("spare_work first_idle last_idle on_duty"),
    "servers": _record("up failures remaining previous_idle next_idle"),
    "clock": _record("epoch_high epoch_low customers"),
}
TALLY = np.dtype(
    [(name, "f8", 4) for name in ("wait", "delay", "counted", "ended")]
    + [(name, "f8") for name in ("arrived", "area", "busy", "blocked", "latest")]
)
WINDOW_TALLY = np.dtype(
    [("wait", "f8"), ("delay", "f8"), ("counted", "f8", 4)]
    + [(name, "f8") for name in ("served", "area", "busy", "blocked")]
)
VISIT = _record(
    "replication customer step outcome arrival start departure",
    **dict.fromkeys(("arrival", "start", "departure"), "f8"),
)

#: Control variates follow the work bound for up to this many places, with this many terms for each.
FOLLOWED, CONTROL_TERMS = 16, 5
SMALL_POOL = 16
_EACH = ("f8", FOLLOWED)
STEP_WORK = _record(
    "arriving leaving present variance service service_variance own random",
    **dict.fromkeys(("arriving", "leaving", "present", "variance"), _EACH),
    **dict.fromkeys(("service", "service_variance"), "f8"),
)
SOURCE_WORK = _record(
    "mean rate variance gap_square random",
    **dict.fromkeys(("mean", "rate", "variance"), _EACH),
    gap_square="f8",
)

_ReadTrace = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4, ctypes.c_void_p)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


@mirrors(_SOURCE, "network")
class _Network(ctypes.Structure):
    _fields_ = (
        ("seed", ctypes.c_uint64),
        *_fields(ctypes.c_int64, "n_places n_queues n_classes n_steps n_sources n_feeds"),
        *_fields(ctypes.c_int64, "n_dispatchers n_servers n_initials"),
        *_fields(ctypes.c_int64, "can_deadlock most_inside most_retries longest"),
        *_fields(ctypes.c_int64, "window n_windows opens closes"),
        *_fields(ctypes.c_int64, "records mimics n_followed n_targets"),
        ("targets", ctypes.c_void_p),
        *_fields(ctypes.c_void_p, "laws feeds sources places steps step_of homes routes ways"),
        *_fields(ctypes.c_void_p, "guides baulk_words dispatchers members initials schedules"),
        *_fields(ctypes.c_void_p, "followed step_works source_works"),
        ("read_trace", _ReadTrace),
    )


@mirrors(_SOURCE, "state")
class _State(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_void_p, "clock next_arrivals positions turns queues servers customers"),
        ("width", ctypes.c_int64),
    )

    @classmethod
    def of(cls, arrays: Mapping[str, NDArray[np.int64]]) -> "_State":
        pointers = (address(arrays[field[0]]) for field in cls._fields_[:-1])
        return cls(*pointers, arrays["customers"].shape[1])


@mirrors(_SOURCE, "call")
class Call(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_int64, "first_replication replications fresh goal span draining"),
        *_fields(ctypes.c_int64, "extra silent skipping"),
        ("counted", ctypes.c_void_p),
        *_fields(_State, "before after"),
        *_fields(ctypes.c_void_p, "tallies downtime duty elapsed wait_bins delay_bins within"),
        *_fields(ctypes.c_void_p, "lengths controls"),
        *_fields(ctypes.c_void_p, "windows window_within window_duty window_elapsed record"),
        *_fields(ctypes.c_int64, "recorded done unsaved detail"),
        ("time", ctypes.c_double),
        ("inside", ctypes.c_void_p),
    )


for _name, _dtype in SPECS.items():
    mirrors(_SOURCE, f"{_name[:-1]}_spec")(_dtype)
for _name, _dtype in COLUMNS.items():
    mirrors(_SOURCE, f"saved_{_name.removesuffix('s')}")(_dtype)
mirrors(_SOURCE, "step_work")(STEP_WORK)
mirrors(_SOURCE, "source_work")(SOURCE_WORK)
mirror_values(
    _SOURCE, {"FOLLOWED": FOLLOWED, "sizeof(control_terms)": 8 * FOLLOWED * CONTROL_TERMS}
)
mirror_values(_SOURCE, {"SMALL_POOL": SMALL_POOL})
mirrors(_SOURCE, "tally")(TALLY)
mirrors(_SOURCE, "window_tally")(WINDOW_TALLY)
mirrors(_SOURCE, "visit_row")(VISIT)
mirror_values(_SOURCE, {"EPOCH_BITS": EPOCH_BITS, "WAITING": WAITING, "BLOCKED": BLOCKED})
mirror_values("events/simulation.h", {"NEVER": NEVER})
for _names, _words in (
    ("FIFO LIFO RANDOM_ORDER PRIORITY SHARING SHORTEST_JOB SHORTEST_REMAINING", DISCIPLINES),
    ("NO_PREEMPTION RESUME RESTART", PREEMPTIONS),
    ("AT_RANDOM ROUND_ROBIN FEWEST_PRESENT LEAST_WORK", RULES),
    ("SERVED LOST BAULKED ABANDONED", OUTCOMES),
):
    mirror_values(_SOURCE, dict(zip(_names.split(), range(len(_words)), strict=True)))
mirror_values(_SOURCE, {"NONE": NONE, "EXIT": EXIT, "UNLIMITED": UNLIMITED, **Status.__members__})


class Halted(Exception):
    """A replication, counted from 0, that could not go on. `inside` is [place]."""

    def __init__(self, status: Status, call: Call, inside: NDArray[np.int64]) -> None:
        self.status, self.inside = status, inside
        self.replication: int = call.first_replication + call.done
        self.ticks: float = call.time
        self.detail: int = call.detail


State = dict[str, NDArray[np.int64]]


class Simulation:
    """A network in the engine's form. `arrays` and `numbers` are the fields of a `network`, but
    for the counts that the arrays' lengths give."""

    def __init__(
        self,
        arrays: Mapping[str, NDArray[Any]],
        numbers: Mapping[str, int],
        laws: Sequence[Sampler],
        *,
        lengths: bool,
    ) -> None:
        self.arrays, self.samplers = arrays, Samplers(laws)
        failures = self._failures = list[BaseException]()

        def read_trace(law: int, first: int, count: int, out: int) -> int:
            # An exception cannot pass through C, so `run` raises it afterwards.
            try:
                read = laws[law].read
                assert read is not None
                rows = np.ascontiguousarray(read(first, count), np.int64)
                ctypes.memmove(out, rows.ctypes.data, rows.nbytes)
            except BaseException as error:
                failures.append(error)
            return not failures

        network = self._network = _Network(
            laws=self.samplers.address,
            read_trace=_ReadTrace(read_trace),
            n_classes=len(arrays["homes"]),
            n_targets=len(arrays["targets"]),
            n_followed=len(arrays.get("followed", ())),
            **numbers,
            **{name: address(array) for name, array in arrays.items()},
            **{f"n_{name}": len(arrays[name]) for name in SPECS if name not in ("ways", "routes")},
        )
        self._shapes = {
            "clock": (COLUMNS["clock"].itemsize // 8,),
            "next_arrivals": (network.n_sources,),
            "positions": (network.n_feeds,),
            "turns": (network.n_dispatchers,),
            "queues": (network.n_queues, COLUMNS["queues"].itemsize // 8),
            "servers": (network.n_servers, COLUMNS["servers"].itemsize // 8),
        }
        self._run = kernel("events_run", "ppp>i")
        self._handle = kernel("events_open", "pi>p")(ctypes.addressof(network), lengths)
        if not self._handle:
            raise MemoryError
        weakref.finalize(self, kernel("events_close", "p"), self._handle)

    def run(
        self, call: Call, before: Mapping[str, NDArray[Any]] | None, out: Mapping[str, NDArray[Any]]
    ) -> State:
        """Run from the state `before`, or from time 0, and add to the arrays `out`, which are named
        as in a `call`. Gives the state afterwards, which is empty if the call is `draining`, or
        if `interrupt.stopped()`."""
        inside, count = np.zeros(self._network.n_places, np.int64), call.replications
        for name, array in {**out, "inside": inside}.items():
            setattr(call, name, address(array))
        call.fresh, width, after = before is None, 0, State()
        if before is not None:
            before = {
                name: np.ascontiguousarray(before[name]) for name in [*self._shapes, *COLUMNS]
            }
            call.before, width = _State.of(before), before["customers"].shape[1]
        if not call.draining:
            after = {name: np.empty((count, *x), np.int64) for name, x in self._shapes.items()}
            # A lone replication asks for just the room that it needs.
            after["customers"] = _widened(None, count, 0 if count == 1 else width)
            call.after = _State.of(after)
        arguments = self._handle, ctypes.addressof(call)

        def go_on() -> int | None:
            # A start has no events, and so nothing to interrupt.
            return (
                self._run(*arguments, None) if call.fresh else interrupt.call(self._run, *arguments)
            )

        while (status := go_on()) == Status.NEEDS_ROOM:
            width = call.detail if call.done + 1 == count else call.detail * 3 // 2
            after["customers"] = _widened(after["customers"][: call.done], count, width)
            call.after = _State.of(after)
        if status is None:
            return {}
        if status == Status.READ_FAILED:
            raise self._failures.pop()
        if status == Status.NO_MEMORY:
            raise MemoryError
        if status != Status.FINISHED:
            raise Halted(Status(status), call, inside)
        if after:
            after["customers"] = after["customers"][:, : call.detail]
        return after


def visits_of(call: Call) -> NDArray[np.void]:
    """A copy of the record of the call that has just ended."""
    visits = np.empty(call.recorded, VISIT)
    if call.recorded:
        ctypes.memmove(visits.ctypes.data, call.record, visits.nbytes)
    return visits


def _widened(saved: NDArray[np.int64] | None, count: int, width: int) -> NDArray[np.int64]:
    """A table of customers [replication, row, column] that starts with those `saved`."""
    table = np.empty((count, width, COLUMNS["customers"].itemsize // 8), np.int64)
    if saved is not None:
        done, rows, _ = saved.shape
        table[:done, :rows] = saved
        table[:done, rows:] = 0
        table[:done, rows:, 0] = NONE
    return table


def sample(law: Sampler, words: NDArray[np.uint64]) -> NDArray[np.int64]:
    """The ticks that the engine makes of some random words."""
    laws, out = Samplers([law]), np.empty(len(words), np.int64)
    if not kernel("events_sample", "ppip>i")(laws.address, address(words), len(out), address(out)):
        raise Error(TOO_LONG)
    return out
