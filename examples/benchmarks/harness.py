"""Timing in fresh processes, and tables in Markdown."""

import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any


@dataclass
class Measurement:
    """The median time of a solve, its process's peak memory, and what it returned."""

    seconds: float
    megabytes: float
    added_megabytes: float  # the peak, less what the problem itself holds
    value: Any


def _memory() -> tuple[float, float]:
    """Return this process's resident memory now and at its peak, in MB."""
    if sys.platform != "linux":
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return peak, peak
    with open("/proc/self/status") as status:  # getrusage would count the parent's peak too
        fields = dict(line.split(":", 1) for line in status)
    return tuple(int(fields[name].split()[0]) * 1024 / 1e6 for name in ("VmRSS", "VmHWM"))


def _run(build: Callable, solve: Callable, environment: dict[str, str]) -> Measurement:
    os.environ.update(environment)
    problem = build()
    before, start = _memory()[0], time.perf_counter()
    value = solve(problem)
    seconds, peak = time.perf_counter() - start, _memory()[1]
    return Measurement(seconds, peak, peak - before, value)


def measure(build: Callable, solve: Callable, repeats: int = 1, **environment: str) -> Measurement:
    """Time ``solve(build())``, without the build, each time in a new process."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            runs.append(pool.submit(_run, build, solve, environment).result())
    middle = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == middle)


def median_time(action: Callable, repeats: int) -> float:
    """Return the median seconds of a short action, in this process."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def table(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    """Print a row; floats get three digits."""
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
