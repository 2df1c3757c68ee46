"""Catalogue objects shared between threads, and `workers`."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import hilbert as hb
from hilbert.linsolve import factor, owned

from .helpers import Counted, assert_close, normal

D = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(39, 40))
MESH = sp.vstack([sp.kron(sp.eye_array(40), D), sp.kron(D, sp.eye_array(40))], format="csr")


def test_a_dense_factor_serves_several_threads(rng):
    S, x = normal(rng, (300, 300)), normal(rng, 300)
    M, expected = hb.MonotoneLinear(S - S.T), np.linalg.solve(np.eye(300) + S - S.T, x)
    with ThreadPoolExecutor(2) as pool:
        for y in pool.map(M.resolve, [x] * 1500):
            assert_close(y, expected)


@pytest.mark.parametrize(
    "make", [hb.Range, lambda A: hb.Kernel(A.T), lambda A: hb.Quadratic(A @ A.T)]
)
def test_threads_that_come_at_once_share_one_factor(make, monkeypatch, rng):
    X, operator, barrier = normal(rng, (4, MESH.shape[0])), make(MESH), threading.Barrier(4)
    expected = list(map(make(MESH).resolve, X))
    monkeypatch.setenv("HILBERT_CHOLMOD", "0")
    monkeypatch.setattr(factor, "splu", counted := Counted(factor.splu))
    with ThreadPoolExecutor(4) as pool:
        assert_close(
            list(pool.map(lambda x: (barrier.wait(), operator.resolve(x))[1], X)), expected
        )
    assert counted.calls == 1


@pytest.mark.parametrize("on_main", [True, False])
def test_an_object_is_freed_by_the_thread_that_made_it(on_main, monkeypatch):
    main = threading.current_thread()
    monkeypatch.setattr(threading, "main_thread", lambda: main)
    threads, freed = [], threading.Event()

    class Factor:
        def __init__(self):
            threads.append(threading.get_ident())

        def __del__(self):
            threads.append(threading.get_ident())
            freed.set()

    with ThreadPoolExecutor(1) as pool:
        held = [owned.Owned(Factor) if on_main else pool.submit(owned.Owned, Factor).result()]
        pool.submit(held.clear).result()
    owned.Owned(list)
    assert freed.wait(30)
    assert threads[0] == threads[1]


def test_nested_workers_and_a_thread_that_outlives_the_main_one():
    script = """
import threading, numpy as np, scipy.sparse as sp, hilbert as hb
def job():
    threading.main_thread().join()
    solve()
def solve():
    inner = hb.calculus.resolvent_of_sum([hb.L1(0.1), hb.Box(-1, 1), hb.Ball(0, 9)], workers=2)
    fit = hb.Quadratic(sp.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(2, 2)), [-9, -9])
    print(hb.find_zero([fit, inner, hb.Ball(0, 9)], [0, 0], workers=2).x.round(6))
solve()
threading.Thread(target=job).start()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "[1. 1.]\n" * 2, done.stderr
