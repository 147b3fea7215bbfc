"""Runs to a time: 10,000 days of 500 customers, and what the record of their visits costs."""

import statistics
import tempfile
from pathlib import Path

import mpiqueue
from benchmarks.harness import by_processor, figure, in_turn, millions, table
from mpiqueue import Network

DAYS, CUSTOMERS = 10_000, 500
RATES = ["30/h", "60/h", "90/h", "80/h", "55/h", "70/h", "75/h", "40/h"]
AGENTS = {"name": "agents", "service": "lognormal:4min,sd=3min", "patience": "exp:3min"}


def days() -> None:
    plain = Network(arrivals="exp:57.6", service="exp:4min", servers=5, until="8h")
    centre = Network(
        source={"rates": RATES, "every": "1h"},
        station=AGENTS | {"shifts": [3, 5, 8, 7, 5, 6, 6, 4], "every": "1h"},
        until="8h",
        window="30min",
        within="20s",
    )
    with tempfile.TemporaryDirectory() as folder:
        stored = Path(folder, "days.h5")
        runs = {
            "M/M/5": (plain, None),
            "Rates, shifts, patience, 16 windows and a service level": (centre, None),
            "The same, written to a file": (centre, stored),
            "The same, with a row for each visit": (centre.replace(record="all"), stored),
        }

        def work(model: Network, out: Path | None) -> None:
            mpiqueue.run(model.replace(replications=DAYS), out=out, force=True)["half_width"]

        work(centre, stored)  # so that no contender pays for the imports
        rates = in_turn(
            {x: by_processor(DAYS * CUSTOMERS, lambda y=y: work(*y)) for x, y in runs.items()}
        )
    rows = [
        (name, figure(DAYS * CUSTOMERS / statistics.median(own)), millions(own))
        for name, own in rates.items()
    ]
    table("10,000 days of 500 customers", ("", "Processor seconds", "M customers/s"), rows)


if __name__ == "__main__":
    days()
