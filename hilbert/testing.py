"""Checks for your own resolvents and operators, to call from your tests."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .arguments import Array, count, has_names, positive
from .linear import probes
from .linear.operator import as_map, aslinearoperator
from .numerics.vectors import epsilon, gaussian
from .resolvents.adapters import asresolvent
from .resolvents.axes import group_labels
from .resolvents.base import Projector, Resolvent, definition_of, group_axis_of, promises
from .resolvents.derivative import of_users
from .spaces.base import EUCLIDEAN
from .spaces.layout import Layout
from .spaces.points import as_point

__all__ = ["CheckFailed", "check_adjoint", "check_resolvent"]

# A call of a resolvent may be wrong by this many rounding errors.
_ROUNDINGS = 10


class CheckFailed(AssertionError):
    """A property does not hold.

    Attributes
    ----------
    witness : dict
        The points and steps at which it fails, by name.
    """

    def __init__(self, message: str, **witness: Any) -> None:
        with np.printoptions(threshold=12, precision=6):
            shown = "".join(f"\n  {name} = {value!r}" for name, value in witness.items())
        super().__init__(message + "; witness:" + shown if witness else message)
        self.witness = witness


def check_resolvent(
    operator: Any,
    like: Any = None,
    *,
    steps: Sequence[float] = (0.1, 1.0, 7.0),
    trials: int = 12,
    rtol: float | None = None,
    seed: int = 0,
) -> None:
    """Check on random points that an operator behaves as a resolvent J in its space.

    - It keeps shape and dtype, and returns finite numbers.
    - It is firmly nonexpansive: ‖Jx − Jy‖² ≤ ⟨Jx − Jy, x − y⟩.
    - Its steps belong to one operator: J_s x = J_t((t/s)x + (1 − t/s)J_s x).
    - A `Projector` is idempotent.
    - `is_affine`, `is_entrywise` and `group_axis` are true where they are set.
    - `linearize`, unless it returns None, agrees with a finite difference from one side.

    Parameters
    ----------
    operator : Resolvent, callable or pyproximal operator
        The operator to check.
    like : array_like, dict, int or tuple of int, optional
        A typical point, or a shape. Points are drawn around it, from 100 times nearer than its
        size to 100 times farther. By default the operator's own shape, or 6 entries.
    steps : sequence of float
        The steps at which to call it.
    trials : int
        The number of pairs of points.
    rtol : float, optional
        The defect allowed, relative to the points: by default the root of the machine epsilon.
    seed : int
        Seeds the random vectors.

    Raises
    ------
    CheckFailed
        With the points and steps that show the fault.

    Examples
    --------
    >>> hb.testing.check_resolvent(lambda x, step: x / (1 + step), like=3)
    >>> try:
    ...     hb.testing.check_resolvent(lambda x, step: x / 2, like=3)  # ignores its step
    ... except hb.testing.CheckFailed as failure:
    ...     print("resolvent identity" in str(failure))
    True
    """
    operator, rng = asresolvent(operator), np.random.default_rng(seed)
    steps = [positive(step, "each step") for step in steps]
    if not steps:
        raise ValueError("steps is empty; pass at least one")
    if like is None:
        like = definition_of(operator).shape or 6
    like = np.zeros(like) if isinstance(like, int | tuple) else like
    centre, layout = as_point(like, "like", operator.space, definition_of(operator).is_complex)
    space = layout.space
    rtol = epsilon(centre.dtype) ** 0.5 if rtol is None else positive(rtol, "rtol")

    def given(x: Array) -> Any:
        return layout.export(x, like) if has_names(like) else x.copy()

    def J(x: Array, step: float) -> Array:
        y = operator.resolve(given(x), step)
        y = layout.imported(y, "its result") if has_names(like) else np.array(y)
        if y.shape != x.shape:
            raise CheckFailed(f"shape {x.shape} became {y.shape}", x=x, step=step)
        if y.dtype != x.dtype:
            raise CheckFailed(f"dtype {x.dtype} became {y.dtype}", x=x, step=step)
        if not np.isfinite(y).all():
            raise CheckFailed("the result is not finite", x=x, step=step)
        return y

    size = float(np.abs(centre).max()) or 1.0
    J(centre, steps[0])
    for trial in range(count(trials, "trials", 1)):
        spread = size * 10.0 ** (trial % 5 - 2)
        x = centre + spread * gaussian(rng, centre.shape, centre.dtype)
        y = x + spread * (0.1 if trial % 2 else 1.0) * gaussian(rng, centre.shape, centre.dtype)
        images = {step: J(x, step) for step in steps}
        slack = rtol * max(map(space.norm, [x, y, *images.values()]))
        for step, image in images.items():
            # Equivalent to firm nonexpansiveness, and linear in the rounding errors.
            reflected = space.norm(2 * (image - J(y, step)) - (x - y))
            if reflected > space.norm(x - y) + slack:
                stretch = reflected / space.norm(x - y)
                message = f"not firmly nonexpansive: 2J − Id stretches x − y by {stretch:.6g}"
                raise CheckFailed(message, x=x, y=y, step=step)
            if isinstance(operator, Projector) and space.norm(J(image, step) - image) > slack:
                raise CheckFailed("not idempotent: it moves the projection of x", x=x)
        step, mask = steps[0], rng.integers(2, size=x.shape).astype(x.real.dtype)
        for hook, share in _claims(operator, layout, mask):
            mixed = share * images[step] + (1 - share) * J(y, step)
            holds = space.norm(J(share * x + (1 - share) * y, step) - mixed) <= slack
            if not holds:
                raise CheckFailed(f"{hook} is set, but does not hold", x=x, y=y, step=step)
        step = steps[trial % len(steps)]
        if (value := operator.linearize(given(x), step)) is not None:
            _check_derivative(value, layout, J, x, y - x, step, rtol)
        for s, t in itertools.permutations(steps, 2):
            defect = space.norm(J(images[s] + t / s * (x - images[s]), t) - images[s])
            if defect > slack * max(1, t / s):
                message = (
                    f"the resolvent identity fails by {defect:.3g}: a step is ignored or misplaced"
                )
                raise CheckFailed(message, x=x, step=s, other_step=t)


def _claims(operator: Resolvent, layout: Layout, mask: Array) -> Iterator[tuple[str, Array]]:
    """Yield each hook that is set, with shares of two points whose mixture J must respect."""
    if promises(operator, "is_affine"):
        yield "is_affine", np.full_like(mask, 0.5)
    if promises(operator, "is_entrywise") and layout.weights is not None:
        yield "is_entrywise", mask
    if (axis := group_axis_of(operator)) is not None:
        yield "group_axis", mask.ravel()[group_labels(layout, axis)]


def _check_derivative(
    value: Any, layout: Layout, J: Any, x: Array, direction: Array, step: float, rtol: float
) -> None:
    """Compare with differences over several lengths, since some may cross a kink."""
    norm, image, least = layout.norm, J(x, step), np.inf
    try:
        derivative = of_users(value, layout, False)
        assert derivative is not None
        claimed = derivative(direction.ravel()).reshape(x.shape)
    except (TypeError, ValueError) as error:
        raise CheckFailed(str(error), x=x, step=step) from error
    unit = norm(direction)
    for share in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        for h in (share, -share):
            noise = rtol**2 * _ROUNDINGS * (norm(x) + norm(image)) / share
            defect = norm((J(x + h * direction, step) - image) / h - claimed)
            if defect <= 10 * rtol**0.5 * unit + noise and noise <= unit / 10:
                return
            least = min(least, defect / unit) if noise <= unit / 10 else least
    if least < np.inf:
        message = f"linearize differs from finite differences by {least:.3g} of the direction"
        raise CheckFailed(message, x=x, direction=direction, step=step)


def check_adjoint(A: Any, *, trials: int = 5, rtol: float | None = None, seed: int = 0) -> None:
    """Check on random vectors that A is linear and that ⟨Ax, y⟩ = ⟨x, A*y⟩ in its spaces.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        The operator to check.
    trials : int
        The number of pairs of vectors.
    rtol : float, optional
        The relative defect allowed: by default the root of the machine epsilon of A's dtype.
    seed : int
        Seeds the random vectors.

    Raises
    ------
    CheckFailed
        With the vectors that show the fault.
    """
    A, rng = aslinearoperator(A), np.random.default_rng(seed)
    L, rtol = as_map(A), epsilon(A.dtype) ** 0.5 if rtol is None else positive(rtol, "rtol")
    Layout(A.domain, ()).require_serial()
    trials = count(trials, "trials", 1)
    try:
        for _ in range(trials):
            # A real-linear map may take real vectors to complex ones.
            layout = Layout(EUCLIDEAN, A.shape[1:], L.backward(np.ones(A.shape[0], A.dtype)).dtype)
            probes.rounding(L, layout, rtol, rng)
            probes.verify_adjoint(L, layout, rtol, rng=rng)
    except ValueError as error:
        raise CheckFailed(str(error), **getattr(error, "vectors", {})) from error
