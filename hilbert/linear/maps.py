"""Linear maps as the library holds them, and their algebra."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.foreign import Products
from ..numerics.matrices import Matrix
from ..numerics.vectors import as_real, gaussian, is_nearly_real, seeded
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.layout import Layout, is_euclidean, is_serial
from ..spaces.names import Named
from ..spaces.product import Product
from .stencils import Structure


@dataclass(frozen=True, repr=False)
class LinearMap:
    """A: X → Y. Its products take flat vectors, spare them, and return fresh ones."""

    forward: Map
    backward: Map  # Aᴴ, without the metrics
    matrix: Callable[[], Any]  # if it is stored, or as cheap to form as those that are
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    domain: Space
    codomain: Space
    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    clinear: bool = True  # False if it is linear only over the reals
    stacked_parts: Callable[[], int] = lambda: 0  # the distributed arrays in its last image
    structure: Callable[[], Structure | None] = lambda: None  # must go with `forward`

    @property
    def is_stored(self) -> bool:
        """Whether a matrix stands for it."""
        return self.clinear and self.matrix() is not None

    def is_complex(self, b: Array | None = None) -> bool:
        """Tell whether it makes real points complex, when its image is to be near b.

        A map that is linear only over the reals may have a real side, which a product shows.
        """
        wants_complex = b is not None and b.dtype.kind == "c"
        if self.clinear:
            return self.dtype.kind == "c" or wants_complex
        if not is_serial(self.domain):
            return False
        image = self.forward(gaussian(seeded(), self.shape[1], float))
        y = gaussian(seeded(1), image.size, complex if wants_complex else image.dtype)
        try:
            return not is_nearly_real(self.backward(y))
        except ValueError:  # it has no adjoint, so it must be square
            return not is_nearly_real(image)

    def check_domain(self, layout: Layout) -> None:
        """Raise unless the map acts on vectors of this size."""
        if is_serial(self.domain):
            layout.require_serial()
        if not isinstance(self.domain, Named):
            layout.require_array("it has a matrix")
        if layout.size != self.shape[1]:
            raise ValueError(
                f"it acts on points of size {self.shape[1]}, but this point has shape "
                f"{layout.shape} and size {layout.size}"
            )


def stored(matrix: Matrix, domain: Space = EUCLIDEAN, codomain: Space = EUCLIDEAN) -> LinearMap:
    """Return the map of a matrix that the library owns."""
    pair, (rows, columns) = cache(lambda: matrices.products(matrix)), matrix.shape
    return LinearMap(
        lambda x: pair()[0](x), lambda y: pair()[1](y), lambda: matrix,
        (rows, columns), matrix.dtype, domain, codomain, (columns,), (rows,),
    )  # fmt: skip


def applied(products: Products, domain: Space, codomain: Space) -> LinearMap:
    """Return the map of an operator that is known by its products."""
    source, shape = products.operator, products.shape
    dims, dimsd = getattr(source, "dims", shape[1:]), getattr(source, "dimsd", shape[:1])
    return LinearMap(
        products.forward, products.backward, lambda: None, shape, products.dtype,
        domain, codomain, tuple(dims), tuple(dimsd), not products.real_linear,
    )  # fmt: skip


def _built(
    forward: Map, backward: Map, matrix: Callable[[], Matrix | None], parts: Sequence[LinearMap]
) -> LinearMap:
    """Return a map from the domain of the first part to the codomain of the last."""
    first, last, dtype = parts[0], parts[-1], np.result_type(*(A.dtype for A in parts))
    return LinearMap(
        forward, backward, cache(matrix), (last.shape[0], first.shape[1]), dtype,
        first.domain, last.codomain, first.dims, last.dimsd, all(A.clinear for A in parts),
    )  # fmt: skip


def conjugate_transpose(A: LinearMap) -> LinearMap:
    """Return Aᴴ, without the metrics."""
    matrix = cache(lambda: None if A.matrix() is None else matrices.adjoint(A.matrix()))
    sides = A.codomain, A.domain, A.dimsd, A.dims
    whole = LinearMap(A.backward, A.forward, matrix, A.shape[::-1], A.dtype, *sides, A.clinear)
    return replace(whole, structure=lambda: known.adjoint() if (known := A.structure()) else None)


def adjoint(A: LinearMap) -> LinearMap:
    """Return A* = M_X⁻¹AᴴM_Y."""
    transpose = conjugate_transpose(A)
    if is_euclidean(A.domain) and is_euclidean(A.codomain):
        return transpose
    X, Y = Layout(A.domain, A.shape[1:]), Layout(A.codomain, A.shape[:1])

    def matrix() -> Matrix | None:
        if transpose.matrix() is None or X.weights is None or Y.weights is None:
            return None
        return matrices.scaled(transpose.matrix(), 1 / X.weights, Y.weights)

    return _built(
        lambda y: X.solve_metric(A.backward(Y.apply_metric(y))),
        lambda x: Y.apply_metric(A.forward(X.solve_metric(x))),
        matrix,
        [transpose],
    )


def times_metric(A: LinearMap, layout: Layout) -> LinearMap:
    """Return AM."""

    def matrix() -> Matrix | None:
        if A.matrix() is None or layout.matrix is None:
            return None
        product = A.matrix() @ layout.matrix
        return matrices.canonical(product) if sp.issparse(product) else product

    M = layout.apply_metric
    return _built(lambda x: A.forward(M(x)), lambda y: M(A.backward(y)), matrix, [A])


def metric(layout: Layout) -> LinearMap:
    """Return M."""

    def apply(x: Array) -> Array:
        return np.array(layout.apply_metric(x))

    @cache
    def matrix() -> Matrix | None:
        if not layout.is_serial:
            return None
        return (
            layout.matrix if layout.weights is None else matrices.fastest_diagonal(layout.weights)
        )

    space, size = layout.space, layout.size
    return LinearMap(
        apply, apply, matrix,
        (size, size), layout.double().dtype, space, space, (size,), (size,),
    )  # fmt: skip


def composition(A: LinearMap, B: LinearMap) -> LinearMap:
    """Return AB."""
    return _built(
        lambda x: A.forward(B.forward(x)), lambda y: B.backward(A.backward(y)), lambda: None, [B, A]
    )


def combination(factors: Sequence[complex], maps: Sequence[LinearMap]) -> LinearMap:
    """Return Σ cᵢAᵢ."""
    plain = [complex(c) if complex(c).imag else complex(c).real for c in factors]
    terms = list(zip(plain, maps, strict=True))

    def matrix() -> Matrix | None:
        parts: list[Any] = [A.matrix() for A in maps]
        if any(part is None for part in parts) or len(set(map(sp.issparse, parts))) > 1:
            return None
        return _sum([c * part for c, part in zip(plain, parts, strict=True)])

    total = _built(
        lambda x: _sum([c * A.forward(x) for c, A in terms]),
        lambda y: _sum([A.backward(c.conjugate() * y) for c, A in terms]),
        matrix,
        maps,
    )
    return replace(total, dtype=np.result_type(total.dtype, *plain))


def real_part(A: LinearMap) -> LinearMap:
    """Return x ↦ Re Ax for real x."""
    whole = _built(
        lambda x: A.forward(x).real.copy(),
        lambda y: A.backward(y).real.copy(),
        lambda: None if A.matrix() is None else _canonical(A.matrix().real),
        [A],
    )
    return replace(whole, dtype=np.finfo(A.dtype).dtype, clinear=True)


def real_rows(A: LinearMap) -> LinearMap:
    """Return x ↦ (Re (Ax)₁, Im (Ax)₁, Re (Ax)₂, …) for real x. A's codomain must be Euclidean."""
    if not is_euclidean(A.codomain):
        raise TypeError("on real points, a complex map needs a Euclidean codomain; scale its rows")
    rows, columns = A.shape

    def matrix() -> Matrix | None:
        if (own := A.matrix()) is None:
            return None
        both = matrices.stack_rows([_canonical(own.real), _canonical(own.imag)])
        return both[np.arange(2 * rows).reshape(2, rows).T.ravel()]

    whole = _built(
        lambda x: as_real(A.forward(x).astype(complex)),
        lambda y: A.backward(np.ascontiguousarray(y, float).view(complex)).real.copy(),
        matrix,
        [A],
    )
    real = np.finfo(A.dtype).dtype
    return replace(whole, shape=(2 * rows, columns), dimsd=(2 * rows,), dtype=real, clinear=True)


def _canonical(matrix: Matrix) -> Matrix:
    return matrices.canonical(matrix.copy()) if sp.issparse(matrix) else np.array(matrix)


def stack(maps: Sequence[LinearMap]) -> LinearMap:
    """Return x ↦ (A₁x, …, Aₖx)."""
    rows = Product([A.codomain for A in maps], [A.shape[:1] for A in maps])

    def matrix() -> Matrix | None:
        parts = [A.matrix() for A in maps]
        return None if any(part is None for part in parts) else matrices.stack_rows(parts)

    whole = _built(
        lambda x: np.concatenate([A.forward(x) for A in maps]),
        lambda y: _sum([A.backward(part) for A, part in zip(maps, rows.split(y), strict=True)]),
        matrix,
        maps,
    )
    size = sum(A.shape[0] for A in maps)
    return replace(whole, shape=(size, whole.shape[1]), dimsd=(size,), codomain=rows.simplified())


def _sum(terms: list[Any]) -> Array:
    return sum(terms[1:], terms[0])
