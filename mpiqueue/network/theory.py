"""Exact steady-state results for stations with Poisson arrivals.

`load` is the offered load in erlangs: the arrival rate times the mean service time.
"""

from mpiqueue.theory.erlang import erlang_b, erlang_c, mmck, mmck_lengths

__all__ = ["erlang_b", "erlang_c", "mmck", "mmck_lengths"]
