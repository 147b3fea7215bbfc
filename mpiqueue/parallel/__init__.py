"""All that touches MPI. Only `mpi` imports it, and only when there is a communicator."""
