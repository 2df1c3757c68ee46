"""The gradients for the arguments of each entry of the catalogue.

Each rule finds a move (δy, δu) of the operator's graph, and reads the gradient off the change of
the loss, Re(pᴴδy − aᴴδu). An operator that is made from another works out that one's four vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from .. import calculus
from ..arguments import Array
from ..data import PerPoint
from ..linear.maps import LinearMap, conjugate_transpose, real_rows
from ..linear.multipliers import multipliers
from ..linear.operator import LinearOperator, as_map
from ..linear.system import System
from ..objects import recipe_of
from ..problems.problem import Sum
from ..resolvents import flat
from ..resolvents.base import runs_own_code
from ..resolvents.distance import SquaredDistance
from ..resolvents.equations import AffineSet, Kernel, Range
from ..resolvents.linear import LeastSquares, MonotoneLinear, Quadratic
from ..resolvents.norms import L1, L21
from ..resolvents.on import on
from ..resolvents.recipes import arguments_of, forms_of
from ..resolvents.sets import Ball, Box, HalfSpace, L1Ball, Simplex
from ..resolvents.subspace import Subspace
from ..resolvents.terms import Composed, Forward
from ..solvers.nested import Intersection, Polyhedron, resolvent_of_sum
from ..spaces.base import EUCLIDEAN
from ..spaces.blocks import NamedLayout
from ..spaces.layout import Layout
from ..spaces.names import acted_on
from ..spaces.stacks import along, dots, times_metric
from .adjoints import Adjoints
from .arguments import of_array, of_map, stacked
from .points import adjoints_of_points


class Gradients(dict[str, Any]):
    """The gradients by the names of an operator's arguments.

    An argument that is itself an operator has its own dict, whose names can be looked up here too.
    """

    def __missing__(self, name: str) -> Any:
        for inner in self.values():
            if isinstance(inner, Gradients):
                return inner[name]
        raise KeyError(name)


class Site:
    """An operator with its vectors, and the layout of its points."""

    def __init__(self, operator: Any, layout: Layout, vectors: Adjoints, rtol: float) -> None:
        if isinstance(layout, NamedLayout) and (names := acted_on(operator.space)):
            place = layout.place(names)
            layout = place.block
            vectors = vectors.mapped(place.take)
        self.operator = operator
        self.layout = layout
        self.vectors = vectors
        self.arguments = arguments_of(operator)
        self.rtol = rtol

    def gradients(self) -> Gradients:
        """Return the gradients for the operator's arguments; none for a user's own."""
        recipe = None if runs_own_code(self.operator) else recipe_of(self.operator)
        rule = _RULES.get(recipe.func) if recipe else None
        found = rule(self) if rule else {}
        return Gradients({name: value for name, value in found.items() if value is not None})

    def inner(self, operator: Any, vectors: Adjoints, layout: Layout | None = None) -> Gradients:
        """Return those for an operator that this one is made from."""
        return Site(operator, layout or self.layout, vectors, self.rtol).gradients()

    def value(self, name: str) -> Array:
        """Return an argument in a form that combines with the vectors."""
        return stacked(self.arguments[name], self.vectors.y.shape[1:])

    def array(self, name: str, gradients: Array) -> dict[str, Any]:
        """Return an argument's gradient, from those for each point and entry."""
        return {name: of_array(gradients, self.arguments[name], forms_of(self.operator).get(name))}

    def matrix(self, name: str, *products: tuple[Array, Array]) -> dict[str, Any]:
        """Return a map's gradient Σ uvᴴ."""
        return {name: of_map(self.arguments[name], forms_of(self.operator).get(name), products)}

    def times_metric(self, X: Array) -> Array:
        """Return Mx for each point."""
        return times_metric(self.layout, X)

    def solve_metric(self, X: Array) -> Array:
        """Return M⁻¹x for each point."""
        return _each(self.layout.solve_metric, X).reshape(X.shape)


Rule: TypeAlias = Callable[[Site], dict[str, Any]]


def _each(apply: Callable[[Array], Array], X: Array) -> Array:
    return np.array([apply(np.ascontiguousarray(x).ravel()) for x in X])


