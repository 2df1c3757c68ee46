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
from .arguments import array_gradient, map_gradient, stacked
from .points import adjoints_of_points


class Gradients(dict[str, Any]):
    """The gradients by the names of an operator's arguments.

    An argument that is itself an operator has its own dict, and ``[name]`` falls back on that for a
    name that this one lacks. ``in``, ``get`` and iteration see only this one's own names.
    """

    def __missing__(self, name: str) -> Any:
        for inner in self.values():
            if isinstance(inner, Gradients):
                return inner[name]
        raise KeyError(name)


class Occurrence:
    """An operator at its place in a solved problem: its four vectors, and their layout."""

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
        return Occurrence(operator, layout or self.layout, vectors, self.rtol).gradients()

    def value(self, name: str) -> Array:
        """Return an argument in a form that combines with the vectors."""
        return stacked(self.arguments[name], self.vectors.y.shape[1:])

    def for_array(self, name: str, gradients: Array) -> dict[str, Any]:
        """Return an argument's gradient, from those for each point and entry."""
        return {
            name: array_gradient(gradients, self.arguments[name], forms_of(self.operator).get(name))
        }

    def for_matrix(self, name: str, *products: tuple[Array, Array]) -> dict[str, Any]:
        """Return a map's gradient, the sum of left·rightᴴ over these pairs."""
        return {
            name: map_gradient(self.arguments[name], forms_of(self.operator).get(name), products)
        }

    def times_metric(self, X: Array) -> Array:
        """Return Mx for each point."""
        return times_metric(self.layout, X)

    def solve_metric(self, X: Array) -> Array:
        """Return M⁻¹x for each point."""
        return _each(self.layout.solve_metric, X).reshape(X.shape)


Rule: TypeAlias = Callable[[Occurrence], dict[str, Any]]


def _each(apply: Callable[[Array], Array], X: Array) -> Array:
    return np.array([apply(np.ascontiguousarray(x).ravel()) for x in X])


def _dots(X: Array, Y: Array) -> Array:
    dtype = np.result_type(X, Y)
    return dots(*(v.astype(dtype, copy=False) for v in np.broadcast_arrays(X, Y)))


def _ratio(top: Array, bottom: Array) -> Array:
    """Return top/bottom, and 0 where the latter is 0 or infinite."""
    return top / np.where(bottom == 0, np.inf, bottom)


def _box(at: Occurrence) -> dict[str, Any]:
    """An active bound moves y. Where the two coincide, the sign of u tells which one holds it."""
    y, u, _, p, _ = at.vectors
    below, above = np.abs(y - at.value("lower")), np.abs(y - at.value("upper"))
    is_lower = np.where(below == above, u.real < 0, below < above)
    return at.for_array("lower", p * is_lower) | at.for_array("upper", p * ~is_lower)


def _ball(at: Occurrence) -> dict[str, Any]:
    """The centre moves y with it, and the radius moves y along the unit normal."""
    _, u, _, p, _ = at.vectors
    if (axis := at.arguments.get("axis")) is None:
        normal = at.solve_metric(u)
        radial = _ratio(_dots(p, normal), np.sqrt(_dots(u, normal)))
    else:
        radial = _for_groups(at, "radius", axis, _along_groups(p, u, axis))
    return at.for_array("center", p) | at.for_array("radius", radial)


def _along_groups(v: Array, directions: Array, axis: int) -> Array:
    """Return the part of each vector of v along an axis in the direction of another's."""
    axis = axis % (v.ndim - 1) + 1
    lengths = np.linalg.norm(directions, axis=axis, keepdims=True)
    return _ratio((v.conj() * directions).real.sum(axis, keepdims=True), lengths)


def _for_groups(at: Occurrence, name: str, axis: int, gradients: Array) -> Array:
    """Drop the groups' axis if the argument lacks it, as (m, n) radii do for (2, m, n) points."""
    argument = at.arguments[name]
    count = argument.values.ndim - 1 if isinstance(argument, PerPoint) else argument.ndim
    axes = gradients.ndim - 1
    lacks_axis = count > 0 and count == axes - 1
    return gradients.squeeze(axis % axes + 1) if lacks_axis else gradients


def _half_space(at: Occurrence) -> dict[str, Any]:
    """With u = λMn and p = μMn, the loss changes by μ·δoffset − (λa + μy)ᴴM·δn."""
    y, u, a, p, _ = at.vectors
    normal = stacked(at.arguments["normal"], y.shape[1:], broadcast=True)
    square = _dots(normal, at.times_metric(np.array(normal)))
    lam, mu = (_ratio(_dots(v, normal), square) for v in (u, p))
    normal_gradient = -at.times_metric(along(lam, a) * a + along(mu, y) * y)
    return at.for_array("normal", normal_gradient) | at.for_array("offset", mu)


