"""The coefficients of a scheme, read off its `evaluate`.

Call k of a resolvent gives xₖ = Jₖ((Ez + Nx)ₖ) at a multiple of the step, and Tz − z = Dz + Cx. The
matrix N is strictly lower triangular.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arguments import Array
from .iteration import Iteration

# A scheme may call each resolvent this many times in one application.
_MOST_CALLS = 4


class Coefficients(NamedTuple):
    """The columns of both matrices stand for the components of z, and then for the calls."""

    terms: list[int]  # the operator of each call
    steps: Array  # and its step
    arguments: Array  # (E N)
    move: Array  # (D C)


def coefficients_of(T: Iteration, step: float) -> Coefficients | None:
    """Run T on unit vectors; None if a user's scheme does not take them."""
    m = T.governing.shape[0]
    units = np.eye(m + _MOST_CALLS * len(T.terms))
    count = itertools.count()
    calls = {}

    def call(i: int, x: Array, step: float) -> Array:
        k = next(count)
        calls[k] = i, step, np.array(x)
        return units[m + k].copy()

    try:
        _, move = T.formula(units[:m].copy(), [partial(call, i) for i in range(len(T.terms))], step)
        terms, steps, arguments = zip(*(calls[k] for k in range(len(calls))), strict=True)
        used = slice(m + len(calls))
        return Coefficients(
            list(terms), np.array(steps), np.array(arguments)[:, used], np.array(move)[:, used]
        )
    except Exception:
        return None
