"""Seeded monotone problems with a planted, unique solution, stated in awkward units.

Each term gets a point x* and a dual in its graph, and a last term cancels their sum. Run
``python -m tests.planted_problems 5000`` for a longer search than the test suite makes, and add
``--as-if-large`` to turn off the shortcuts for small problems.
"""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import hilbert as hb
from hilbert import calculus

from .helpers import SHORTCUTS, SPLITTINGS, matrix_free, normal, positive_definite


def cone(y):
    """The projector onto y₀ ≥ ‖y₁:‖."""
    length = np.linalg.norm(y[1:])
    if length <= abs(y[0]):
        return y * (y[0] > 0)
    return (y[0] + length) / 2 * np.r_[1, y[1:] / length].astype(y.dtype)


class Shrink(hb.Resolvent):
    """Σ weight·|x|."""

    is_entrywise = True

    def __init__(self, weight):
        self.weight = weight

    def resolve(self, x, step=1.0):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.weight, 0)


class Spring(hb.Resolvent):
    """Σ ½·stiffness·(x − rest)²."""

    is_entrywise = True

    def __init__(self, stiffness, rest):
        self.stiffness, self.rest = stiffness, rest

    def resolve(self, x, step=1.0):
        return (x + step * self.stiffness * self.rest) / (1 + step * self.stiffness)


