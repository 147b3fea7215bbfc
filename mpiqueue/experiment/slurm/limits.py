"""The limits that a site puts on what `submit` sends, as far as SLURM will tell them."""

import os
import pwd
import re
from typing import NamedTuple

from mpiqueue.experiment.settings import Cluster
from mpiqueue.experiment.slurm import commands, ids

#: SLURM's own default for MaxArraySize.
_USUAL_ARRAY_SIZE = 1001
_ASSOCIATION = "User,Partition,MaxSubmit,GrpSubmit,MaxWall,DefaultQOS,QOS"
_QOS = "Name,MaxSubmitPU,MaxSubmitPA,GrpSubmit,MaxWall,Flags"


class Limits(NamedTuple):
    tasks: int  #: the most in one array, with room left for the merge
    seconds: float | None  #: the longest time limit


class _Policy(NamedTuple):
    """A QOS or an association."""

    own_jobs: str  #: the most that the user may have in the queue; empty for no limit
    counted: list[str]  #: the options with which squeue lists the jobs that count against it
    wall: str


def requested(cluster: Cluster, option: str) -> str:
    """The value that sbatch will use for an option, wherever it was set. Empty for the default."""
    for word in reversed(cluster.sbatch):
        name, _, value = word.removeprefix("--").partition("=")
        if value and len(name) >= 3 and option.startswith(name):  # sbatch takes abbreviations
            return value
    variables = [f"SBATCH_{option.upper()}", *["SLURM_CLUSTERS"] * (option == "clusters")]
    return next(filter(None, [getattr(cluster, option, None), *map(os.getenv, variables)]), "")


def limits_for(cluster: Cluster) -> Limits:
    """SLURM picks one of several clusters or partitions, so the tightest of them all applies."""
    sites = [_Site(cluster, name).limits() for name in requested(cluster, "clusters").split(",")]
    seconds = min(filter(None, (x.seconds for x in sites)), default=None)
    return Limits(max(min(x.tasks for x in sites), 1), seconds)


class _Site:
    def __init__(self, request: Cluster, name: str) -> None:
        self._request, self._flags = request, ids.flags(name)
        self._config = commands.ask("scontrol", *self._flags, "show", "config")
        #: Each limit on queued jobs, with the options of squeue that list those that count.
        self._quotas: list[tuple[str, list[str]]] = []

    def limits(self) -> Limits:
        partitions = self._partitions()
        walls = list(partitions.values())
        if not re.search(r"AccountingStorageEnforce\s*=\s*none", self._config):
            walls += [self._read_accounts(partition) for partition in partitions or [""]]
        sizes = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", self._config)
        most = [min(map(int, sizes), default=_USUAL_ARRAY_SIZE)]
        # Every task counts as a job, whatever the throttle, and so does the merge.
        most += [int(x) - self._queued(which) - 1 for x, which in self._quotas if x.isdigit()]
        return Limits(min(most), min(filter(None, map(commands.seconds, walls)), default=None))

    def _partitions(self) -> dict[str, str]:
        """The time limit of each partition that the job may get."""
        wanted = requested(self._request, "partition")
        text = commands.ask("sinfo", *self._flags, "--all", "--noheader", "--format=%P %l")
        return {
            row[0].rstrip("*"): row[-1]
            for row in map(str.split, text.splitlines())
            if row and (row[0].rstrip("*") in wanted.split(",") if wanted else "*" in row[0])
        }

    def _read_accounts(self, partition: str) -> str:
        """Note the quotas in a partition, and give the time limit that the accounts set there.

        Of the partition's QOS, the job's QOS and the user's association, the first that has a limit
        decides it (slurm.schedmd.com/resource_limits.html).
        """
        user = _user()
        account = requested(self._request, "account") or "".join(
            row[0] for row in _table("DefaultAccount", "user", user)[:1]
        )
        here = re.findall(r"ClusterName\s*=\s*(\S+)", self._config)
        where = [f"account={account}", *(f"cluster={name}" for name in here)]
        rows = _table(_ASSOCIATION, "associations", "where", *where) if account else []
        mine, in_account = f"--user={user}", f"--account={account}"
        self._quotas += [(row[3], [in_account]) for row in rows if not row[0]]
        # An association for this very partition comes before the general one.
        own = sorted(row for row in rows if row[0] == user and row[1] in ("", partition))
        _, only, jobs, group, wall, default, allowed = own[-1] if own else [""] * 7
        counted = [mine, in_account, *[f"--partition={only}"] * bool(only)]
        self._quotas.append((group, counted))
        policies = [_Policy(jobs, counted, wall)]

        default = default or (allowed if allowed and "," not in allowed else "normal")
        name = requested(self._request, "qos") or default
        text = commands.ask("scontrol", *self._flags, "show", "partition", partition)
        attached = re.findall(r"\bQoS=(\S+)", text)[:1] if partition else []
        known = {row[0]: row[1:] for row in _table(_QOS, "qos")}
        scopes = [(name, f"--qos={name}"), *((x, f"--partition={partition}") for x in attached)]
        if "OverPartQOS" in known.get(name, [""])[-1]:
            scopes.reverse()
        for qos, scope in (x for x in scopes if x[0] in known):
            jobs, each_account, group, wall, _ = known[qos]
            self._quotas += [(each_account, [in_account, scope]), (group, [scope])]
            policies.insert(0, _Policy(jobs, [mine, scope], wall))
        self._quotas += [(x.own_jobs, x.counted) for x in policies if x.own_jobs][:1]
        return next((x.wall for x in policies if x.wall), "")

    def _queued(self, which: list[str]) -> int:
        options = ("--all", "--noheader", "--array", "--format=%i")
        text = commands.ask("squeue", *self._flags, *options, *which)
        return len(re.findall(r"^\s*\d", text, re.MULTILINE))


def _user() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # as in a container
        return os.environ.get("USER", "")


def _table(fields: str, *words: str) -> list[list[str]]:
    text = commands.ask("sacctmgr", "--noheader", "--parsable2", "show", *words, f"format={fields}")
    rows = (line.split("|") for line in text.splitlines())
    return [row for row in rows if len(row) == fields.count(",") + 1]
