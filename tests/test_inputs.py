"""Arguments as users hold them: each form gives the answer of the plain array, or a clear error."""

import copy
import inspect
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose

import hilbert as hb
from hilbert import calculus

from .helpers import assert_close, normal

N, M = 5, 3
NAMES = {N: list("abcde"), M: list("pqr")}


def labelled(a):
    return pd.Series(a, NAMES[len(a)]) if a.ndim == 1 else pd.DataFrame(a, *map(NAMES.get, a.shape))


def with_coordinates(a):
    dims = ["row", "x"][-a.ndim :] if a.ndim == 2 or len(a) == N else ["row"]
    return xr.DataArray(a, [NAMES[n] for n in a.shape], dims)


def read_only(a):
    view = np.repeat(a, 2, axis=-1)[..., ::2]
    view.flags.writeable = False
    return view


ARRAYS = {
    "list": np.ndarray.tolist,
    "tuple of rows": tuple,
    "strided and read-only": read_only,
    "Fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">f8"),
    "half": lambda a: a.astype("e"),
    "single": lambda a: a.astype("f"),
    "objects": lambda a: np.vectorize(Fraction, [object])(a),
    "mask of nothing": lambda a: np.ma.array(a, mask=False),
    "pandas": labelled,
    "nullable": lambda a: labelled(a).convert_dtypes(),
    "xarray": with_coordinates,
    "sparse array": sp.coo_array,
}
NUMBERS = {
    "no axes": np.array,
    "NumPy scalar": lambda v: np.array(v)[()],
    "xarray": xr.DataArray,
    "decimal": lambda v: v if isinstance(v, int) else Decimal(v),
}
FAULTS = {
    "masked": lambda a: np.ma.array(a, mask=a == a.flat[0]),
    "masked in a list": lambda a: list(np.ma.array(a, mask=a == a.flat[0])),
    "NaN": lambda a: np.where(a == a.flat[0], np.nan, a),
    "missing": lambda a: labelled(a).convert_dtypes().mask(a == a.flat[0]),
    "text": lambda a: a.astype(str),
}


def calls(rng):
    """Each public constructor, with arguments that every form holds exactly."""

    def sample(*shape):
        return rng.integers(1, 17, shape) / 8 * rng.choice([-1, 1], shape)

    A, v, b, w = sample(M, N), sample(N), sample(M), abs(sample(N))
    S, box = sample(N, N), hb.Box(-1, 1)
    P = S + S.T + 25 * np.eye(N)
    return {
        hb.Kernel: {"A": A, "rtol": 0.5**40, "max_iterations": 99},
        hb.AffineSet: {"A": A, "b": b},
        hb.Range: {"B": A.T},
        hb.Subspace: {"p": np.diag([1.0, 0, 1, 0, 1])},
        hb.Polyhedron: {"A": A, "lower": -abs(b), "upper": abs(b)},
        hb.Box: {"lower": -w, "upper": w},
        hb.Ball: {"center": v, "radius": 0.5},
        hb.HalfSpace: {"normal": v, "offset": -9.0},
        hb.Simplex: {"total": 2.0, "axis": 0},
        hb.L1Ball: {"radius": 0.5},
        hb.SecondOrderCone: {"axis": 0},
        hb.L1: {"weight": w},
        hb.L21: {"weight": 0.5, "axis": 0},
        hb.SquaredDistance: {"center": v, "weight": w},
        hb.Quadratic: {"P": P, "q": v},
        hb.MonotoneLinear: {"M": P + S - S.T, "offset": v},
        hb.LeastSquares: {"A": A, "b": b},
        hb.Forward: {"B": hb.SquaredDistance(1), "lipschitz": 2.0},
        hb.Composed: {"B": box, "L": A, "norm": 16.0},
        hb.Weighted: {"w": w},
        hb.Gram: {"M": P},
        hb.aslinearoperator: {"A": A},
        hb.Intersection: {"sets": [box, hb.Ball()], "rtol": 0.5**30, "max_iterations": 999},
        calculus.scale: {"operator": hb.L1(), "factor": 0.5},
        calculus.translate: {"operator": box, "v": v},
        calculus.add_identity: {"operator": box, "weight": 0.5, "center": v},
        calculus.add_constant: {"operator": box, "c": v},
    }


def answer(made, x0):
    """Solve a problem in which the object matters."""
    made = hb.Kernel(np.ones(N), space=made) if isinstance(made, hb.Space) else made
    made = hb.Kernel(made) if isinstance(made, hb.LinearOperator) else made
    if isinstance(made, hb.Resolvent):
        return made.resolve(x0, 1.0)
    return hb.find_zero([made, hb.SquaredDistance(np.asarray(x0))], x0).x


