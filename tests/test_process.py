"""A solve leaves the process in order. Each case runs in a child, whose exit status counts."""

import os
import subprocess
import sys
import textwrap

import pytest

from .helpers import ROOT

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it forks")

START = """
import os, threading, time
import numpy as np, scipy.sparse as sp, hilbert as hb
D = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(2999, 3000), format="csr")
y = np.linspace(0, 1, 3000)
"""


def run(program):
    settings = os.environ | {"PYTHONPATH": str(ROOT), "HILBERT_CHOLMOD": "0"}
    command = [sys.executable, "-c", START + textwrap.dedent(program)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=settings)
    assert done.returncode == 0, done.stderr
    assert "Error" not in done.stderr


def test_exit_with_a_factor_that_a_worker_made():
    run("""
    def slow_box(x, step):
        time.sleep(0.05)  # so that the other thread gets the other tasks
        return x.clip(0, 1)

    terms = [slow_box, hb.Quadratic(D.T @ D, y), hb.Quadratic(2 * D.T @ D, y), hb.L1()]
    hb.find_zero(terms, y, method="campoy", workers=2, max_iterations=3, strict=False)
    """)


@on_linux
def test_a_factor_from_a_thread_serves_both_sides_of_a_fork():
    run("""
    constants = hb.Kernel(D)
    thread = threading.Thread(target=constants.project, args=(y,))
    thread.start()
    thread.join()
    child = os.fork()
    assert np.allclose(constants.project(y), 0.5)
    if child:
        assert os.wait()[1] == 0
    """)


def test_a_factor_that_ran_out_of_memory_is_not_tried_again():
    """SuperLU keeps what a failed factor took."""
    run("""
    from hilbert.linsolve import factor

    attempts = []

    def exhausted(*arguments, **options):
        attempts.append(1)
        raise RuntimeError("Not enough memory to perform factorization.")

    factor.splu = exhausted
    A = D.T @ D + sp.eye_array(3000)
    x = hb.find_zero([hb.Quadratic(A, -A @ y), hb.Box(0, 1)], 0 * y).x
    assert np.allclose(x, y, atol=1e-6)
    assert len(attempts) == 1
    """)


@on_linux
def test_large_solves_in_threads_and_after_a_fork():
    """With the extra `fast`, these use compiled passes on threads, and PARDISO."""
    run("""
    from concurrent.futures import ThreadPoolExecutor

    y = np.random.default_rng(0).normal(size=250_000)
    means = hb.Kernel(sp.diags_array([1.0, -1], offsets=[0, 1], shape=(19_999, 20_000)))

    def check(_=None):
        terms = [hb.Box(-1, 1), hb.L1(0.0), hb.SquaredDistance(y)]
        x = hb.find_zero(terms, y, method="ryu", accelerate=False, rtol=1e-4).x
        assert np.allclose(x, y.clip(-1, 1), atol=1e-3)
        assert np.allclose(means.project(y[:20_000]), y[:20_000].mean())

    list(ThreadPoolExecutor(2).map(check, range(2)))
    child = os.fork()
    check()
    if child:
        assert os.wait()[1] == 0
    """)


@on_linux
def test_a_limit_on_the_address_space_leaves_the_extra_fast_unloaded():
    run("""
        import resource
        line = sp.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(110, 110))
        K, ones = sp.kronsum(line, line, format="csr"), np.ones(110**2)
        hb.project(y, [hb.Kernel(D), hb.Ball(0, 1)])  # BLAS takes its buffers
        limit = int(open("/proc/self/statm").read().split()[0]) * 4096 + (150 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        x = hb.find_zero([hb.Quadratic(K, -K @ ones), hb.Box(0, 2)], 0 * ones).x
        assert np.allclose(x, 1)
    """)
