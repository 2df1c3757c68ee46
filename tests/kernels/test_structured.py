"""PyLops's structured operators, against their own dense matrices."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from pylops import Diagonal, FirstDerivative, Gradient, Identity, Restriction, SecondDerivative

import hilbert as hb
from hilbert.linear.operator import as_map

from ..helpers import assert_close, normal


def derivatives(dims):
    for axis in range(len(dims)):
        for edge in False, True:
            for kind in "forward", "centered", "backward":
                yield FirstDerivative(dims, axis, 0.5, kind, edge)
                yield SecondDerivative(dims, axis, 2.0, kind, edge)
            yield FirstDerivative(dims, axis, edge=edge, order=5)


def others(dims):
    rng, size = np.random.default_rng(0), int(np.prod(dims))
    D, W = Gradient(dims, kind="forward"), Diagonal(normal(rng, dims))
    yield from [D, D.H, -2.5 * D, W, pylops.Laplacian(dims, edge=True), Identity(size)]
    yield from [Identity(size - 3, size), Identity(size + 3, size)]
    yield Diagonal(normal(rng, dims[0], complex), dims, axis=0, dtype=complex)
    yield from (Restriction(dims, [4, 0, -1], axis) for axis in (0, 1))
    yield Restriction(size, np.array([5, 1, 2]))
    yield from [pylops.VStack([D, 3 * W]), pylops.HStack([W, D.H]), pylops.BlockDiag([W, D])]
    yield pylops.VStack([W, Identity(size)]) - D
    yield pylops.VStack([Restriction(size, np.zeros(0, int)), W])


@pytest.mark.parametrize("dims", [(5, 14), (17, 13)], ids=str)
@pytest.mark.parametrize("family", [derivatives, others])
def test_products_scales_and_norms(dims, family, rng):
    for operator in family(dims):
        dense = np.column_stack([operator.matvec(e) for e in np.eye(operator.shape[1])])
        A = as_map(hb.aslinearoperator(operator))
        x, y = normal(rng, dense.shape[1], complex), normal(rng, dense.shape[0], complex)
        assert_close(A.forward(x), dense @ x, 1e-14)
        assert_close(A.backward(y), dense.conj().T @ y, 1e-14)
        known = A.structure()
        assert (known.moduli().apply(abs(x)) >= abs(dense) @ abs(x) * (1 - 1e-14)).all()
        assert 1 - 1e-14 <= known.norm_bound() / np.linalg.norm(dense, 2) <= 1.7


@pytest.mark.usefixtures("any_form")
def test_long_vectors(rng):
    dims = 150, 140
    for operator in [*derivatives(dims), *others(dims)]:
        A = as_map(hb.aslinearoperator(operator))
        x, y = (normal(rng, size, operator.dtype) for size in operator.shape[::-1])
        assert_close(A.forward(x), operator.matvec(x), 1e-14)
        assert_close(A.backward(y), operator.rmatvec(y), 1e-14)


def test_a_subclass_or_a_replaced_product_is_called():
    class Doubled(Identity):
        def _matvec(self, x):
            return 2 * x

        _rmatvec = _matvec

    patched = Identity(2)
    patched._matvec = patched._rmatvec = lambda x: 2 * x
    for operator in Doubled(2), patched, pylops.BlockDiag([Doubled(1), Doubled(1)]):
        assert_allclose(hb.AffineSet(operator, [2, 4]).project([0, 0]), [1, 2])


def test_new_arrays_and_settings_are_seen():
    W, D = Diagonal(np.ones(3)), FirstDerivative(3, kind="forward")
    A = hb.aslinearoperator(pylops.VStack([W, D]))
    W.diag, D.sampling = np.arange(3.0), 0.5
    assert_allclose(A @ [1, 2, 4], [0, 2, 8, 2, 4, 0])
