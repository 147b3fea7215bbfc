"""Job files: TOML whose keys are the flags."""

import codecs
import contextlib
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiqueue.core.atomic import reason
from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.toml import MOST_BYTES, parse_toml
from mpiqueue.experiment.settings import Cluster, Settings
from mpiqueue.experiment.sweep import Sweep
from mpiqueue.model.description import Description
from mpiqueue.models import MODELS, model_named

_TABLES = ("model", "sweep", "case", "slurm")
#: A flag that says how long to run also takes the place of the other way of saying so.
_DISPLACED = {"until": ("customers", "warmup"), "customers": ("until", "warmup_time")}


@dataclass(frozen=True)
class Job:
    """A job file, with the flags that override it."""

    path: Path
    sweep: Sweep
    settings: Settings
    cluster: Cluster
    #: The model's keys that flags gave.
    flags: dict[str, Any]

    @property
    def out(self) -> Path:
        return self.settings.out or Path("results", f"{self.path.stem}.h5")


class JobFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                data = file.read(MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read {path}: {reason(error)}") from None
        with blaming(path):
            try:
                self.keys = _underscored(parse_toml(_decoded(data)))
            except tomllib.TOMLDecodeError as error:
                raise InputError(f"this is not valid TOML: {error}{_hint(error)}") from None
            if "model" not in self.keys:
                choices = " or ".join(f'"{name}"' for name in MODELS)
                raise InputError(f"say which model to run, with model = {choices} on the top line")
            self.model: type[Description] = model_named(str(self.keys["model"]))
            known = [*_TABLES, *self.model.options(), *Settings.options()]
            for key in self.keys:
                if key in Cluster.options():
                    raise InputError(f'"{key}" belongs under [slurm]')
                if key not in known:
                    raise InputError(unknown("key", key, known))
                _check_placing(key, self.keys[key])

    def job(
        self, flags: Mapping[str, Any], settings: Mapping[str, Any], cluster: Mapping[str, Any]
    ) -> Job:
        """The job, given the flags of the model, the settings and the cluster."""
        # A flag's faults are not the file's.
        Settings(**settings), Cluster(**cluster)
        for key, value in flags.items():
            self.model.options()[key].read(value)
        folder = self.path.absolute().parent
        with blaming(self.path):
            own = Settings(**{key: self.keys.get(key) for key in Settings.options()})
            if own.out is not None:
                own = own.replace(out=self.path.parent / own.out)
            slurm = self.keys.get("slurm", {})
            if not isinstance(slurm, dict):
                raise InputError("expected a table that starts with [slurm]", "slurm")
            slurm = Cluster(**_underscored(slurm))

            displaced = {key for flag in flags for key in (flag, *_DISPLACED.get(flag, ()))}

            def unflagged(table: Any) -> Any:
                """A flag takes the place of a swept key too."""
                if not isinstance(table, dict):
                    return table
                return {key: item for key, item in _flattened(table) if key not in displaced}

            base = {k: v for k, v in self.keys.items() if k == "model" or k in self.model.options()}
            base = {key: x for key, x in base.items() if key not in displaced}
            cases = self.keys.get("case")
            cases = list(map(unflagged, cases)) if isinstance(cases, list) else cases
            sweep = Sweep.of_keys(
                {**base, **flags}, unflagged(self.keys.get("sweep")), cases, folder
            )
        return Job(self.path, sweep, own.replace(**settings), slurm.replace(**cluster), dict(flags))


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the job file in an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_placing(name: str, value: Any) -> None:
    """In TOML, a line added at the end of the file falls into the last table."""
    outer = [*Settings.options(), *([] if name in ("sweep", "case") else Description.options())]
    for table in value if isinstance(value, list) else [value]:
        for key in table if isinstance(table, dict) else ():
            if key.replace("-", "_") in outer:
                cure = "move it above the first table"
                raise InputError(f'"{key}" is for the whole job, but stands in [{name}]; {cure}')


def _decoded(data: bytes) -> str:
    if data.startswith(b"\x89HDF"):
        raise InputError("this is a result file, not a job file; try mpiqueue show")
    if len(data) > MOST_BYTES:
        cure = "sweep over values rather than list them, and put data in a trace"
        raise InputError(f"a job file can have at most {MOST_BYTES >> 20} MiB; {cure}")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _hint(error: tomllib.TOMLDecodeError) -> str:
    if "Invalid value" in str(error):
        return '; text needs straight quotes, as in service = "exp:1"'
    if "Unescaped" in str(error) or "hex value" in str(error):
        return "; write a path with / or put it in single quotes"
    return ""


def _underscored(table: dict[str, Any]) -> dict[str, Any]:
    """A key may be spelled as its flag is, with hyphens."""
    spelled = {}
    for key, value in table.items():
        head, dot, rest = key.partition(".")
        if (name := head.replace("-", "_") + dot + rest) in spelled:
            raise InputError(f'"{name}" is given twice')
        spelled[name] = value
    return spelled


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML makes nested tables of a dotted key that has no quotes."""
    for key, value in (table if prefix else _underscored(table)).items():
        if isinstance(value, dict) and "." not in key:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
