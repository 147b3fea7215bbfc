"""What theory says of queues in series. It needs no MPI and no simulation.

A law may be given as text, such as "h2:1,scv=8", or as a frozen scipy.stats distribution.
"""

from mpiqueue.tandem.theory.saturated import (
    approximate_makespan,
    brownian_limit,
    hydrodynamic_limit,
    makespan_cdf,
    makespan_moments,
    sample_makespan,
)
from mpiqueue.tandem.theory.series import series_waits
from mpiqueue.theory.single import gg1_wait, gim1_wait, mg1_wait, mm1_wait

__all__ = [
    "approximate_makespan",
    "brownian_limit",
    "gg1_wait",
    "gim1_wait",
    "hydrodynamic_limit",
    "makespan_cdf",
    "makespan_moments",
    "mg1_wait",
    "mm1_wait",
    "sample_makespan",
    "series_waits",
]