CASES = [
    (make, name)
    for make, given in calls(np.random.default_rng(0)).items()
    for name, value in given.items()
    if isinstance(value, np.ndarray | int | float)
]
every_argument = pytest.mark.parametrize(
    ("make", "name"), CASES, ids=[f"{make.__name__}-{name}" for make, name in CASES]
)


def test_no_constructor_is_left_out():
    kinds = hb.Resolvent, hb.Space, hb.Forward, hb.Composed
    public = {kind for kind in map(vars(hb).get, hb.__all__) if inspect.isclass(kind)}
    concrete = {kind for kind in public if issubclass(kind, kinds) and not inspect.isabstract(kind)}
    assert concrete - {make for make, _ in CASES} == {hb.Euclidean, hb.PSDCone}  # take no numbers


@every_argument
@pytest.mark.parametrize("seed", [1, 2])
def test_every_form_gives_the_same_answer(make, name, seed):
    rng = np.random.default_rng(seed)
    given, x0 = calls(rng)[make], 3 * normal(rng, N)
    expected = answer(make(**given), x0)
    for label, form in (ARRAYS if np.ndim(given[name]) else NUMBERS).items():
        value = form(given[name])
        before = pickle.dumps(value)
        made = pickle.loads(pickle.dumps(make(**given | {name: value})))
        assert_allclose(answer(made, labelled(x0)), expected, atol=1e-6, err_msg=label)
        assert pickle.dumps(value) == before, label


@every_argument
def test_every_fault_names_its_argument(make, name, rng):
    given = calls(rng)[make]
    value = np.asarray(given[name])
    faults = [f(value) for f in FAULTS.values()] if value.ndim else [np.nan, np.ma.masked, "1"]
    for fault in faults:
        with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
            make(**given | {name: fault})


@every_argument
@pytest.mark.parametrize("form", [labelled, with_coordinates])
def test_labels_in_another_order_are_named(make, name, form, rng):
    given = {k: form(v) if isinstance(v, np.ndarray) else v for k, v in calls(rng)[make].items()}
    value, x0 = given[name], form(normal(rng, N))
    for axis in range(np.ndim(value)):
        others = [v for k, v in given.items() if k != name and M in np.shape(v)]
        if value.shape[axis] == N or others:
            order = (slice(None),) * axis + (slice(None, None, -1),)
            reversed_ = getattr(value, "iloc", value)[order]
            with pytest.raises(ValueError, match="labels in different orders"):
                answer(copy.deepcopy(make(**given | {name: reversed_})), x0)
    assert_allclose(answer(make(**given), x0), answer(make(**given), x0.to_numpy()))


@pytest.mark.parametrize("form", ARRAYS.values(), ids=ARRAYS)
def test_every_form_of_the_point(form):
    X = np.arange(15.0).reshape(M, N) / 8
    assert_allclose(hb.project(form(X), [hb.Box(0, 1)]).x, X.clip(0, 1))
    assert_allclose(hb.project(form(X), [hb.Box(0, 1)], batch=True).x, X.clip(0, 1))
    assert_allclose(hb.project({"u": form(X)}, [hb.on("u", hb.Box(0, 1))]).x["u"], X.clip(0, 1))


def test_labels_meet_through_every_path():
    w, other = labelled(np.ones(N)), labelled(np.ones(N))[::-1]
    A, field = labelled(np.ones((M, N))), xr.DataArray(np.eye(2), dims=["x", "y"])
    days, pairs = pd.date_range("2020", periods=N), A.stack()
    assert_allclose(hb.project(w.to_frame(), [hb.Box(0, w)]).x, 1)
    for solve in [
        lambda: hb.project(np.ones(N), [hb.Box(0, w), hb.Intersection([hb.Ball(other)])]),
        lambda: hb.project({"u": w}, [hb.on("u", hb.Box(0, other))]),
        lambda: hb.project({"u": other}, [hb.Kernel({"u": A})]),
        lambda: hb.project(A, [hb.Box(0, other)], batch=True),
        lambda: hb.project(
            other, [hb.Kernel(hb.vstack([2 * hb.aslinearoperator(A)])).complement()]
        ),
        lambda: hb.Composed(hb.Box(0, other), A.T),
        lambda: hb.project(w.to_frame(), [hb.Box(0, other)]),
        lambda: hb.project(w, [hb.Polyhedron([other], upper=1)]),
        lambda: hb.project(
            w.set_axis(days.as_unit("ns")), [hb.Box(w.set_axis(days.as_unit("s"))[::-1])]
        ),
        lambda: hb.project(pairs, [hb.Box(pairs.swaplevel().sort_index())]),
        lambda: hb.project(field, [hb.Box(0, field.T)]),
        lambda: hb.project(field, [hb.Box(0, field.sum("y"))]),
        lambda: hb.project(pd.DataFrame(np.eye(N), w.index), [hb.Box(0, w)]),
    ]:
        with pytest.raises(ValueError, match="combined by position"):
            solve()


