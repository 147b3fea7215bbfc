"""A model and the values that some of its keys take in turn."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from mpiqueue.core.errors import InputError
from mpiqueue.core.options import plain
from mpiqueue.core.printing import short
from mpiqueue.experiment.keys import anchored, build
from mpiqueue.model.description import Description
from mpiqueue.models import model_named

#: The key that labels a listed case, and changes nothing.
NAME = "name"
MOST_CASES = 10**6


class Point(NamedTuple):
    """One case of a sweep."""

    number: int  #: from 1
    values: dict[str, Any]  #: of the swept keys
    description: Description


def check_model(model: Any) -> None:
    if not isinstance(model, Description):
        raise InputError(f"expected a model such as mpiqueue.Tandem(...), not {model!r}")


class Sweep:
    """Variants of a model, which share their random numbers.

    Each of `cases`, a table of changed keys, is run at every combination of the values in `grid`.
    A key is an option, or a path into one: "arrivals.scv", "service.2.mean", "station.a.servers".
    """

    def __init__(
        self,
        model: Description,
        /,
        *,
        grid: Mapping[str, Iterable[Any]] | None = None,
        cases: Iterable[Mapping[str, Any]] | None = None,
    ) -> None:
        check_model(model)
        # Without the defaults, which another model in the sweep may not know.
        options = model.options()
        values = {
            key: x for key, x in model.given().items() if x not in (None, options[key].default)
        }
        self._define({"model": model.model} | values, grid, cases, None)

    @classmethod
    def of_keys(cls, base: Mapping[str, Any], grid: Any, cases: Any, folder: Path | None) -> Self:
        """A sweep as a job file in `folder` gives it. `base` need not be a whole model."""
        sweep = cls.__new__(cls)
        sweep._define(base, grid, cases, folder)
        return sweep

    def _define(self, base: Mapping[str, Any], grid: Any, cases: Any, folder: Path | None) -> None:
        self.base, self.folder = dict(base), folder
        self.grid, self.cases = _axes(grid), _listed(cases)
        listed = dict.fromkeys(key for case in self.cases for key in case)
        for key in listed.keys() & self.grid.keys():
            raise InputError(f'"{key}" is both swept and set by a listed case; keep one')
        #: The keys that vary. Without any, this is a single case.
        self.keys = [*listed, *self.grid]
        self._count = len(self.cases) * math.prod(map(len, self.grid.values()))
        if self._count > 1 and not self.keys:
            raise InputError("the listed cases change nothing; give each the keys that it sets")
        if self._count > MOST_CASES:
            raise InputError(f"the sweep has {self._count:,} cases; at most {MOST_CASES:,} can run")

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Point]:
        return (self.point(number) for number in range(1, len(self) + 1))

    def __repr__(self) -> str:
        return f"<Sweep: {len(self):,} cases over {', '.join(self.keys) or 'no keys'}>"

    def as_dict(self) -> dict[str, Any]:
        """All that defines the sweep, in JSON's types. No case is built or checked."""
        return {
            "base": _shown(self.base),
            "grid": [[key, _shown(axis)] for key, axis in self.grid.items()],
            "cases": _shown(self.cases),
        }

    def point(self, number: int) -> Point:
        """The case with this number. The last key of the grid varies fastest."""
        values = {key: _shown(value) for key, value in self._changes(number).items()}
        with self.naming(number, values):
            return Point(number, values, self.described(number))

    def _changes(self, number: int) -> dict[str, Any]:
        rest, chosen = number - 1, {}
        for key, axis in reversed(self.grid.items()):
            rest, index = divmod(rest, len(axis))
            chosen[key] = axis[index]
        return self.cases[rest] | {key: chosen[key] for key in self.grid}

    def described(self, number: int) -> Description:
        """The model of the case with this number. An InputError does not name the case."""
        base, changes = dict(self.base), self._changes(number)
        model = model_named(str(changes.pop("model", base["model"])))
        del base["model"]
        changes.pop(NAME, None)
        # Each case gets its own copy of a trace, whose rows depend on the case's other traces.
        return anchored(build(model, base, changes), self.folder or Path())

    @contextlib.contextmanager
    def naming(self, number: int, values: Mapping[str, Any]) -> Iterator[None]:
        """Say in an InputError which case it is about."""
        try:
            yield
        except InputError as error:
            if not self.keys:
                raise
            words = ", ".join(
                f"{short(key, 100)} = {short(value, 200)}" for key, value in values.items()
            )
            raise InputError(f"case {number}{words and f' ({words})'}: {error}") from None


def _shown(value: Any) -> Any:
    """A swept value in JSON's types, as the label of its case."""
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return plain(_with_laws(value))


def _with_laws(value: Any) -> Any:
    """The value with a law for each scipy distribution and array in it. Their own text would not
    do as a label: a distribution's is its address in memory, and an array's is abbreviated."""
    if isinstance(value, list | tuple):
        return [_with_laws(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _with_laws(item) for key, item in value.items()}
    if hasattr(value, "ppf") or getattr(value, "ndim", 0) == 1:
        from mpiqueue.streams.text import parse_law

        with contextlib.suppress(InputError):  # the model will say what is wrong with it
            return parse_law(value)
    return value


def _axes(grid: Any) -> dict[str, Sequence[Any]]:
    if not isinstance(grid, Mapping | None):
        raise InputError('a sweep is a table of lists, such as "arrivals.scv" = [2, 4, 8]')
    axes: dict[str, Sequence[Any]] = {}
    for key, values in (grid or {}).items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            example = str(values).lower() if isinstance(values, bool) else repr(values)
            cure = f"such as [{example}]; a key that does not vary goes above [sweep]"
            raise InputError(f"expected a list of values to sweep, {cure}", key)
        axes[str(key)] = values.tolist() if hasattr(values, "tolist") else list(values)
        if not axes[str(key)]:
            raise InputError("the list of values to sweep is empty", key)
    return axes


def _listed(cases: Any) -> list[dict[str, Any]]:
    listed = list(cases) if isinstance(cases, Iterable) else [{} if cases is None else cases]
    if not listed or not all(isinstance(case, Mapping) for case in listed):
        raise InputError("the cases must be a list of tables: in a job file, a [[case]] for each")
    return [{str(key): value for key, value in case.items()} for case in listed]
