"""Run lengths before any data: Whitt (1989), "Planning Queueing Simulations"."""
