"""Results in memory, and the HDF5 format, written and read."""
