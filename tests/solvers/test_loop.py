"""Results, callbacks, restarts, routes and bad input."""

import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_array_equal

import hilbert as hb

from ..helpers import (
    assert_close,
    both_speeds,
    every_method,
    kernel_projector,
    matrix_free,
    nearest,
    normal,
)

RNG = np.random.default_rng(2)
ROWS, X0 = normal(RNG, (3, 6, 24)), normal(RNG, 24)
EXACT = nearest(X0, np.vstack(ROWS))
SETS = [hb.Subspace(kernel_projector(A)) for A in ROWS]


@pytest.mark.parametrize(
    ("kinds", "route"),
    [
        ("mmm", "stacked-factor"),
        ("ooo", "stacked-lsqr"),
        ("ppp", "sweep-cg"),
        ("mrm", "sweep-cg"),
        ("mop", "stacked-lsqr+sweep-cg"),
    ],
)
def test_auto_names_its_route(kinds, route):
    makers = {
        "m": hb.Kernel,
        "o": lambda A: hb.Kernel(matrix_free(A)),
        "p": lambda A: hb.Subspace(kernel_projector(A)),
        "r": lambda A: hb.Range(scipy.linalg.null_space(A)),
    }
    result = hb.project(X0, [makers[kind](A) for kind, A in zip(kinds, ROWS, strict=True)])
    assert result.method == route
    assert_close(result.x, EXACT)


