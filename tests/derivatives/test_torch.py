"""The autograd function. These tests skip without PyTorch."""

import copy
import pickle

import numpy as np
import pytest

import hilbert as hb

from ..helpers import normal
from .cases import CASES, SHAPE, case

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def leaf(values, dtype=None):
    return torch.tensor(np.asarray(values), dtype=dtype, requires_grad=True)


@pytest.mark.parametrize("name", sorted(set(CASES) - {"sparse", "nested sum"}))
def test_gradcheck(name, rng):
    make, arrays = case(name, None)
    y = 2 * normal(rng, 6 if name == "product" else SHAPE)

    def layer(y, *values):
        operator = make(None, **dict(zip(arrays, values, strict=True)))
        if isinstance(operator, hb.Projector):
            return hb.torch.project(y, [operator], rtol=1e-11)
        return hb.torch.find_zero(
            [operator, hb.SquaredDistance(y)], torch.zeros_like(y), rtol=1e-11
        )

    assert torch.autograd.gradcheck(layer, list(map(leaf, [y, *arrays.values()])), fast_mode=True)


def test_batches_blocks_and_complex_numbers(rng):
    def batch(X, A, B):
        sets = [hb.AffineSet(A, hb.per_point(B)), hb.Box(-1, 1)]
        return hb.torch.project(X, sets, batch=True)

    def blocks(u, v, A, radius):
        sets = [hb.Kernel({"u": A, "v": -1}), hb.on("u", hb.Ball(0, radius))]
        return tuple(hb.torch.project({"u": u, "v": v}, sets, rtol=1e-11).values())

    inputs = 2 * normal(rng, (3, 5)), normal(rng, (2, 5)), 0.2 * normal(rng, (3, 2))
    assert torch.autograd.gradcheck(batch, list(map(leaf, inputs)))
    inputs = *(normal(rng, shape, complex) for shape in (3, 2, (2, 3))), 0.3
    assert torch.autograd.gradcheck(blocks, list(map(leaf, inputs)), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_the_precision_is_kept(dtype):
    x0, upper = leaf([2.0, 0.5], dtype), leaf(1.0, torch.float64)
    x = hb.torch.project(x0, [hb.Box(0, upper)])
    x.sum().backward()
    assert (x.dtype, x0.grad.dtype, upper.grad.dtype) == (dtype, dtype, torch.float64)
    assert [*x0.grad.tolist(), upper.grad.item()] == pytest.approx([0, 1, 1])


def test_a_set_follows_its_parameter_through_training():
    upper = leaf(0.0)
    sets, optimiser = [hb.Intersection([hb.Box(None, upper)])], torch.optim.SGD([upper], 0.25)
    for _ in range(30):
        optimiser.zero_grad()
        ((hb.torch.project([9.0], sets) - 3) ** 2).sum().backward()
        optimiser.step()
    assert upper.item() == pytest.approx(3)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_tensor(layout):
    dense = leaf([[1.0, 2, 0]])
    sparse = dense.detach().to_sparse(layout=layout).requires_grad_()
    for A in dense, sparse:
        hb.torch.project([1.0, 2, 3], [hb.Kernel(A)])[0].backward()
    assert torch.allclose(sparse.grad.to_dense(), dense.grad * (dense != 0))


def test_a_changed_tensor_leaves_the_forms_of_the_other_arguments():
    entries = torch.sparse_coo_tensor([[0, 0], [0, 1]], [1.0, 0], check_invariants=True)
    for A in leaf([[1.0, 0], [1, 1]]), entries.double().requires_grad_():
        b = leaf(1.0)
        sets = [hb.AffineSet(A, b)]
        before = torch.autograd.grad(hb.torch.project([3.0, 1], sets).sum(), [A, b])
        for changed in [b] if A.is_sparse else [A]:
            changed.data += 1e-9
        after = torch.autograd.grad(hb.torch.project([3.0, 1], sets).sum(), [A, b])
        for old, new in zip(before, after, strict=True):
            assert torch.allclose(old.to_dense(), new.to_dense())


def test_a_subclass_may_hold_a_constant_tensor():
    class Own(hb.Box):
        is_entrywise = True

        def project(self, x):
            return super().project(x)

    x0 = leaf([2.0, -2])
    hb.torch.project(x0, [Own(torch.zeros(2))]).sum().backward()
    assert x0.grad.tolist() == pytest.approx([1, 0], abs=1e-6)


def test_a_tensor_that_would_get_no_gradient_is_refused():
    class Own(hb.Resolvent):
        def resolve(self, x, step=1.0):
            return x / (1 + step * self.weight.item())

    for make in lambda: hb.Box(0, [leaf(1.0), 2]), lambda: hb.Weighted(leaf([1.0, 2])):
        with pytest.raises(TypeError, match=r"torch\.stack"):
            make()
    own = Own()
    own.weight = leaf(1.0)
    with pytest.raises(TypeError, match="no gradient"):
        hb.torch.find_zero([own], [1.0])


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))])
def test_a_copied_set_follows_the_copy_of_its_parameter(copied):
    original = leaf(0.5)
    upper, box = copied((original, hb.Box(-2 * original, original)))
    upper.data.fill_(0.25)
    x = hb.torch.project([1.0, 1], [box])
    x.sum().backward()
    assert (x.tolist(), upper.grad.item(), original.grad) == ([0.25, 0.25], pytest.approx(2), None)


def test_the_output_may_be_changed_in_place_and_has_no_second_derivative():
    def layer(x):
        return hb.torch.project(x, [hb.Ball()]).mul_(2)

    x = leaf([3.0, 4])
    layer(x)[0].backward()
    assert x.grad.tolist() == pytest.approx([0.256, -0.192])
    with pytest.raises(RuntimeError, match="only once"):
        torch.autograd.functional.jvp(layer, x, x)


def test_a_factor_of_one_has_a_gradient():
    factor = leaf(1.0)
    terms = [hb.calculus.scale(hb.L1(1), factor), hb.SquaredDistance([3.0])]
    hb.torch.find_zero(terms, [0.0]).sum().backward()
    assert factor.grad.item() == pytest.approx(-1)
