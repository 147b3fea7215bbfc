"""Running cases: the run loop that all models share, and what surrounds it."""
