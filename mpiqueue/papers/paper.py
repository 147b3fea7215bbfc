"""A paper: its folder of job files and published figures, and the results of those jobs."""

import csv
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from mpiqueue.core.errors import Error, InputError, unknown
from mpiqueue.experiment.jobfile import Job, JobFile
from mpiqueue.papers.compare import Table
from mpiqueue.store.result import Result

#: Each is a folder in jobs/, and a module here that defines PAPER.
NAMES = ("greenberg_schlunk_whitt", "suresh_whitt", "whitt", "varma_makowski", "wang_abrams")

#: The results of each job file, by its stem.
Runs = Mapping[str, list[Result]]


@dataclass(frozen=True)
class Paper:
    name: str
    citation: str
    #: The flags that shorten a job to the quick scale, or None to leave it out.
    quick: Mapping[str, Mapping[str, Any] | None]
    tables: Callable[[Runs], Iterable[Table]]

    def jobs(self, results: Path, *, full: bool, force: bool = False) -> list[Job]:
        """The jobs at one scale, each with its own result file under `results`."""
        jobs = []
        for path in sorted(folder(self.name).glob("*.toml")):
            flags = {} if full else self.quick.get(path.stem, {})
            out = results / ("full" if full else "quick") / self.name / f"{path.stem}.h5"
            if flags is not None:
                jobs.append(JobFile(path).job(flags, {"out": out, "force": force}, {}))
        return jobs


def paper_named(word: str) -> Paper:
    """The paper whose name starts so. The path of its folder will do too."""
    start = Path(word).name.lower().replace("-", "_")
    names = [name for name in NAMES if name.startswith(start)]
    if len(names) != 1:
        raise InputError(unknown("paper", word, NAMES))
    return import_module(f"mpiqueue.papers.{names[0]}").PAPER


def folder(name: str) -> Path:
    """A wheel carries a copy of jobs/ in this package. A source tree has it at the top."""
    package = Path(__file__).resolve().parent
    for jobs in (package / "jobs", package.parent.parent / "jobs"):
        if (jobs / name).is_dir():
            return jobs / name
    raise Error(f"the job files of {name} are not in {package}; install mpiqueue again")


def published(name: str, table: str) -> list[dict[str, str]]:
    """A table's rows. The figures stay text, since their digits say how they were rounded."""
    text = (folder(name) / "published" / f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))


def case(results: Iterable[Result], swept: Mapping[str, str | float]) -> Result:
    """The case of a sweep that has these values."""

    def same(ours: Any, wanted: str | float) -> bool:
        if isinstance(wanted, str):
            return ours == wanted
        return math.isclose(ours, wanted, rel_tol=1e-6)

    for result in results:
        values = result.swept
        if all(key in values and same(values[key], swept[key]) for key in swept):
            return result
    words = ", ".join(f"{key} = {value}" for key, value in swept.items())
    raise Error(f"the paper's job file has no case with {words}; restore the file")
