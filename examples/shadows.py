"""Draw a resolvent, and the governing vectors of a splitting with their shadows.

The splitting is Douglas–Rachford, which is Campoy's scheme for two operators. It minimises
½‖x − y‖² over the unit disc, so the shadows must tend to x* = y/‖y‖, and the governing vectors to
x* + step·(y − x*).
"""

import argparse
from itertools import islice

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import hilbert as hb


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", default="shadows.png")
    arguments = parser.parse_args()

    y, step = np.array([2.8, 0.0]), 0.5
    scheme = hb.Campoy([hb.SquaredDistance(y), hb.Ball(0, 1)], step)
    states = list(islice(hb.iterate(scheme, scheme.lift([-0.6, 1.9]), relaxation=0.3), 150))
    z, x = np.array([s.z[0] for s in states]), np.array([s.x for s in states])
    print(f"after {len(states)} iterations the shadow is {x[-1].round(6)}, and z {z[-1].round(6)}")

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.3])
    t = np.linspace(-3, 3, 61)
    left.plot([-3, 0, 0, 3], [-1, -1, 1, 1], color="0.5", label="A = ∂|·|, which jumps at 0")
    left.plot(t, hb.L1(1).resolve(t), label="its resolvent at step 1")
    left.set(title="A resolvent", xlabel="x", aspect="equal", ylim=(-2.4, 2.4))
    left.legend(loc="upper left")

    right.add_patch(Circle((0, 0), 1, color="0.9"))
    right.plot(*np.stack([z, x]).transpose(2, 0, 1), ":", color="0.5", linewidth=0.8)
    right.plot(*z.T, "o-", color="C1", markersize=4, label="governing vectors z")
    right.plot(*x.T, "o", color="C0", markersize=4, label="shadows x")
    right.plot(*y, "k*")
    for name, point in [("z₀", z[0]), ("z*", z[-1]), ("x*", x[-1]), ("y", y)]:
        right.annotate(name, point, xytext=(-16, -12), textcoords="offset points")
    right.set(title="The point of a disc nearest to y", aspect="equal", xlim=(-1.2, 3.1))
    right.legend(loc="upper right")
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")

    best = y / np.linalg.norm(y)
    if not np.allclose([x[-1], z[-1]], [best, best + step * (y - best)]):
        raise SystemExit("the limits differ from the closed forms")


if __name__ == "__main__":
    main()
