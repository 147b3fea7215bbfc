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
