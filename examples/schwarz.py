"""Solve Poisson's equation by the Schwarz method, as a projection in H¹₀, with all four schemes.

The functions that satisfy the equations of one strip form an affine set, and the H¹₀ projection
onto it is a solve on that strip. Three overlapping strips meet only in the solution. POCS is then
Schwarz's alternating method. A direct solve with SciPy checks each result.
"""

import argparse

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, unit_load

import hilbert as hb

CENTRES = (1 / 6, 1 / 2, 5 / 6)
HALF_WIDTH = 0.23


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=64, help="cells along each side")
    parser.add_argument("--output", default="schwarz.png")
    arguments = parser.parse_args()
    if arguments.n < 12:
        parser.error("-n must be at least 12")

    ticks = np.linspace(0, 1, arguments.n + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = mesh.interior_nodes()
    x, y = mesh.p[:, inner]
    K = laplace.assemble(basis)[inner][:, inner]
    f = unit_load.assemble(basis)[inner] * (1 + 10 * y * np.sin(5 * x))
    exact = spsolve(K.tocsc(), f)

    H1 = hb.Gram(K)
    strips = [abs(x - centre) < HALF_WIDTH for centre in CENTRES]
    sets = [hb.AffineSet(K[strip], f[strip], space=H1) for strip in strips]

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    above, rates = figure.subplots(1, 2)
    worst = 0.0
    for method in ("pocs", "ryu", "malitsky-tam", "campoy"):
        errors = []

        def record(state, errors=errors):
            errors.append(H1.norm(state.x - exact) / H1.norm(exact))

        result = hb.project(0 * f, sets, method=method, accelerate=False, callback=record)
        print(f"{method:13}{result.iterations:5} iterations, error {errors[-1]:.1e}")
        rates.semilogy(errors, label=method)
        worst = max(worst, H1.norm(result.x - exact) / H1.norm(exact))

    figure.colorbar(above.tripcolor(x, y, result.x, shading="gouraud"))
    for centre, style in zip(CENTRES, ("-", "--", "-"), strict=True):
        above.vlines([centre - HALF_WIDTH, centre + HALF_WIDTH], 0, 1, "w", style)
    above.set(title="the solution and the strips", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    rates.set(xlabel="iteration", title="relative error in H¹₀")
    rates.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not worst < 1e-6:
        raise SystemExit("a result differs from the direct solve")


if __name__ == "__main__":
    main()