def _dots(X: Array, Y: Array) -> Array:
    dtype = np.result_type(X, Y)
    return dots(*(v.astype(dtype, copy=False) for v in np.broadcast_arrays(X, Y)))


def _ratio(top: Array, bottom: Array) -> Array:
    """Return top/bottom, and 0 where the latter is 0 or infinite."""
    return top / np.where(bottom == 0, np.inf, bottom)


def _box(site: Site) -> dict[str, Any]:
    """An active bound moves y. Where the two coincide, the sign of u tells which one holds it."""
    y, u, _, p, _ = site.vectors
    below, above = np.abs(y - site.value("lower")), np.abs(y - site.value("upper"))
    is_lower = np.where(below == above, u.real < 0, below < above)
    return site.array("lower", p * is_lower) | site.array("upper", p * ~is_lower)


def _ball(site: Site) -> dict[str, Any]:
    """The centre moves y with it, and the radius moves y along the unit normal."""
    _, u, _, p, _ = site.vectors
    if (axis := site.arguments.get("axis")) is None:
        normal = site.solve_metric(u)
        radial = _ratio(_dots(p, normal), np.sqrt(_dots(u, normal)))
    else:
        radial = _for_groups(site, "radius", axis, _along_groups(p, u, axis))
    return site.array("center", p) | site.array("radius", radial)


def _along_groups(v: Array, directions: Array, axis: int) -> Array:
    """Return the part of each vector of v along an axis in the direction of another's."""
    axis = axis % (v.ndim - 1) + 1
    lengths = np.linalg.norm(directions, axis=axis, keepdims=True)
    return _ratio((v.conj() * directions).real.sum(axis, keepdims=True), lengths)


def _for_groups(site: Site, name: str, axis: int, gradients: Array) -> Array:
    """Drop the axis of the groups, if the argument lacks it."""
    argument = site.arguments[name]
    count = argument.values.ndim - 1 if isinstance(argument, PerPoint) else argument.ndim
    axes = gradients.ndim - 1
    return gradients.squeeze(axis % axes + 1) if 0 < count == axes - 1 else gradients


def _half_space(site: Site) -> dict[str, Any]:
    """It is the row Mn, with the multipliers λ = u/(Mn) and μ = p/(Mn)."""
    y, u, a, p, _ = site.vectors
    normal = stacked(site.arguments["normal"], y.shape[1:], whole=True)
    square = _dots(normal, site.times_metric(np.array(normal)))
    lam, mu = (_ratio(_dots(v, normal), square) for v in (u, p))
    turn = site.times_metric(along(lam, a) * a + along(mu, y) * y)
    return site.array("normal", -turn) | site.array("offset", mu)


def _multiple_of_a_set(name: str, site: Site) -> dict[str, Any]:
    """The set is the argument t times a fixed one, so δy = y·δt/t."""
    y, _, _, p, _ = site.vectors
    return site.array(name, _ratio(_dots(p, y), stacked(site.arguments[name], ())))


def _l1(site: Site) -> dict[str, Any]:
    """Its dual is weight·y/|y|, except where y = 0, and there a = 0."""
    y, _, a, _, _ = site.vectors
    return site.array("weight", -_ratio((a.conj() * y).real, np.abs(y)))


def _l21(site: Site) -> dict[str, Any]:
    y, _, a, _, _ = site.vectors
    axis = site.arguments["axis"]
    return site.array("weight", -_for_groups(site, "weight", axis, _along_groups(a, y, axis)))


def _squared_distance(site: Site) -> dict[str, Any]:
    y, _, a, _, _ = site.vectors
    by_weight = -(a.conj() * (y - site.value("center"))).real
    return site.array("center", site.value("weight") * a) | site.array("weight", by_weight)


def _flat(X: Array) -> Array:
    return X.reshape(len(X), -1)


def _quadratic(site: Site) -> dict[str, Any]:
    """P must stay symmetric, so its gradient is too."""
    y, _, a, _, _ = site.vectors
    return site.matrix("P", (-a / 2, y), (-y / 2, a)) | site.array("q", -_flat(a))


