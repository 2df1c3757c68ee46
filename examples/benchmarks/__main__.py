"""Print time, peak memory and true error for hilbert and its peers, set-up included.

python -m examples.benchmarks                 # everything
python -m examples.benchmarks flow random     # some parts
python -m examples.benchmarks --quick         # small sizes, to see that it runs
"""

import argparse
import os
from functools import partial
from pathlib import Path

from . import blocks, images, large, many_points, monotone, overhead, projections

PARTS = {
    **{name: partial(projections.against_peers, name) for name in projections.FULL_SIZE},
    "qp": monotone.quadratic_programs,
    "large": large.large_programs,
    "images": images.total_variation,
    "batch": many_points.batches,
    "blocks": blocks.against_packed,
    "overhead": overhead.overhead,
    "schemes": projections.schemes,
    "operators": monotone.many_operators,
    "scale": projections.scaling,
}

parser = argparse.ArgumentParser(
    "python -m examples.benchmarks", description=__doc__.splitlines()[0]
)
parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
parser.add_argument("--quick", dest="shrink", action="store_const", const=256, default=1)
parser.add_argument("--data", type=Path, default=os.environ.get("HILBERT_DATA") or None)
settings = parser.parse_args()
if unknown := set(settings.parts) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
if settings.repeats < 1:
    parser.error("--repeats must be at least 1")
if settings.shrink > 1:
    settings.repeats = 1
for part in settings.parts or PARTS:
    PARTS[part](settings)
