"""From a result and a vector g to the gradients of Re Σ conj(g)·x."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import Array, as_array, has_names
from ..numerics.vectors import double, epsilon
from ..objects import recipe_of
from ..problems.problem import Solution, Sum
from ..resolvents.base import runs_own_code
from ..resolvents.recipes import arguments_of
from ..result import Kept, Solved
from ..solvers.nested import Intersection, resolvent_of_sum
from ..solvers.options import Options
from ..solvers.routes.table import solution_of
from ..spaces.blocks import NamedLayout
from ..spaces.stacks import times_metric
from .adjoints import Adjoints
from .linearisation import Linearisation
from .points import adjoints_of_points
from .polyhedra import adjoints_of_batch
from .rules import Gradients, Occurrence

# A constraint counts as active within this many times the error of x.
_MARGIN = 10


@dataclass(frozen=True, eq=False)
class VectorJacobianProduct:
    """The gradients of Re Σ conj(g)·x, for x₀ and for the arguments of each item of the list."""

    x0: Any
    operators: list[Gradients]


def vjp(kept: Kept, error: float, g: Any) -> VectorJacobianProduct:
    """Return the gradients for a converged run, whose x has this relative error."""
    solved = kept.solved
    G = _as_stack(g, solved)
    members = _flattened(solved.members)
    if solved.is_batch:
        a, vectors = _of_batch(solved, members, G, error)
    else:
        kept.linearisation = kept.linearisation or _linearised(solved, members)
        adjoint_point, vectors = kept.linearisation.adjoints(G[0])
        a = adjoint_point[np.newaxis]
    layout = solved.layout.double()
    places = zip(members.operators, vectors, strict=True)
    found = (Occurrence(A, layout, own, solved.rtol).gradients() for A, own in places)
    operators = [_regrouped(A, found) for A in solved.members.operators]
    by_x0 = np.zeros_like(a) if solved.x0 is None else times_metric(layout, a)
    return VectorJacobianProduct(
        _like_x0(by_x0 if solved.is_batch else by_x0[0], solved), operators
    )


def _linearised(solved: Solved, members: Sum) -> Linearisation:
    x = solved.x[0]
    start, weight = (x, 0.0) if solved.x0 is None else (solved.x0[0], 1.0)
    problem = members.problem(start, weight, solved.layout)
    solution = Solution(x, solved.pairs or [])
    is_affine = problem.is_flat and weight
    if not is_affine and (members is not solved.members or not solution.pairs):
        solution = solution_of(problem, Options(rtol=solved.rtol))  # it gives each member's dual
    return Linearisation(problem, solution, solved.rtol)


def _of_batch(solved: Solved, members: Sum, G: Array, error: float) -> tuple[Array, list[Adjoints]]:
    assert solved.x0 is not None
    if not len(G):
        raise ValueError("the batch is empty, so it has no derivative")
    margin = _MARGIN * max(error, epsilon(solved.x.dtype))
    together = adjoints_of_batch(members.operators, solved.layout, solved.x0, solved.x, G, margin)
    if together is None:
        return adjoints_of_points(members, solved.layout, solved.x0, G, solved.rtol)
    a, vectors, rest = together
    if rest.size:
        a[rest], own = adjoints_of_points(members, solved.layout, solved.x0, G, solved.rtol, rest)
        for whole, part in zip(vectors, own, strict=True):
            _overwrite(whole, part, rest)
    return a, vectors


def _overwrite(whole: Adjoints, part: Adjoints, points: Array) -> None:
    """Put in the adjoint point and the duals of some points. Their y stands."""
    for old, new in zip(whole[1:4], part[1:4], strict=True):
        old[points] = new
    if whole.rows is not None and part.rows is not None:
        _overwrite(whole.rows, part.rows, points)


def _members_of(operator: Any) -> tuple[str, list[Any]] | None:
    """Return the name and the value of the list of an intersection or a sum."""
    recipe = None if runs_own_code(operator) else recipe_of(operator)
    is_sum = recipe and recipe.func in (Intersection, resolvent_of_sum)
    return next(iter(arguments_of(operator).items())) if is_sum else None


def _flattened(members: Sum) -> Sum:
    """Replace each intersection and sum by its members, whose matrices then show."""

    def parts(operator: Any) -> list[Any]:
        own = _members_of(operator)
        return [part for member in own[1] for part in parts(member)] if own else [operator]

    if not any(map(_members_of, members.operators)):
        return members
    return Sum([part for A in members.operators for part in parts(A)], "operators")


def _regrouped(operator: Any, gradients: Iterator[Gradients]) -> Gradients:
    """Undo `_flattened` for the gradients."""
    if (own := _members_of(operator)) is None:
        return next(gradients)
    name, members = own
    return Gradients({name: [_regrouped(member, gradients) for member in members]})


def _as_stack(g: Any, solved: Solved) -> Array:
    """Return a checked copy of g in the form of `solved.x`."""
    like, layout = solved.like, solved.layout

    def checked(part: Any, model: Array, name: str, is_complex: bool) -> Array:
        values = double(as_array(part, name))
        if values.shape != model.shape and not (model.ndim == 0 and values.size == 1):
            raise ValueError(f"{name} has shape {values.shape}, but x has {model.shape}")
        return (values.astype(complex) if is_complex else values.real).reshape(len(solved.x), -1)

    if not isinstance(layout, NamedLayout):
        return checked(g, like, "g", layout.dtype.kind == "c").reshape(solved.x.shape)
    if not has_names(g) or not g.keys() <= like.keys():
        raise ValueError(f"g must be a dict with some of the names {', '.join(map(repr, like))}")
    parts = [
        checked(
            g.get(name, np.zeros_like(like[name])),
            like[name],
            f"g[{name!r}]",
            block.dtype.kind == "c",
        )
        for name, block in layout.blocks.items()
    ]
    return np.concatenate(parts, axis=1).reshape(solved.x.shape)


def _like_x0(gradient: Array, solved: Solved) -> Any:
    def own(part: Array, model: Array) -> Array:
        part = part if model.dtype.kind == "c" else part.real
        return part.astype(model.dtype).reshape(model.shape)

    if not isinstance(solved.layout, NamedLayout):
        return own(gradient, solved.like)
    parts = solved.layout.unpack(gradient)
    return {name: own(parts[name], model) for name, model in solved.like.items()}


# `Result.vjp` lies in the lowest layer, which may not import this one.
Kept.vjp = vjp
