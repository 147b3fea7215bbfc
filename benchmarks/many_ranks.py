"""How well a job of a minute would use many ranks. This is a simulation, not a measurement.

The real code runs on one core, with each rank's processor time as its clock and an assumed cost for
each message. A minute on 64 ranks is an hour of one core, so each job is timed in two parts:

- the fixed part is the whole of the same job with few customers, from description to result file;
- the rate is that of some strides of the full-length job, which is then given up.

The efficiency is the job's time on one rank, over the ranks times the sum of those parts and the
start-up.
"""

import argparse
import contextlib
import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import mpiqueue
from benchmarks import simulated_mpi, simulated_ranks
from benchmarks.harness import figure, machine, table
from benchmarks.simulated_mpi import launch
from benchmarks.simulated_ranks import MESSAGES, Moment, World, current
from mpiqueue import ForkJoin, Network, Sweep, Tandem
from mpiqueue.engines.maxplus import cost
from mpiqueue.experiment import cycle, loop
from mpiqueue.model.description import Description
from mpiqueue.parallel.group import Group

_NINE = Tandem(arrivals="h2:1,scv=8", service=["exp:0.6,repeat=8", "exp:0.9"])
_FEEDBACK = Network(
    arrivals="exp:1",
    station=[
        {"name": n, "service": "exp:0.49", "to": {n + 1: 1} if n < 10 else {1: 0.3}}
        for n in range(1, 11)
    ],
)
_CLOSED = Network(
    class_=[{"name": "users", "population": 50, "start": "think"}],
    station=[
        {"name": "think", "servers": "inf", "service": "exp:10", "to": "cpu"},
        {"name": "cpu", "service": "exp:0.18", "discipline": "ps", "to": "think"},
    ],
)


class Job(NamedTuple):
    model: Description
    each: int = 0  #: replications for each rank, or 0 for one run on them all
    cases: int = 1  #: a sweep over this many seeds

    def sized(self, services: float, ranks: int) -> Description:
        replications = self.each * ranks or 1
        customers = services / (self.model.width * replications * self.cases)
        return self.model.replace(customers=math.ceil(customers), replications=replications)


JOBS = {
    "nine": Job(_NINE),
    "saturated-10": Job(Tandem(queues=10)),
    "saturated-100": Job(Tandem(queues=100)),
    "saturated-5000": Job(Tandem(queues=5000)),
    "blocking": Job(Tandem(queues=10, capacity=5)),
    "forkjoin": Job(ForkJoin(branches=5)),
    "seven-finite": Job(Network(queues=7, capacity=10)),
    "servers": Job(Network(arrivals="exp:1", service="exp:4.5", servers=5)),
    "feedback": Job(_FEEDBACK),
    "closed": Job(_CLOSED, each=1),
    "replications": Job(_NINE, each=1000),
    "sweep": Job(_NINE, cases=1000),
    "sweep-pilots": Job(_CLOSED, cases=500),
}
#: The customers in each replication of the short job.
_FEW = 2000
#: Seconds, beside which a first stride's own costs are small.
_LONG_STRIDE = 0.6


class Timing(NamedTuple):
    value: float  #: seconds, or services a second
    path: Counter[str]  #: the seconds on the critical path, by the code that each piece led up to
    note: str = ""
    busy: float = 1.0  #: the share of their time that the ranks worked, rather than waited


class _Mark(NamedTuple):
    """A rank at the end of a stride."""

    now: Moment
    worked: float
    services: float  #: of its whole group


class _Enough(BaseException):
    shared = True


def _work(model: Description, cases: int) -> Any:
    return Sweep(model, grid={"seed": range(cases)}) if cases > 1 else model


def whole(job: Job, model: Description, ranks: int, network: simulated_ranks.Network) -> Timing:
    """The seconds that a job takes, whose estimates are checked against those of one rank."""
    shared = {} if job.each or job.cases > 1 else {"ranks_per_run": ranks}
    alone = mpiqueue.run(model.replace(seed=0) if job.cases > 1 else model)
    with tempfile.TemporaryDirectory() as folder:
        out, world = Path(folder, "result.h5"), World(ranks, network)
        work = _work(model, job.cases)
        found = launch(world, lambda comm: mpiqueue.run(work, comm=comm, out=out, **shared))[0]
        found = found[0] if job.cases > 1 else found
        rows = found["metric"] != "iterations"
        np.testing.assert_allclose(found["estimate"][rows], alone["estimate"][rows], rtol=1e-9)
    end = max((rank.now for rank in world.ranks), key=lambda moment: moment.time)
    return Timing(end.time, end.critical_path())


