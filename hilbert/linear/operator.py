"""The linear operators that users write, pass in and get back."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map, count, floating
from ..numerics import matrices
from ..numerics.foreign import Products, is_operator, stored_matrix
from ..objects import Constructed, construct, insides_of, recipe_of, still_holds
from ..spaces import metric
from ..spaces.base import EUCLIDEAN, Space, as_space
from ..spaces.distributed import Distributed, DistributedProducts
from ..spaces.layout import is_serial
from . import maps, probes
from .maps import LinearMap


class LinearOperator(ABC):
    """A linear map A: X → Y, known by its products.

    A subclass calls this constructor and defines ``_matvec(x)`` = Ax and ``_rmatvec(y)`` = Aᴴy on
    flat vectors, as in SciPy and PyLops, and `as_matrix` if it can. ``A @ x`` applies the map, and
    ``A @ B``, ``A + B`` and ``c * A`` build new ones. SciPy's and PyLops's solvers accept them.

    Parameters
    ----------
    shape : (int, int)
        The dimensions of Y and X.
    dtype : dtype
        The type of the entries.
    domain, codomain : Space, optional
        X and Y; Euclidean by default.
    """

    ndim = 2
    clinear = True
    __array_ufunc__ = None  # makes NumPy leave ``array @ A`` and ``scalar * A`` to this class

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: Any = float,
        domain: Space | None = None,
        codomain: Space | None = None,
    ) -> None:
        rows, columns = shape
        self.shape = (count(rows, "shape[0]"), count(columns, "shape[1]"))
        self.dtype = floating(dtype)
        self.domain, self.codomain = as_space(domain, "domain"), as_space(codomain, "codomain")
        self.dims: tuple[int, ...] = (self.shape[1],)
        self.dimsd: tuple[int, ...] = (self.shape[0],)

    @abstractmethod
    def _matvec(self, x: Array) -> Array:
        """Return Ax."""

    def _rmatvec(self, y: Array) -> Array:
        """Return Aᴴy, the product with the conjugate transpose."""
        raise NotImplementedError

    def as_matrix(self) -> Any:
        """Return A as a dense or sparse matrix, which can be factored; None if it is not stored."""
        return None

    def matvec(self, x: Any) -> Array:
        """Return Ax for a flat vector, a column, or the columns of a matrix."""
        return _product(self, as_map(self).forward, x, self.dims, self.dimsd)

    def rmatvec(self, y: Any) -> Array:
        """Return Aᴴy, as SciPy means it: without the metrics. See `H` for the adjoint."""
        return _product(self, as_map(self).backward, y, self.dimsd, self.dims)

    matmat, rmatmat = matvec, rmatvec

    @property
    def H(self) -> LinearOperator:
        """The adjoint A* = M_X⁻¹AᴴM_Y, for which ⟨Ax, y⟩_Y = ⟨x, A*y⟩_X."""
        return adjoint(self)

    def to_pylops(self) -> Any:
        """Return the map as a PyLops operator, for use in PyLops's own algebra."""
        import pylops

        wrapped = pylops.FunctionOperator(self.matvec, self.rmatvec, *self.shape, dtype=self.dtype)
        wrapped.dims, wrapped.dimsd, wrapped.clinear = self.dims, self.dimsd, self.clinear
        return wrapped

    def __matmul__(self, other: Any) -> Any:
        if is_operator(other) or sp.issparse(other):
            return compose(self, aslinearoperator(other))
        return self.matvec(other)

    def __rmatmul__(self, other: Any) -> LinearOperator:
        return compose(aslinearoperator(other), self)

    def __mul__(self, factor: complex) -> LinearOperator:
        if not isinstance(factor, numbers.Complex):
            raise TypeError("* scales an operator by a number; use @ to apply or compose it")
        return combine([factor], [self])

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> LinearOperator:
        return self * (1 / divisor)

    def __neg__(self) -> LinearOperator:
        return self * -1

    def __add__(self, other: Any) -> LinearOperator:
        return combine([1, 1], [self, other])

    __radd__ = __add__

    def __sub__(self, other: Any) -> LinearOperator:
        return combine([1, -1], [self, other])

    def __rsub__(self, other: Any) -> LinearOperator:
        return combine([-1, 1], [self, other])

    def __repr__(self) -> str:
        return (
            f"<{self.shape[0]}×{self.shape[1]} LinearOperator of {self.dtype}, "
            f"{self.domain!r} → {self.codomain!r}>"
        )


class _Built(Constructed, LinearOperator):
    def __init__(self, A: LinearMap, maker: Any, *arguments: Any) -> None:
        super().__init__(A.shape, A.dtype, A.domain, A.codomain)
        self.dims, self.dimsd, self.clinear = A.dims, A.dimsd, A.clinear
        construct(self, partial(maker, *arguments), A)

    def _matvec(self, x: Array) -> Array:
        return insides_of(self).forward(x)

    def _rmatvec(self, y: Array) -> Array:
        return insides_of(self).backward(y)

    def as_matrix(self) -> Any:
        matrix = insides_of(self).matrix()
        return None if matrix is None else matrix.copy()


def _product(
    A: LinearOperator, apply: Map, x: Any, dims: tuple[int, ...], out: tuple[int, ...]
) -> Array:
    if not is_serial(A.domain, x):
        raise TypeError("apply the pylops-mpi operator itself to a distributed vector")
    x = np.asarray(x)
    x, size = x.astype(floating(x.dtype), copy=False), int(np.prod(dims))
    if x.ndim == 2 and x.shape[0] == size and x.shape != dims:
        y = np.column_stack([apply(np.ascontiguousarray(column)) for column in x.T])
    elif x.size == size:
        y = apply(x.ravel()).reshape(out if x.shape == dims and x.ndim > 1 else -1)
    else:
        raise ValueError(f"{A!r} cannot act on an array of shape {x.shape}")
    precision = np.finfo(np.result_type(x, A.dtype)).dtype
    return y.astype(np.result_type(precision, 1j if y.dtype.kind == "c" else 1.0), copy=False)


