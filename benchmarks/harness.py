"""Times contenders in turn, round after round, so that a noisy machine slows them alike."""

import json
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpiqueue.description import Description
from mpiqueue.native.library import available

#: Runs once, and gives its rate in services a second.
Contender = Callable[[], float]

ROUNDS = int(os.environ.get("ROUNDS", "5"))
#: As the mpiqueue command sets it.
_QUIET = {"OPENBLAS_NUM_THREADS": "1"}


def mpirun(ranks: int) -> list[str]:
    return [shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun", "-n", str(ranks)]


def timed(services: float, work: Callable[[], Any]) -> Contender:
    """A peer in this process. Call `work` once beforehand if it compiles."""

    def contender() -> float:
        start = time.perf_counter()
        work()
        return services / (time.perf_counter() - start)

    return contender


def measure(model: Description, ranks: int = 1, **variables: str) -> dict[str, float]:
    """Run `benchmarks.worker` on a model, and give its figures."""
    job = json.dumps({"model": model.model} | model.as_dict())
    words = [*mpirun(ranks), sys.executable, "-m", "benchmarks.worker", job]
    out = subprocess.check_output(
        words, env=os.environ | _QUIET | variables, stdin=subprocess.DEVNULL
    )
    return json.loads(out)


def ours(model: Description, ranks: int = 1, isa: str = "") -> Contender:
    """All of `mpiqueue.run`, from description to estimates, in processes that have started."""
    return lambda: measure(model, ranks, MPIQUEUE_ISA=isa)["rate"]


def compare(title: str, contenders: Mapping[str, Contender]) -> dict[str, list[float]]:
    """Print each contender's median rate, and the median and range of its ratio to the first."""
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, contender in contenders.items():
            rates[name].append(contender())
    print(f"\n{title}")
    peer = next(iter(rates.values()))
    for name, own in rates.items():
        print(f"  {name:<34}{statistics.median(own) / 1e6:>10.4g} M/s  {ratio(own, peer)}")
    return rates


def ratio(rates: list[float], peer: list[float]) -> str:
    ratios = [a / b for a, b in zip(rates, peer, strict=True)]
    return f"{statistics.median(ratios):6.3g} ×  ({min(ratios):.3g} to {max(ratios):.3g})"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, {available()[-1]}"
