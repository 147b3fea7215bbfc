"""The stand-in for MPI of `benchmarks.many_ranks`. It replaces modules, so it gets a process."""

from support import python

SCRIPT = """
import time
import numpy as np
from benchmarks import many_ranks, simulated_ranks as sim
from benchmarks.simulated_mpi import install, launch
from mpiqueue import Network, Tandem
install()

def relay(comm):
    value = np.array([comm.rank])
    if comm.rank:
        comm.Irecv(value, comm.rank - 1).Wait()
    time.sleep(100)
    if comm.rank < 4:
        comm.Isend(value + 1, comm.rank + 1)
    comm.Ibcast(value, 4).Wait()
    return int(value[0])

world = sim.World(5, sim.Network(latency=1000))
assert launch(world, relay) == [4] * 5
path = world.ranks[0].now.critical_path()
# Four messages in turn, and a broadcast of three hops.
assert (round(path["asleep"]), round(path["messages"]), round(path.total())) == (500, 7000, 7500)

try:
    launch(sim.World(3, sim.Network()), lambda comm: comm.Irecv(bytearray()).Wait())
except RuntimeError as error:
    print(error)

# This compares the estimates with those of one rank.
for model, each in (Tandem(queues=3), 0), (Network(queues=2), 0), (Tandem(replications=100), 1):
    job = many_ranks.Job(model, each)
    assert many_ranks.whole(job, model.replace(customers=9000), 13, sim.Network()).value > 0
"""


def test_it_keeps_time_and_carries_the_data(here):
    job = python("-c", SCRIPT)
    assert (job.returncode, job.stdout) == (0, "every rank is waiting for another\n"), job.stderr


REPLAYED = """
import time
import numpy as np
from benchmarks import replay, simulated_ranks as sim
from benchmarks.simulated_mpi import install, launch
install()

# A clock that the ranks move themselves. Each replay of a step takes the next of its times.
now, seen = [0.0], []
replay._now = lambda: now[0]
times = {0: iter([0, 9, 5, 6]), 1: iter([0, 1, 1, 1]), 2: iter([0, 30, 2, 2])}

def relay(comm):
    value = np.array([7 * (comm.rank == 0)])
    if comm.rank:
        comm.Recv(value, comm.rank - 1)
    now[0] += next(times[comm.rank])
    comm.Isend(value + 1, (comm.rank + 1) % 3)
    seen.append((comm.rank, int(value[0]), time.monotonic()))

world = sim.World(3, sim.Network(latency=100))
launch(world, relay)
timers = [replay.Timer(rank, slice(None)) for rank in world.ranks]
replay.replay_all(timers, [], 3)
assert sorted(set(seen)) == seen[:3] and [x[1] for x in seen[:3]] == [7, 8, 9], seen
assert replay.retime(timers, jitter=True) == replay.retime(timers, jitter=False) == [5, 1, 2]
print(round(world.ranks[2].now.time), len(seen))
"""


def test_replays_get_the_same_messages_and_their_best_times_count(here):
    job = python("-c", REPLAYED)
    # Two messages and 5 + 1 + 2 of work. The quickest rank needs no third replay.
    assert (job.returncode, job.stdout) == (0, "208 11\n"), job.stderr
