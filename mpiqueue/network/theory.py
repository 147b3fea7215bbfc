"""Steady-state results for stations and networks. All but `qna` are exact.

`load` is the offered load in erlangs: the arrival rate times the mean service time.
"""

from mpiqueue.theory.birth_death import erlang_a, processor_sharing
from mpiqueue.theory.erlang import erlang_b, erlang_c, mmck, mmck_lengths
from mpiqueue.theory.priorities import cobham
from mpiqueue.theory.product_form import bcmp, mva
from mpiqueue.theory.qna import jackson, qna

__all__ = [
    "bcmp",
    "cobham",
    "erlang_a",
    "erlang_b",
    "erlang_c",
    "jackson",
    "mmck",
    "mmck_lengths",
    "mva",
    "processor_sharing",
    "qna",
]