def _multiple_of_a_set(name: str, at: Occurrence) -> dict[str, Any]:
    """The set is the argument t times a fixed one, so δy = y·δt/t.

    At t = 0, y leaves 0 towards the vertex of the fixed set that lies furthest along u.
    """
    y, u, _, p, _ = at.vectors
    t = stacked(at.arguments[name], ())
    gradients = _ratio(_dots(p, y), t)
    if not t.all():
        axis = at.arguments.get("axis")
        vertex = _furthest_vertex(_flat(u) if axis is None else u, axis or 0, name == "radius")
        gradients = np.where(t == 0, _dots(p, vertex.reshape(p.shape)), gradients)
    return at.for_array(name, gradients)


def _furthest_vertex(u: Array, axis: int, is_ball: bool) -> Array:
    """Return the maximiser of Re uᴴy over the unit simplex or ℓ¹ ball, along an axis of a point."""
    axis = axis % (u.ndim - 1) + 1
    best = np.argmax(np.abs(u) if is_ball else u.real, axis, keepdims=True)
    vertex = np.zeros_like(u)
    np.put_along_axis(vertex, best, 1, axis)
    return vertex * _ratio(u, np.abs(u)) if is_ball else vertex


def _l1(at: Occurrence) -> dict[str, Any]:
    """Its dual is weight·y/|y|, except where y = 0, and there a = 0."""
    y, _, a, _, _ = at.vectors
    return at.for_array("weight", -_ratio((a.conj() * y).real, np.abs(y)))


def _l21(at: Occurrence) -> dict[str, Any]:
    """In each group, its dual is weight·y/‖y‖, except where y = 0, and there a = 0."""
    y, _, a, _, _ = at.vectors
    axis = at.arguments["axis"]
    return at.for_array("weight", -_for_groups(at, "weight", axis, _along_groups(a, y, axis)))


def _squared_distance(at: Occurrence) -> dict[str, Any]:
    """Its dual is weight·(y − center)."""
    y, _, a, _, _ = at.vectors
    by_weight = -(a.conj() * (y - at.value("center"))).real
    return at.for_array("center", at.value("weight") * a) | at.for_array("weight", by_weight)


def _flat(X: Array) -> Array:
    return X.reshape(len(X), -1)


def _quadratic(at: Occurrence) -> dict[str, Any]:
    """P must stay symmetric, so its gradient is too."""
    y, _, a, _, _ = at.vectors
    return at.for_matrix("P", (-a / 2, y), (-y / 2, a)) | at.for_array("q", -_flat(a))


def _monotone_linear(at: Occurrence) -> dict[str, Any]:
    """Its dual is the metric times My + offset."""
    y, _, a, _, _ = at.vectors
    covector = -at.times_metric(a)
    return at.for_matrix("M", (covector, y)) | at.for_array("offset", _flat(covector))


def _least_squares(at: Occurrence) -> dict[str, Any]:
    """Its dual is AᴴN(Ay − b), for the metric N of the rows."""
    y, _, a, _, _ = at.vectors
    A = as_map(at.arguments["A"])
    N = Layout(A.codomain, A.shape[:1])
    residual = times_metric(N, _each(A.forward, y) - stacked(at.arguments["b"], A.shape[:1]))
    image = times_metric(N, _each(A.forward, a))
    return at.for_matrix("A", (-residual, a), (-image, y)) | at.for_array("b", image)


def _equations(at: Occurrence) -> dict[str, Any]:
    """With u = Aᴴλ and p = Aᴴμ, the loss changes by μᴴ(δb − δA·y) − λᴴδA·a."""
    y, u, a, p, rows = at.vectors
    A = as_map(at.arguments["A"])
    if rows is None:
        lam, mu = _coefficients(A, at.layout, u, p)
    else:
        lam, mu = (_as_complex(_flat(v), A.shape[0]) for v in (rows.u, rows.p))
    by_b = at.for_array("b", mu) if "b" in at.arguments else {}
    return at.for_matrix("A", (-lam, a), (-mu, y)) | by_b


def _as_complex(V: Array, count: int) -> Array:
    """On real points, each complex row has become two real ones."""
    return V if V.shape[1] == count else np.ascontiguousarray(V, float).view(complex)


def _coefficients(A: LinearMap, layout: Layout, *stacks: Array) -> list[Array]:
    """Return the shortest v with Aᴴv = u, for each u of some stacks."""
    is_complex_on_reals = A.dtype.kind == "c" and layout.dtype.kind != "c"
    rows = real_rows(A) if is_complex_on_reals else A
    system = System(rows, Layout(EUCLIDEAN, A.shape[1:], layout.double().dtype))
    return [_as_complex(_each(partial(multipliers, system), U), A.shape[0]) for U in stacks]


def _range(at: Occurrence) -> dict[str, Any]:
    """With y = Bs and a = Bt, the loss changes by pᴴδB·s + uᴴδB·t."""
    y, u, a, p, _ = at.vectors
    B = as_map(at.arguments["B"])
    if not B.is_stored:
        return {}
    s, t = _coefficients(conjugate_transpose(B), at.layout, y, a)
    return at.for_matrix("B", (p, s), (u, t))


def _subspace(at: Occurrence) -> dict[str, Any]:
    """It is the range of P, which keeps y and a. The gradient holds among projectors."""
    y, u, a, p, _ = at.vectors
    is_map = isinstance(at.arguments["p"], LinearOperator)
    return at.for_matrix("p", (p, y), (u, a)) if is_map else {}


