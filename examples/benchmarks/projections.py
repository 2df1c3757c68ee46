"""Flow, random and transform: hilbert beside its peers, its own schemes, and across sizes."""

import importlib.util
from dataclasses import dataclass
from functools import partial

import numpy as np
import osqp
import pyproximal
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from pyproximal.optimization.primal import PPXA

import hilbert as hb

from .harness import measure, median_time, row, table
from .monotone import Prox
from .workloads import flow_blocks, random_blocks, transform_projectors

# LSQR stops on its residual. These tolerances were searched so that its true error matches ours,
# or reaches 1e-8 where ours is far smaller.
LSQR_TOLERANCE = {"flow": 5e-11, "random": 1.2e-10, "transform": 1e-10}
CG_TOLERANCE = 3e-11
PLAIN_ITERATIONS = 100  # after which a plain scheme is cut off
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


def by_osqp(problem):
    """OSQP on the scaled rows, with the large fixed penalty that suits equations."""
    A, solver = sp.csc_matrix(problem.equations()), osqp.OSQP()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    zeros = np.zeros(A.shape[0])
    solver.setup(
        sp.identity(A.shape[1], format="csc"), -problem.x0, A, zeros, zeros,
        rho=1e4, adaptive_rho=False, alpha=1.0, scaling=0, check_termination=1,
        eps_abs=1e-7, eps_rel=0, max_iter=50, verbose=False,
    )  # fmt: skip
    return solver.solve(raise_error=True).x


def by_pyproximal(name, seconds, problem):
    """Dykstra or PPXA, for as many iterations as fit in `seconds`."""

    def run(iterations):
        if name == "Dykstra":
            solver = pyproximal.projection.GenericIntersectionProj(
                problem.projectors, iterations, tol=0
            )
            return solver(problem.x0)
        # On subspaces PPXA's limit is the projection of its start.
        shape = problem.x0.shape
        terms = [Prox(lambda x, step, P=P: P(x.reshape(shape)).ravel()) for P in problem.projectors]
        return PPXA(terms, problem.x0.ravel(), 1.0, 1.5, niter=iterations)

    return run(int(10 * seconds / median_time(partial(run, 10), 3)))


def by_splu(problem):
    """SuperLU on AAᵀ with the options that suit it, and a step of refinement."""
    A, x = problem.equations(), problem.x0
    gram = sp.csc_matrix(A @ A.T + 1e-13 * sp.eye_array(A.shape[0]))
    solve = spla.splu(gram, "MMD_AT_PLUS_A", 0, relax=1, options={"SymmetricMode": True}).solve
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


def error_function(make):
    """Return x ↦ its distance from the reference, relative to ‖x₀‖."""
    exact, length = measure(make, reference).value, np.linalg.norm(make().x0)
    return lambda x: f"{np.linalg.norm(np.ravel(x) - exact) / length:.0e}"


def next_point(problem):
    """Return the seconds for a first and for a second point on one `Intersection`."""
    sets = hb.Intersection(problem.sets())
    return [median_time(partial(sets.project, x), 1) for x in (problem.x0, problem.x0[::-1])]


def against_peers(name, settings):
    """Print one workload's table."""
    make = partial(build, name, FULL_SIZE[name] // settings.shrink)
    error, repeats = error_function(make), settings.repeats
    table(
        f"{name}, {make().x0.size:,} unknowns",
        "solver",
        "seconds",
        "peak MB",
        "error",
        "time / ours",
    )
    backends = {"": "0"}
    if name == "flow" and importlib.util.find_spec("sksparse"):
        backends[" with CHOLMOD"] = "1"
    ours = {
        label: measure(make, by_hilbert, repeats, HILBERT_CHOLMOD=on)
        for label, on in backends.items()
    }
    for label, run in ours.items():
        row(
            f"hilbert{label} (`{run.value.method}`)",
            run.seconds,
            round(run.megabytes),
            error(run.value.x),
            "",
        )

    peers = {"SciPy LSQR": (partial(by_lsqr, LSQR_TOLERANCE[name]), repeats)}
    if name == "flow":
        peers = {"SciPy `splu`, tuned": (by_splu, repeats), "OSQP": (by_osqp, 1)} | peers
        peers["SciPy LSQR"] = peers["SciPy LSQR"][0], 1
    if name == "transform":
        peers = {"SciPy CG on the sweep": (partial(by_cg, CG_TOLERANCE), repeats)} | peers
        cap = 5 * ours[""].seconds
        for peer in ("Dykstra", "PPXA"):
            peers[f"pyproximal {peer}, cut off"] = partial(by_pyproximal, peer, cap), 1
    for label, (solve, times) in peers.items():
        run = measure(make, solve, times)
        ratios = " and ".join(f"{run.seconds / mine.seconds:.1f}" for mine in ours.values())
        row(label, run.seconds, round(run.megabytes), error(run.value), ratios)
    for label, on in backends.items() if name == "flow" else ():
        first, second = measure(make, next_point, HILBERT_CHOLMOD=on).value
        row(f"hilbert{label}, next point", second, "", "", f"1/{first / second:.0f}")


def schemes(settings):
    """Print every named scheme beside "auto", at a moderate size."""
    makers = [partial(build, name, 65_536 // settings.shrink) for name in FULL_SIZE]
    errors = list(map(error_function, makers))
    table(
        f"Every scheme, {65_536 // settings.shrink:,} unknowns: seconds (error)",
        "method",
        *FULL_SIZE,
    )
    named = [(m, a) for m in ("ryu", "malitsky-tam", "campoy", "pocs") for a in (True, False)]
    for method, accelerate in [("auto", True), *named][: 3 if settings.shrink > 1 else None]:
        cells = []
        for make, error in zip(makers, errors, strict=True):
            solve = partial(by_hilbert, method=method, accelerate=accelerate)
            limit = 10_000 if accelerate else PLAIN_ITERATIONS
            run = measure(make, partial(solve, max_iterations=limit), HILBERT_CHOLMOD="0")
            cells.append(
                f"{'' if run.value.converged else '> '}{run.seconds:.2g} ({error(run.value.x)})"
            )
        row(f"`{method}`" + ("" if accelerate else ", plain"), *cells)


def scaling(settings):
    """Print time and memory across sizes."""
    columns = "workload", "unknowns", "iterations", "seconds", "ns / unknown / iteration", "peak MB"
    table("Scale", *columns, "vectors")
    for name in FULL_SIZE:
        for size in (10**5, 10**6, 10**7)[: 2 if name == "flow" else 3]:
            limit = 40 if name == "transform" else 10_000
            make = partial(build, name, size // settings.shrink)
            run = measure(make, partial(by_hilbert, max_iterations=limit), HILBERT_CHOLMOD="0")
            unknowns, iterations = run.value.x.size, run.value.iterations
            cost = round(1e9 * run.seconds / unknowns / iterations)
            vectors = round(run.added_megabytes * 1e6 / (8 * unknowns))
            row(name, f"{unknowns:,}", iterations, run.seconds, cost, round(run.megabytes), vectors)