def _monotone_linear(site: Site) -> dict[str, Any]:
    y, _, a, _, _ = site.vectors
    covector = -site.times_metric(a)
    return site.matrix("M", (covector, y)) | site.array("offset", _flat(covector))


def _least_squares(site: Site) -> dict[str, Any]:
    """Its dual is AᴴN(Ay − b), for the metric N of the rows."""
    y, _, a, _, _ = site.vectors
    A = as_map(site.arguments["A"])
    N = Layout(A.codomain, A.shape[:1])
    residual = times_metric(N, _each(A.forward, y) - stacked(site.arguments["b"], A.shape[:1]))
    image = times_metric(N, _each(A.forward, a))
    return site.matrix("A", (-residual, a), (-image, y)) | site.array("b", image)


def _equations(site: Site) -> dict[str, Any]:
    """With u = Aᴴλ and p = Aᴴμ, the loss changes by μᴴ(δb − δA·y) − λᴴδA·a."""
    y, u, a, p, rows = site.vectors
    A = as_map(site.arguments["A"])
    if rows is None:
        lam, mu = _coefficients(A, site.layout, u, p)
    else:
        lam, mu = (_as_complex(_flat(v), A.shape[0]) for v in (rows.u, rows.p))
    by_b = site.array("b", mu) if "b" in site.arguments else {}
    return site.matrix("A", (-lam, a), (-mu, y)) | by_b


def _as_complex(V: Array, count: int) -> Array:
    """On real points, each complex row has become two real ones."""
    return V if V.shape[1] == count else np.ascontiguousarray(V, float).view(complex)


def _coefficients(A: LinearMap, layout: Layout, *stacks: Array) -> list[Array]:
    """Return the shortest v with Aᴴv = u, for each u of some stacks."""
    rows = real_rows(A) if A.dtype.kind == "c" != layout.dtype.kind else A
    system = System(rows, Layout(EUCLIDEAN, A.shape[1:], layout.double().dtype))
    return [_as_complex(_each(partial(multipliers, system), U), A.shape[0]) for U in stacks]


def _range(site: Site) -> dict[str, Any]:
    """With y = Bs and a = Bt, the loss changes by pᴴδB·s + uᴴδB·t."""
    y, u, a, p, _ = site.vectors
    B = as_map(site.arguments["B"])
    if not B.is_stored:
        return {}
    s, t = _coefficients(conjugate_transpose(B), site.layout, y, a)
    return site.matrix("B", (p, s), (u, t))


def _subspace(site: Site) -> dict[str, Any]:
    """It is the range of P, which keeps y and a. The gradient holds among projectors."""
    y, u, a, p, _ = site.vectors
    is_map = isinstance(site.arguments["p"], LinearOperator)
    return site.matrix("p", (p, y), (u, a)) if is_map else {}


def _composed(site: Site) -> dict[str, Any]:
    y, _, a, _, rows = site.vectors
    assert rows is not None
    B = site.arguments["B"]
    inner = site.inner(B, rows, Layout(B.space, rows.y.shape[1:], rows.y.dtype))
    return {"B": inner} | site.matrix("L", (-rows.u, a), (-rows.p, y))


def _polyhedron(site: Site) -> dict[str, Any]:
    """It is a box composed with A."""
    A, lower, upper = site.arguments.values()
    y, _, a, _, rows = site.vectors
    box = Box(lower, upper, space=A.codomain)
    if rows is None or A.codomain != EUCLIDEAN:
        (own,) = _of_members(site, [Composed(box, A, shape=A.shape[:1])])
        assert own.rows is not None
        rows = own.rows
    rows = rows._replace(y=_each(as_map(A).forward, y))
    bounds = site.inner(box, rows, Layout(A.codomain, A.shape[:1]))
    return site.matrix("A", (-rows.u, a), (-rows.p, y)) | bounds


def _of_members(site: Site, members: list[Any]) -> list[Adjoints]:
    """Share the vectors of a sum among its members.

    y is the resolvent at y + M⁻¹u, and that problem has the adjoint point a for g = p + Ma.
    """
    y, u, a, p, _ = site.vectors
    X0 = (y + site.solve_metric(u)).astype(site.layout.dtype)
    G = p + site.times_metric(a)
    return adjoints_of_points(Sum(members, "operators"), site.layout, X0, G, site.rtol)[1]


