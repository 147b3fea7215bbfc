"""The sampler that the benchmarks time is the one that the models use."""

from mpiqueue import Tandem
from mpiqueue.native.ceiling import draw_in_cache
from mpiqueue.native.draw import Samplers
from mpiqueue.native.library import TILE


def test_the_ceiling_draws_every_tile_of_the_real_stream():
    [sampler], count = Tandem(service="exp:1").prepare().samplers, 5 * TILE + 7
    drawn = Samplers([sampler]).draw(0, seed=3, replication=0, stream=1, first=0, count=count)
    assert draw_in_cache(sampler, 3, count) == drawn[::TILE].sum()
