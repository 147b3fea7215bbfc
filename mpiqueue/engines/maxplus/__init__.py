"""Single FIFO servers with unlimited room, whose departures are a max-plus recursion."""
