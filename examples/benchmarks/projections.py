"""Flow, random and transform: hilbert beside its peers, and across sizes."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyproximal
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from threadpoolctl import threadpool_limits

import hilbert as hb

from ..divergence_free_flow import onto_kernel_by_scipy
from .harness import median_time, row, table, with_and_without_fast
from .workloads import flow_blocks, random_blocks, transform_projectors

FULL_SIZE = {"flow": 1_049_800, "random": 1_000_000, "transform": 512**2}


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
    """Return hilbert's result."""
    return hb.project(problem.x0, problem.sets(), strict=False, **options)


def by_lsqr(tolerance, problem):
    """SciPy's LSQR."""
    A, x0 = problem.equations(), problem.x0.ravel()
    return x0 - spla.lsqr(A, A @ x0, atol=0, btol=tolerance, conlim=0, iter_lim=10**5)[0]


def by_default_lsqr(problem):
    """LSQR on the rows as they are, with SciPy's tolerances."""
    A = sp.vstack(problem.matrices, format="csr")
    return problem.x0 - spla.lsqr(A, A @ problem.x0)[0]


def by_threaded_cg(tolerance, problem):
    """SciPy's CG on AAᵀ, with unit rows, a stored transpose, and half the rows on each thread."""
    A = problem.equations()
    with ThreadPoolExecutor(2) as pool:

        def product(M):
            halves = M[: M.shape[0] // 2], M[M.shape[0] // 2 :]
            return lambda v: np.concatenate([*pool.map(lambda half: half @ v, halves)])

        forward, backward = product(A), product(A.T.tocsr())
        gram = spla.LinearOperator(2 * A.shape[:1], lambda v: forward(backward(v)), dtype=float)
        with threadpool_limits(1):  # idle BLAS threads would spin on the two cores
            return problem.x0 - backward(spla.cg(gram, forward(problem.x0), rtol=tolerance)[0])


def by_dykstra(iterations, problem):
    """The intersection of pyproximal."""
    sets = pyproximal.projection.GenericIntersectionProj(problem.projectors, iterations, tol=0)
    return sets(problem.x0)


def by_splu(problem):
    """SuperLU on AAᵀ with the options that suit it."""
    return onto_kernel_by_scipy(sp.vstack(problem.matrices, format="csr"), problem.x0)


def by_factor(factor, problem):
    """A factor of AAᵀ, and a step of refinement."""
    A, x = problem.equations(), problem.x0
    solve = factor(sp.csc_matrix(A @ A.T + 1e-13 * sp.eye_array(A.shape[0])))
    for _ in range(2):
        x = x - A.T @ solve(A @ x)
    return x


def cholmod(matrix):
    """Return CHOLMOD's solver."""
    from sksparse.cholmod import cholesky

    return cholesky(matrix, ordering_method="amd")  # by default it also tries METIS, which is slow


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


def error_function(settings, make):
    """Return x ↦ its distance from the reference, relative to ‖x₀‖."""
    exact, length = settings.measure(make, reference).value, np.linalg.norm(make().x0)
    return lambda x: f"{np.linalg.norm(np.ravel(x) - exact) / length:.0e}"


def next_point(problem):
    """Return the seconds for a first and for a second point on one `Intersection`."""
    sets = hb.Intersection(problem.sets())
    return [median_time(partial(sets.project, x), 1) for x in (problem.x0, problem.x0[::-1])]


# Krylov methods stop on their residual. These tolerances make their true error match ours.
PEERS = {
    "flow": {
        "CHOLMOD by hand": partial(by_factor, cholmod),
        "SciPy `splu`, tuned": by_splu,
        "SciPy `splu`, defaults": partial(by_factor, spla.factorized),
    },
    "random": {
        "SciPy CG by hand, on two threads": partial(by_threaded_cg, 1.2e-10),
        "SciPy LSQR, unit rows": partial(by_lsqr, 1.2e-10),
        "SciPy LSQR, defaults": by_default_lsqr,
    },
    "transform": {
        "SciPy CG on the sweep": partial(by_cg, 1e-11),
        "pyproximal Dykstra, defaults, 1000 iterations": partial(by_dykstra, 1000),
    },
}


def against_peers(name, settings):
    """Print one workload's tables; random is also run at a size at which a factor is cheap."""
    _against_peers(name, FULL_SIZE[name] // settings.shrink, settings)
    if name == "random" and not settings.quick:
        _against_peers(name, 3000, settings)


def _against_peers(name, unknowns, settings):
    make = partial(build, name, unknowns)
    error = error_function(settings, make)
    columns = "solver", "seconds", "peak MB", "error", "time / ours"
    table(f"{name}, {make().x0.size:,} unknowns", *columns)
    solvers = {"hilbert": by_hilbert}
    if name == "flow":
        solvers = with_and_without_fast(by_hilbert)
        solvers["hilbert with CHOLMOD"] = by_hilbert
    solvers |= PEERS[name]
    if not importlib.util.find_spec("sksparse"):
        solvers = {label: solve for label, solve in solvers.items() if "CHOLMOD" not in label}
    runs = settings.compare(make, solvers)
    for label, run in runs.items():
        x, ratio = getattr(run.value, "x", run.value), run.seconds / runs["hilbert"].seconds
        row(run.named(label), run.seconds, round(run.megabytes), error(x), ratio)
    if name == "flow":
        first, second = settings.measure(make, next_point).value
        row("hilbert, next point", second, "", "", second / first)


def scaling(settings):
    """Print time and memory across sizes."""
    columns = "workload", "unknowns", "iterations", "seconds", "ns / unknown / iteration", "peak MB"
    table("Scale", *columns, "vectors")
    for name in FULL_SIZE:
        for size in (10**5, 10**6, 10**7)[: 2 if name == "flow" else 3]:
            limit = 40 if name == "transform" else 10_000
            make = partial(build, name, size // settings.shrink)
            run = settings.measure(make, partial(by_hilbert, max_iterations=limit))
            unknowns, iterations = run.value.x.size, run.value.iterations
            cost = round(1e9 * run.seconds / unknowns / iterations)
            vectors = round(run.added_megabytes * 1e6 / (8 * unknowns))
            row(name, f"{unknowns:,}", iterations, run.seconds, cost, round(run.megabytes), vectors)
