"""Print time, peak memory and true error for hilbert and its peers, set-up included.

python -m examples.benchmarks headline        # the headline tables
python -m examples.benchmarks                 # every part
python -m examples.benchmarks --quick         # small sizes, to see that it runs
"""

import argparse
import importlib
import os
import sys
from pathlib import Path

from .harness import Settings

# Each is a module with a function run(settings).
PARTS = "headline", "refinement", "schemes", "scoreboard", "large", "many_points", "derivatives"


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(
        "python -m examples.benchmarks", description=__doc__.splitlines()[0]
    )
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--repeats", type=int, default=3, help="runs of each solver")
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
    sys.stdout.reconfigure(encoding="utf-8")  # the tables hold mathematical signs
    for part in arguments.parts or PARTS:
        importlib.import_module(f"{__package__}.{part}").run(settings)


if __name__ == "__main__":
    main()
