"""Timing in fresh processes, searches for a peer's best setting, and tables in Markdown."""

import importlib.util
import itertools
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

WITH_FAST = "hilbert with `fast`"
WARM_BELOW = 1.0  # seconds; a shorter call is made again, so that imports are not timed


@dataclass
class Case:
    """A problem, its solvers, and the error of what they return."""

    name: str
    build: Callable
    by_hilbert: Callable
    peers: dict[str, Callable]
    error: Callable
    with_fast: bool = False  # whether the extra `fast` has any work here


@dataclass
class Measurement:
    """The time of a solve, its process's peak memory, and what it returned."""

    seconds: float
    megabytes: float
    value: Any
    first_seconds: float | None = None  # of an earlier call, which compiled or loaded code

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

    def side(self, length: int) -> int:
        """Return the side of a square grid, cut in the same way."""
        return length // int(self.shrink**0.5)

    def measure(self, build: Callable, solve: Callable, label: str = "") -> Measurement:
        """Time ``solve(build())`` in a new process, without the build."""
        is_fast = label == WITH_FAST
        extras = {
            "HILBERT_CHOLMOD": str(int("CHOLMOD" in label)),
            "HILBERT_FAST": str(int(is_fast)),
        }
        with patch.dict(os.environ, extras):
            if self.quick:
                return _once(build, solve)
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                return pool.submit(_run, build, solve, is_fast or "warm" in label).result()

    def compare(self, build: Callable, solvers: dict[str, Callable]) -> dict[str, Measurement]:
        """Return each solver's best run. They take turns, so that a busy machine slows all alike.

        hilbert runs as installed. The peers also try one BLAS thread.
        """
        runs = {label: [] for label in solvers}
        for turn, (label, solve) in itertools.product(range(self.repeats), solvers.items()):
            one_thread = turn % 2 and not label.startswith("hilbert")
            with patch.dict(os.environ, {"OPENBLAS_NUM_THREADS": "1"} if one_thread else {}):
                runs[label].append(self.measure(build, solve, label))
        return {label: min(own, key=lambda run: run.seconds) for label, own in runs.items()}

    def report(self, title: str, cases: Iterable[Case]) -> None:
        """Print a table with a row for each solver of each case."""
        table(title, "Problem, unknowns", "Solver", "Seconds", "Error", "Time / ours")
        has_fast = importlib.util.find_spec("numba") is not None
        for case in cases:
            ours = ["hilbert", WITH_FAST] if has_fast and case.with_fast else ["hilbert"]
            runs = self.compare(case.build, dict.fromkeys(ours, case.by_hilbert) | case.peers)
            for label, run in runs.items():
                row(
                    case.name if label == "hilbert" else "",
                    run.named(label),
                    run.seconds,
                    f"{case.error(run.value):.0e}",
                    run.seconds / runs["hilbert"].seconds,
                )

    def folder(self, name: str) -> Path | None:
        """Return a folder of public data, or say that its part is skipped."""
        if self.data and (self.data / name).is_dir():
            return self.data / name
        print(f"\nSkipped: give the folder that holds {name}/ by --data or HILBERT_DATA.")
        return None


def _peak_megabytes() -> float:
    """Return the most resident memory that this process has held."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:  # getrusage would count the parent's peak too
        fields = dict(line.split(":", 1) for line in status)
    return int(fields["VmHWM"].split()[0]) * 1024 / 1e6


def _once(build: Callable, solve: Callable) -> Measurement:
    problem = build()
    start = time.perf_counter()
    value = solve(problem)
    return Measurement(time.perf_counter() - start, _peak_megabytes(), value)


def _run(build: Callable, solve: Callable, compiles: bool) -> Measurement:
    first = _once(build, solve)
    if compiles:
        return replace(_once(build, solve), first_seconds=first.seconds)
    return _once(build, solve) if first.seconds < WARM_BELOW else first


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
    """Print a row; floats get two digits."""
    texts = (f"{float(f'{cell:.2g}'):g}" if isinstance(cell, float) else cell for cell in cells)
    print("| " + " | ".join(map(str, texts)) + " |", flush=True)
