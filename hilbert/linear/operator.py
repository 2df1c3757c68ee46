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
import scipy.sparse.linalg as spla

from .. import indexes
from ..arguments import Array, Map, as_array, count, floating, has_names
from ..numerics import matrices
from ..numerics.foreign import Products, is_operator, stored_matrix
from ..objects import (
    INDEXES,
    Constructed,
    cache_of,
    construct,
    insides_of,
    recipe_of,
    restore_state,
    still_holds,
)
from ..spaces import metric
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.distributed import Distributed, DistributedProducts, onto_ranks, processes_of
from ..spaces.layout import is_serial
from ..spaces.names import Named, as_name, as_space, check_known, united
from ..spaces.processes import communicator_of
from . import blocks, maps, probes
from .maps import LinearMap
from .recognise import recognised


class LinearOperator(spla.LinearOperator, ABC):  # type: ignore[misc]
    """A linear map A: X → Y, known by its products.

    A subclass calls this constructor and defines ``_matvec(x)`` = Ax and ``_rmatvec(y)`` = Aᴴy on
    flat vectors, as in SciPy and PyLops, and `as_matrix` if it can. ``A @ x`` applies the map, and
    ``A @ B``, ``A + B`` and ``c * A`` build new ones. SciPy's and PyLops's solvers accept them;
    outside Euclidean spaces, give PyLops `to_pylops`, since it takes `H` for Aᴴ.

    Parameters
    ----------
    shape : (int, int)
        The dimensions of Y and X.
    dtype : dtype
        The type of the entries.
    domain, codomain : Space, optional
        X and Y; Euclidean by default.

    Examples
    --------
    >>> class Total(hb.LinearOperator):
    ...     def _matvec(self, x):
    ...         return x.sum(keepdims=True)
    ...     def _rmatvec(self, y):
    ...         return y.repeat(self.shape[1])
    >>> hb.Kernel(Total((1, 3))).project([1, 2, 6])
    array([-2., -1.,  3.])
    """

    ndim = 2
    clinear = True
    explicit = False  # PyLops's solvers ask this
    __array_ufunc__ = None  # makes NumPy leave ``array @ A`` and ``scalar * A`` to this class

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: Any = float,
        domain: Space | None = None,
        codomain: Space | None = None,
    ) -> None:
        rows, columns = shape
        super().__init__(floating(dtype), (count(rows, "shape[0]"), count(columns, "shape[1]")))
        self.domain, self.codomain = as_space(domain, "domain"), as_space(codomain, "codomain")
        self.dims: tuple[int, ...] = (self.shape[1],)
        self.dimsd: tuple[int, ...] = (self.shape[0],)

    def __setstate__(self, state: Any) -> None:
        restore_state(self, state)
        # From 1.18 on, SciPy keeps its array module here. It stores a stand-in, or earlier nothing.
        blank = spla.LinearOperator((1, 1), abs, dtype=float)
        if hasattr(blank, "_xp"):
            self._xp = blank._xp  # noqa: SLF001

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

    def adjoint(self) -> LinearOperator:
        """Return `H`."""
        return self.H

    def dot(self, other: Any) -> Any:
        """Return ``self @ other``."""
        return self @ other

    __call__ = dot

    def eigs(self, *arguments: Any, **options: Any) -> Any:
        """Return what PyLops's `eigs` does; its solvers call this."""
        return self.to_pylops().eigs(*arguments, **options)

    def apply_columns(self, columns: Any) -> Any:
        """Return what PyLops's `apply_columns` does; its solvers call this."""
        return self.to_pylops().apply_columns(columns)

    def to_pylops(self) -> Any:
        """Return the map as a PyLops operator, for use in PyLops's own algebra."""
        import pylops

        wrapped = pylops.FunctionOperator(self.matvec, self.rmatvec, *self.shape, dtype=self.dtype)
        wrapped.dims, wrapped.dimsd, wrapped.clinear = self.dims, self.dimsd, self.clinear
        return wrapped

    def __matmul__(self, other: Any) -> Any:
        if is_operator(other) or sp.issparse(other):
            return compose(self, aslinearoperator(other))
        if has_names(other) and isinstance(self.domain, Named):
            check_known(self.domain.sizes, other, "the point")
            other = np.concatenate([np.ravel(other[name]) for name in self.domain.sizes])
        image = self.matvec(other)
        return self.codomain.split(image) if isinstance(self.codomain, Named) else image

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
            f"{self.domain!r} -> {self.codomain!r}>"
        )