def test_labels_that_do_not_conflict_go_by_position():
    y = pd.Series([1.0, 2, 4, 8], pd.date_range("2020", periods=4))
    lagged = hb.LeastSquares(y.to_frame().iloc[:-1], y.iloc[1:])
    assert_allclose(hb.find_zero([lagged], pd.Series([0.0])).x, 2)
    frame = pd.get_dummies(pd.DataFrame({"v": [1.0, 2, 3, 5], "g": list("aabb")}))
    assert_allclose(
        hb.find_zero([hb.LeastSquares(frame, frame[["v"]])], np.ones(3)).x, [1, 0, 0], atol=1e-6
    )
    assert_allclose(hb.project([3, 1, -1], [hb.Range(pd.Series([1, 1, 1]))]).x, 1)


@pytest.mark.parametrize("batch", [False, True])
def test_constraints_that_are_switched_off(batch):
    idle = [
        hb.Ball(0, np.inf),
        hb.L1Ball(np.inf),
        hb.HalfSpace([1, 3], np.inf),
        hb.HalfSpace([0, 0], 0),
    ]
    idle += [hb.Box([None, -5], [9, None]), hb.Polyhedron([[0, 0], [1, 0]], [None, -9], [0, None])]
    for sets in [*([C] for C in idle), idle]:
        x = hb.project([[2, 1]], [*sets, hb.HalfSpace(sp.csr_array([[1, 1]]), 1)], batch=batch).x
        assert_allclose(x, [[1, 0]], atol=1e-7)


def test_bounds_that_cross_or_do_not_fit():
    with pytest.raises(ValueError, match="empty"):
        hb.project(np.zeros((2, 2)), [hb.Box([[2], [0]], [3, 1])])
    with pytest.raises(ValueError, match=r"lower has shape \(3,\), but upper \(4,\)"):
        hb.Box(np.zeros(3), np.ones(4))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_data_that_is_consistent_only_in_single_precision(seed, form):
    rng = np.random.default_rng(seed)
    a = (p := rng.random(5).astype("f")) / p.sum()
    sums = form(np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))]))
    b, x0 = np.r_[a, np.full(5, 0.2)], rng.random((5, 5)) / 10
    for sets in (
        [hb.AffineSet(sums, b)],
        [hb.AffineSet(sums, b), hb.Box(0)],
        [hb.Polyhedron(sums, b, b)],
    ):
        assert_close(sums @ hb.project(x0, sets).x.ravel(), b, 1e-6)
    assert_close(hb.project(x0[0], [hb.Box(None, a.astype(float)), hb.Simplex()]).x, a, 1e-6)
    with pytest.raises(hb.Infeasible):
        hb.project(x0, [hb.AffineSet(sums, b + 1e-4 * np.eye(10)[0])])


@pytest.mark.parametrize(
    "labels",
    [
        lambda pd: pd.to_timedelta([100, 200, 300], unit="ns"),
        lambda pd: pd.to_datetime([100, 200, 300]),
        lambda pd: pd.Index(["a", pd.NA, "b"], dtype="string"),
        lambda pd: pd.Index([1.0, np.nan, 2.0]),
    ],
)
def test_the_order_of_close_and_missing_labels(labels):
    pd = pytest.importorskip("pandas")
    x = pd.Series([1.0, 2, 3], labels(pd))
    assert hb.project(x, [hb.Box(0, x / 2)]).x.tolist() == [0.5, 1, 1.5]
    with pytest.raises(ValueError, match="different orders"):
        hb.project(x, [hb.Box(0, x.iloc[[1, 0, 2]])])


def test_a_space_takes_long_doubles():
    assert hb.Euclidean().norm(np.array([3, 4], np.longdouble)) == 5


def test_a_column_in_a_square_batch_gets_a_warning():
    with pytest.warns(UserWarning, match="not for each point"):
        hb.project(np.full((3, 3), 5.0), [hb.Box(0, [[1], [2], [3]])], batch=True)


def test_balls_along_an_axis_of_a_flat_stack_get_a_warning():
    stack = sp.vstack([sp.eye_array(4)] * 2)
    with pytest.warns(UserWarning, match="one group"):
        hb.Composed(hb.Ball(0, 1, axis=0), stack)
    whole = hb.Composed(hb.Ball(0, 1), stack)
    assert np.allclose(hb.project(np.ones(4), [whole]).x, 8**-0.5)
