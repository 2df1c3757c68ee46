"""Project one function onto the same constraints in L² and in H¹, on a graded triangular mesh.

The constraints: zero on the left and right sides, zero mean, and given averages over three discs.
L² meets them with jumps, and H¹ with smooth bends. A direct solve with SciPy checks both.

    python examples/finite_elements.py             # 103,041 unknowns
    python examples/finite_elements.py --refine    # orders of convergence and iteration counts
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, mass

import hilbert as hb

DISCS = {(0.3, 0.3): 1.0, (0.7, 0.35): -0.8, (0.5, 0.75): 0.6}  # centre: average


@dataclass
class Problem:
    """Linear elements, their two metrics, the function to project, and equations Ax = b."""

    basis: skfem.Basis
    metrics: dict[str, sp.csr_array]
    function: np.ndarray
    equations: dict[str, tuple[sp.csr_array, np.ndarray]]

    def sets(self, space, names=None):
        """Return the named constraints, or all, as sets in a space."""
        return [
            hb.AffineSet(*self.equations[name], space=space) for name in names or self.equations
        ]


def discretise(cells: int) -> Problem:
    """Build the problem on a mesh that is finer towards the left and right sides."""
    uniform = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTri.init_tensor(uniform - 0.1 * np.sin(2 * np.pi * uniform), uniform)
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)
    M, (x, y) = sp.csr_array(mass.assemble(basis)), mesh.p
    identity = sp.eye_array(basis.N, format="csr")
    discs = np.array([M @ (np.hypot(x - a, y - b) < 0.1) for a, b in DISCS])
    equations = {
        "left": (identity[np.flatnonzero(np.isclose(x, 0))], np.zeros(cells + 1)),
        "right": (identity[np.flatnonzero(np.isclose(x, 1))], np.zeros(cells + 1)),
        "mean": (sp.csr_array([M.sum(axis=0)]), np.zeros(1)),
        "discs": (
            sp.csr_array(discs / discs.sum(axis=1, keepdims=True)),
            np.array([*DISCS.values()]),
        ),
    }
    metrics = {"L2": M, "H1": M + sp.csr_array(laplace.assemble(basis))}
    return Problem(basis, metrics, 0.5 + np.cos(3 * x) * np.sin(4 * y), equations)


def saddle_point(M, problem: Problem) -> np.ndarray:
    """Return the projection by one direct solve, for comparison."""
    matrices, targets = zip(*problem.equations.values(), strict=True)
    A, size = sp.vstack(matrices), M.shape[0]
    scale = M.diagonal().mean()
    system = sp.csc_matrix(sp.block_array([[M / scale, A.T], [A, None]]))
    return spsolve(system, np.concatenate([M @ problem.function / scale, *targets]))[:size]


def projection_error(cells: int, norm: str) -> float:
    """Return the distance, in the continuous norm, from a projection known in closed form.

    u = sin(2πx)·cos(πy) satisfies the constraints, and we add functions normal to them: 1 for the
    mean, and in H¹ cosh x and cosh(1 − x) for the sides. L² cannot see boundary values, so there
    the mean is the only constraint.
    """
    problem = discretise(cells)
    (x, y), in_h1 = problem.basis.mesh.p, norm == "H1"
    function = (
        np.sin(2 * np.pi * x) * np.cos(np.pi * y) + 1 + in_h1 * (np.cosh(x) - 2 * np.cosh(1 - x))
    )
    sets = problem.sets(
        hb.Gram(problem.metrics[norm]), ["mean", "left", "right"] if in_h1 else ["mean"]
    )

    @skfem.Functional
    def squared_error(w):
        a, b = 2 * np.pi * w.x[0], np.pi * w.x[1]
        slope = np.pi * np.array([2 * np.cos(a) * np.cos(b), -np.sin(a) * np.sin(b)])
        return (w.u - np.sin(a) * np.cos(b)) ** 2 + in_h1 * ((w.u.grad - slope) ** 2).sum(axis=0)

    u = problem.basis.interpolate(hb.project(function, sets).x)
    return float(np.sqrt(squared_error.assemble(problem.basis, u=u)))


def ryu_iterations(cells: int) -> int:
    """Return how many plain Ryu iterations the sides and the mean take in H¹."""
    problem = discretise(cells)
    sets = problem.sets(hb.Gram(problem.metrics["H1"]), ["left", "right", "mean"])
    return hb.project(problem.function, sets, method="ryu", accelerate=False).iterations


def main() -> None:
    """Run the example."""
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=320, help="cells along each side")
    parser.add_argument("--refine", action="store_true")
    parser.add_argument("--output", default="finite_elements.png")
    arguments = parser.parse_args()
    if arguments.n < 8:
        parser.error("-n must be at least 8")
    if arguments.refine:
        print("unknowns  L2 error  H1 error  Ryu in H1")
        for cells in (8, 16, 32, 64, 128):
            errors = "".join(f"{projection_error(cells, norm):10.2e}" for norm in ("L2", "H1"))
            print(f"{(cells + 1) ** 2:8}{errors}{ryu_iterations(cells):11}")
        return

    problem = discretise(arguments.n)
    pictures, differences = {"function": problem.function}, []
    for norm, M in problem.metrics.items():
        start = time.perf_counter()
        result = hb.project(problem.function, problem.sets(hb.Gram(M)))
        seconds = time.perf_counter() - start
        differences.append(np.abs(result.x - saddle_point(M, problem)).max())
        print(f"{norm}: {M.shape[0]:,} unknowns in {seconds:.1f} s: {result}")
        print(f"{norm}: largest difference from SciPy's spsolve: {differences[-1]:.1e}")
        pictures[f"{norm} projection"] = result.x

    figure, mesh = Figure(figsize=(11, 3.6), layout="constrained"), problem.basis.mesh
    for axes, (title, u) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        image = axes.tripcolor(
            *mesh.p, mesh.t.T, u, shading="gouraud", cmap="RdBu_r", vmin=-1.5, vmax=1.5
        )
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(image, ax=figure.axes)
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not np.max(differences) < 1e-6:
        raise SystemExit("the result differs from SciPy's")


if __name__ == "__main__":
    main()