def rate(model: Description, cases: int, ranks: int, flags: argparse.Namespace) -> Timing:
    """The services a second of all the groups of ranks together, over some of their strides.

    A rank's first stride after the warm-up touches its memory for the first time, so it is timed
    only if it is long. Ranks that the scheduler leaves without work count as waiting.
    """
    world = World(ranks, flags.network)
    marks: dict[int, list[_Mark]] = defaultdict(list)
    verdicts: dict[tuple[int, int], bool] = {}
    ways: dict[int, str] = {}

    groups: dict[int, Group] = {}

    class Worker(cycle._Worker):
        def __init__(self, work: Any, group: Group, progress: Any) -> None:
            super().__init__(work, group, progress)
            groups[current().number] = group

    def watched(pack: Any, engine: Any, case: Any, leader: bool) -> Iterator[int]:
        rank = current()
        group = groups[rank.number]
        own, first = marks[rank.number], rank.number - group.rank
        with rank:
            last = _Mark(rank.now, rank.worked, 0)
        for span in loop.advance(pack, engine, case, leader):
            with rank:
                before, last = last, _Mark(rank.now, rank.worked, case.services(span))
            if pack.done > case.warmup:
                long = last.now.time - before.now.time > _LONG_STRIDE
                if not own and verdicts.setdefault((first, 0), long):
                    own.append(before)
                own.append(last)
                ways[first] = getattr(engine, "sharing", "shared") if group.size > 1 else "apart"
                # The first rank to come here decides for its group.
                enough = rank.now.time - own[0].now.time > flags.sample
                if verdicts.setdefault((first, len(own)), enough):
                    raise _Enough
            yield span

    def program(comm: Any) -> None:
        with contextlib.suppress(_Enough):
            mpiqueue.run(
                _work(model, cases), comm=comm, sharing=flags.sharing if ranks > 1 else None
            )

    def without_idling(*_: Any) -> None:
        """Ranks without work would wait for ever for those that have given up."""
        raise _Enough

    with (
        mock.patch.multiple(cycle, advance=watched, _Worker=Worker),
        mock.patch("mpiqueue.parallel.mpi._MpiIdleSignal.barrier", without_idling),
    ):
        launch(world, program)
    spans = {rank: own[-1].now.time - own[0].now.time for rank, own in marks.items()}
    total = sum(sum(mark.services for mark in marks[rank][1:]) / spans[rank] for rank in ways)
    busy = sum((own[-1].worked - own[0].worked) / spans[rank] for rank, own in marks.items())
    own = marks[0]
    note = f"{ways[0]}, {len(own) - 1} × {spans[0] / (len(own) - 1):.2g} s"
    return Timing(total, own[-1].now.critical_path(own[0].now.time), note, busy / ranks)


def _largest(path: Counter[str]) -> str:
    total = path.total()
    return ", ".join(f"{x / total:.1%} {cause}" for cause, x in path.most_common(5))


def study(name: str, flags: argparse.Namespace) -> list[str]:
    job, ranks = JOBS[name], flags.ranks

    def one_rank(services: float) -> float:
        return rate(job.sized(services, ranks), min(job.cases, 2), 1, flags).value

    services = flags.seconds * ranks * (before := one_rank(1e8 * ranks * flags.seconds))
    model = job.sized(services, ranks)
    fixed = whole(job, model.replace(customers=_FEW), ranks, flags.network)
    steady = rate(model, job.cases, ranks, flags)
    alone = (before + one_rank(services)) / 2
    seconds = flags.start_up + fixed.value + services / steady.value
    if flags.whole:
        complete = whole(job, model, ranks, flags.network).value
        print(f"{name}: {seconds - flags.start_up:.3g} s from its parts, {complete:.3g} s whole")
    row = [
        name,
        steady.note,
        figure(alone / 1e6),
        f"{alone * ranks * steady.busy / steady.value:.2f}",
        f"{1 - steady.busy:.0%}",
        f"{steady.path[MESSAGES] / steady.path.total():.1%}",
        f"{fixed.value:.2f}",
        f"{services / alone / ranks / seconds:.0%}",
    ]
    if flags.paths:
        paths = f"  fixed: {_largest(fixed.path)}\n  strides: {_largest(steady.path)}"
        print(f"{' | '.join(row)}\n{paths}", flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.many_ranks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, usual = parser.add_argument, simulated_ranks.Network()
    add("jobs", nargs="*", metavar="JOB", help=f"{', '.join(JOBS)} (default: all)")
    add("--ranks", type=int, default=64)
    add("--seconds", type=float, default=60, help="of the job, were it perfectly shared")
    add(
        "--sample", type=float, default=0.15, help="the least simulated seconds to take a rate from"
    )
    add("--start-up", type=float, default=1.0, help="seconds for the launcher and the imports")
    add("--latency", type=float, default=usual.latency, help="seconds for each message")
    add("--bandwidth", type=float, default=usual.bandwidth, help="bytes a second")
    add("--sharing", help="as for a run, in the strides that are timed")
    add("--whole", action="store_true", help="also run all of each job, to check the sum of parts")
    add("--paths", action="store_true", help="also say what code is on each critical path")
    flags = parser.parse_args()
    for name in set(flags.jobs) - set(JOBS):
        parser.error(f'unknown job "{name}"; choose from {", ".join(JOBS)}')
    flags.network = simulated_ranks.Network(flags.latency, flags.bandwidth)
    simulated_mpi.install()
    cost.cache_per_core = lambda: simulated_ranks.CACHE
    print(
        f"A simulation on {machine()}, with {flags.latency * 1e6:g} µs and "
        f"{flags.bandwidth / 1e9:g} GB/s for a message, and {flags.start_up:g} s to start."
    )
    heads = (
        "Job",
        "Strides timed",
        "One rank, M/s",
        "Work ratio",
        "Waiting",
        "Messages",
        "Fixed, s",
        "Efficiency",
    )
    rows = [study(name, flags) for name in flags.jobs or JOBS]
    table(f"A job of {flags.seconds:g} s on {flags.ranks} simulated ranks", heads, rows)


if __name__ == "__main__":
    main()
