"""Fork-join queues: a job sends one task to each branch, and leaves when enough are done."""
