"""Graphs on the operators, and square roots of their Laplacians."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ..arguments import Array, count

Edges: TypeAlias = list[tuple[int, int]]

PRESETS = ("complete", "ring", "star", "sequential")


def edges(graph: str | Iterable[tuple[int, int]], n: int, name: str) -> Edges:
    """Return the edges (h, i), h < i, of a connected graph on n nodes, in the order given."""
    if isinstance(graph, str):
        if graph not in PRESETS:
            raise ValueError(f"unknown {name} {graph!r}; pass edges, or one of {PRESETS}")
        if graph == "complete":
            return list(itertools.combinations(range(n), 2))
        if graph == "star":
            return [(i, n - 1) for i in range(n - 1)]
        return list(itertools.pairwise(range(n))) + [(0, n - 1)] * (graph == "ring" and n > 2)
    found: dict[tuple[int, int], None] = {}
    for edge in graph:
        ends = sorted(count(node, f"a node of {name}") for node in edge)
        if len(ends) != 2 or not ends[0] < ends[1] < n:
            raise ValueError(
                f"{name} has the edge {edge}; it must join two of the nodes 0 to {n - 1}"
            )
        found[ends[0], ends[1]] = None
    incidence = _incidence(list(found), n)
    parts, part = connected_components(incidence @ incidence.T)
    if parts > 1:
        raise ValueError(
            f"{name} is disconnected: no path joins the nodes 0 and {np.argmax(part != part[0])}, "
            "so their points would never agree"
        )
    return list(found)


class Pair:
    """What the scheme needs of a state graph and its base graph."""

    def __init__(self, state: Edges | None, base: Edges | None, n: int) -> None:
        """None stands for the complete graph, whose edges are too many to list."""
        self.Z = _CompleteRoot(n) if base is None else laplacian_root(base, n)
        self.is_complete = state is None or len(state) == math.comb(n, 2)
        self.earlier: list[list[int]] = [[] for _ in range(n)]
        for h, i in state or ():
            self.earlier[i].append(h)
        self.degrees: list[int] = np.bincount(np.ravel(state)).tolist() if state else [n - 1] * n
        incoming = np.array(list(map(len, self.earlier))) if state else np.arange(n)
        self.lift_weights = self.Z.solve(np.array(self.degrees, dtype=float) - 2 * incoming)


def _incidence(graph: Edges, n: int) -> sp.csr_array:
    places = (
        np.array(graph, dtype=np.int32).ravel(),
        np.arange(len(graph), dtype=np.int32).repeat(2),
    )
    return sp.csr_array((np.tile([1.0, -1.0], len(graph)), places), shape=(n, len(graph)))


class Root:
    """A sparse n×(n − 1) matrix Z, applied along the first axis of a stack."""

    def __init__(self, Z: sp.csr_array) -> None:
        self._Z = Z

    def spread(self, z: Array) -> Array:
        """Return Zz."""
        return _along_stack(self._Z, z)

    def gather(self, x: Array) -> Array:
        """Return Zᵀx."""
        return _along_stack(self._Z.T, x)

    def solve(self, v: Array) -> Array:
        """Return Z†v."""
        rows = sp.csc_array(self._Z[:-1])  # the last follows, since v and each column sum to 0
        return np.atleast_1d(spsolve(rows, v[:-1]))


class _CompleteRoot(Root):
    """Column j is a multiple of (0, …, 0, n − 1 − j, −1, …, −1), so running sums apply it."""

    def __init__(self, n: int) -> None:
        self._later = list(range(n - 1, 0, -1))
        self._scales = [(n / (k * (k + 1))) ** 0.5 for k in self._later]

    def solve(self, v: Array) -> Array:
        """Its columns are orthogonal, with the squared length n."""
        return self.gather(v) / len(v)

    def spread(self, z: Array) -> Array:
        x = np.zeros((len(z) + 1, *z.shape[1:]), z.dtype)
        for j, (later, scale) in enumerate(zip(self._later, self._scales, strict=True)):
            x[j] = x[-1] + later * scale * z[j]
            x[-1] -= scale * z[j]
        return x

    def gather(self, x: Array) -> Array:
        z, running = np.empty_like(x[1:]), x[-1].copy()
        for j in reversed(range(len(z))):
            z[j] = self._scales[j] * (self._later[j] * x[j] - running)
            running += x[j]
        return z


def laplacian_root(graph: Edges, n: int) -> Root:
    """Return Z with ZZᵀ the graph's Laplacian: a tree's incidence matrix, or a Cholesky factor."""
    incidence = _incidence(graph, n)
    if len(graph) == n - 1:
        return Root(incidence)
    if len(graph) == math.comb(n, 2):
        return _CompleteRoot(n)
    laplacian = (incidence @ incidence.T).toarray()
    order = np.argsort(laplacian.diagonal(), kind="stable")  # hubs last, to limit fill
    lower = np.linalg.cholesky(laplacian[np.ix_(order[:-1], order[:-1])])
    return Root(sp.csr_array(np.vstack([lower, -lower.sum(axis=0)])[np.argsort(order)]))


def _along_stack(matrix: sp.csr_array, stack: Array) -> Array:
    product = matrix.astype(stack.real.dtype) @ stack.reshape(len(stack), -1)
    return product.reshape(matrix.shape[0], *stack.shape[1:])
