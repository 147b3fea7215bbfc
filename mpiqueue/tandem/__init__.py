"""Single-server FIFO queues in series, each with unlimited waiting room."""
