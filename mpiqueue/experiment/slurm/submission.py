"""A job as it was submitted. Its tasks read this copy, and never the job file."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from mpiqueue.core.atomic import reason, whole_file
from mpiqueue.core.errors import InputError
from mpiqueue.experiment.jobfile import Job
from mpiqueue.experiment.prepared import PreparedCase, PreparedSweep, prepare_sweep
from mpiqueue.experiment.settings import Cluster, Settings
from mpiqueue.experiment.sweep import Sweep


class Unit(NamedTuple):
    """Consecutive replications of one case. `start` and `stop` count from 0, as in a range.

    A submission's file stores the fields in this order, and those of `Submission` by their names.
    """

    case: int
    key: str
    case_id: str
    start: int
    stop: int

    @classmethod
    def of(cls, member: PreparedCase, replications: range) -> Self:
        return cls(
            member.number, member.case.key, member.case_id, replications.start, replications.stop
        )

    @property
    def replications(self) -> range:
        return range(self.start, self.stop)


@dataclass(frozen=True)
class Submission:
    path: Path  #: OUT.parts/submission-N.json
    key: str  #: the prepared sweep's
    sweep: dict[str, Any]  #: the arguments of `Sweep.of_keys`
    flags: dict[str, Any]  #: those of them that the command line gave
    settings: dict[str, Any]
    inputs: dict[str, str]  #: the SHA-256 of each trace
    tasks: list[list[Unit]]
    #: By task: the names of earlier tasks' checkpoints to go on from.
    checkpoints: list[list[str]]
    array: str | None = None  #: SLURM's job ids, once it has given them
    merge: str | None = None
    #: What a merge needs to submit more: the job file's name, the keys of its [slurm], and the
    #: shell command with which the user could do so instead. Older files lack them.
    job_file: str | None = None
    cluster: dict[str, Any] | None = None
    command: str = ""

    @property
    def number(self) -> int:
        return int(self.path.stem.rpartition("-")[2])

    @property
    def out(self) -> Path:
        return Path(str(self.path.parent).removesuffix(".parts"))

    def log(self, task: int | str) -> Path:
        return self.path.parent / "logs" / f"{self.number}-{task}.log"

    def stop_file(self, task: int | str) -> Path:
        """Where a task's batch script writes the name of a signal, to have the task stop."""
        return self.log(task).with_suffix(".stop")

    def write(self) -> None:
        fields = {key: value for key, value in asdict(self).items() if key != "path"}
        with whole_file(self.path, replace=True) as temporary:
            temporary.write_text(json.dumps(fields, default=str))  # TOML has dates too

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            fields = json.loads(path.read_bytes())
            tasks = [[Unit(*unit) for unit in task] for task in fields.pop("tasks")]
            return cls(path, tasks=tasks, **fields)
        except OSError as error:
            raise InputError(f"cannot read {path}: {reason(error)}") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged; remove it once its jobs have ended") from None

    def _sweep(self) -> Sweep:
        keys = self.sweep
        return Sweep.of_keys(keys["base"], keys["grid"], keys["cases"], Path(keys["folder"]))

    def job(self) -> Job | None:
        """The job that was submitted, unless the file is too old to say."""
        if self.job_file is None or self.cluster is None:
            return None
        settings, cluster = Settings(**self.settings).replace(out=self.out), Cluster(**self.cluster)
        return Job(Path(self.job_file), self._sweep(), settings, cluster, self.flags)

    def prepared(self, task: int | None = None) -> PreparedSweep:
        """The cases of one task, or all of them, provided that they are what was submitted."""
        tasks = self.tasks if task is None else [self.tasks[task]]
        units = {unit.case: unit for units in tasks for unit in units}
        prepared = prepare_sweep(self._sweep(), None if task is None else units)
        members = []
        for member in prepared.members:
            for name, digest in member.case.inputs.items():
                if self.inputs.get(name) != digest:
                    cure = "put it back, or submit again with --force"
                    raise InputError(f"{name} has changed since the job was submitted; {cure}")
            unit = units.get(member.number)
            if unit is not None and unit.key != member.case.key:
                raise InputError("this is not the version of mpiqueue that submitted the job")
            members.append(member if unit is None else replace(member, case_id=unit.case_id))
        return PreparedSweep(prepared.keys, members)


def submissions(folder: Path) -> list[Submission]:
    """The submissions in a folder of parts, the oldest first."""
    try:
        paths = [x for x in folder.glob("submission-*.json") if x.stem[11:].isdigit()]
    except OSError:
        return []
    return sorted(map(Submission.read, paths), key=lambda submission: submission.number)
