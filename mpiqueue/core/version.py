"""The version of mpiqueue."""

__version__ = "0.1.0"