def as_map(A: LinearOperator) -> LinearMap:
    """Return the library's view of an operator, with a subclass's products made safe."""
    if isinstance(A, _Built):
        shapes = {"dims": A.dims, "dimsd": A.dimsd, "clinear": A.clinear}
        return replace(insides_of(A), domain=A.domain, codomain=A.codomain, **shapes)
    own = SimpleNamespace(matvec=A._matvec, rmatvec=A._rmatvec)  # noqa: SLF001, SciPy's names
    free = maps.applied(Products(A, type(A).__name__, own), A.domain, A.codomain)

    def checked() -> matrices.Matrix | None:
        if (matrix := A.as_matrix()) is None or not A.clinear:
            return None
        matrix = matrices.as_matrix(matrix, f"as_matrix of {type(A).__name__}")
        if probes.is_matrix_of(free, matrix):
            return matrix
        if still_holds(A, "as_matrix", "_matvec"):
            raise ValueError(f"as_matrix of {type(A).__name__} is not the matrix of its _matvec")
        return None

    return replace(free, matrix=cache(checked))


def aslinearoperator(
    A: Any, domain: Space | None = None, codomain: Space | None = None
) -> LinearOperator:
    """Return A as a `LinearOperator` from `domain` to `codomain`.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        A matrix, which is copied, or a SciPy, PyLops or pylops-mpi operator, which is only
        applied. A one-dimensional array is one row.
    domain, codomain : Space, optional
        The spaces that define the adjoint ``.H`` = M_X⁻¹AᴴM_Y; Euclidean by default.
    """
    return adapt(A, "A", domain, codomain)


def adapt(
    A: Any, name: str, domain: Space | None = None, codomain: Space | None = None
) -> LinearOperator:
    """Do `aslinearoperator` for an argument called `name`."""
    if isinstance(A, LinearOperator):
        own = as_map(A)
    elif is_operator(A) and not is_serial(A):
        space = Distributed(A.base_comm)
        own = maps.applied(DistributedProducts(A, name), space, space)
    elif is_operator(A) and stored_matrix(A) is None:
        own = maps.applied(Products(A, name), EUCLIDEAN, EUCLIDEAN)
    elif callable(A) and not is_operator(A):
        raise TypeError(f"{name} must be a matrix or an operator; wrap a function in one first")
    else:
        A = matrices.as_matrix(stored_matrix(A) if is_operator(A) else A, name)
        own = maps.stored(A)
    X, Y = _agreed(own.domain, domain, name), _agreed(own.codomain, codomain, name)
    metric.shown(Y, own.shape[0])
    metric.shown(X, own.shape[1])
    if isinstance(A, LinearOperator) and X is own.domain and Y is own.codomain:
        return A
    return _Built(replace(own, domain=X, codomain=Y), aslinearoperator, A, X, Y)


def _agreed(own: Space, asked: Space | None, name: str) -> Space:
    if asked is None or as_space(asked) == own:
        return own
    if own != EUCLIDEAN:
        raise ValueError(f"{name} acts in {own!r}, not in {asked!r}; one problem has one space")
    if not is_serial(asked):
        raise TypeError(f"{name} cannot run distributed; it must be a pylops-mpi operator")
    return asked


def adjoint(A: LinearOperator) -> LinearOperator:
    """Return A*."""
    if isinstance(A, _Built) and recipe_of(A).func is adjoint:
        return recipe_of(A).args[0]
    return _Built(maps.adjoint(as_map(A)), adjoint, A)


def compose(A: LinearOperator, B: LinearOperator) -> LinearOperator:
    """Return AB."""
    if A.shape[1] != B.shape[0] or A.domain != B.codomain:
        raise ValueError(f"cannot compose {A!r} with {B!r}")
    return _Built(maps.composition(as_map(A), as_map(B)), compose, A, B)


def combine(factors: list[complex], terms: list[Any]) -> LinearOperator:
    """Return Σ cᵢAᵢ. A bare matrix is read as a map between the spaces of the first term."""
    X, Y = terms[0].domain, terms[0].codomain
    terms = [A if isinstance(A, LinearOperator) else aslinearoperator(A, X, Y) for A in terms]
    for A in terms:
        if (A.shape, A.domain, A.codomain) != (terms[0].shape, X, Y):
            raise ValueError(f"cannot add {terms[0]!r} and {A!r}")
    if not np.isfinite(factors).all():
        raise ValueError("an operator's factor must be finite")
    return _Built(maps.combination(factors, list(map(as_map, terms))), combine, factors, terms)


def vstack(operators: list[Any]) -> LinearOperator:
    """Return x ↦ (A₁x, …, Aₖx), into the product of the codomains.

    Parameters
    ----------
    operators : list
        Matrices or operators with one domain.
    """
    blocks = [adapt(A, f"operators[{i}]") for i, A in enumerate(operators)]
    if not blocks:
        raise ValueError("operators is empty; pass at least one")
    first = blocks[0]
    for position, block in enumerate(blocks):
        if block.shape[1] != first.shape[1] or block.domain != first.domain:
            raise ValueError(f"operators[{position}] is {block!r}, but the first is {first!r}")
    if not is_serial(first.domain):
        raise TypeError("pass distributed operators as separate sets, or stack them in pylops-mpi")
    return _Built(maps.stack(list(map(as_map, blocks))), vstack, blocks)
