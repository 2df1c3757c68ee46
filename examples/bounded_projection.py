"""Project a slotted disc onto linear elements in L², within its bounds and with the same mass.

The plain L² projection of a jump overshoots. Clipping it changes the mass, and is not the nearest
field in the mass matrix. Projected gradient steps, written by hand, check the result.
"""

import argparse

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.sparse.linalg import cg
from skfem.models import mass

import hilbert as hb


@skfem.LinearForm
def slotted_disc(v, w):
    """The integral of a test function over the disc."""
    x, y = w.x
    return v * ((np.hypot(x - 0.5, y - 0.5) < 0.3) & ((abs(x - 0.5) > 0.06) | (y > 0.65)))


def admissible(z: np.ndarray, weights: np.ndarray, volumes: np.ndarray, total: float) -> np.ndarray:
    """Return the field in [0, 1] with this total mass that is nearest to z in a diagonal metric."""

    def shifted(multiplier):
        return np.clip(z + multiplier * volumes / weights, 0, 1)

    return shifted(brentq(lambda m: volumes @ shifted(m) - total, -1, 1, xtol=1e-15))


def by_gradient_steps(M, plain: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Return the projection, by steps in the metric diag(M), where M has eigenvalues in [½, 2]."""
    diagonal = M.diagonal()
    u = plain
    for _ in range(60):
        u = admissible(u - 0.8 * (M @ (u - plain)) / diagonal, diagonal, volumes, volumes @ plain)
    return u


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=64, help="cells along each side")
    parser.add_argument("--output", default="bounded_projection.png")
    arguments = parser.parse_args()
    if arguments.n < 8:
        parser.error("-n must be at least 8")

    ticks = np.linspace(0, 1, arguments.n + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1(), intorder=6)
    M = mass.assemble(basis)
    volumes = M @ np.ones(basis.N)
    plain = cg(M, slotted_disc.assemble(basis), rtol=1e-12)[0]

    L2 = hb.Gram(M)
    sets = [hb.Box(0, 1, space=L2), hb.AffineSet(volumes, volumes @ plain, space=L2)]
    result = hb.project(plain, sets)

    error = L2.norm(result.x - by_gradient_steps(M, plain, volumes)) / L2.norm(plain)
    print(f"{basis.N:,} unknowns: {result}")
    print(f"distance from the check: {error:.1e}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    fields = {"plain": plain, "bounded": result.x}
    for axes, (name, u) in zip(figure.subplots(1, 2), fields.items(), strict=True):
        style = {"cmap": "RdBu_r", "vmin": -0.3, "vmax": 1.3, "shading": "gouraud"}
        image = axes.tripcolor(*basis.mesh.p, basis.mesh.t.T, u, **style)
        axes.set(title=f"{name}: from {u.min():.2f} to {u.max():.2f}", aspect="equal")
    figure.colorbar(image)
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not error < 1e-6:
        raise SystemExit("the result differs from that of the gradient steps")


if __name__ == "__main__":
    main()
