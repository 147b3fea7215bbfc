"""Single-server FIFO queues in series, with unlimited waiting room or with blocking."""
