"""What a few random products reveal about an operator."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, Map
from ..krylov.basis import orthogonalise
from ..krylov.lanczos import ritz_range
from ..linsolve.definite import PRINTED, is_semidefinite
from ..numerics import matrices
from ..numerics.foreign import DOUBLE_AT_MOST
from ..numerics.vectors import RESCALED, epsilon, gaussian, seeded
from ..progress import EPS
from ..spaces.base import EUCLIDEAN
from ..spaces.layout import Layout
from .maps import LinearMap

_PROBES = 16
_LOG_VARIANCE = 0.0333  # of a row norm estimated from that many probes: ψ′(8)/4
# A few probes tell whether rows differ at all. For equal rows the logarithms of their squared
# estimates have a variance of 0.64, and even a billion of them stay within these limits.
_GLANCE, _GLANCE_VARIANCE, _GLANCE_ABOVE, _GLANCE_BELOW = 4, 1.5, 4.0, 12.0
# An operator may compute in single precision, so only a larger relative defect is a fault.
_NOT_ROUNDING = 1e-4
# An adjoint in single precision has errors below this.
_SINGLE_NOISE = 1e-5
# A row within this factor of the rounding errors may hold nothing else. One such error may well
# be zero, so it takes this many samples to tell.
_FAINT, _ERROR_SAMPLES = 1e4, 24
# Krylov steps that find a clearly negative direction, at the cost of a short solve.
_SYMMETRIC_STEPS, _GENERAL_STEPS = 60, 20
# Up to this order, a product with each unit vector costs no more than that.
_TABULATED = 100


class Defect(ValueError):
    """An operator is not what it should be, as `vectors` show."""

    vectors: dict[str, Array]


def _defect(message: str, **vectors: Array) -> Defect:
    error = Defect(message)
    error.vectors = vectors
    return error


def in_field(y: Array, dtype: np.dtype[Any]) -> Array:
    """Return the real part of y if `dtype` is real: the adjoint of a map on real vectors."""
    return y.real.copy() if y.dtype.kind == "c" and dtype.kind != "c" else y


def check_size(y: Array, size: int, layout: Layout, name: str) -> None:
    """Raise unless y has `size` entries on every process."""
    if layout.total(y.size != size):
        hint = (
            "" if layout.is_serial else "; distribute them as the operator distributes its output"
        )
        raise ValueError(f"{name} differ in size: {y.size} and {size}{hint}")


def is_matrix_of(A: LinearMap, matrix: matrices.Matrix) -> bool:
    """Tell whether a matrix gives the operator's product with a random vector, row by row."""
    if matrix.shape != A.shape:
        return False
    probe = gaussian(seeded(), A.shape[1], float)
    sizes, precision = abs(matrix) @ abs(probe), max(epsilon(A.dtype), epsilon(matrix.dtype))
    slack = precision**0.5 * sizes + 100 * precision * sizes.max(initial=0.0)
    return bool((abs(A.forward(probe) - matrix @ probe) <= slack).all())


def rounding(
    A: LinearMap, layout: Layout, rtol: float = _NOT_ROUNDING, rng: Any = None
) -> tuple[float, Array]:
    """Measure A(u + v) − Au − Av: its size relative to Au, at most `rtol`, and its entries."""
    flat = layout.coordinates
    u, v = gaussian(rng or layout.rng(), (2, math.prod(layout.shape)), layout.double().dtype)
    image = A.forward(u)
    defect = A.forward(u + v) - image - A.forward(v)
    length = flat.norm(image)
    if not math.isfinite(length):
        raise ValueError("the operator returned NaN or infinity")
    level = flat.norm(defect) / length if length else 0.0
    if level > rtol:
        message = f"the operator is not linear: A(u + v) − Au − Av has relative size {level:.1e}"
        raise _defect(message, x=u, other=v)
    return max(level, EPS), np.abs(defect)


def adjoint_rtol(noise: float) -> float:
    """Return the defect of the adjoint that rounding errors of this size explain."""
    return max(1e-8, 100 * noise)


