"""One object of every kind that pickles, and the answers that it must keep giving.

With release 0.1.0 as `hilbert`, ``python -c "from tests.released.objects import *; write()"``
wrote format-1.pickle and names.txt.
"""

import inspect
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp

import hilbert as hb
from hilbert import calculus

HERE = Path(__file__).parent
RNG = np.random.default_rng(0)
A, X = RNG.normal(size=(2, 6)), RNG.normal(size=6)
P, W = A.T @ A + np.eye(6), np.arange(1.0, 7)


class Floor(hb.Box):
    def __init__(self, height):
        super().__init__(height)
        self._radius = height

    def project(self, x):
        return np.minimum(super().project(x), self._radius + 1)


class Restored(hb.Ball):
    def __setstate__(self, state):
        vars(self).update(state)


class Model(hb.LinearOperator):
    """It holds a set that holds it."""

    def __init__(self):
        super().__init__((1, 6))
        self.kernel = hb.Kernel(self)

    def _matvec(self, x):
        return x[:1]

    def _rmatvec(self, y):
        return np.r_[y, np.zeros(5)]


class Lumped(hb.Space):
    def inner(self, x, y):
        return np.vdot(x, W * y).real


class Reversal(hb.LinearOperator):
    def _matvec(self, x):
        return x[::-1]

    _rmatvec = _matvec


def halve(x, step):
    return x / (1 + step)


def objects():
    gram, weighted, M = hb.Gram(P), hb.Weighted(W), hb.aslinearoperator(A)
    D, three = pylops.FirstDerivative(6, kind="forward"), [hb.L1(), hb.Ball(), hb.Box(0, 1)]
    blocks = calculus.product([hb.Ball(space=hb.Weighted([1, 2, 3]))] * 2, [3, 3])
    return [
        gram, weighted, hb.Euclidean(), Lumped(), hb.Gram(pylops.Diagonal(W)), blocks.space,
        M, hb.aslinearoperator(D), hb.aslinearoperator(P, gram, weighted).H, M.H @ M, 2j * M - A,
        hb.vstack([M, D]), hb.aslinearoperator(M, weighted), Reversal((6, 6)) @ D,
        hb.Kernel(A), hb.Kernel(sp.csr_array(A), space=gram), hb.Kernel(D, rtol=1e-10),
        hb.Kernel(A, space=Lumped()), hb.Kernel(A).complement(), hb.Kernel(A).translate(W),
        hb.AffineSet(A, 1), hb.AffineSet(A, 0), hb.AffineSet(A.astype("f"), np.ones(2, "f")),
        hb.Range(A.T), hb.Range(D, space=weighted), hb.Range(A.T * 1j, space=gram).complement(),
        hb.Subspace(np.full((6, 6), 1 / 6)), hb.Box(0, 1, space=weighted), Floor(-0.5),
        hb.Ball(W, 2), hb.HalfSpace(A[0], -1), hb.Simplex(2), hb.L1Ball(), hb.L1(W / 9),
        hb.L21(0.3), calculus.product([hb.PSDCone()]),
        hb.Quadratic(P, X), hb.LeastSquares(D, W, space=gram),
        hb.MonotoneLinear(np.triu(P) - np.triu(P).T, X), hb.asresolvent(halve),
        hb.asresolvent(pyproximal.L1()), hb.Intersection([hb.Kernel(A), hb.Ball()], rtol=1e-10),
        calculus.scale(hb.L1(), 0.2), calculus.translate(hb.L1(), W), calculus.inverse(hb.L1()),
        calculus.translate(hb.Ball(), W), calculus.add_identity(hb.L1(), 2, W), blocks,
        calculus.add_constant(halve, W), calculus.resolvent_of_sum([hb.L1(0.1), hb.Box(0, 1)]),
        calculus.product([hb.L1(), hb.Ball()], [2, 4]), calculus.reflection(hb.Ball()),
        hb.Forward(hb.Quadratic(P, X)), hb.Forward(np.tanh, 1),
        hb.Composed(hb.L21(), D, shape=(2, 3)),
        hb.Ryu(three[:2]), hb.Ryu(three, 0.3), hb.Campoy(three, workers=2), hb.POCS(three[1:]),
        hb.MalitskyTam(three), hb.GraphDouglasRachford(three, 2),
        hb.GraphDouglasRachford(three, base=[(1, 2), (0, 2)]), Restored(), Model().kernel,
    ]  # fmt: skip


def answer(item):
    if isinstance(item, hb.Space):
        return item.inner(X, W)
    if isinstance(item, hb.LinearOperator):
        return item.H @ (item @ X)
    if isinstance(item, hb.Forward | hb.Composed):
        return hb.find_zero([item, hb.LeastSquares(np.eye(6), X)], X, rtol=1e-10).x
    if isinstance(item, hb.Scheme):
        states = hb.iterate(item, item.lift(3 * X))
        return [next(states).z for _ in range(3)]
    if not isinstance(item, hb.Resolvent):
        return item(X, 0.5)
    return item.resolve(X[:4].reshape(1, 2, 2) if "PSD" in repr(item) else X, 0.5)


def solvers():
    flats = [hb.Kernel(A[:1]), hb.AffineSet(A[1:], 1), hb.Range(P[:, :5]), hb.Range(P[:, 1:])]
    terms = [hb.LeastSquares(P, X), hb.L1(0.1), hb.Box(0, 1)]
    return [
        partial(hb.project, X, flats),
        partial(hb.project, X, flats, method="ryu"),
        partial(hb.project, 3 * X, [*flats[:1], hb.Ball(), hb.Box(-0.4, 1)]),
        partial(hb.find_zero, terms, X),
        partial(hb.find_zero, terms, X, method="campoy", accelerate=False),
        partial(hb.find_zero, [hb.Forward(terms[0]), terms[1]], X),
        partial(hb.find_zero, [terms[0], hb.Composed(terms[1], A)], X),
    ]


def names():
    """Each public name, with its parameters: `*` marks a keyword, and `?` a default."""
    found = {}
    for module in hb, hb.calculus, hb.analysis, hb.testing, hb.plot:
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = item
            for member in dir(item) if inspect.isclass(item) else ():
                if member[0] != "_" and not any(hasattr(b, member) for b in (str, Exception)):
                    found[f"{module.__name__}.{name}.{member}"] = getattr(item, member)
    return {name: parameters(item) for name, item in found.items()}


def parameters(item):
    plain = inspect.isfunction(item) or (inspect.isclass(item) and not issubclass(item, str))
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "?" * (p.default is not p.empty)
        for p in (inspect.signature(item).parameters.values() if plain else ())
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def write():
    stored = [(answer(item), pickle.dumps(item)) for item in objects()]
    runs = [(run().x, pickle.dumps(run(callback=lambda s: s.iteration == 1))) for run in solvers()]
    (HERE / "format-1.pickle").write_bytes(pickle.dumps((stored, runs)))
    lines = (" ".join([name, *arguments]) + "\n" for name, arguments in names().items())
    (HERE / "names.txt").write_text("".join(lines))
