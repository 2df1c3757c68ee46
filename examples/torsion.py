"""Twist a round elastoplastic bar: a bound on the gradient, in H¹₀.

Minimise ½∫|∇u|² − ∫LOAD·u on the unit disc, with |∇u| ≤ 1 on every triangle. The true solution is
known: the bar is elastic up to the radius a = 2/LOAD, and u = 1 − r beyond. The result must be as
near to it as the mesh allows.
"""

import argparse

import numpy as np
import scipy.sparse as sp
import skfem
from matplotlib.figure import Figure
from skfem.models import laplace, unit_load

import hilbert as hb

LOAD = 4.0


def gradient_matrix(basis: skfem.Basis) -> sp.csr_array:
    """Return the map from nodal values to ∂u/∂x on each triangle, followed by ∂u/∂y."""
    triangles = basis.mesh.t
    slopes = np.array([function[0].grad[..., 0].ravel() for function in basis.basis])
    rows = np.tile(np.arange(slopes.shape[1]), 3)
    return sp.csr_array((slopes.ravel(), (rows, np.tile(triangles, 2).ravel())))


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--refinements", type=int, default=5)
    parser.add_argument("--output", default="torsion.png")
    arguments = parser.parse_args()
    if arguments.refinements < 2:
        parser.error("--refinements must be at least 2")

    mesh = skfem.MeshTri.init_circle(arguments.refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = mesh.interior_nodes()
    K = laplace.assemble(basis)[inner][:, inner]
    load = LOAD * unit_load.assemble(basis)[inner]
    G = gradient_matrix(basis)[:, inner]

    H1 = hb.Gram(K)
    energy = hb.Quadratic(K, -load, space=H1)
    slopes = hb.Composed(hb.Ball(0, 1, axis=0), G, shape=(2, mesh.nelements), space=H1)
    result = hb.find_zero([energy, slopes], np.zeros(inner.size))

    r = np.hypot(*mesh.p[:, inner])
    a = 2 / LOAD
    exact = np.where(r < a, 1 - a + LOAD * (a**2 - r**2) / 4, 1 - r)
    distance = np.abs(result.x - exact).max()
    print(f"{inner.size:,} unknowns: {result}")
    print(f"largest distance from the true solution: {distance:.1e}")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    above, side = figure.subplots(1, 2)
    stress = np.hypot(*(G @ result.x).reshape(2, -1))
    figure.colorbar(above.tripcolor(*mesh.p, mesh.t.T, stress))
    above.set(title="|∇u|, which is 1 where the bar yields", aspect="equal")
    order = np.argsort(r)
    side.plot(r, result.x, ".", color="tab:orange", label="computed")
    side.plot(r[order], exact[order], "k", linewidth=1, label="true")
    side.plot(r[order], LOAD * (1 - r[order] ** 2) / 4, "k:", label="purely elastic")
    side.set(xlabel="r")
    side.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not distance < mesh.param() / 4:  # the bound on the slopes costs an error of first order
        raise SystemExit("the result is further from the true solution than the mesh explains")


if __name__ == "__main__":
    main()
