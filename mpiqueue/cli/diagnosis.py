"""The checks of `mpiqueue doctor`: is this launch fit for a large job?"""

import contextlib
import os
import platform
import shutil
import socket
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from mpiqueue.core.atomic import reason
from mpiqueue.core.errors import Error
from mpiqueue.core.numbers import counted
from mpiqueue.core.version import __version__
from mpiqueue.experiment.prepared import prepare_model
from mpiqueue.experiment.runner import run_job
from mpiqueue.experiment.settings import Settings
from mpiqueue.native import library
from mpiqueue.parallel import launch, launcher
from mpiqueue.parallel.group import Group
from mpiqueue.tandem.description import Tandem

#: A saturated series, whose every customer passes through the scan, and its makespan for seed 1.
KNOWN_MODEL = Tandem(service="exp:1", queues=4, customers=2**20)
KNOWN_ANSWER = 1050643.184909
#: Seconds that a network file system may take to show one host a file that another has written.
_LAG = 5.0
#: A scan that takes longer than this for each doubling of the ranks has no fast network under it.
_SLOW_HOP = 1e-4
_MOST_NAMED = 4


class Finding(NamedTuple):
    topic: str
    text: str
    cure: str = ""
    fault: bool = False  #: if not, any cure is only advice


class Rank(NamedTuple):
    """What one process finds where it runs."""

    host: str
    cpus: frozenset[int]  #: that it may run on
    cores: dict[int, str]  #: the physical core of each of them
    versions: str
    kernels: str  #: the instruction set in use, if any
    fastest: str  #: the best that the processor runs
    trouble: str  #: why no kernels load


def examine(world: Group, folder: Path) -> list[Finding]:
    """The findings, on the leader. `folder` is where results will go. Collective."""
    ranks = world.gather(_this_rank())
    findings = [_versions(ranks), _mpi(), _launcher(world), _hosts(ranks)] if ranks else []
    findings += [sharing(ranks), kernels(ranks)] if ranks else []
    findings += [
        _shared_folder(world, "output", lambda: folder, "choose an --out"),
        _shared_folder(world, "cache", _cache, "set MPIQUEUE_CACHE to a folder"),
    ]
    if world.broadcast(not any(rank.trouble for rank in ranks)):
        findings += [_known_answer(world), *([_scan(world)] if world.size > 1 else [])]
    return findings


def _this_rank() -> Rank:
    cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    cores = {cpu: str(cpu) for cpu in cpus or range(os.cpu_count() or 1)}
    for cpu in cores:
        with contextlib.suppress(OSError):
            topology = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology")
            cores[cpu] = (topology / "thread_siblings_list").read_text()
    versions = f"mpiqueue {__version__}, Python {platform.python_version()}, "
    versions += f"NumPy {version('numpy')}, SciPy {version('scipy')}"
    try:
        library.kernel("widest", ">i")
        found = (library.instruction_set(), library.supported()[-1], "")
    except (Error, OSError) as error:
        found = ("", "", str(error))
    return Rank(socket.gethostname(), frozenset(cores), cores, versions, *found)


def _named(hosts: Iterable[str]) -> str:
    names = sorted(set(hosts))
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _grouped(ranks: list[Rank], key: Callable[[Rank], str]) -> dict[str, list[Rank]]:
    groups = defaultdict(list)
    for rank in ranks:
        groups[key(rank)].append(rank)
    return groups


def _listed(groups: dict[str, list[Rank]]) -> str:
    """The one value, or else each with the hosts that have it."""
    if len(groups) == 1:
        return next(iter(groups))
    return "; ".join(f"{text} on {_named(x.host for x in own)}" for text, own in groups.items())


def _versions(ranks: list[Rank]) -> Finding:
    groups = _grouped(ranks, lambda rank: rank.versions)
    if len(groups) == 1:
        return Finding("versions", _listed(groups))
    cure = "start every rank with the full path of one Python, on a shared file system"
    return Finding("versions", _listed(groups), cure, fault=True)


def _mpi() -> Finding:
    try:
        return Finding("MPI", launch.describe_library())
    except Error as error:
        return Finding("MPI", "none loads, which is enough for one process", str(error))


def _launcher(world: Group) -> Finding:
    if world.size > 1:
        return Finding("launcher", launcher.name() or "one that mpiqueue does not know")
    found = shutil.which("mpirun")
    return Finding(
        "launcher",
        "none: this is one process" + (f"; mpirun is {found}" if found else ""),
        "to check a job's ranks, start this as you will start them: mpirun -n N mpiqueue doctor",
    )


def _hosts(ranks: list[Rank]) -> Finding:
    hosts = _grouped(ranks, lambda rank: rank.host)
    names = _named(f"{host} ({len(own)})" for host, own in hosts.items())
    return Finding(
        "hosts", f"{counted(len(ranks), 'rank')} on {counted(len(hosts), 'host')}: {names}"
    )


