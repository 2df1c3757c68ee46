"""Stretch a membrane over an obstacle, in L² with a lumped mass.

Minimise ½∫|∇u|² on the unit disc, with u = 0 on its rim and u ≥ ψ = 0.5 − 2r². The lumped mass is
diagonal, so clipping is the exact projection onto u ≥ ψ. The true solution is known: it touches ψ
up to a radius a, and is −4a²·log r beyond. The result must be as near to it as the mesh allows.
"""

import argparse

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.optimize import brentq
from skfem.models import laplace, unit_load

import hilbert as hb


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--refinements", type=int, default=6)
    parser.add_argument("--output", default="obstacle.png")
    arguments = parser.parse_args()
    if arguments.refinements < 1:
        parser.error("--refinements must be at least 1")

    mesh = skfem.MeshTri.init_circle(arguments.refinements)
    basis, r = skfem.Basis(mesh, skfem.ElementTriP1()), np.hypot(*mesh.p)
    space = hb.Weighted(unit_load.assemble(basis))
    obstacle, rim = 0.5 - 2 * r**2, np.isin(np.arange(r.size), mesh.boundary_nodes())

    energy = hb.Quadratic(laplace.assemble(basis), space=space)
    admissible = hb.Box(np.where(rim, 0, obstacle), np.where(rim, 0, np.inf), space=space)
    result = hb.find_zero([energy, admissible], np.zeros(r.size))

    a = brentq(lambda a: 0.5 - 2 * a**2 + 4 * a**2 * np.log(a), 0.01, 0.9)
    exact = np.where(r <= a, obstacle, -4 * a**2 * np.log(np.maximum(r, a)))
    print(f"{r.size:,} unknowns: {result}")
    distance = space.norm(result.x - exact)
    print(f"L2 distance from the true solution: {distance:.1e}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    above, side = figure.subplots(1, 2)
    figure.colorbar(above.tripcolor(*mesh.p, mesh.t.T, result.x, shading="gouraud"))
    above.tricontour(*mesh.p, mesh.t.T, result.x - obstacle, [1e-6], colors="red")
    above.set(title="membrane and the edge of contact", aspect="equal")
    order = np.argsort(r)
    side.plot(r, result.x, ".", color="tab:orange", label="computed")
    side.plot(r[order], exact[order], "k", linewidth=1, label="true")
    side.fill_between(r[order], obstacle[order], -0.05, color="0.85", label="obstacle")
    side.set(xlabel="r", ylim=(-0.05, 0.55))
    side.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not distance < mesh.param() ** 2 / 4:  # linear elements are of second order
        raise SystemExit("the result is further from the true solution than the mesh explains")


if __name__ == "__main__":
    main()
