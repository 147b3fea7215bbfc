"""SLURM's job ids, as sbatch gives them: 41, or 41;west on a named cluster. A task is 41_5."""

import shlex
from collections import defaultdict
from collections.abc import Iterable


def split(job: str) -> tuple[str, str]:
    """The id within its cluster, and that cluster's name, which is empty for the local one."""
    number, _, cluster = job.partition(";")
    return number, cluster


def on(cluster: str, number: str) -> str:
    return f"{number};{cluster}" if cluster else number


def task(array: str, index: int) -> str:
    number, cluster = split(array)
    return on(cluster, f"{number}_{index}")


def array_of(job: str) -> str:
    number, cluster = split(job)
    return on(cluster, number.partition("_")[0])


def by_cluster(jobs: Iterable[str]) -> dict[str, list[str]]:
    numbers = defaultdict(list)
    for number, cluster in map(split, jobs):
        numbers[cluster].append(number)
    return numbers


def flags(cluster: str) -> list[str]:
    """What sends one of SLURM's commands to this cluster."""
    return [f"--clusters={cluster}"] if cluster else []


def shown(job: str) -> str:
    return job.replace(";", " on ")


def cancelling(jobs: Iterable[str]) -> str:
    """The shell command that cancels these jobs."""
    groups = by_cluster(sorted(jobs)).items()
    return " && ".join(shlex.join(["scancel", *flags(name), *numbers]) for name, numbers in groups)