@pytest.mark.parametrize("angle", [1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("size", [30, 2000])
def test_the_sweep_does_not_square_small_angles(angle, size, rng):
    Q, x0 = np.linalg.qr(normal(rng, (size, 9)))[0].T, normal(rng, size)
    blocks = [
        Q[:4],
        [Q[0] + angle * Q[4], Q[1] + Q[5], Q[2] + Q[6] / 10],
        [Q[7] + Q[3], Q[8] + Q[6]],
    ]
    x = hb.project(x0, [hb.Subspace(hb.Kernel(A).project) for A in blocks]).x
    assert_close(x, x0 - Q.T @ (Q @ x0), 1e-14 / angle, scale=x0)


@every_method
@both_speeds
class TestEveryRoute:
    def test_history_and_callback(self, method, accelerate):
        states = []
        result = hb.project(X0, SETS, method=method, accelerate=accelerate, callback=states.append)
        assert [state.iteration for state in states] == list(range(result.iterations + 1))
        assert result.history.tolist() == [state.residual for state in states]
        errors = [np.linalg.norm(state.x - EXACT) for state in states]
        assert errors[0] > errors[len(errors) * 3 // 4] > errors[-1]
        assert errors[-1] <= 1e-8 * np.linalg.norm(X0)

    def test_a_callback_stops_and_a_restart_goes_on(self, method, accelerate):
        def stop(state):
            state.x.fill(np.nan)
            state.z.fill(np.nan)
            return state.iteration == 4

        options = {"method": method, "accelerate": accelerate}
        stopped = hb.project(X0, SETS, callback=stop, **options)
        assert (stopped.status, stopped.iterations) == ("stopped", 4)
        resumed = hb.project(X0, SETS, restart=pickle.loads(pickle.dumps(stopped)), **options)
        assert resumed.history[0] == pytest.approx(stopped.history[-1])
        assert_close(resumed.x, EXACT, scale=X0)
        assert_close(
            hb.project(2 * X0, SETS, restart=stopped, **options).x,
            hb.project(2 * X0, SETS).x,
            1e-7,
            X0,
        )

    def test_the_limit(self, method, accelerate):
        with pytest.raises(hb.NotConverged, match="max_iterations") as caught:
            hb.project(X0, SETS, method=method, accelerate=accelerate, max_iterations=3)
        result = pickle.loads(pickle.dumps(caught.value)).result
        assert (result.status, result.iterations) == ("max_iterations", 3)

    def test_ctrl_c_keeps_the_last_iterate(self, method, accelerate):
        states = []

        def interrupted(x):
            if len(states) == 5 and not hasattr(interrupted, "done"):
                interrupted.done = True
                raise KeyboardInterrupt
            return SETS[2].project(x)

        sets = [*SETS[:2], hb.Subspace(interrupted)]
        with pytest.raises(KeyboardInterrupt) as caught:
            hb.project(X0, sets, method=method, accelerate=accelerate, callback=states.append)
        assert caught.value.result.status == "interrupted"
        assert_close(caught.value.result.x, states[-1].x, 1e-13)

    @pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
    @pytest.mark.parametrize("shape", [(24, 1), (2, 3, 4)])
    def test_shape_precision_and_awkward_arrays(self, method, accelerate, dtype, shape):
        x0 = np.asfortranarray(np.repeat(X0.astype(dtype).reshape(shape), 2, axis=0))[::2]
        x0.flags.writeable = False
        sets = [hb.Kernel(np.asfortranarray(ROWS[0], np.finfo(dtype).dtype)), *SETS[1:]]
        result = hb.project(x0, sets, method=method, accelerate=accelerate)
        assert (result.x.dtype, result.z.dtype) == (dtype, dtype)
        assert_close(
            result.x, EXACT.reshape(shape), 1e-8 if dtype == np.float64 else 1e-5, scale=X0
        )

    def test_one_set_and_a_start_at_the_answer(self, method, accelerate):
        options = {"method": method, "accelerate": accelerate}
        assert_close(hb.project(X0, SETS[:1], **options).x, nearest(X0, ROWS[0]))
        assert_array_equal(hb.project(2.0, [hb.Box(0, 1)], **options).x, 1.0)
        for x0 in (EXACT, 0 * X0):
            x = hb.project(x0, SETS, **options).x
            assert_close(x, x0)
            assert not np.shares_memory(x, x0)


def test_progress_bar(capsys):
    result = hb.project(X0, SETS, progress=True)
    assert f"{result.iterations}it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("tqdm.auto", lambda: hb.project(X0, SETS, progress=True)),
        ("matplotlib.pyplot", lambda: hb.plot.convergence([])),
        ("pylops_mpi", lambda: hb.mpi),
    ],
)
def test_a_missing_extra_names_its_install_command(monkeypatch, module, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[\w+\]"'):
        use()


def test_import_loads_no_extra():
    code = "import hilbert, sys; print(*{m.partition('.')[0] for m in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"pylops", "matplotlib", "tqdm", "sksparse", "mpi4py"} & set(loaded.stdout.split())


def test_joblib_runs_a_used_intersection():
    sets = hb.Intersection([hb.Kernel(A, space=hb.Gram(np.eye(24) + 0.1)) for A in ROWS])
    here = sets.solve(X0)
    (there,) = joblib.Parallel(2)([joblib.delayed(sets.solve)(X0)])
    assert_close(there.x, here.x, 1e-13)
    assert repr(there).startswith("Result(status='converged', method='stacked-factor'")


def test_an_intersection_never_returns_a_failed_point():
    with pytest.raises(hb.NotConverged):
        hb.Intersection(SETS, max_iterations=1, strict=False).project(X0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sets": []}, "sets is empty"),
        ({"sets": SETS[0]}, "must be a list"),
        ({"sets": [SETS[0], hb.Kernel(np.ones(5))]}, r"sets\[1\].*size 5"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": "abc"}, "array of numbers"),
        ({"x0": np.ma.masked_less(X0, 0)}, "masked"),
        ({"method": "admm"}, "'ryu', 'malitsky-tam', 'campoy', 'pocs'"),
        ({"relaxation": 0}, "between 0 and 1"),
        ({"relaxation": 1.5}, "between 0 and 1"),
        ({"step": -1}, "step must be positive"),
        ({"step": np.nan}, "step must be finite"),
        ({"rtol": -1}, "rtol"),
        ({"max_iterations": 1.5}, "integer"),
        ({"callback": 3}, "callable"),
        ({"accelerate": "no"}, "True or False"),
        ({"restart": X0}, "earlier Result"),
        ({"restart": hb.project(X0, SETS, method="ryu"), "method": "campoy"}, "same method"),
        ({"workers": 2, "method": "ryu"}, "campoy"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hb.project(**{"x0": X0, "sets": SETS} | arguments)