def _sum(site: Site) -> dict[str, Any]:
    ((name, members),) = site.arguments.items()
    return {name: list(map(site.inner, members, _of_members(site, members)))}


def _forward(site: Site) -> dict[str, Any]:
    B = site.arguments["B"]
    return {"B": site.inner(B, site.vectors)} if hasattr(B, "space") else {}


def _on(site: Site) -> dict[str, Any]:
    assert isinstance(site.layout, NamedLayout)
    block = site.layout.blocks[site.arguments["name"]]
    return site.inner(site.arguments["operator"], site.vectors, block)


def _of_operator(site: Site, vectors: Adjoints) -> dict[str, Any]:
    return {"operator": site.inner(site.arguments["operator"], vectors)}


def _translate(site: Site) -> dict[str, Any]:
    vectors = site.vectors
    return _of_operator(site, vectors._replace(y=vectors.y - site.value("v"))) | site.array(
        "v", vectors.p
    )


def _scale(site: Site) -> dict[str, Any]:
    y, u, a, p, _ = site.vectors
    factor = site.arguments["factor"]
    inner = _of_operator(site, Adjoints(y, u / factor, factor * a, p))
    return inner | site.array("factor", -_dots(a, u) / factor)


def _add_constant(site: Site) -> dict[str, Any]:
    y, u, a, p, _ = site.vectors
    constant = site.times_metric(site.value("c") + 0 * y)
    return _of_operator(site, Adjoints(y, u - constant, a, p)) | site.array(
        "c", -site.times_metric(a)
    )


def _add_identity(site: Site) -> dict[str, Any]:
    y, u, a, p, _ = site.vectors
    weight = site.arguments["weight"]
    offset = site.times_metric(y - site.value("center"))
    pull = weight * site.times_metric(a)
    inner = _of_operator(site, Adjoints(y, u - weight * offset, a, p - pull))
    return inner | site.array("weight", -_dots(a, offset)) | site.array("center", pull)


def _inverse(site: Site) -> dict[str, Any]:
    """The point and the dual change places. The normal cone of U^⊥ is the inverse of that of U."""
    y, u, a, p, _ = site.vectors
    point, adjoint_point = site.solve_metric(u), -site.solve_metric(p)
    return _of_operator(
        site, Adjoints(point, site.times_metric(y), adjoint_point, -site.times_metric(a))
    )


def _product(site: Site) -> dict[str, Any]:
    operators, sizes = site.arguments.values()
    ends = np.cumsum([0, *(sizes or [1] * len(operators))])
    found = []
    for A, start, stop in zip(operators, ends, ends[1:], strict=False):
        where = slice(start, stop) if sizes or site.vectors.y.ndim == 2 else start
        vectors = site.vectors._replace(rows=None).mapped(itemgetter((slice(None), where)))
        found.append(
            site.inner(A, vectors, Layout(A.space, vectors.y.shape[1:], site.layout.dtype))
        )
    return {"operators": found}


_RULES: dict[Any, Rule] = {
    Box: _box,
    Ball: _ball,
    HalfSpace: _half_space,
    Simplex: partial(_multiple_of_a_set, "total"),
    L1Ball: partial(_multiple_of_a_set, "radius"),
    L1: _l1,
    L21: _l21,
    SquaredDistance: _squared_distance,
    Quadratic: _quadratic,
    MonotoneLinear: _monotone_linear,
    LeastSquares: _least_squares,
    AffineSet: _equations,
    Kernel: _equations,
    Range: _range,
    Subspace: _subspace,
    Composed: _composed,
    Polyhedron: _polyhedron,
    Intersection: _sum,
    resolvent_of_sum: _sum,
    Forward: _forward,
    on: _on,
    flat.translate: _translate,
    flat.complement: _inverse,
    calculus.translate: _translate,
    calculus.scale: _scale,
    calculus.add_constant: _add_constant,
    calculus.add_identity: _add_identity,
    calculus.inverse: _inverse,
    calculus.product: _product,
}
