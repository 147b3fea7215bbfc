"""Laws whose values come from a file or an array.

A column is parsed once (build.py) into a cache (cache.py), which every rank reads by offset
(column.py). Only the rank that parses imports the parsers.
"""

from mpiqueue.streams.traces.laws import Empirical, Trace

__all__ = ["Empirical", "Trace"]