def sharing(ranks: list[Rank]) -> Finding:
    """Ranks share if more of them are confined to some set of processors than it has."""

    def crowded(host: list[Rank], places: Callable[[Rank], frozenset[object]]) -> bool:
        sets = [places(rank) for rank in host]
        pools = {*sets, frozenset().union(*sets)}
        return any(sum(own <= pool for own in sets) > len(pool) for pool in pools)

    hosts = _grouped(ranks, lambda rank: rank.host).items()
    if names := [name for name, own in hosts if crowded(own, lambda x: x.cpus)]:
        cure = (
            "start no more ranks on a host than it has cores for you; if it has enough, the "
            "binding is wrong: try mpirun --bind-to core, or srun --cpu-bind=cores"
        )
        return Finding("cores", f"ranks share cores on {_named(names)}", cure, fault=True)
    if names := [
        name for name, own in hosts if crowded(own, lambda x: frozenset(x.cores.values()))
    ]:
        text = f"ranks are on hardware threads of one core on {_named(names)}"
        return Finding("cores", text, "for a core each, ask SLURM for --hint=nomultithread")
    return Finding("cores", "each rank has a core to itself")


def kernels(ranks: list[Rank]) -> Finding:
    if broken := [rank for rank in ranks if rank.trouble]:
        text = f"none load on {_named(rank.host for rank in broken)}"
        return Finding("kernels", text, broken[0].trouble, fault=True)
    text = _listed(_grouped(ranks, lambda rank: rank.kernels))
    if slow := [rank for rank in ranks if rank.kernels != rank.fastest]:
        text += f", though {_named(rank.host for rank in slow)} can run {slow[0].fastest}"
        cure = "install a wheel, or build again with a newer compiler"
        return Finding("kernels", text, "unset MPIQUEUE_ISA" if os.getenv("MPIQUEUE_ISA") else cure)
    return Finding("kernels", text)


def _cache() -> Path:
    from mpiqueue.streams.traces.cache import usual_folder

    return usual_folder()


def _shared_folder(world: Group, topic: str, find: Callable[[], Path], choose: str) -> Finding:
    """The leader writes a file in the folder, or the nearest above that exists; all look for it."""
    cure, folder = f"{choose} that you can write and all hosts share", Path()

    def write() -> Path:
        nonlocal folder
        folder = find().absolute()
        try:
            present = next(x for x in (folder, *folder.parents) if x.exists())
            probe = present / f".mpiqueue-doctor-{uuid.uuid4().hex}"
            probe.write_text(probe.name)
        except OSError as error:
            raise Error(f"cannot write in {folder}: {reason(error)}") from None
        return probe

    try:
        probe = world.on_leader(write)
    except Error as error:
        return Finding(topic, str(error).partition("; ")[0], cure, fault=True)
    try:
        blind = world.gather("" if _appears(probe) else socket.gethostname())
    finally:
        if world.leader:
            probe.unlink()
    if any(blind):
        text = f"{folder} is not the same folder on {_named(filter(None, blind))}"
        return Finding(topic, text, cure, fault=True)
    return Finding(topic, f"every rank sees {folder}")


def _appears(probe: Path) -> bool:
    end = time.monotonic() + _LAG
    while True:
        with contextlib.suppress(OSError):
            next(probe.parent.iterdir(), None)  # opening the folder refreshes an NFS client's view
            if probe.read_text() == probe.name:
                return True
        if time.monotonic() > end:
            return False
        time.sleep(0.5)


def _known_answer(world: Group) -> Finding:
    settings = Settings(ranks_per_run=world.size)
    finished = run_job(lambda: (prepare_model(KNOWN_MODEL), settings), world)
    answer = world.broadcast(finished and finished.results[0].estimate("makespan").estimate)
    if answer == KNOWN_ANSWER:
        return Finding("answer", f"right to the bit, on {counted(world.size, 'rank')}")
    cure = (
        "do not trust results from here; install a wheel, or build without flags such as "
        "-ffast-math, and if one rank alone is right, try another MPI library"
    )
    return Finding("answer", f"{answer} where {KNOWN_ANSWER} is right", cure, fault=True)


def _scan(world: Group) -> Finding:
    seconds = world.scan_seconds()
    text = f"{seconds * 1e6:,.1f} µs across all the ranks"
    if world.crowded or seconds < _SLOW_HOP * (world.size - 1).bit_length():
        return Finding("scan", text)
    cure = (
        "that is slow, as over TCP or on a busy host: use the site's own MPI library, or prefer "
        "replications to one long run"
    )
    return Finding("scan", text, cure)
