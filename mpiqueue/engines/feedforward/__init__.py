"""Networks without cycles, simulated one station after another, in parallel over time."""
