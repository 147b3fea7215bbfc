"""Measures speed and scaling, and prints Markdown tables. ROUNDS sets the repeats (default 3)."""

import argparse
from pathlib import Path

from benchmarks import (
    controls,
    cost,
    days,
    events,
    feedforward,
    growth,
    harness,
    plot,
    races,
    ranks,
)

SECTIONS = {
    "simulators": races.simulators,
    "models": races.models,
    "feedforward": feedforward.feedforward,
    "events": events.events,
    "days": days.days,
    "controls": controls.controls,
    "laws": races.laws,
    "ranks": ranks.two_ranks,
    "growth": growth.growth,
    "cost": cost.cost,
}
_PLOTTED = ("simulators", "models")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)} (default: all)"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {' and '.join(_PLOTTED)}, as in the docs"
    )
    flags = parser.parse_args()
    for name in flags.sections:
        if name not in SECTIONS:
            parser.error(f'unknown section "{name}"; choose from {", ".join(SECTIONS)}')
    if flags.plot and not flags.plot.parent.is_dir():
        parser.error(f"--plot {flags.plot}: there is no folder {flags.plot.parent}")
    chosen = {*(flags.sections or SECTIONS), *(_PLOTTED if flags.plot else ())}

    print(f"{harness.machine()}. Medians of {harness.ROUNDS} rounds, with the range of each ratio.")
    found = {name: section() for name, section in SECTIONS.items() if name in chosen}
    if flags.plot:
        plot.draw(flags.plot, *(found[name] for name in _PLOTTED))


if __name__ == "__main__":
    main()
