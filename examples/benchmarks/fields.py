"""Problems on meshes, each stated naturally, beside a method that is made for it alone."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyamg
import scipy.sparse as sp
import skfem
from scipy.ndimage import zoom
from scipy.sparse.linalg import LinearOperator, cg, splu
from skfem.models import laplace, mass, unit_load

import hilbert as hb

from ..bounded_projection import admissible, by_gradient_steps, slotted_disc
from ..obstacle_3d import discretise
from ..torsion import gradient_matrix
from .harness import Case, Settings, search


def unit_square(cells: int, **options) -> skfem.Basis:
    """Return linear elements on a uniform mesh."""
    ticks = np.linspace(0, 1, cells + 1)
    return skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1(), **options)


def stiffness(basis: skfem.Basis) -> sp.csr_array:
    """Return the stiffness matrix on the inner nodes."""
    inner = basis.mesh.interior_nodes()
    K = sp.csr_array(laplace.assemble(basis))[inner][:, inner]
    K.eliminate_zeros()
    return K


def factored(K: sp.csr_array) -> Callable:
    """Return SuperLU's solver, with the options that suit a positive definite matrix."""
    options = {"relax": 1, "panel_size": 2, "options": {"SymmetricMode": True}}
    return splu(sp.csc_array(K), "MMD_AT_PLUS_A", 0, **options).solve


def distance_from(exact: np.ndarray, M: sp.csr_array) -> Callable:
    """Return x ↦ its relative error in the norm of M."""
    return lambda x: np.sqrt((x - exact) @ M @ (x - exact) / (exact @ M @ exact))


def make_bounded(cells: int) -> tuple:
    """Return the mass matrix, the field that overshoots, and the integrals of the basis."""
    basis = unit_square(cells, intorder=6)
    M = sp.csr_array(mass.assemble(basis))
    return M, cg(M, slotted_disc.assemble(basis), rtol=1e-12)[0], M @ np.ones(basis.N)


def bounded_by_hilbert(problem: tuple, **options) -> np.ndarray:
    """Project in L² onto the fields between 0 and 1 that have the same mass."""
    M, plain, volumes = problem
    L2 = hb.Gram(M)
    sets = [hb.Box(0, 1, space=L2), hb.AffineSet(volumes, volumes @ plain, space=L2)]
    return hb.project(plain, sets, **options).x


def bounded_by_heavy_ball(problem: tuple, iterations: int, momentum: float, callback=None):
    """Take projected gradient steps with momentum, in the metric diag(M)."""
    M, plain, volumes = problem
    diagonal = M.diagonal()
    u = last = plain
    for _ in range(iterations):
        z = u - 0.8 * (1 + momentum) * (M @ (u - plain)) / diagonal + momentum * (u - last)
        last = u
        u = admissible(z, diagonal, volumes, volumes @ plain)
        if callback:
            callback(u)
    return u


def bounded(cells: int) -> Case:
    """Return the problem of examples/bounded_projection.py."""
    build = partial(make_bounded, cells)
    problem = build()
    error = distance_from(by_gradient_steps(*problem), problem[0])
    runs = (partial(bounded_by_heavy_ball, problem, momentum=m) for m in (0, 0.07, 0.11, 0.15))
    best, count = search(runs, lambda u: error(u) <= 1e-8, 200)
    peer = partial(bounded_by_heavy_ball, iterations=count, **best.keywords)
    name = f"Bounded L² projection, {(cells + 1) ** 2:,}"
    return Case(name, build, bounded_by_hilbert, {"projected heavy ball, tuned": peer}, error)


def make_obstacle(cells: int) -> list[tuple]:
    """Return the stiffness matrix and a hump on each of the nested meshes, the finest last."""
    basis = unit_square(cells)
    x, y = basis.mesh.p[:, basis.mesh.interior_nodes()]
    coarser = make_obstacle(cells // 2) if cells >= 16 else []
    return [*coarser, (stiffness(basis), 0.3 - 4 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))]


def obstacle_by_hilbert(levels: list[tuple], **options) -> np.ndarray:
    """Project 0 in H¹₀ onto the functions above the hump, on the finest mesh alone."""
    K, hump = levels[-1]
    return hb.project(0 * hump, [hb.Box(hump, space=hb.Gram(K))], **options).x


def obstacle_by_active_sets(levels: list[tuple]) -> np.ndarray:
    """Run the primal–dual active-set method on each mesh, from the contact set of the last."""
    guess = levels[0][1] > 0
    for K, hump in levels:
        coarse, fine = round(guess.size**0.5), round(hump.size**0.5)
        padded = np.pad(guess.reshape(coarse, coarse).astype(float), 1)
        guess = zoom(padded, (fine + 2) / (coarse + 2), order=1)[1:-1, 1:-1].ravel() > 0.5
        contact = None
        while not np.array_equal(guess, contact):
            contact = guess
            u = np.where(contact, hump, 0)
            u[~contact] = factored(K[~contact][:, ~contact])(-(K @ u)[~contact])
            guess = np.where(contact, K @ u > 0, u < hump)
    return u


