"""`project` and `find_zero` as differentiable functions of PyTorch's tensors.

They compute on the CPU, in NumPy, and return x on the device of x₀. They can be differentiated
once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .arguments import has_names, optional
from .data import is_parameter, is_tensor, values_of
from .objects import recipe_of
from .resolvents.adapters import listed
from .resolvents.base import Entry, runs_own_code
from .resolvents.on import on
from .resolvents.recipes import arguments_of, tensors_of, with_current_tensors
from .result import Result
from .solvers import api

torch: Any = optional("torch", "torch")

__all__ = ["find_zero", "project"]


def project(x0: Any, sets: Sequence[Any], **options: Any) -> Any:
    """Return the point of C₁ ∩ … ∩ Cₙ nearest to x₀ as a tensor, with its gradients.

    Parameters
    ----------
    x0 : tensor, array_like, or dict of these
        The point; with ``batch=True``, the points.
    sets : list
        As for `hilbert.project`. Their array arguments may be tensors, also inside `per_point`.
    **options : dict
        The keywords of `hilbert.project`. ``differentiable`` is set as the tensors need it.

    Returns
    -------
    tensor or dict of tensors
        It has the precision and the device of x₀, although it is computed on the CPU.
    """
    return _solution(api.project, x0, listed(sets, "sets"), options)


def find_zero(operators: Sequence[Any], x0: Any, **options: Any) -> Any:
    """Return the x with 0 ∈ A₁x + … + Aₙx as a tensor, with its gradients.

    Parameters
    ----------
    operators : list
        As for `hilbert.find_zero`. Their array arguments may be tensors.
    x0 : tensor, array_like, or dict of these
        The start. The solution does not depend on it.
    **options : dict
        The keywords of `hilbert.find_zero`. ``differentiable`` is set as the tensors need it.

    Returns
    -------
    tensor or dict of tensors
        It has the precision and the device of x₀, although it is computed on the CPU.
    """

    def solve(x0: Any, operators: list[Any], **options: Any) -> Result:
        return api.find_zero(operators, x0, **options)

    return _solution(solve, x0, listed(operators, "operators"), options)


class _Input(NamedTuple):
    """A tensor, and the keys that lead to its gradient."""

    tensor: Any
    keys: tuple[str | int, ...]


def _inputs(item: Any, keys: tuple[str | int, ...]) -> Iterator[_Input]:
    """Yield the tensors that an operator, or a list of them, was made from."""
    if isinstance(item, list):
        for i, part in enumerate(item):
            yield from _inputs(part, (*keys, i))
    elif runs_own_code(item) and any(map(is_parameter, vars(item).values())):
        raise TypeError(f"{item!r} holds a tensor, which its own resolvent gives no gradient")
    elif isinstance(item, Entry):
        own = [_Input(given.tensor, (*keys, *place)) for place, given in tensors_of(item).items()]
        for name, part in arguments_of(item).items():
            own += _inputs(part, keys if recipe_of(item).func is on else (*keys, name))
        if runs_own_code(item) and any(found.tensor.requires_grad for found in own):
            raise TypeError(f"{item!r} has its own resolvent, so its arguments get no gradients")
        yield from own


def _solution(solve: Callable[..., Result], x0: Any, operators: list[Any], options: Any) -> Any:
    parts = dict(x0) if has_names(x0) else {None: x0}
    inputs = [
        _Input(part, ("x0",) if name is None else ("x0", name))
        for name, part in parts.items()
        if is_tensor(part)
    ]
    inputs += _inputs(operators, ("operators",))
    tensors = [found.tensor for found in inputs]
    start = {name: values_of(part) if is_tensor(part) else part for name, part in parts.items()}
    is_wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    result = solve(
        start if has_names(x0) else start[None],
        with_current_tensors(operators),
        **options | {"differentiable": is_wanted},
    )
    device = tensors[0].device if tensors else "cpu"
    found = _Solution.apply(result, parts, device, [found.keys for found in inputs], *tensors)
    return dict(zip(parts, found, strict=True)) if has_names(x0) else found[0]


class _Solution(torch.autograd.Function):  # type: ignore[misc]
    """Joins a solution that has been computed to the tensors that it depends on."""

    @staticmethod
    def forward(
        context: Any, result: Result, parts: dict[Any, Any], device: Any, keys: Any, *tensors: Any
    ) -> tuple[Any, ...]:
        context.solved = result, list(parts), keys, tensors

        def output(name: str | None, start: Any) -> Any:
            x = torch.tensor(result.x if name is None else result.x[name])
            if not is_tensor(start):
                return x.to(device)
            keeps_dtype = start.is_floating_point() and not x.is_complex()
            x = x.reshape(start.shape)
            # A view could not be changed in place.
            return x.to(start.device, start.dtype if keeps_dtype else x.dtype, copy=True)

        return tuple(output(name, start) for name, start in parts.items())

    @staticmethod
    def backward(context: Any, *outputs: Any) -> tuple[Any, ...]:
        if torch.is_grad_enabled():  # the gradients would pass for constants
            raise RuntimeError(
                "hilbert.torch can be differentiated only once, in reverse mode; "
                "leave out create_graph=True"
            )
        result, names, all_keys, tensors = context.solved
        g = dict(zip(names, map(values_of, outputs), strict=True))
        gradients = vars(result.vjp(g.get(None, g)))  # the key None stands for an unnamed x
        found = [
            _like(tensor, reduce(getitem, keys, gradients)) if tensor.requires_grad else None
            for keys, tensor in zip(all_keys, tensors, strict=True)
        ]
        return None, None, None, None, *found


def _like(tensor: Any, gradient: Any) -> Any:
    """Return a gradient with the dtype, the device and the layout of a tensor."""
    if not sp.issparse(gradient):
        return torch.tensor(gradient).reshape(tensor.shape).to(tensor.device, tensor.dtype)
    entries = gradient.tocoo()
    places = np.array([entries.row, entries.col], np.int64)
    sparse = torch.sparse_coo_tensor(places, entries.data, entries.shape, check_invariants=True)
    return sparse.coalesce().to(tensor.device, tensor.dtype).to_sparse(layout=tensor.layout)