def _composed(at: Occurrence) -> dict[str, Any]:
    """With the multipliers λ and μ of its rows, the loss changes by −μᴴδL·y − λᴴδL·a."""
    y, _, a, _, rows = at.vectors
    assert rows is not None
    B = at.arguments["B"]
    inner = at.inner(B, rows, Layout(B.space, rows.y.shape[1:], rows.y.dtype))
    return {"B": inner} | at.for_matrix("L", (-rows.u, a), (-rows.p, y))


def _polyhedron(at: Occurrence) -> dict[str, Any]:
    """It is a box composed with A."""
    A, lower, upper = at.arguments.values()
    y, _, a, _, rows = at.vectors
    box = Box(lower, upper, space=A.codomain)
    if rows is None or A.codomain != EUCLIDEAN:
        (own,) = _of_members(at, [Composed(box, A, shape=A.shape[:1])])
        assert own.rows is not None
        rows = own.rows
    rows = rows._replace(y=_each(as_map(A).forward, y))
    bounds = at.inner(box, rows, Layout(A.codomain, A.shape[:1]))
    return at.for_matrix("A", (-rows.u, a), (-rows.p, y)) | bounds


def _of_members(at: Occurrence, members: list[Any]) -> list[Adjoints]:
    """Split the vectors of a sum into those of its members.

    y is the resolvent at y + M⁻¹u, and that problem has the adjoint point a for g = p + Ma.
    """
    y, u, a, p, _ = at.vectors
    X0 = (y + at.solve_metric(u)).astype(at.layout.dtype)
    G = p + at.times_metric(a)
    return adjoints_of_points(Sum(members, "operators"), at.layout, X0, G, at.rtol)[1]


def _sum(at: Occurrence) -> dict[str, Any]:
    ((name, members),) = at.arguments.items()
    return {name: list(map(at.inner, members, _of_members(at, members)))}


def _forward(at: Occurrence) -> dict[str, Any]:
    B = at.arguments["B"]
    return {"B": at.inner(B, at.vectors)} if hasattr(B, "space") else {}


def _on(at: Occurrence) -> dict[str, Any]:
    assert isinstance(at.layout, NamedLayout)
    block = at.layout.blocks[at.arguments["name"]]
    return at.inner(at.arguments["operator"], at.vectors, block)


def _of_operator(at: Occurrence, vectors: Adjoints) -> dict[str, Any]:
    return {"operator": at.inner(at.arguments["operator"], vectors)}


def _translate(at: Occurrence) -> dict[str, Any]:
    """Its graph is that of the operator with y moved by v, so δy = δv."""
    vectors = at.vectors
    return _of_operator(at, vectors._replace(y=vectors.y - at.value("v"))) | at.for_array(
        "v", vectors.p
    )


def _scale(at: Occurrence) -> dict[str, Any]:
    """Its dual is the factor times the operator's, so δu = u·δfactor/factor."""
    y, u, a, p, _ = at.vectors
    factor = at.arguments["factor"]
    inner = _of_operator(at, Adjoints(y, u / factor, factor * a, p))
    return inner | at.for_array("factor", -_dots(a, u) / factor)


def _add_constant(at: Occurrence) -> dict[str, Any]:
    """Its dual is the operator's plus Mc, so δu = M·δc."""
    y, u, a, p, _ = at.vectors
    constant = at.times_metric(at.value("c") + np.zeros_like(y))
    return _of_operator(at, Adjoints(y, u - constant, a, p)) | at.for_array(
        "c", -at.times_metric(a)
    )


def _add_identity(at: Occurrence) -> dict[str, Any]:
    """Its dual is the operator's plus weight·M(y − center)."""
    y, u, a, p, _ = at.vectors
    weight = at.arguments["weight"]
    offset = at.times_metric(y - at.value("center"))
    center_gradient = weight * at.times_metric(a)
    inner = _of_operator(at, Adjoints(y, u - weight * offset, a, p - center_gradient))
    return (
        inner | at.for_array("weight", -_dots(a, offset)) | at.for_array("center", center_gradient)
    )


def _inverse(at: Occurrence) -> dict[str, Any]:
    """The point and the dual change places. The normal cone of U^⊥ is the inverse of that of U."""
    y, u, a, p, _ = at.vectors
    point, adjoint_point = at.solve_metric(u), -at.solve_metric(p)
    return _of_operator(at, Adjoints(point, at.times_metric(y), adjoint_point, -at.times_metric(a)))


def _product(at: Occurrence) -> dict[str, Any]:
    """Each operator has a slice of the vectors, or without sizes one entry of their first axis."""
    operators, sizes = at.arguments.values()
    ends = np.cumsum([0, *(sizes or [1] * len(operators))])
    found = []
    for A, start, stop in zip(operators, ends, ends[1:], strict=False):
        where = slice(start, stop) if sizes or at.vectors.y.ndim == 2 else start
        vectors = at.vectors._replace(rows=None).mapped(itemgetter((slice(None), where)))
        found.append(at.inner(A, vectors, Layout(A.space, vectors.y.shape[1:], at.layout.dtype)))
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
