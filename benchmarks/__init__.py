"""Speed, as ratios to a peer in the same run. Run a module as `python -m benchmarks.NAME`."""