def verify_adjoint(
    A: LinearMap, layout: Layout, rtol: float, scales: Any = 1.0, rng: Any = None
) -> float:
    """Raise unless ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ for random x and y, with the rows times `scales`.

    Return the relative error of a product with Aᴴ, which may round although that with A does not.
    """
    flat, rng = layout.coordinates, rng or layout.rng()
    x = gaussian(rng, math.prod(layout.shape), layout.double().dtype)
    image = scales * A.forward(x)
    y = gaussian(rng, image.size, image.dtype)
    back = A.backward(scales * y)
    check_size(back, x.size, layout, "the operator's input and the point")
    noise = flat.norm(A.backward(RESCALED * scales * y) / RESCALED - back) / (
        flat.norm(back) or 1.0
    )
    noise = noise if DOUBLE_AT_MOST < noise < _SINGLE_NOISE else 0.0
    left, right = flat.inner(image, y), flat.inner(x, back)
    allowed = max(rtol, adjoint_rtol(noise) if noise else 0.0)
    if not abs(left - right) <= allowed * (flat.norm(image) + flat.norm(back)):
        message = f"rmatvec is not the adjoint of matvec: ⟨Ax, y⟩ = {left:.9g} but ⟨x, Aᴴy⟩ = "
        raise _defect(f"{message}{right:.9g}", x=x, y=y)
    return noise


def verify(A: LinearMap, layout: Layout) -> float:
    """Check the linearity and the adjoint of an operator that is not stored; return its noise."""
    if A.matrix() is not None or A.structure():
        return 0.0
    noise = rounding(A, layout)[0]
    of_adjoint = verify_adjoint(A, layout, adjoint_rtol(noise))
    return max(noise if noise > DOUBLE_AT_MOST else 0.0, of_adjoint)


def row_scales(A: LinearMap, layout: Layout, noise: float, defect: Array) -> Array:
    """Estimate 1/‖row‖ for each row, from E|Ag|² = ‖row‖²."""
    rng, weights, size = layout.rng(), layout.weights, math.prod(layout.shape)
    spread = math.sqrt(3 / _PROBES) / (1.0 if weights is None else np.sqrt(weights))
    squares = np.zeros(defect.size)
    for _ in range(_PROBES):
        probe = rng.uniform(-1, 1, size) * spread
        if layout.dtype.kind == "c":
            probe = probe * np.exp(2j * np.pi * rng.random(size))
        squares += np.abs(A.forward(probe)) ** 2
    norms = np.sqrt(squares)
    # A row that holds only rounding errors must not be blown up to a constraint.
    faint = (norms > 0) & (norms < _FAINT * noise * layout.total(norms.max(initial=0.0)))
    for _ in range(_ERROR_SAMPLES if layout.total(faint.any()) else 0):
        probe = gaussian(rng, size, layout.dtype)
        defect = np.maximum(
            defect, np.abs(A.forward(RESCALED * probe) - RESCALED * A.forward(probe))
        )
    least = np.min(spread, initial=np.inf) * math.sqrt(_PROBES / 3)
    sound = (norms > 0) & (defect * least <= _FAINT * noise * norms)
    logs = np.log(norms[sound])
    rows, first, second = layout.total(np.array([logs.size, logs.sum(), np.square(logs).sum()]))
    if rows == 0:
        return np.ones(norms.size)
    typical = math.exp(first / rows)
    if second / rows - (first / rows) ** 2 < 2 * _LOG_VARIANCE:
        # The rows are alike, and noisy scales would only spoil orthogonal ones.
        norms[(norms > typical / 6) & (norms < typical * 3)] = typical
    norms[~sound] = max(typical, float(norms.max(initial=0.0)))
    return 1 / norms


def row_squares(A: LinearMap, layout: Layout) -> Array:
    """Return ‖row‖² in the layout's diagonal metric; rows that look alike get one value."""
    spread = 1.0 if layout.weights is None or layout.is_euclidean else 1 / layout.weights
    if known := A.structure():
        return known.moduli(2).apply(np.broadcast_to(spread, A.shape[1]))
    if (matrix := A.matrix()) is not None:
        return matrices.squares(matrix) @ np.broadcast_to(spread, A.shape[1])
    rng, size, root = layout.rng(), math.prod(layout.shape), np.sqrt(spread)
    probes = (root * gaussian(rng, size, layout.double().dtype) for _ in range(_GLANCE))
    squares: Any = sum(np.abs(A.forward(probe)) ** 2 for probe in probes) / _GLANCE
    logs = np.log(squares[squares > 0])
    rows, first, second = layout.total(np.array([logs.size, logs.sum(), np.square(logs).sum()]))
    mean, square = first / max(rows, 1), second / max(rows, 1)
    above, below = layout.largest(logs - mean), layout.largest(mean - logs)
    if square - mean**2 < _GLANCE_VARIANCE and above < _GLANCE_ABOVE and below < _GLANCE_BELOW:
        return np.where(squares > 0, math.exp(mean), 0.0)
    layout = layout.double()
    return np.where(squares > 0, row_scales(A, layout, *rounding(A, layout)) ** -2.0, 0.0)


