"""What release 0.1.0 offered and stored still works, and today's pickles hold no insides."""

import copy
import pickle
import pickletools

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import hilbert as hb

from .objects import HERE, Floor, Lumped, X, answer, names, objects, solvers

STORED, RUNS = pickle.loads((HERE / "format-1.pickle").read_bytes())


def test_released_calls_still_fit():
    today = names()
    for name, *before in map(str.split, (HERE / "names.txt").read_text().splitlines()):
        positional = [p.rstrip("?") for p in before if p[0] != "*"]
        assert [p.rstrip("?") for p in today[name][: len(positional)]] == positional, name
        assert {p.strip("*?") for p in before} <= {p.strip("*?") for p in today[name]}, name
        assert {p for p in today[name] if p[-1] != "?"} <= set(before), name


@pytest.mark.parametrize(("expected", "data"), STORED, ids=range(len(STORED)))
def test_objects_of_format_1(expected, data):
    if b"pylops" in data and pylops.__version__.startswith("2.8."):
        pytest.skip("it holds an operator of PyLops 2.9, which 2.8 cannot load")
    item = pickle.loads(data)
    for version in (item, pickle.loads(pickle.dumps(item)), copy.deepcopy(item)):
        assert_allclose(answer(version), expected, atol=1e-8)
    assert " at 0x" not in repr(item)


@pytest.mark.parametrize("k", range(len(RUNS)))
def test_results_of_format_1_restart(k):
    expected, stopped = RUNS[k][0], pickle.loads(RUNS[k][1])
    assert (stopped.status, stopped.iterations, len(stopped.history)) == ("stopped", 1, 2)
    assert_allclose(solvers()[k](restart=stopped).x, expected, atol=1e-7)
    if k == 1:
        with pytest.raises(ValueError, match="same method"):
            solvers()[k](restart=stopped, method="campoy")


def test_old_spaces_equal_new_ones():
    for (_, data), new in zip(STORED[:4], objects(), strict=False):
        assert pickle.loads(data) == new
    assert pickle.loads(STORED[17][1]).space == Lumped()


def test_pickles_hold_arguments_and_no_insides():
    for item, (expected, _) in zip(objects(), STORED, strict=True):
        answer(item)
        data = pickle.dumps(item)
        assert_allclose(answer(pickle.loads(data)), expected, atol=1e-8)
        words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
        assert not words & {"Definition", "Prepared", "System", "LinearMap", "Layout", "Root"}


def test_a_subclass_and_added_attributes_survive():
    floor, ball = Floor(0.0), hb.Ball()
    ball.name = "unit"
    assert pickle.loads(pickle.dumps(ball)).name == "unit"
    assert_allclose(pickle.loads(pickle.dumps(floor)).project(X), np.clip(X, 0, 1))
