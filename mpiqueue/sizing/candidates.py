"""The model at each value of the key, and at each length of run."""

import math
from functools import cached_property
from typing import Any

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import items
from mpiqueue.experiment.prepared import prepare_model
from mpiqueue.experiment.sweep import Sweep
from mpiqueue.model.cautions import GROWING
from mpiqueue.model.description import MOST_REPLICATIONS, Description, digest
from mpiqueue.sizing.grid import Grid
from mpiqueue.sizing.question import Question
from mpiqueue.streams.law import spell
from mpiqueue.theory.precision import Precision

#: The first run of a value has at least this many replications, of this many customers each.
_REPLICATIONS, _CUSTOMERS = 32, 4096
#: A replication is this many times as long as its warm-up before it speaks for the steady state.
WARMUPS = 5
#: Once it has this many customers and warm-ups, a run gets more replications instead, which build
#: on those that it has and keep more ranks busy. They are doubled at most this often.
_AMPLE_CUSTOMERS, _AMPLE_WARMUPS, _MOST_DOUBLINGS = 1 << 16, 32, 7
_RELATIVE_STEP = Precision(0.5, relative=True)
#: The keys that say how to measure a model, rather than what it is.
_NOT_OF_THE_MODEL = ("seed", "replications", "warmup", "within", "percentiles", "precision")


class Candidates:
    """Raises InputError if the model takes no value in the range.

    A run has a *level*, and each level doubles it. A steady state gets longer replications, and
    then more. A model whose length is part of it, such as one day or a trace, only gets more.
    """

    def __init__(self, sweep: Sweep, question: Question) -> None:
        self.question, self.range = question, question.vary
        self.notes: list[str] = []
        self._folder = sweep.folder
        self._base = self._measuring(self._fixed(sweep))
        self.grid = self._grid()
        model = self.model(self.grid.count - 1)
        model.load()
        self.lengthens = model.steady
        self._check(model)
        self._replications = max(model.replications, _REPLICATIONS)
        self._customers = max(_CUSTOMERS, 0 if model.warmup == "auto" else WARMUPS * model.warmup)

    @cached_property
    def key(self) -> str:
        """A digest of all that decides a search."""
        first = prepare_model(self.at(self.grid.count - 1, 0))
        return digest([first.key, self.question.as_dict()])

    def _fixed(self, sweep: Sweep) -> dict[str, Any]:
        """The model's keys. The range takes the place of a sweep over its key."""
        for key in (x for x in self.range.keys if x in _NOT_OF_THE_MODEL):
            raise InputError("this says how to measure the model; vary a part of it", "vary", key)
        if others := [x for x in sweep.keys if x not in self.range.keys]:
            raise InputError(
                f'the job also sweeps "{others[0]}", and a search is of one model; take that out '
                "of the job's [sweep] and [[case]] tables"
            )
        # A record of every customer would outgrow any disk in the longer runs.
        base = {name: x for name, x in sweep.base.items() if (name, x) != ("record", "all")}
        return base | {"precision": None, "precision_of": None}

    def _measuring(self, base: dict[str, Any]) -> dict[str, Any]:
        """With the service levels and percentiles that the requirements name."""
        for wanted in self.question.require:
            for mark, key in ("_within_", "within"), ("_p", "percentiles"):
                time, found, target = wanted.metric.partition(mark)
                if found and time in ("wait", "delay", "response") and target[:1].isdigit():
                    own = base.get(key)
                    base[key] = [*([] if own is None else items(own)), target]
        return base

    def _build(self, value: float, **run: Any) -> Description:
        changes = dict.fromkeys(self.range.keys, self.range.setting(value))
        return Sweep.of_keys(self._base | run, None, [changes], self._folder).described(1)

    def _fault(self, value: float) -> InputError | None:
        try:
            self._build(int(value) if value == int(value) else value)
        except InputError as error:
            return error
        return None

    def _grid(self) -> Grid:
        """Whole numbers if the key takes no others, and without the ends that the model refuses."""
        low, high = self.range.low, self.range.high
        inner = [low + (high - low) * part / 8 for part in range(1, 8)]
        rounded = [x for x in map(round, inner) if low <= x <= high]
        good = next((x for x in [high, low, *rounded, *inner] if not self._fault(x)), None)
        if good is None:
            setting = f"{spell(high)}{self.range.unit}"
            raise InputError(f"with {self.range.key} = {setting}: {self._fault(high)}")
        whole = good == int(good) and all(self._fault(good + x) for x in (-0.25, 0.25))
        if whole:
            low, high = math.ceil(low), math.floor(high)
        step = self.question.step or (Precision(1, relative=False) if whole else _RELATIVE_STEP)
        grid = Grid(low, high, step, whole=whole)
        middle = grid.index(good)
        if self._fault(grid.value(middle)):
            middle = max(middle - 1, 0)
        low, high = (self._last_good(grid, middle, end) for end in (0, grid.count - 1))
        return Grid(low, high, step, whole=whole) if self.notes else grid

    def _last_good(self, grid: Grid, good: int, bad: int) -> float:
        if self._fault(grid.value(bad)) is None:
            return grid.value(bad)
        while abs(bad - good) > 1:
            middle = (good + bad) // 2
            good, bad = (good, middle) if self._fault(grid.value(middle)) else (middle, bad)
        last, refused = (f"{spell(grid.value(x))}{self.range.unit}" for x in (good, bad))
        self.notes.append(
            f"The range was cut at {last}, as the model cannot have {refused}: "
            f"{self._fault(grid.value(bad))}."
        )
        return grid.value(good)

    def _check(self, model: Description) -> None:
        if self.lengthens and "customers" in self.range.keys:
            cause = "a steady state does not depend on the length of its run"
            raise InputError(cause, "vary", str(self.range))
        for wanted in self.question.require:
            extreme = wanted.bound == 0 or (wanted.is_share and wanted.bound == 1)
            if extreme and not model.replayed and "_p" not in wanted.metric:
                raise InputError(
                    f"no run can tell {wanted.bound:g} from a value very near it; leave some "
                    f"room, as with {abs(wanted.bound - 1e-4):g}",
                    "require",
                    str(wanted),
                )

    def model(self, index: int) -> Description:
        """With the job's own length."""
        return self._build(self.grid.value(index))

    def at(self, index: int, level: int) -> Description:
        value = self.grid.value(index)
        if not self.lengthens:
            return self._build(value, replications=min(_REPLICATIONS << level, MOST_REPLICATIONS))
        customers, replications = self._customers << level, self._replications
        longest = self._build(value, customers=customers, replications=replications)
        longest.load()
        means = any(wanted.metric in GROWING for wanted in self.question.require)
        sharpen = level and means and longest.controls is None and not longest.controls_obstacle
        warmup = max(longest.warmup_needed(), 0 if longest.warmup == "auto" else longest.warmup)
        spare = customers / max(_AMPLE_CUSTOMERS, _AMPLE_WARMUPS * warmup)
        more = min(int(math.log2(max(spare, 1))), level, _MOST_DOUBLINGS)
        if not (more or sharpen):
            return longest
        length = {"customers": customers >> more, "replications": replications << more}
        return self._build(value, **length, controls="on" if sharpen else longest.controls)

    def swept(self, index: int) -> dict[str, Any]:
        return dict.fromkeys(self.range.keys, self.range.setting(self.grid.value(index)))
