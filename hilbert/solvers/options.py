"""The options that all solvers share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..arguments import count, positive, real
from ..result import Result, State
from ..schemes.base import Scheme
from ..schemes.campoy import Campoy
from ..schemes.graph import GraphDouglasRachford
from ..schemes.graphs import PRESETS
from ..schemes.malitsky_tam import MalitskyTam
from ..schemes.pocs import POCS
from ..schemes.ryu import Ryu

Method: TypeAlias = str | Callable[..., Scheme]
Callback: TypeAlias = Callable[[State], object]

MAX_ITERATIONS = 10_000
# A diagnosis solves an easier problem, but to full accuracy: it gets this many times the limit.
_DIAGNOSIS = 5
_NUMBERS = {
    "time_limit": float,
    "relaxation": float,
    "step": float,
    "rtol": float,
    "max_iterations": int,
    "workers": int,
}

SCHEMES: dict[str, Callable[..., Scheme]] = {
    **{scheme.name: scheme for scheme in (Ryu, MalitskyTam, Campoy, POCS)},
    **{preset: partial(GraphDouglasRachford, graph=preset) for preset in PRESETS},
}


@dataclass(frozen=True)
class Options:
    """Checked keyword arguments; `project` documents them."""

    method: Method = "auto"
    relaxation: float | None = None
    step: float | None = None
    accelerate: bool = True
    rtol: float | None = None
    max_iterations: int = MAX_ITERATIONS
    callback: Callback | None = None
    progress: bool = False
    strict: bool = True
    restart: Result | None = None
    workers: int = 1
    duals: bool = False
    batch: bool = False
    time_limit: float | None = None
    differentiable: bool = False

    def __post_init__(self) -> None:
        names = ["auto", *SCHEMES]
        if not callable(self.method) and self.method not in names:
            raise ValueError(
                f"unknown method {self.method!r}; choose from {', '.join(map(repr, names))}, "
                "or pass a Scheme class"
            )
        if self.relaxation is not None and not 0 < real(self.relaxation, "relaxation") < 1:
            raise ValueError(
                f"relaxation must lie strictly between 0 and 1, not {self.relaxation}; "
                "iterate() runs others, with no guarantee"
            )
        if self.step is not None:
            positive(self.step, "step")
        if self.rtol is not None and positive(self.rtol, "rtol", or_zero=True) >= 1:
            raise ValueError(f"rtol is relative, so it must be below 1, not {self.rtol}")
        if self.time_limit is not None:
            positive(self.time_limit, "time_limit", or_zero=True, or_infinite=True)
        count(self.max_iterations, "max_iterations")
        if count(self.workers, "workers", 1) > 1 and self.method not in ("auto", "campoy"):
            raise ValueError("only method='campoy' has independent resolvents for workers to run")
        for name, kind in _NUMBERS.items():  # they may have come as arrays with no axes
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, kind(value))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")
        if self.restart is not None and not isinstance(self.restart, Result):
            raise TypeError("restart must be an earlier Result; iterate() starts from any z")
        for name in ("accelerate", "progress", "strict", "duals", "batch"):
            if not isinstance(getattr(self, name), bool | np.bool_ | int):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")

    @property
    def is_auto(self) -> bool:
        """Whether the route is ours to choose."""
        return self.method == "auto"

    @property
    def is_free(self) -> bool:
        """Whether Newton's method may take over. A fixed step asks for one iteration only."""
        return self.is_auto and self.accelerate and self.step is None and self.rtol != 0

    @property
    def diagnosis_budget(self) -> int:
        """The iterations that may go into showing that there is no solution."""
        return max(self.max_iterations, min(_DIAGNOSIS * self.max_iterations, MAX_ITERATIONS))

    @property
    def factory(self) -> Callable[..., Scheme] | None:
        """What makes the scheme that was asked for; None for "auto"."""
        return SCHEMES.get(self.method) if isinstance(self.method, str) else self.method

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> Options:
        """Build from keywords, naming the valid ones if one is unknown."""
        valid = [field.name for field in fields(cls)]
        if unknown := sorted(keywords.keys() - set(valid)):
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(valid)}")
        return cls(**keywords)
