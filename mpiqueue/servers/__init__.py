"""What queues in series and fork-join queues share: one source, and unlimited FIFO servers."""
