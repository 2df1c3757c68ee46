"""Steer a temperature towards a target by a bounded heat source, with finite elements.

Minimise ½‖y − target‖² + ½α‖u‖² subject to −Δy = u, y = 0 on the boundary, and |u| ≤ 12. The state
y lives in H¹₀ and the control u in L², with a lumped mass, so that clipping is its projection. In
those inner products the iterations do not grow as the mesh is refined, and Ryu's scheme needs far
fewer than on the bare coefficients. PIQP checks the result.

    python examples/optimal_control.py             # 32,258 unknowns
    python examples/optimal_control.py --refine    # iteration counts
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models import laplace, mass

import hilbert as hb

ALPHA, BOUND = 1e-4, 12.0


@dataclass
class Control:
    """The stiffness and mass matrices on the inner nodes, the lumped mass, and the target."""

    mesh: skfem.MeshTri
    K: sp.csr_array
    M: sp.csr_array
    lumped: np.ndarray
    target: np.ndarray

    def solve(self, in_function_spaces: bool = True, **options) -> hb.Result:
        """Return the result, whose x is a dict of y and u."""
        # The weight α makes a control as large as its cost; K is divided by its least eigenvalue.
        H1 = hb.Gram(self.K / (2 * np.pi**2)) if in_function_spaces else None
        L2 = hb.Weighted(ALPHA * self.lumped) if in_function_spaces else None
        operators = [
            hb.on("y", hb.Quadratic(self.M, -self.M @ self.target, space=H1)),
            hb.on("u", hb.SquaredDistance(0, ALPHA * self.lumped, space=L2)),
            hb.on("u", hb.Box(-BOUND, BOUND, space=L2)),
            hb.Kernel({"y": self.K, "u": sp.diags_array(-self.lumped)}),
        ]
        zero = np.zeros(self.lumped.size)
        return hb.find_zero(operators, {"y": zero, "u": zero}, **options)

    def by_piqp(self) -> dict[str, np.ndarray]:
        """Return y and u from an interior-point method, with everything divided by the area h²."""
        import piqp

        n, area, solver = self.lumped.size, self.lumped.mean(), piqp.SparseSolver()
        P = sp.block_diag([self.M, sp.diags_array(ALPHA * self.lumped)]) / area
        A = sp.hstack([self.K, sp.diags_array(-self.lumped)])
        top = np.r_[np.full(n, np.inf), np.full(n, BOUND)]
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
        q = np.r_[-self.M @ self.target, np.zeros(n)] / area
        solver.setup(sp.csc_matrix(P), q, sp.csc_matrix(A), np.zeros(n), x_l=-top, x_u=top)
        solver.solve()
        return dict(zip("yu", np.split(np.array(solver.result.x), 2), strict=True))


def discretise(cells: int) -> Control:
    """Build the problem with linear elements on the unit square."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis, inner = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
    K, M = (sp.csr_array(form.assemble(basis)) for form in (laplace, mass))
    x, y = mesh.p[:, inner]
    target = np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.exp(2 * x) / 6
    return Control(mesh, K[inner][:, inner], M[inner][:, inner], M.sum(axis=1)[inner], target)


def refine(levels: int) -> None:
    """Print the iterations of "auto", and of Ryu's scheme with and without the inner products."""
    print("unknowns  auto  Ryu in H1 x L2  Ryu on coefficients")
    for cells in 8 * 2 ** np.arange(levels):
        problem = discretise(cells)
        runs = [problem.solve(), problem.solve(method="ryu")]
        runs.append(problem.solve(False, method="ryu", max_iterations=3000, strict=False))
        auto, own, plain = (f"{'' if run.converged else '> '}{run.iterations}" for run in runs)
        print(f"{2 * problem.lumped.size:8}{auto:>6}{own:>16}{plain:>21}", flush=True)


def main() -> None:
    """Run the example."""
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=128, help="cells along each side")
    parser.add_argument("--refine", type=int, nargs="?", const=5, metavar="LEVELS")
    parser.add_argument("--output", default="optimal_control.png")
    arguments = parser.parse_args()
    if arguments.n < 4:
        parser.error("-n must be at least 4")
    if arguments.refine:
        return refine(arguments.refine)

    problem, start = discretise(arguments.n), time.perf_counter()
    result = problem.solve()
    print(f"{2 * problem.lumped.size:,} unknowns in {time.perf_counter() - start:.1f} s: {result}")
    print(
        f"the control is at a bound on {np.mean(np.abs(result.x['u']) == BOUND):.0%} of the nodes"
    )
    theirs = problem.by_piqp()
    difference = max(np.linalg.norm(result.x[k] - v) / np.linalg.norm(v) for k, v in theirs.items())
    print(f"relative difference from PIQP: {difference:.1e}")

    figure, mesh = Figure(figsize=(12, 3.4), layout="constrained"), problem.mesh
    fields = {"target": problem.target, "state y": result.x["y"], "control u": result.x["u"]}
    for axes, (title, inner) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        values, top = np.zeros(mesh.nvertices), np.abs(inner).max()
        values[mesh.interior_nodes()] = inner
        colours = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
        figure.colorbar(axes.tripcolor(*mesh.p, mesh.t.T, values, shading="gouraud", **colours))
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if difference > 1e-5:
        raise SystemExit("the two solvers disagree")


if __name__ == "__main__":
    main()
