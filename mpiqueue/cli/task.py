"""What the batch scripts run: `python -m mpiqueue.cli.task SUBMISSION INDEX|merge`."""

import os
import sys
from pathlib import Path


def main(path: Path, which: str) -> int:
    # Before NumPy loads, as in `main`.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mpiqueue.cli.flags import guarded, on_all_ranks
    from mpiqueue.cli.job import show_finished
    from mpiqueue.cli.progress import reporting
    from mpiqueue.experiment.slurm.merge import merge
    from mpiqueue.experiment.slurm.submission import Submission
    from mpiqueue.experiment.slurm.task import run_task, submitted_task
    from mpiqueue.experiment.slurm.top_up import top_up
    from mpiqueue.parallel.group import Group

    def task(world: Group) -> None:
        with reporting() as progress:
            run_task(
                lambda stop_request: submitted_task(
                    Submission.read(path), int(which), world, stop_request
                ),
                world,
                progress,
            )
        if world.leader:
            print(f"Finished task {which} of {path.name}")

    def merge_all() -> None:
        submission = Submission.read(path)
        prepared = submission.prepared()
        if (sent := top_up(submission, prepared)) is not None:
            print(sent)
        else:
            show_finished(merge(prepared, submission.out))

    return guarded(merge_all) if which == "merge" else on_all_ranks(task)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2]))
