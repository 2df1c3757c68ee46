"""Flow, random and transform: three projections onto subspaces, and their peers."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import hilbert as hb

from ..divergence_free_flow import onto_kernel_by_scipy
from .harness import Case, Settings
from .workloads import flow_blocks, random_blocks, transform_projectors


@dataclass
class Problem:
    """A start, and either matrices whose kernels are the sets or the sets' projectors."""

    name: str
    x0: np.ndarray
    matrices: list | None = None
    projectors: list | None = None

    def sets(self):
        """Return the sets as hilbert takes them."""
        return list(
            map(hb.Kernel, self.matrices) if self.matrices else map(hb.Subspace, self.projectors)
        )

    def equations(self):
        """Return the stacked system with unit rows, or the stacked Id − Pᵢ."""
        if self.matrices:
            A = sp.vstack(self.matrices, format="csr")
            return sp.diags_array(1 / spla.norm(A, axis=1)) @ A
        size, n = self.x0.size, len(self.projectors)
        normals = [lambda v, P=P: v - P(v.reshape(self.x0.shape)).ravel() for P in self.projectors]
        return spla.LinearOperator(
            (n * size, size),
            lambda v: np.concatenate([Q(v) for Q in normals]),
            lambda u: sum(Q(v) for Q, v in zip(normals, u.reshape(n, -1), strict=True)),
            dtype=float,
        )


def build(name: str, unknowns: int) -> Problem:
    """Make a workload of about that size."""
    rng = np.random.default_rng(0)
    if name == "transform":
        n = 4 * round(unknowns**0.5 / 4)
        return Problem(name, rng.standard_normal((n, n)), projectors=transform_projectors(n, rng))
    matrices = (flow_blocks if name == "flow" else random_blocks)(unknowns, rng)
    return Problem(name, rng.standard_normal(matrices[0].shape[1]), matrices)


def by_hilbert(problem, **options):
    """Return hilbert's projection."""
    return hb.project(problem.x0, problem.sets(), **options).x


def by_lsqr(tolerance, problem):
    """SciPy's LSQR."""
    A, x0 = problem.equations(), problem.x0.ravel()
    return x0 - spla.lsqr(A, A @ x0, atol=0, btol=tolerance, conlim=0, iter_lim=10**5)[0]


def by_threaded_cg(tolerance, problem):
    """SciPy's CG on AAᵀ, with unit rows, a stored transpose, and half the rows on each thread."""
    from threadpoolctl import threadpool_limits

    A = problem.equations()
    with ThreadPoolExecutor(2) as pool:

        def product(M):
            halves = M[: M.shape[0] // 2], M[M.shape[0] // 2 :]
            return lambda v: np.concatenate([*pool.map(lambda half: half @ v, halves)])

        forward, backward = product(A), product(A.T.tocsr())
        gram = spla.LinearOperator(2 * A.shape[:1], lambda v: forward(backward(v)), dtype=float)
        with threadpool_limits(1):  # idle BLAS threads would spin on the two cores
            return problem.x0 - backward(spla.cg(gram, forward(problem.x0), rtol=tolerance)[0])


def by_splu(problem):
    """SuperLU on AAᵀ with the options that suit it."""
    return onto_kernel_by_scipy(sp.vstack(problem.matrices, format="csr"), problem.x0)


def by_cholmod(problem):
    """CHOLMOD on AAᵀ, and a step of refinement."""
    from sksparse.cholmod import cholesky

    A, x = problem.equations(), problem.x0
    gram = sp.csc_matrix(A @ A.T + 1e-13 * sp.eye_array(A.shape[0]))
    solve = cholesky(gram, ordering_method="amd")  # by default it also tries METIS, which is slow
    for _ in range(2):
        x = x - A.T @ solve(A @ x)
    return x


def by_cg(tolerance, problem):
    """SciPy's conjugate gradients on the symmetric sweep."""
    x, sweep = problem.x0.ravel(), problem.projectors + problem.projectors[-2::-1]

    def defect(v):
        image = v.reshape(problem.x0.shape)
        for P in sweep:
            image = P(image)
        return v - image.ravel()

    operator = spla.LinearOperator((x.size, x.size), defect, dtype=float)
    return x - spla.cg(operator, defect(x), rtol=tolerance)[0]


def reference(problem):
    """Return the projection to about 1e-12, by SciPy alone."""
    if problem.projectors:
        return by_cg(1e-14, problem)
    return by_lsqr(1e-14, problem) if problem.name == "random" else by_splu(problem)


def error_function(problem: Problem) -> Callable:
    """Return x ↦ its distance from the reference, relative to ‖x₀‖."""
    exact = reference(problem)
    return lambda x: np.linalg.norm(np.ravel(x) - exact) / np.linalg.norm(problem.x0)


def case(name: str, unknowns: int, peers: dict[str, Callable]) -> Case:
    """Return a workload of about that size."""
    make = partial(build, name, max(unknowns, 1000))
    problem = make()
    title = f"{name.capitalize()}, {problem.x0.size:,}"
    return Case(title, make, by_hilbert, peers, error_function(problem), with_fast=name == "flow")


def cases(settings: Settings) -> Iterator[Case]:
    """Yield the problems. The tolerances of the Krylov methods give about our true error."""
    for name, unknowns, peers in [
        ("flow", 1_049_800, {"SciPy's `splu`, tuned": by_splu}),
        ("random", 1_000_000, {"SciPy's CG on two threads": partial(by_threaded_cg, 1.2e-10)}),
        ("random", 3000, {"SciPy's LSQR, tuned": partial(by_lsqr, 1.2e-10)}),
        ("transform", 512**2, {"SciPy's CG on the sweep": partial(by_cg, 1e-11)}),
    ]:
        yield case(name, unknowns // settings.shrink, peers)
