"""Jobs on SLURM: packing them into an array, its scripts, its tasks, and how far it has got."""
