"""Terms of a sum that `find_zero` uses without their resolvent."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..arguments import count, positive, warn
from ..indexes import attached, matching_rows
from ..linear import probes
from ..linear.maps import LinearMap
from ..linear.operator import adapt, adapt_blocks, as_map
from ..numerics.cache import Cache
from ..numerics.foreign import is_operator
from ..objects import recipe_of
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.layout import Layout, admits, is_serial
from ..spaces.names import Named
from . import proximal
from .adapters import asresolvent
from .base import Definition, Entry, Projector, Resolvent, definition_of, prepare
from .distance import SquaredDistance
from .guards import guarded
from .linear import LeastSquares, MonotoneLinear, Quadratic
from .mapped import AffineTerm, ComposedTerm, ForwardAffine, ForwardFunction
from .norms import L21
from .prepared import Term
from .recipes import arguments_of, takes_data
from .sets import Ball

# A few Lanczos steps expose a stated norm that is far too small, and may overshoot by rounding.
_CHECK_STEPS, _OVERSHOOT = 4, 1 + 1e-6


class Forward(Entry):
    """A cocoercive operator B, used only by evaluation: ⟨Bx − By, x − y⟩ ≥ ‖Bx − By‖²/L.

    The gradient of a convex function is such an operator when it is L-Lipschitz. `find_zero` then
    needs step < 2/L and relaxation < 1 − step·L/2, and chooses both by default.

    Parameters
    ----------
    B : Quadratic, LeastSquares, SquaredDistance, callable or smooth pyproximal operator
        A callable returns Bx; in a metric M, a gradient is M⁻¹ times the Euclidean one. A subclass
        that overrides `resolve` is used through that.
    lipschitz : float, optional
        L. It is estimated from above for the first three kinds, and required otherwise.
    space : Space, optional
        The space of a callable.

    Examples
    --------
    >>> gradient = hb.Forward(lambda x: np.tanh(x) - [0.5, -0.5], lipschitz=1)
    >>> hb.find_zero([gradient, hb.Box(lower=0)], [0, 0]).x
    array([0.549306, 0.      ])
    """

    def __init__(
        self, B: Any, lipschitz: float | None = None, *, space: Space | None = None
    ) -> None:
        lipschitz = None if lipschitz is None else positive(lipschitz, "lipschitz")
        affine, theirs = (
            isinstance(B, Quadratic | LeastSquares | SquaredDistance | MonotoneLinear),
            hasattr(B, "prox"),
        )
        if affine or theirs:
            space = asresolvent(B, space=space).space
            if theirs and (cause := proximal.why_not_smooth(B)):
                raise TypeError(f"{cause}; put it in the list as it is")
        elif isinstance(B, Resolvent) or is_operator(B) or not callable(B):
            hint = "; use on(name, Forward(B))" * isinstance(getattr(B, "space", None), Named)
            raise TypeError(f"B must be Quadratic, LeastSquares or a callable, not {B!r}{hint}")
        if lipschitz is None and not isinstance(B, Quadratic | LeastSquares | SquaredDistance):
            raise ValueError(
                "pass lipschitz=L, with B 1/L-cocoercive; a skew map is not cocoercive, "
                "so put its MonotoneLinear in the list as it is"
            )
        make = partial(_affine, B, lipschitz, Cache()) if affine else partial(_called, B, lipschitz)
        is_complex = definition_of(B).is_complex
        definition = Definition(
            make, is_complex=is_complex, distributes=not theirs, takes_real_points=True
        )
        super().__init__(
            partial(Forward, B, lipschitz, space=space), space, definition, attached(B)
        )


def _affine(B: Resolvent, lipschitz: float | None, cache: Cache, layout: Layout) -> Term:
    prepared = prepare(B, layout)
    if not prepared.has_pieces:  # an override of `resolve` is all that defines the operator
        return prepared
    summands = [piece for piece in prepared.pieces() if isinstance(piece, AffineTerm)]
    return ForwardAffine(summands, layout, lipschitz, cache)


def _called(B: Any, lipschitz: Any, layout: Layout) -> Term:
    if hasattr(B, "prox"):
        layout.require_array("it takes one array")
        layout = Layout(layout.space, layout.shape, layout.dtype)
        gradient = proximal.adapted(B, lambda x, step: B.grad(x) + 0 * x, layout.shape)
        call = guarded(lambda x, step: layout.solve_metric(gradient(x, step)), layout)
    else:
        call = guarded(lambda x, step: B(x), layout)
    return ForwardFunction(lambda x: call(x, 1.0), lipschitz, layout)


class Composed(Entry):
    """The operator L*BL, used through L and the resolvent of B.

    For B = ∂g it is the subdifferential of g(Lx). For a set B it is the set {x : Lx ∈ B}, which
    `project` and `Intersection` take too. With a stored L whose factor is affordable, "auto"
    solves systems with L, unless a `Forward` callable is present; otherwise it only applies L.

    Parameters
    ----------
    B : Resolvent, callable or pyproximal operator
        Its space is the codomain of L.
    L : array_like, sparse matrix, operator, or dict of these
        Acts on the flattened point. A dict means Σ L[name]·x[name].
    norm : float, optional
        An upper bound on ‖L‖. By default a few Lanczos steps estimate it.
    shape : tuple of int, optional
        The shape in which B receives Lx; a PyLops operator's ``dimsd`` by default. Under MPI, B
        receives this rank's rows of it; by default a flat part, or one for each array of a stack.
    space : Space, optional
        The space of x.

    Examples
    --------
    Minimise ½‖x − y‖² + |x₂ − x₁|:

    >>> hb.find_zero([hb.SquaredDistance([0, 5]), hb.Composed(hb.L1(1), [[-1, 1]])], [0, 0]).x
    array([1., 4.])
    """

    @takes_data("L")
    def __init__(
        self,
        B: Any,
        L: Any,
        norm: float | None = None,
        *,
        shape: tuple[int, ...] | None = None,
        space: Space | None = None,
    ) -> None:
        B, L = asresolvent(B), adapt_blocks(L, "L", domain=space)
        if isinstance(B.space, Named):
            raise TypeError("B acts on Lx, which has no names; use on(name, Composed(B, L))")
        if not admits(L.codomain, B.space):
            if B.space == EUCLIDEAN:
                raise ValueError(f"L maps into {L.codomain!r}; give B that space= too")
            L = adapt(L, "L", codomain=B.space)
        norm = None if norm is None else positive(norm, "norm")
        shape = None if shape is None else tuple(count(n, "shape", 1) for n in shape)
        if shape is not None and math.prod(shape) != L.shape[0]:
            raise ValueError(f"shape {shape} does not hold the {L.shape[0]} entries of Lx")
        A, columns = as_map(L), matching_rows(L, attached(B))
        is_flat = shape is None and len(L.dimsd) == 1 and is_serial(L.domain)
        if is_flat and (name := _name_if_grouped(B)) and _may_be_a_stack(A):
            warn(
                f"{name} gets Lx as a flat vector, so it is one group: its Euclidean norm. For a "
                "stack of k derivatives pass shape=(k, n); if one group is meant, "
                f"shape=({L.shape[0]},)"
            )
        make = partial(_composed, B, A, norm, shape, Cache())
        is_complex = A.is_complex() or (L.clinear and definition_of(B).is_complex)
        recipe = partial(Composed, B, L, norm, shape=shape, space=L.domain)
        is_set = isinstance(B, Projector)
        definition = Definition(
            make, None, is_complex, distributes=True, is_set=is_set, takes_real_points=True
        )
        super().__init__(recipe, L.domain, definition, columns)


def _name_if_grouped(B: Any) -> str:
    """Name an `L21` or a `Ball` with an axis, also inside the calculus; "" for anything else."""
    if isinstance(B, L21):
        return "L21"
    if isinstance(B, Ball) and arguments_of(B).get("axis") is not None:
        return "Ball(axis=)"
    inside = getattr(recipe_of(B), "args", ()) if isinstance(B, Entry) else ()
    return _name_if_grouped(inside[0]) if inside else ""


def _may_be_a_stack(L: LinearMap) -> bool:
    """Tell whether a map may be one of differences; a matrix with few zeros is not."""
    if (matrix := L.matrix()) is None:
        return True
    return bool(2 * (matrix != 0).sum() <= math.prod(matrix.shape))


def _codomain(L: LinearMap, shape: tuple[int, ...] | None, size: int, layout: Layout) -> Layout:
    """Return the layout of Lx. MPI splits it on its first axis, or a stack on its second."""
    if layout.is_serial:
        return Layout(L.codomain, shape or L.dimsd)
    parts = L.stacked_parts()
    if shape is None:  # a stack has a first axis if its parts are alike on every rank
        shape = (parts, -1) if parts and not layout.total(size % parts) else (-1,)
    axis = int(shape[0] == parts and len(shape) > 1)
    others = math.prod(shape[:axis] + shape[axis + 1 :])
    if layout.total(size % others):
        raise ValueError(f"L does not give each rank whole rows of the shape {shape}")
    own = (*shape[:axis], size // others, *shape[axis + 1 :])
    return Layout(L.codomain, own, on=layout.processes.split_along(axis))


def _composed(
    B: Resolvent, L: LinearMap, norm: float | None, shape: Any, cache: Cache, layout: Layout
) -> ComposedTerm:
    L.check_domain(layout)
    field: tuple[Any, ...] = layout.dtype.kind, layout.key
    noise = cache.get("adjoint", partial(probes.verify, L, layout), field)
    if known := L.structure():
        rows = known.shape[0]
        is_complex = known.is_complex or layout.dtype.kind == "c"
        cache = Cache()  # nothing is worth keeping
    else:
        image = L.forward(layout.random(1).ravel())
        rows = image.size
        is_complex = image.dtype.kind == "c"
        # An operator may change between two solves, and then its norm must be estimated again.
        field = (*field, layout.coordinates.norm(image))
    dtype = np.result_type(np.finfo(layout.dtype).dtype, 1j if is_complex else 1.0)
    inner = prepare(B, _codomain(L, shape, rows, layout).astype(dtype))
    term = ComposedTerm(
        inner,
        L,
        layout,
        stated_norm=norm,
        norms=cache.get("norms", Cache, field),
        noise_of_map=noise,
    )
    if norm is not None and norm * _OVERSHOOT < (term.known_norm or math.inf):
        seen = cache.get("least norm", partial(term.estimated_norm, _CHECK_STEPS), field)
        if seen > norm * _OVERSHOOT:
            raise ValueError(f"norm={norm:g} is no upper bound: ‖L‖ ≥ {seen:.6g}")
    return term
