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
import sys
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
from benchmarks.replay import Timer, quick, replay_all, retime
from benchmarks.simulated_mpi import launch
from benchmarks.simulated_ranks import MESSAGES, Moment, World, current, operation, own
from mpiqueue import ForkJoin, Network, Sweep, Tandem
from mpiqueue.engines.feedforward.engine import FeedForwardEngine
from mpiqueue.engines.maxplus import cost
from mpiqueue.experiment import cycle, loop
from mpiqueue.model.description import Description

_NINE = Tandem(arrivals="h2:1,scv=8", service=["exp:0.6,repeat=8", "exp:0.9"])
_FEEDBACK = Network(
    arrivals="exp:1",
    station=[
        {"name": n, "service": "exp:0.49", "to": {n + 1: 1} if n < 10 else {1: 0.3}}
        for n in range(1, 11)
    ],
)
_SPLIT = Network(
    source={"arrivals": "exp:1", "to": dict.fromkeys(range(1, 11), 0.1)},
    station=[
        *({"name": n, "service": "exp:7", "to": 11} for n in range(1, 11)),
        {"name": 11, "service": "exp:0.7"},
    ],
)
_SECOND = {"name": 2, "servers": 2, "service": "exp:1.4"}
_CLASSES = Network(
    class_=[{"name": "gold", "priority": 1}, {"name": "plain", "priority": 2}],
    source=[{"arrivals": "exp:2", "class": name} for name in ("gold", "plain")],
    station=[{"name": 1, "service": "exp:0.7", "discipline": "priority", "to": 2}, _SECOND],
)
_BREAKDOWNS = Network(
    arrivals="exp:1",
    station=[
        {"name": 1, "service": "exp:0.6", "failure": "exp:100", "repair": "exp:5", "to": 2},
        _SECOND,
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
    "lengths": Job(_NINE.replace(stats="lengths")),
    "saturated-10": Job(Tandem(queues=10)),
    "saturated-100": Job(Tandem(queues=100)),
    "saturated-1000": Job(Tandem(queues=1000)),
    "saturated-5000": Job(Tandem(queues=5000)),
    "blocking": Job(Tandem(queues=10, capacity=5)),
    "forkjoin": Job(ForkJoin(branches=5)),
    "seven-finite": Job(Network(queues=7, capacity=10)),
    "servers": Job(Network(arrivals="exp:1", service="exp:4.5", servers=5)),
    "split": Job(_SPLIT),
    "sources": Job(Network(source={"arrivals": "exp:100", "repeat": 100}, service="exp:0.7")),
    "feedback": Job(_FEEDBACK),
    "classes": Job(_CLASSES),
    "breakdowns": Job(_BREAKDOWNS),
    "closed": Job(_CLOSED, each=1),
    "replications": Job(_NINE, each=1000),
    "sweep": Job(_NINE, cases=1000),
    "sweep-pilots": Job(_CLOSED, cases=500),
}
#: The customers in each replication of the short job.
_FEW = 2000
#: One rank's rate comes from so many, which are timed among the many ranks and as they are.
_LONE_RANKS = 9


class Timing(NamedTuple):
    value: float  #: seconds, or services a second
    path: Counter[str]  #: the seconds on the critical path, by the code that each piece led up to
    note: str = ""
    busy: float = 1.0  #: the share of their time that the ranks worked, rather than waited


class _Mark(NamedTuple):
    """A rank between two strides."""

    now: Moment
    steps: int  #: how many it has taken
    services: float  #: of its whole group, in the stride before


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


class Strides:
    """A job on simulated ranks, up to the end of its first few strides after the warm-up."""

    def __init__(self, work: Any, ranks: int, flags: argparse.Namespace) -> None:
        self._work, self._flags, self._world = work, flags, World(ranks, flags.network)
        self._marks: dict[int, list[_Mark]] = defaultdict(list)
        #: How each group shares its work, by the number of its leader.
        self._ways: dict[int, str] = {}
        launch(self._world, self._program)
        self.timers = [
            Timer(self._world.ranks[number], slice(marks[0].steps, marks[-1].steps))
            for number, marks in sorted(self._marks.items())
        ]

    def _program(self, comm: Any) -> None:
        sharing = self._flags.sharing if comm.size > 1 else None
        own.strides = self
        with contextlib.suppress(_Enough):
            mpiqueue.run(self._work, comm=comm, sharing=sharing)

    @operation
    def _mark(self, services: float, timed: bool, way: str | None) -> bool:
        """Says whether enough strides have been timed. Only a leader gives a `way`."""
        rank = current()
        marks = self._marks[rank.number]
        if not timed:
            marks.clear()
        marks.append(_Mark(rank.now, len(rank.steps) + 1, services))
        if way:
            self._ways[rank.number] = way
        return len(marks) > self._flags.strides

    def advance(self, pack: Any, engine: Any, case: Any, leader: bool) -> Iterator[int]:
        ahead = 0
        self._mark(0, False, None)
        for span in loop.advance(pack, engine, case, leader):
            way = getattr(engine, "sharing", "none") if leader else None
            before, ahead = ahead, _ahead(engine, pack.done)
            # What many ranks simulate ahead is long enough to time, and is well past the warm-up.
            timed = pack.done + ahead * (len(self._world.ranks) > 1) > case.warmup
            if self._mark(case.services(span + ahead - before), timed, way):
                raise _Enough
            yield span

    def rate(self, *, jitter: bool = False) -> Timing:
        """The services a second of all the groups together. Ranks without work count as waiting."""
        marks, worked = self._marks, retime(self.timers, jitter=jitter)
        spans = {rank: x[-1].now.time - x[0].now.time for rank, x in marks.items()}
        total = sum(sum(x.services for x in marks[rank][1:]) / spans[rank] for rank in self._ways)
        busy = sum(
            seconds / spans[rank] for rank, seconds in zip(sorted(marks), worked, strict=True)
        )
        note = f"{self._ways[0]}, {len(marks[0]) - 1} × {spans[0] / (len(marks[0]) - 1):.2g} s"
        path = marks[0][-1].now.critical_path(marks[0][0].now.time)
        return Timing(total, path, note, busy / len(self._world.ranks))


def _ahead(engine: Any, done: int) -> int:
    """The customers that an engine has simulated beyond those that it was asked for."""
    return engine._memo.after.done - done if isinstance(engine, FeedForwardEngine) else 0


def _without_idling(*_: Any) -> None:
    """Ranks without work would wait for ever for those that have given up."""
    raise _Enough


@contextlib.contextmanager
def giving_up() -> Iterator[None]:
    """Within this, a run is watched and ended by the `Strides` that started it."""
    with (
        mock.patch.object(cycle, "advance", lambda *given: own.strides.advance(*given)),
        mock.patch("mpiqueue.parallel.mpi._MpiIdleSignal.barrier", _without_idling),
    ):
        yield


def _largest(path: Counter[str]) -> str:
    total = path.total()
    return ", ".join(f"{x / total:.1%} {cause}" for cause, x in path.most_common(5))


def study(name: str, flags: argparse.Namespace) -> list[str]:
    job, ranks = JOBS[name], flags.ranks

    def alone(services: float) -> Strides:
        return Strides(_work(job.sized(services, ranks), min(job.cases, 2)), 1, flags)

    with giving_up():
        first = alone(1e8 * ranks * flags.seconds)
        replay_all(first.timers, [], 2)
        services = flags.seconds * ranks * first.rate().value
        model = job.sized(services, ranks)
        together = Strides(_work(model, job.cases), ranks, flags)
        lone = [alone(services) for _ in range(_LONE_RANKS)]
        replay_all(together.timers, [x.timers[0] for x in lone], flags.replays)
    steady, one = together.rate(), 1 / quick(1 / x.rate().value for x in lone)
    fixed = whole(job, model.replace(customers=_FEW), ranks, flags.network)
    seconds, jittered = (
        flags.start_up + fixed.value + services / x.value
        for x in (steady, together.rate(jitter=True))
    )
    if flags.whole:
        complete = whole(job, model, ranks, flags.network).value
        print(f"{name}: {seconds - flags.start_up:.3g} s from its parts, {complete:.3g} s whole")
    row = [
        name,
        steady.note,
        figure(one / 1e6),
        f"{one * ranks * steady.busy / steady.value:.2f}",
        f"{1 - steady.busy:.0%}",
        f"{steady.path[MESSAGES] / steady.path.total():.1%}",
        f"{fixed.value:.2f}",
        *(f"{services / one / ranks / x:.0%}" for x in (seconds, jittered)),
    ]
    print(" | ".join(row), file=sys.stderr, flush=True)
    if flags.paths:
        print(f"{name}\n  fixed: {_largest(fixed.path)}\n  strides: {_largest(steady.path)}")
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
    add("--strides", type=int, default=1, help="how many to take a rate from")
    add("--replays", type=int, default=20, help="the most times that a rank is timed")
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
    node = cost.this_machine()._replace(cache=simulated_ranks.CACHE)
    cost.this_machine = lambda: node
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
        "With jitter",
    )
    rows = [study(name, flags) for name in flags.jobs or JOBS]
    table(f"A job of {flags.seconds:g} s on {flags.ranks} simulated ranks", heads, rows)


if __name__ == "__main__":
    main()
