"""Feed-forward networks of queues with finite buffers."""