class _Built(Constructed, LinearOperator):
    __setstate__ = LinearOperator.__setstate__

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
    x, size = as_array(x, "the operator's argument", finite=None), int(np.prod(dims))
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
    free = maps.applied(
        Products(A, type(A).__name__, own).with_true_dtype(cache_of(A)), A.domain, A.codomain
    )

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
        A matrix, which is copied, or a SciPy, PyLops or pylops-mpi operator. One that merely
        wraps a matrix counts as that matrix. A one-dimensional array is one row. A dict of these is
        x ↦ Σ A[name]·x[name], and a number in it stands for that multiple of the identity.
    domain, codomain : Space, optional
        The spaces that define the adjoint ``.H`` = M_X⁻¹AᴴM_Y; Euclidean by default.

    Examples
    --------
    >>> A = hb.aslinearoperator([[1, 1]], domain=hb.Weighted([1, 4]))
    >>> A @ [1, 2], A.H @ [1]
    (array([3.]), array([1.  , 0.25]))
    """
    return adapt_blocks(A, "A", domain, codomain)


def adapt_blocks(A: Any, name: str, domain: Any = None, codomain: Any = None) -> LinearOperator:
    """Do `adapt` for an argument that may be a dict of maps."""
    if not has_names(A):
        return adapt(A, name, domain, codomain)
    asked = None if domain is None else as_space(domain)
    spaces = dict.fromkeys(A if asked else (), asked)
    spaces = dict(asked.spaces) if isinstance(asked, Named) else spaces
    given: dict[str, Any] = {}
    for key, part in A.items():
        label = f"{name}[{as_name(key)!r}]"
        if isinstance(part, numbers.Number) or getattr(part, "shape", None) == ():
            given[key] = as_array(part, label).item()
            continue
        given[key] = part = adapt(part, label, spaces.get(key), codomain)
        if not is_serial(part.domain) or isinstance(part.domain, Named):
            raise TypeError(f"{label} must be a map of one block, on one process")
        if part.domain != EUCLIDEAN:
            spaces[key] = part.domain
    parts = {key: as_map(part) for key, part in given.items() if is_operator(part)}
    if not parts:
        raise ValueError(f"{name} needs a matrix to give the number of rows, such as eye_array(n)")
    (first, model), Y = next(iter(parts.items())), as_space(None)
    for key, part in parts.items():
        if part.shape[0] != model.shape[0]:
            rows = f"{part.shape[0]} rows, but {name}[{first!r}] has {model.shape[0]}"
            raise ValueError(f"{name}[{key!r}] has {rows}")
        Y = Y if part.codomain == EUCLIDEAN else _agreed(Y, part.codomain, name)
    dimsd = max((part.dimsd for part in parts.values()), key=len)
    parts |= {key: blocks.multiple(c, model) for key, c in given.items() if key not in parts}
    stated: Any = spaces
    X = Named(stated, {key: part.shape[1] for key, part in parts.items()}, [frozenset(parts)])
    whole = blocks.side_by_side(parts, X, Y, dimsd)
    sides = {key: _sides(part) for key, part in given.items() if is_operator(part)}
    return _indexed(
        _Built(whole, aslinearoperator, given, Named(stated), Y),
        [index for rows, _ in sides.values() for index in rows],
        [index for key, (_, columns) in sides.items() for index in indexes.of_block(key, columns)],
    )


def adapt(
    A: Any, name: str, domain: Space | None = None, codomain: Space | None = None
) -> LinearOperator:
    """Do `aslinearoperator` for an argument called `name`."""
    sides = indexes.rows_and_columns(A, name)
    if isinstance(A, LinearOperator):
        own = as_map(A)
    elif is_operator(A) and not is_serial(A):
        space = Distributed(communicator_of(A))
        products = DistributedProducts(A, name)
        own = replace(maps.applied(products, space, space), stacked_parts=products.stacked_parts)
    elif is_operator(A) and stored_matrix(A) is None:
        own = recognised(A, name) or maps.applied(
            Products(A, name).with_true_dtype(), EUCLIDEAN, EUCLIDEAN
        )
    elif has_names(A):
        raise TypeError(f"{name} cannot be a dict of maps; for one unknown use on(name, …)")
    elif callable(A) and not is_operator(A):
        raise TypeError(f"{name} must be a matrix or an operator; wrap a function in one first")
    else:
        shapes = {
            k: tuple(getattr(A, k)) for k in ("dims", "dimsd") if is_operator(A) and hasattr(A, k)
        }
        A = matrices.as_matrix(stored_matrix(A) if is_operator(A) else A, name)
        own = replace(maps.stored(A), **shapes)  # type: ignore[arg-type]
    X, Y = _agreed(own.domain, domain, name), _agreed(own.codomain, codomain, name)
    metric.shown(Y, own.shape[0])
    metric.shown(X, own.shape[1])
    if isinstance(A, LinearOperator) and X is own.domain and Y is own.codomain:
        return A
    return _indexed(_Built(replace(own, domain=X, codomain=Y), aslinearoperator, A, X, Y), *sides)


def _indexed(A: _Built, rows: list[indexes.Index], columns: list[indexes.Index]) -> LinearOperator:
    if rows or columns:
        indexes.check(rows)
        indexes.check(columns)
        setattr(A, INDEXES, (rows, columns))
    return A


def _sides(A: LinearOperator) -> tuple[list[indexes.Index], list[indexes.Index]]:
    return indexes.rows_and_columns(A, "")


def _agreed(own: Space, asked: Space | None, name: str) -> Space:
    if asked is None or (asked := as_space(asked)) == own:
        return own
    if isinstance(own, Named) and isinstance(asked, Named):
        return Named(united([own, asked], [name, "space"]).spaces, own.sizes, own.coupled)
    if isinstance(asked, Named) and asked.sizes is None:
        raise TypeError(f"{name} must be a dict of maps, since its space is a dict")
    if type(own) is Distributed:  # a pylops-mpi operator, in any metric on its ranks
        comm = processes_of(own).comm  # type: ignore[attr-defined]
        moved = onto_ranks(asked, comm) or asked
        if getattr(processes_of(moved), "comm", None) == comm:
            return moved
    if own != EUCLIDEAN:
        raise ValueError(f"{name} acts in {own!r}, not in {asked!r}; one problem has one space")
    if not is_serial(asked):
        raise TypeError(f"{name} cannot run distributed; it must be a pylops-mpi operator")
    return asked


def adjoint(A: LinearOperator) -> LinearOperator:
    """Return A*."""
    if isinstance(A, _Built) and recipe_of(A).func is adjoint:
        return recipe_of(A).args[0]
    return _indexed(_Built(maps.adjoint(as_map(A)), adjoint, A), *_sides(A)[::-1])


def compose(A: LinearOperator, B: LinearOperator) -> LinearOperator:
    """Return AB."""
    if A.shape[1] != B.shape[0] or A.domain != B.codomain:
        raise ValueError(f"cannot compose {A!r} with {B!r}")
    (rows, left), (right, columns) = _sides(A), _sides(B)
    indexes.check(left + right)
    return _indexed(_Built(maps.composition(as_map(A), as_map(B)), compose, A, B), rows, columns)


def combine(factors: list[complex], terms: list[Any]) -> LinearOperator:
    """Return Σ cᵢAᵢ. A bare matrix is read as a map between the spaces of the first term."""
    X, Y = terms[0].domain, terms[0].codomain
    terms = [A if isinstance(A, LinearOperator) else aslinearoperator(A, X, Y) for A in terms]
    for A in terms:
        if (A.shape, A.domain, A.codomain) != (terms[0].shape, X, Y):
            raise ValueError(f"cannot add {terms[0]!r} and {A!r}")
    if not np.isfinite(factors).all():
        raise ValueError("an operator's factor must be finite")
    total = _Built(maps.combination(factors, list(map(as_map, terms))), combine, factors, terms)
    return _indexed(total, *([i for A in terms for i in _sides(A)[side]] for side in (0, 1)))


def vstack(operators: list[Any]) -> LinearOperator:
    """Return x ↦ (A₁x, …, Aₖx), into the product of the codomains.

    Parameters
    ----------
    operators : list
        Matrices or operators with one domain, or dicts of maps.

    Examples
    --------
    >>> hb.vstack([np.eye(2), [[1, 1]]]) @ [1, 2]
    array([1., 2., 3.])
    """
    labelled = {f"operators[{i}]": A for i, A in enumerate(operators)}
    rows = [adapt_blocks(A, label) for label, A in labelled.items()]
    if not rows:
        raise ValueError("operators is empty; pass at least one")
    columns = [index for A in rows for index in _sides(A)[1]]
    if all(isinstance(A.domain, Named) for A in rows):
        X = united([A.domain for A in rows], list(labelled))
        whole = maps.stack([blocks.widened(as_map(A), X) for A in rows])
        return _indexed(_Built(whole, vstack, rows), [], columns)
    first = rows[0]
    for position, block in enumerate(rows):
        if block.shape[1] != first.shape[1] or block.domain != first.domain:
            raise ValueError(f"operators[{position}] is {block!r}, but the first is {first!r}")
    if not is_serial(first.domain):
        raise TypeError("pass distributed operators as separate sets, or stack them in pylops-mpi")
    return _indexed(_Built(maps.stack(list(map(as_map, rows))), vstack, rows), [], columns)