def top_eigenvalue(apply: Map, layout: Layout, steps: int | None = None) -> float:
    """Bound the norm of a positive semidefinite map from above; with `steps`, from below.

    After k Lanczos steps from a random start in dimension n, the largest Ritz value is below 1 − ε
    times the norm with probability at most 1.648·√n·exp(−√ε(2k − 1)) (Kuczyński and
    Woźniakowski). Here ε = 0.1 and that probability is 1e-6.
    """
    start, shortfall = layout.double().random(1)[0], 0.1
    if steps is not None:
        return max(ritz_range(apply, start, steps, layout.inner)[1], 0.0)
    odds = 1.648e6 * math.sqrt(2 * layout.size)
    steps = math.ceil((math.log(odds) / math.sqrt(shortfall) + 1) / 2)
    steps *= 1 if layout.is_euclidean else 2  # the start is not uniform in another metric
    return top_eigenvalue(apply, layout, steps) / (1 - shortfall)


def is_monotone(
    A: LinearMap, is_hermitian: bool, noise: float, field: type, may_factor: bool = True
) -> bool:
    """Tell whether ⟨Ax, x⟩ ≥ 0, in the Euclidean sense if A is Hermitian, up to rounding errors.

    The answer is exact for a matrix with a cheap factor and for a small operator. For others, a
    Krylov subspace is searched in units in which the rows have equal lengths.
    """
    size, matrix = A.shape[0], A.matrix()
    layout = Layout(EUCLIDEAN if is_hermitian else A.domain, (size,), field)
    if matrix is None and A.clinear and 0 < size <= _TABULATED:
        matrix = np.column_stack([A.forward(unit) for unit in np.eye(size)])
        matrix = (
            matrix.astype(np.result_type(np.float32, 1j if A.dtype.kind == "c" else 1))
            if noise
            else matrix
        )
    if matrix is not None and (layout.is_euclidean or layout.matrix is not None):
        return is_semidefinite(
            matrix if layout.is_euclidean else layout.matrix @ matrix, may_factor
        )
    if is_hermitian:
        squares = row_squares(A, layout)
        root = np.maximum(squares, max(noise, EPS) * squares.max(initial=0.0) or 1.0) ** -0.25
        (start,) = layout.random(1)
        low, high = ritz_range(
            lambda x: root * in_field(A.forward(root * x), x.dtype), start, _SYMMETRIC_STEPS
        )
    else:
        low, high = _numerical_range(A, layout)
    return low >= -max(PRINTED, 100 * noise, 100 * epsilon(A.dtype)) * max(high, -low)


def _numerical_range(A: LinearMap, layout: Layout) -> tuple[float, float]:
    """Return the least ⟨Ax, x⟩/‖x‖² in a Krylov subspace, and the size of A, with no adjoint."""
    basis, images = np.empty((2, min(layout.size, _GENERAL_STEPS), layout.size), layout.dtype)
    vector, rank = layout.random(1)[0], 0
    while rank < len(basis):
        column = orthogonalise(layout, basis[:rank], vector)
        if column[-1] <= EPS**0.5 * np.linalg.norm(column):
            break
        basis[rank] = vector / column[-1]
        vector = images[rank] = in_field(A.forward(basis[rank]), layout.dtype)
        rank += 1
    compressed = np.array([layout.inners(basis[:rank], image) for image in images[:rank]])
    low = np.linalg.eigvalsh((compressed + compressed.conj().T) / 2).min(initial=0.0)
    return float(low), float(np.linalg.norm(compressed))


class Magnitudes:
    """Products with the moduli of a map's entries; if it is not stored, estimates of them."""

    def __init__(self, A: LinearMap, layout: Layout) -> None:
        self._layout = layout
        self.forward: Map = partial(self._probed, A.forward)  # |A|·sizes
        self.backward: Map = partial(self._probed, A.backward)  # |A|ᵀ·sizes
        if (matrix := A.matrix()) is not None:
            moduli = abs(matrix)
            self.forward = lambda sizes: moduli @ sizes
            self.backward = lambda sizes: sizes @ moduli
        elif known := A.structure():
            self.forward = known.moduli().apply
            self.backward = known.moduli().adjoint().apply

    def _probed(self, apply: Map, sizes: Array) -> Array:
        probes = self._layout.rng().standard_normal((_GLANCE, sizes.size))
        return np.max([np.abs(apply(sizes * probe)) for probe in probes], axis=0)
