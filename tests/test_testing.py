import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

import hilbert as hb
from hilbert.testing import CheckFailed, check_adjoint, check_resolvent

from .helpers import normal


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, step: -x, "firmly"),
        (lambda x, step: x * (np.abs(x) > step), "firmly|identity"),
        (lambda x, step: x / 2, "resolvent identity"),
        (lambda x, step: x / (1 + 1 / step), "resolvent identity"),
        (lambda x, step: x / (1 + step**2), "resolvent identity"),
        (lambda x: x / 2, "idempotent"),
        (lambda x, step: x[:-1], "shape"),
        (lambda x, step: x.astype(np.float32), "dtype"),
        (lambda x, step: x * np.nan, "finite"),
    ],
)
def test_faults_are_found(function, words):
    with pytest.raises(CheckFailed, match=words) as caught:
        check_resolvent(function, 4)
    assert caught.value.witness["x"].shape == (4,)


def test_the_witness_shows_the_fault():
    clip = hb.asresolvent(lambda x: x.clip(0, 1), space=hb.Gram([[1, 0.9], [0.9, 1]]))
    with pytest.raises(CheckFailed, match="firmly") as caught:
        check_resolvent(clip, 2, trials=100)
    x, y = caught.value.witness["x"], caught.value.witness["y"]
    moved = x.clip(0, 1) - y.clip(0, 1)
    assert clip.space.inner(moved, moved) > clip.space.inner(moved, x - y)


def test_adjoints(rng):
    A = normal(rng, (3, 4), complex)
    check_adjoint(pylops.Gradient((4, 5)))
    check_adjoint(pylops.signalprocessing.FFT(8, real=True))
    check_adjoint(hb.aslinearoperator(A, hb.Weighted([1, 2, 3, 4])))
    for rmatvec in (A.T.dot, None):
        with pytest.raises(CheckFailed, match="adjoint"):
            check_adjoint(LinearOperator((3, 4), A.dot, rmatvec, dtype=complex))


@pytest.mark.parametrize(
    ("derivative", "words"),
    [
        (lambda x: np.eye(x.size), "finite differences"),
        (lambda x: np.diag(1.0 * (np.abs(x) > 1)), "finite differences"),  # ignores the step
        (lambda x: np.eye(2), "6×6"),
    ],
)
def test_a_wrong_derivative_is_found(derivative, words):
    wrong = type("Wrong", (hb.L1,), {"linearize": lambda self, x, step: derivative(x)})
    with pytest.raises(hb.testing.CheckFailed, match=words):
        hb.testing.check_resolvent(wrong())
