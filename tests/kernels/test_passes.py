"""Each form of each pass gives its formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hilbert.kernels import pointwise, sums, workspace

from ..helpers import normal

pytestmark = pytest.mark.usefixtures("any_form")
SHAPE = (3, 131, 101)


@pytest.mark.parametrize("dtype", ["d", "f", "D"])
@pytest.mark.parametrize("ratio", [1, -1, 0.3])
def test_sums(dtype, ratio, rng):
    x, y, z = normal(rng, (3, *SHAPE), dtype)
    exact, atol = 1.7 * (x + ratio * y), 100 * np.finfo(dtype).eps
    assert_allclose(sums.combination(x, ratio, y, 1.7), exact, atol=atol)
    assert_allclose(sums.add_combination(z.copy(), x, ratio, y, 1.7), z + exact, atol=atol)
    assert_allclose(sums.signed_sum([x, y], minus=[z, y]), x - z, atol=atol)
    assert_allclose(sums.combination(x[:, ::-1], ratio, y[:, ::-1], 1.7), exact[:, ::-1], atol=atol)
    assert sums.squared_distance(x, y) == pytest.approx(np.linalg.norm(x - y) ** 2, rel=1e-5)
    assert_allclose(sums.combination(x, ratio, y, 1.7, out=x), exact, atol=atol)


@pytest.mark.parametrize("shape", [(), SHAPE, SHAPE[-1:]], ids=str)
def test_entrywise_resolvents(shape, rng):
    x, c = normal(rng, (2, *SHAPE))
    a = np.asarray(rng.uniform(0.1, 1, shape))
    assert_allclose(pointwise.clip(x.copy(), -a, np.array(np.inf)), np.maximum(x, -a))
    shrunk = np.sign(x) * np.maximum(np.abs(x) - 0.5 * a, 0)
    assert_allclose(pointwise.soft_threshold(x.copy(), 0.5, a), shrunk, atol=1e-15)
    moved = (x + 0.5 * a * c) / (1 + 0.5 * a)
    assert_allclose(pointwise.move_towards(x.copy(), c, 0.5, a), moved, atol=1e-15)


def test_a_bound_does_not_hide_nan():
    assert np.isnan(pointwise.clip(np.full(SHAPE, np.nan), 0.0, 1.0)).all()


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("varies", [False, True])
def test_vectors_along_an_axis(axis, varies, rng):
    x = normal(rng, SHAPE)
    x[0] = 0
    lengths = np.linalg.norm(x, axis=axis, keepdims=True)
    level = np.asarray(np.median(lengths))
    if varies:
        level = rng.choice([0, level, np.inf], lengths.shape)
    inside = x * np.minimum(level, lengths) / np.maximum(lengths, 1e-300)
    assert_allclose(pointwise.shorten(x.copy(), axis, level, clips=True), inside, atol=1e-14)
    assert_allclose(pointwise.shorten(x.copy(), axis, level), x - inside, atol=1e-14)


def test_memory_comes_back_only_after_its_last_view():
    first = workspace.empty(SHAPE, float)
    address = first.ctypes.data
    view = first[1].T
    del first
    second = workspace.empty(SHAPE, float)
    assert not np.shares_memory(second, view)
    del view
    assert workspace.empty(SHAPE, float).ctypes.data == address
