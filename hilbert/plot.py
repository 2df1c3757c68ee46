"""Pictures of convergence, on a given or a new Matplotlib Axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .analysis import rate_bounds
from .arguments import optional
from .result import Result
from .schemes.base import Scheme

__all__ = ["convergence", "rates"]


def _axes(ax: Any) -> Any:
    return optional("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def convergence(results: Result | Sequence[Result], ax: Any = None) -> Any:
    """Plot the residual against the iteration, on a logarithmic scale, and return the Axes.

    Parameters
    ----------
    results : Result or list of Result
        One curve is drawn for each.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    """
    ax = _axes(ax)
    for result in [results] if isinstance(results, Result) else results:
        visible = np.where(result.history > 0, result.history, np.nan)
        ax.plot(visible, marker="o" if len(visible) < 10 else None, label=result.method)
    ax.set(xlabel="iteration", ylabel="residual", yscale="log")
    ax.legend()
    return ax


def rates(
    schemes: Scheme | Sequence[Scheme],
    relaxations: Any = None,
    ax: Any = None,
    *,
    shape: int | tuple[int, ...] | None = None,
) -> Any:
    """Plot the spectral radius (solid) and norm (dashed) of T_λ − P_Fix T, and return the Axes.

    Parameters
    ----------
    schemes : Scheme or list of Scheme
        One pair of curves is drawn for each.
    relaxations : array_like, optional
        The values of λ; 0.01 to 1.1 by default.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    shape : int or tuple, optional
        The shape of the points, if no operator knows it.
    """
    grid = np.arange(1, 111) / 100 if relaxations is None else np.atleast_1d(relaxations)
    ax = _axes(ax)
    for scheme in [schemes] if isinstance(schemes, Scheme) else schemes:
        radius, norm = rate_bounds(scheme, grid, shape=shape)
        (line,) = ax.plot(grid, radius, label=scheme.name)
        ax.plot(grid, norm, linestyle="--", color=line.get_color())
    ax.set(xlabel="relaxation λ", ylabel="spectral radius (solid), norm (dashed)")
    ax.legend()
    return ax
