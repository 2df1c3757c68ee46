"""Timing in fresh processes, searches for a peer's best setting, and tables in Markdown."""

import importlib.util
import itertools
import os
import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

WITH_FAST = "hilbert with `fast`"


def with_and_without_fast(solve: Callable) -> dict[str, Callable]:
    """Return hilbert's entries in a comparison."""
    return {"hilbert": solve} | ({WITH_FAST: solve} if importlib.util.find_spec("numba") else {})


@dataclass
class Measurement:
    """The time of a solve, its process's peak memory, and what it returned."""

    seconds: float
    megabytes: float
    added_megabytes: float  # the peak, less what the problem itself holds
    value: Any
    first_seconds: float | None = None  # of an earlier call, which loaded the extra `fast`

    def named(self, label: str) -> str:
        """Return a solver's name, with the time of its first call."""
        first = self.first_seconds
        return label if first is None else f"{label} (first call {first:.2g} s)"


@dataclass
class Settings:
    """What the command line asks for."""

    repeats: int
    quick: bool
    data: Path | None

    @property
    def shrink(self) -> int:
        """The factor by which the number of unknowns is cut."""
        return 256 if self.quick else 1

    def measure(self, build: Callable, solve: Callable, **environment: str) -> Measurement:
        """Time ``solve(build())`` once in a new process, without the build."""
        with patch.dict(os.environ, {"HILBERT_CHOLMOD": "0", "HILBERT_FAST": "0"} | environment):
            if self.quick:
                return _run(build, solve)
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                return pool.submit(_run, build, solve).result()

    def compare(self, build: Callable, solvers: dict[str, Callable]) -> dict[str, Measurement]:
        """Return each solver's best run. They take turns, so that a busy machine slows all alike.

        hilbert and "defaults" run as installed. Other peers also try one BLAS thread.
        """
        runs = {label: [] for label in solvers}
        for turn, (label, solve) in itertools.product(range(self.repeats), solvers.items()):
            environment = {"HILBERT_CHOLMOD": str(int("CHOLMOD" in label))}
            environment["HILBERT_FAST"] = str(int(label == WITH_FAST))
            if turn % 2 and not (label.startswith("hilbert") or "defaults" in label):
                environment["OPENBLAS_NUM_THREADS"] = "1"
            runs[label].append(self.measure(build, solve, **environment))
        return {label: min(own, key=lambda run: run.seconds) for label, own in runs.items()}

    def folder(self, name: str) -> Path | None:
        """Return a folder of public data, or say that its part is skipped."""
        if self.data and (self.data / name).is_dir():
            return self.data / name
        print(f"\nSkipped: give the folder that holds {name}/ by --data or HILBERT_DATA.")
        return None


def _memory() -> tuple[float, float]:
    """Return this process's resident memory now and at its peak, in MB."""
    if sys.platform != "linux":
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return peak, peak
    with open("/proc/self/status") as status:  # getrusage would count the parent's peak too
        fields = dict(line.split(":", 1) for line in status)
    return tuple(int(fields[name].split()[0]) * 1024 / 1e6 for name in ("VmRSS", "VmHWM"))


def _run(build: Callable, solve: Callable) -> Measurement:
    first = None
    if os.environ["HILBERT_FAST"] == "1":
        first = median_time(partial(solve, build()), 1)
    problem = build()
    before, start = _memory()[0], time.perf_counter()
    value = solve(problem)
    seconds, peak = time.perf_counter() - start, _memory()[1]
    return Measurement(seconds, peak, peak - before, value, first)


def median_time(action: Callable, repeats: int) -> float:
    """Return the median seconds of a short action, in this process."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_bytes(action: Callable) -> int:
    """Return the most memory that an action holds at once, in this process."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


class _Reached(Exception):
    """Ends a peer's run from its callback."""


def first_hit(run: Callable, good: Callable, limit: int) -> int:
    """Return the first iteration of ``run(limit, callback=)`` with a good point; else `limit`."""
    seen = 0

    def watch(x):
        nonlocal seen
        seen += 1
        if good(x):
            raise _Reached

    try:
        run(limit, callback=watch)
    except _Reached:
        return seen
    return limit


def search(runs: Iterable[Callable], good: Callable, limit: int) -> tuple[Callable, int]:
    """Return the run that reaches a good point first, and its iterations; the search is untimed."""
    runs, best, cap = list(runs), None, limit // 3**6 + 1
    while best is None and cap < limit:  # so that bad settings are cut short
        cap = min(3 * cap, limit)
        for run in runs:
            if (count := first_hit(run, good, cap)) < cap:
                best, cap = run, count
    return best or runs[0], cap


def table(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    """Print a row; floats get three digits."""
    texts = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else cell for cell in cells)
    print("| " + " | ".join(map(str, texts)) + " |", flush=True)
