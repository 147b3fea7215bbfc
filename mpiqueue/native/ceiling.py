"""The sampler on its own, for the benchmarks (src/random/ceiling.c)."""

from mpiqueue.native.draw import Sampler, Samplers
from mpiqueue.native.library import kernel


def draw_in_cache(sampler: Sampler, seed: int, count: int) -> int:
    """Draw `count` times of stream 1 and keep none. Gives the sum of the first of each tile."""
    samplers = Samplers([sampler])
    return kernel("draw_in_cache", "pui>i")(samplers.address, seed, count)
