"""The five papers behind mpiqueue, rerun and compared with their published figures."""
