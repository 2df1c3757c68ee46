"""Print time, peak memory and true error for hilbert and its peers, set-up included.

python -m examples.benchmarks                 # everything
python -m examples.benchmarks flow random     # some parts
python -m examples.benchmarks --quick         # small sizes, to see that it runs
"""

import argparse
import os
from functools import partial
from pathlib import Path

from . import (
    blocks,
    derivatives,
    images,
    large,
    many_points,
    overhead,
    ppxa,
    projections,
    refinement,
    schemes,
    scoreboard,
)
from .harness import Settings

PARTS = {
    **{name: partial(projections.against_peers, name) for name in projections.FULL_SIZE},
    "images": images.total_variation,
    "scoreboard": scoreboard.scoreboard,
    "ppxa": ppxa.against_ppxa,
    "large": large.large_programs,
    "refinement": refinement.under_refinement,
    "batch": many_points.batches,
    "derivatives": derivatives.derivatives,
    "blocks": blocks.against_packed,
    "schemes": schemes.on_projections,
    "operators": schemes.many_operators,
    "overhead": overhead.overhead,
    "scale": projections.scaling,
}


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(
        "python -m examples.benchmarks", description=__doc__.splitlines()[0]
    )
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--repeats", type=int, default=4, help="runs of each solver")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--data", type=Path, default=os.environ.get("HILBERT_DATA") or None)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    settings = Settings(
        1 if arguments.quick else arguments.repeats, arguments.quick, arguments.data
    )
    for part in arguments.parts or PARTS:
        PARTS[part](settings)


if __name__ == "__main__":
    main()
