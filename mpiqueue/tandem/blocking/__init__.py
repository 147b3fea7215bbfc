"""Queues in series that have a capacity, and block the server ahead when they are full."""