def obstacle(cells: int) -> Case:
    """Return the obstacle problem in the square."""
    build = partial(make_obstacle, cells)
    levels = build()
    error = distance_from(obstacle_by_active_sets(levels), levels[-1][0])
    peers = {"active sets on nested meshes": obstacle_by_active_sets}
    return Case(
        f"Obstacle in H¹₀, {(cells - 1) ** 2:,}",
        build,
        obstacle_by_hilbert,
        peers,
        error,
        with_fast=True,
    )


def make_torsion(cells: int) -> tuple:
    """Return the stiffness matrix, the load, and the gradient on each triangle."""
    basis = unit_square(cells)
    inner = basis.mesh.interior_nodes()
    G = gradient_matrix(basis)[:, inner]
    G.eliminate_zeros()
    return stiffness(basis), 10 * unit_load.assemble(basis)[inner], G


def torsion_by_hilbert(problem: tuple, **options) -> np.ndarray:
    """Minimise the energy with a gradient of length at most 1 on each triangle."""
    K, load, G = problem
    slopes = hb.Composed(hb.Ball(0, 1, axis=0), G, shape=(2, G.shape[0] // 2))
    return hb.find_zero([hb.Quadratic(K, -load), slopes], 0 * load, **options).x


def torsion_by_clarabel(problem: tuple, tolerance: float = 1e-11) -> np.ndarray:
    """Solve with one second-order cone (1, ∇u) for each triangle."""
    import clarabel

    K, load, G = problem
    triangles = G.shape[0] // 2
    by_cone = np.arange(3 * triangles).reshape(3, -1).T.ravel()
    A = sp.vstack([sp.csr_array((triangles, load.size)), G], format="csr")[by_cone]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    # The energy of one triangle should be of size 1, like its constraint.
    cost = sp.csc_matrix(sp.triu(triangles * K)), -triangles * load
    cones = [clarabel.SecondOrderConeT(3)] * triangles
    b = np.tile([1.0, 0, 0], triangles)
    return np.array(clarabel.DefaultSolver(*cost, sp.csc_matrix(A), b, cones, settings).solve().x)


def torsion(cells: int) -> Case:
    """Return elastoplastic torsion of a square bar."""
    build = partial(make_torsion, cells)
    problem = build()
    # Clarabel gets no further than about 1e-6 at any tolerance, so this is only our distance from
    # it.
    error = distance_from(torsion_by_clarabel(problem), problem[0])
    name = f"Torsion, {(cells - 1) ** 2:,}"
    return Case(
        name, build, torsion_by_hilbert, {"Clarabel": torsion_by_clarabel}, error, with_fast=True
    )


def multigrid_cycle(K: sp.csr_matrix) -> LinearOperator:
    """Return one V-cycle of smoothed aggregation."""
    return pyamg.smoothed_aggregation_solver(K).aspreconditioner()


def cube_by_hilbert(problem: tuple, make_cycle: Callable = multigrid_cycle) -> np.ndarray:
    """Solve as examples/obstacle_3d.py does."""
    K, load, r = problem
    energy = hb.Quadratic(K, -load, preconditioner=make_cycle(K))
    return hb.find_zero([energy, hb.Box(0.5 - 2 * r**2)], 0 * r).x


def cube_by_newton(problem: tuple, tolerance: float = 1e-9) -> np.ndarray:
    """Take semismooth Newton steps, by conjugate gradients with the cycle on the free nodes."""
    K, load, r = problem
    hump = 0.5 - 2 * r**2
    cycle = multigrid_cycle(K)
    u = np.zeros(r.size)

    def on(nodes, A):
        return LinearOperator(K.shape, lambda v: nodes * (A @ v), dtype=float)

    while True:
        force = K @ u - load
        free = u - hump > force / K.diagonal()
        if np.linalg.norm(np.where(free, force, u - hump)) <= tolerance * np.linalg.norm(load):
            return u
        u = np.where(free, u, hump)
        u += cg(on(free, K), free * (load - K @ u), rtol=0.1, M=on(free, cycle))[0]


def cube(cells: int) -> Case:
    """Return the obstacle problem in the cube."""
    build = partial(discretise, cells)
    problem = build()
    error = distance_from(cube_by_newton(problem, 1e-13), problem[0])
    peers = {"Newton with the same multigrid cycle": cube_by_newton}
    return Case(f"Obstacle in a cube, {(cells - 1) ** 3:,}", build, cube_by_hilbert, peers, error)


def cases(settings: Settings) -> Iterator[Case]:
    """Yield the four problems."""
    for case, cells in (bounded, 256), (obstacle, 256), (torsion, 128), (cube, 48):
        yield case(16 if settings.quick else cells)
