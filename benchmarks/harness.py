"""Times contenders in turn, round after round, so that a noisy machine slows them alike."""

import json
import math
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiqueue.model.description import Description
from mpiqueue.native.library import available

#: Runs once, and gives its rate in services a second.
Contender = Callable[[], float]

ROUNDS = int(os.environ.get("ROUNDS", "3"))
#: As the mpiqueue command sets it.
_QUIET = {"OPENBLAS_NUM_THREADS": "1"}


def mpirun(ranks: int) -> list[str]:
    return [shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun", "-n", str(ranks)]


def timed(count: float, work: Callable[[], Any]) -> Contender:
    """`count` services in this process. Call `work` once beforehand if it compiles."""

    def contender() -> float:
        start = time.perf_counter()
        work()
        return count / (time.perf_counter() - start)

    return contender


def by_processor(services: float, work: Any) -> Contender:
    """Processor time, which a busy machine disturbs less than time on the wall."""

    def contender() -> float:
        start = time.process_time()
        work()
        return services / (time.process_time() - start)

    return contender


@dataclass(frozen=True)
class Trial:
    """One timed `mpiqueue.run`."""

    model: Description
    #: The ranks run it "together", or each runs a copy "apart", or rank 0 runs it "alone".
    mode: str = "together"
    slice: int = 0  #: if given, the customers that a rank holds at a time
    cases: int = 1  #: a sweep over this many seeds
    stored: bool = False  #: whether to write the result to a file

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"model": {"model": self.model.model} | self.model.as_dict()}


def services(model: Description) -> int:
    return model.prepare().customers * model.replications * model.width


def launch(trials: Sequence[Trial], ranks: int = 1, **variables: str) -> list[dict[str, float]]:
    """Each trial's seconds and the peak megabytes so far, from one `benchmarks.worker`."""
    job = json.dumps([trial.as_dict() for trial in trials])
    words = [*mpirun(ranks), sys.executable, "-m", "benchmarks.worker", job]
    out = subprocess.check_output(
        words, env=os.environ | _QUIET | variables, stdin=subprocess.DEVNULL
    )
    return json.loads(out)


def measure(model: Description, ranks: int = 1, **variables: str) -> dict[str, float]:
    """One model's rate, seconds and megabytes, in processes of its own."""
    [figures] = launch([Trial(model)], ranks, **variables)
    return figures | {"rate": services(model) / figures["seconds"]}


def ours(model: Description, ranks: int = 1, isa: str = "") -> Contender:
    """All of `mpiqueue.run`, from description to estimates, in processes that have started."""
    return lambda: measure(model, ranks, MPIQUEUE_ISA=isa)["rate"]


def in_turn(contenders: Mapping[str, Contender]) -> dict[str, list[float]]:
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            rates[name].append(contender())
    return rates


def compare(title: str, contenders: Mapping[str, Contender]) -> dict[str, list[float]]:
    """Print each contender's median rate, and the median and range of its ratio to the first."""
    rates = in_turn(contenders)
    first, peer = next(iter(rates.items()))
    rows = [(name, millions(own), ratio(own, peer)) for name, own in rates.items()]
    table(title, ("", "M services/s", f"Against {first}"), rows)
    return rates


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table that also lines up in a terminal."""
    lines = [heads, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    print(f"\n### {title}\n")
    for first, *rest in lines:
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    decimals = 2 - math.floor(math.log10(abs(rounded))) if rounded else 0
    return f"{rounded:,.{max(decimals, 0)}f}"


def millions(rates: Sequence[float]) -> str:
    return figure(statistics.median(rates) / 1e6)


def ratio(rates: Sequence[float], peer: Sequence[float]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [a / b for a, b in zip(rates, peer, strict=True)]
    return f"{figure(statistics.median(ratios))} ({figure(min(ratios))} to {figure(max(ratios))})"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, {available()[-1]}"