class Planted:
    """The user's unknown is units·x, and the user's objective is worth·f(x).

    Each method returns some terms, and their dual at x* in the plain units.
    """

    def __init__(self, seed, named=False):
        self.named = named
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = self.pick([2, 3, 5, 8, 13, 25])
        self.dtype = self.pick([np.float64] * 9 + [np.float32])
        self.decades = self.pick([0, 2, 5, 5])
        self.objective = self.pick(
            ["quadratic"] * 4 + ["least_squares", "skew", "vertex", "distance"] * 2
            + ["spring", "opaque", "gradient"]
        )  # fmt: skip
        # Nothing tells the library the units of a bare function's unknowns, so they share one.
        shared = self.objective in ("opaque", "gradient")
        self.units = self.factors(1 if shared else n) * np.ones(n)
        self.worth = self.factors(1)[0]
        self.x = normal(rng, n) * (rng.random(n) < 0.7)
        self.x[0] = 1.0
        self.form = self.pick([np.asarray] * 4 + [sp.csr_array] * 3 + [matrix_free])
        self.space = hb.Weighted(self.units**-2) if self.objective == "distance" else None
        if self.objective == "distance":
            self.worth = 1.0

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def factors(self, count):
        return 10.0 ** (self.decades * self.rng.uniform(-1, 1, count))

    def composed(self, B, L):
        return [hb.Composed(B, self.form(L / self.units), space=self.space)]

    def sides(self, y, active):
        """Bounds around y, and a normal that holds the active ones; some are only weakly so."""
        side = self.rng.choice([-1, 1], y.size) * active
        slack = self.rng.uniform(0.1, 2, (2, y.size))
        slack[self.rng.random(slack.shape) < 0.5] = np.inf
        strength = self.rng.uniform(0.1, 2, y.size)
        if self.objective != "vertex":
            strength *= self.rng.random(y.size) < 0.9
        return (
            y - np.where(side < 0, 0, slack[0]),
            y + np.where(side > 0, 0, slack[1]),
            side * strength,
        )

    def rows(self, active=None):
        m = self.rng.integers(1, 31) + (active or 0)
        A, scales = normal(self.rng, (m, self.n)), self.factors(m)
        active = self.rng.integers(self.n // 2 + 1) if active is None else active
        lower, upper, v = self.sides(A @ self.x, np.arange(m) < active)
        L, lower, upper = scales[:, None] * A, scales * lower, scales * upper
        way = self.pick(["polyhedron", "composed", "half-spaces", "user"])
        if self.named and way == "polyhedron":  # each of its projections would be a whole solve
            way = "half-spaces"
        if way == "polyhedron":
            terms = [hb.Polyhedron(self.form(L / self.units), lower, upper, space=self.space)]
        elif way == "half-spaces":
            normals = np.r_[L, -L] * self.units ** (1 if self.space else -1)
            pairs = zip(normals, np.r_[upper, -lower], strict=True)
            terms = [hb.HalfSpace(a, b, space=self.space) for a, b in pairs if b < np.inf]
        elif way == "user":
            members = {"is_entrywise": True, "project": lambda _, y: y.clip(lower, upper)}
            terms = self.composed(type("Clip", (hb.Projector,), members)(), L)
        else:
            terms = self.composed(hb.Box(lower, upper), L)
        return terms, A.T @ v

    def box(self):
        lower, upper, v = self.sides(self.x, self.rng.random(self.n) < 0.3)
        return [hb.Box(self.units * lower, self.units * upper, space=self.space)], v

    def equations(self):
        m = self.rng.integers(1, self.n // 3 + 2)
        A = normal(self.rng, (m, self.n))
        L = self.factors(m)[:, None] * A
        flat = hb.AffineSet(self.form(L / self.units), L @ self.x, space=self.space)
        return [flat], A.T @ normal(self.rng, m)

    def ball(self):
        L, scale = np.linalg.qr(normal(self.rng, (self.n, self.n)))[0], self.factors(1)[0]
        out, active = normal(self.rng, self.n), self.pick([1, 1, 0])
        ball = hb.Ball(scale * (L @ self.x - out), scale * np.linalg.norm(out) * (2 - active))
        return self.composed(
            self.pick([ball, lambda y: ball.project(y)]), scale * L
        ), active * L.T @ out

    def cone(self):
        L, tail = normal(self.rng, (4, self.n)), normal(self.rng, 3)
        y, scale = np.r_[np.linalg.norm(tail), tail], self.factors(1)[0]
        if self.pick([True, False]):
            K, v = cone, np.r_[-y[0], tail]
        else:
            K, y = hb.PSDCone(), np.outer(tail[:2], tail[:2]).ravel()
            v, L[2] = -np.outer([-tail[1], tail[0]], [-tail[1], tail[0]]).ravel(), L[1]
        moved = calculus.translate(
            K, scale * (L @ self.x - y).reshape((4,) if K is cone else (2, 2))
        )
        shape = (4,) if K is cone else (2, 2)
        term = hb.Composed(moved, self.form(scale * L / self.units), shape=shape, space=self.space)
        return [term], L.T @ v

    def with_zero_rows(self, count, always=()):
        L = normal(self.rng, (count, self.n)) * (self.rng.random((count, 1)) < 0.7)
        L[list(always)] = 0
        return L

    def standard_cone(self):
        """Lx + b in the second-order cone, where a constant first row makes that a ball."""
        L, tail = self.with_zero_rows(4, self.pick([[0], [0], [2], []])), normal(self.rng, 3)
        active, scale = self.pick([1, 1, 0]), self.factors(1)[0]
        y = np.r_[np.linalg.norm(tail) * (2 - active), tail]
        K = calculus.translate(hb.SecondOrderCone(), scale * (L @ self.x - y))
        return self.composed(K, scale * L), active * L.T @ np.r_[-y[0], tail]

    def matrix_inequality(self):
        """F₀ + ΣxᵢFᵢ ⪰ 0, in which some entries are constant."""
        F = self.with_zero_rows(9, [0]).reshape(3, 3, self.n)
        L, scale = (F + F.swapaxes(0, 1)).reshape(9, self.n) / 2, self.factors(1)[0]
        Q, rank = np.linalg.qr(normal(self.rng, (3, 3)))[0], self.rng.integers(1, 4)
        values = self.rng.uniform(0.3, 2, 3)
        Y, V = (Q * (values * part) @ Q.T for part in (np.arange(3) < rank, np.arange(3) >= rank))
        K = calculus.translate(hb.PSDCone(), scale * ((L @ self.x).reshape(3, 3) - Y))
        term = hb.Composed(K, self.form(scale * L / self.units), shape=(3, 3), space=self.space)
        return [term], -L.T @ V.ravel()

    def zero_rows(self):
        """Bounds, a fit or a norm on rows of which some are 0."""
        L, scales = self.with_zero_rows(5, [1]), self.factors(5)
        y = L @ self.x
        kind = self.pick(
            ["bounds"] + ["fit", "norm"] * (self.objective not in ("distance", "vertex"))
        )
        if kind == "bounds":
            lower, upper, v = self.sides(y, self.rng.random(5) < 0.2)
            B = hb.Box(scales * lower, scales * upper)
        elif kind == "fit":
            v = normal(self.rng, 5)
            B = hb.SquaredDistance(scales * (y - v), self.worth / scales**2)
        else:
            v, B = np.sign(y), hb.L1(self.worth / scales)
        return self.composed(B, scales[:, None] * L), L.T @ v

    def l1(self):
        w = self.rng.uniform(0.1, 1, self.n)
        v = np.where(self.x == 0, self.rng.uniform(-0.9, 0.9, self.n), np.sign(self.x))
        return [self.pick([hb.L1, Shrink])(self.worth * w / self.units)], w * v

    def groups(self):
        k = self.rng.integers(1, 5)
        L, w, scales = (
            normal(self.rng, (2, k, self.n)),
            self.rng.uniform(0.1, 1, k),
            self.factors(k),
        )
        flat = self.rng.random(k) < min(0.4, self.n / 20)
        L[:, flat] -= (L[:, flat] @ self.x)[..., None] * self.x / (self.x @ self.x)
        y = np.where(flat, normal(self.rng, (2, k)), L @ self.x)
        v = w * y / np.linalg.norm(y, axis=0) * np.where(flat, self.rng.uniform(0, 0.9, k), 1)
        rows = (scales[:, None] * L).reshape(2 * k, self.n) / self.units
        term = hb.Composed(hb.L21(self.worth * w / scales), self.form(rows), shape=(2, k))
        return [term], np.einsum("ijk,ij->k", L, v)

    def closing(self, u):
        """A strongly monotone or linear term whose value at x* is −u."""
        n, x, d, worth, kind = self.n, self.x, self.units, self.worth, self.objective
        P = positive_definite(self.rng, n, self.pick([3, 30, 1000])) / 3
        if kind == "skew":
            S = normal(self.rng, (n, n))
            P = S - S.T + self.pick([1, 0.01]) * np.eye(n)
        elif kind in ("vertex", "spring"):
            P = np.diag(P.diagonal()) * (kind == "spring")
        M, c = worth * P / d / d[:, None], worth * (-u - P @ x) / d
        if kind == "least_squares":
            A = normal(self.rng, (n + 5, n))
            b = A @ (x + np.linalg.solve(A.T @ A, u))
            return hb.LeastSquares(self.form(worth**0.5 * A / d), worth**0.5 * b)
        if kind == "spring":
            return Spring(M.diagonal(), -c / M.diagonal())
        if kind == "opaque":
            return lambda z, step: np.linalg.solve(np.eye(n) + step * M, z - step * c)
        if kind == "gradient":
            smooth = worth * (np.tanh(x) + 0) / d
            lipschitz = np.linalg.norm(M, 2) + worth / d[0] ** 2
            return hb.Forward(lambda z: M @ z + c + worth * np.tanh(z / d) / d - smooth, lipschitz)
        return (hb.MonotoneLinear if kind == "skew" else hb.Quadratic)(self.form(M), c)

    def solve(self, **options):
        """Return the result, the solution, and the norm and start of the promise."""
        kinds = [self.rows, self.box, self.equations, self.ball, self.cone]
        kinds += [self.l1, self.groups] * (self.objective != "distance")
        kinds += [self.standard_cone, self.matrix_inequality, self.zero_rows]
        chosen = self.rng.permutation(len(kinds))[: self.rng.integers(1, 4)]
        parts = [kinds[k]() for k in chosen]
        self.kinds = [kinds[k].__name__ for k in chosen]
        if self.objective == "vertex":
            parts, self.kinds = [self.rows(active=self.n)], ["rows"]
            parts += [self.zero_rows()] * self.pick([0, 1])
        terms, u = [term for part in parts for term in part[0]], sum(part[1] for part in parts)
        best, self.rtol = self.units * self.x, self.pick([None, None, 1e-5, 1e-3])
        options = {"rtol": self.rtol, "strict": False} | options
        if self.named:
            has_maps = any(isinstance(term, hb.Composed) for term in terms)
            is_limited = has_maps or self.objective == "gradient"
            method = "malitsky-tam" if is_limited else self.pick(SPLITTINGS)
            accelerate = self.pick([True, True, False])
            options = {"method": method, "accelerate": accelerate, "max_iterations": 500} | options
        self.start = self.pick(["cold", "warm", "far"])
        if self.objective == "distance":
            x0 = (self.units * (self.x + u)).astype(self.dtype)
            sets = terms or [hb.Box(space=self.space)]
            return hb.project(x0, sets, **options), best, self.space.norm, x0
        spread = 10.0 ** {"cold": 0, "warm": -self.rng.uniform(1, 6), "far": 3}[self.start]
        x0 = (best + spread * self.units * normal(self.rng, self.n)) * (self.start != "cold")
        terms.insert(self.rng.integers(len(terms) + 1), self.closing(u))
        return hb.find_zero(terms, x0.astype(self.dtype), **options), best, np.linalg.norm, x0


class Trial(NamedTuple):
    verdict: str  # "solved", "failed" or "wrong"
    group: tuple  # the precision, and "auto" or "named"
    error: float  # the true one, over rtol
    understated: float  # the true error over the reported one
    is_stored: bool  # whether the problem has only matrices and the catalogue's resolvents
    iterations: int
    recipe: str


def trial(seed, named=None, **options):
    """Solve one problem: by "auto", or by a named scheme for every fourth seed."""
    named = seed % 4 == 3 if named is None else named
    problem = Planted(seed, named)
    group = (np.dtype(problem.dtype).name, "named" if named else "auto")
    try:
        result, best, norm, x0 = problem.solve(**options)
    except ValueError as overflow:
        if group != ("float32", "named"):  # docs/accuracy.md states this limit
            raise
        return Trial("failed", group, np.inf, 0.0, False, 0, f"{seed=} {overflow}")
    rtol = options.get("rtol", problem.rtol) or (1e-8 if problem.dtype == np.float64 else 1e-5)
    error = norm(result.x - best) / max(norm(x0.astype(float)), norm(best))
    wrong = result.status in ("infeasible", "unbounded") or (
        result.converged and error > 100 * rtol
    )
    recipe = (
        f"{seed=} n={problem.n} {problem.objective} {problem.kinds} 10^±{problem.decades} "
        f"{problem.form.__name__} {problem.start} {rtol=} {result}"
    )
    return Trial(
        "wrong" if wrong else "solved" if result.converged else "failed",
        group,
        error / rtol,
        # The planted solution is itself exact only up to the rounding of the data.
        error / max(result.error, 100 * np.finfo(problem.dtype).eps),
        problem.form is not matrix_free and problem.objective not in ("opaque", "gradient"),
        result.iterations,
        recipe,
    )


def search(seeds):
    trials = []
    for seed in seeds:
        trials.append(found := trial(seed))
        is_off = found.verdict == "solved" and (found.error > 3 or found.understated > 10)
        if (
            found.verdict == "wrong"
            or is_off
            or (found.verdict, found.group[1]) == ("failed", "auto")
        ):
            print(found.verdict, found.group[0], f"{found.error:.1e}", found.recipe, flush=True)
    print(*sorted(Counter((*one.group, one.verdict) for one in trials).items()), sep="\n")
    solved = [one for one in trials if one.verdict == "solved" and one.group[0] == "float64"]
    for name, some in ("all", solved), ("stored", [one for one in solved if one.is_stored]):
        worst, understated = (max((one[k] for one in some), default=0) for k in (2, 3))
        print(f"{name}, double: error up to {worst:.2g}·rtol and {understated:.2g}·result.error")
    work = [one.iterations + 1 for one in trials if one.group[1] == "auto"]
    print(f"iterations: geometric mean {np.exp(np.log(work).mean()):.0f}, mean {np.mean(work):.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("seeds", type=int, nargs="+", help="the arguments of range()")
    parser.add_argument("--as-if-large", action="store_true")
    arguments = parser.parse_args()
    for module, name in SHORTCUTS * arguments.as_if_large:
        setattr(module, name, 0)
    search(range(*arguments.seeds))
