"""An operator on one of several unknowns."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ..indexes import attached, of_block
from ..spaces.blocks import NamedLayout
from ..spaces.layout import is_serial
from ..spaces.names import Named, as_name
from .adapters import asresolvent
from .base import Entry, Projector, Resolvent, definition_of, prepare_term
from .calculus import derived
from .prepared import Term


class _Term(Entry):
    """A forward or composed term on one unknown."""


def on(name: str, operator: Any) -> Any:
    """Return the operator that acts on ``x[name]`` alone, when x is a dict of arrays.

    It is x ↦ A(x[name]) in that block and 0 in the others, so a set C becomes {x : x[name] ∈ C}.

    Parameters
    ----------
    name : str
        A key of x₀.
    operator : Resolvent, callable, pyproximal operator, Forward or Composed
        It receives the block in its own shape. Its ``space`` is the space of the block.

    Returns
    -------
    Resolvent, Projector or term
        Of the same kind as `operator`.

    Examples
    --------
    >>> sets = [hb.on("u", hb.Box(0, 1)), hb.on("v", hb.Ball(0, 1))]
    >>> hb.project({"u": [2, -1], "v": [3, 4]}, sets).x
    {'u': array([1., 0.]), 'v': array([0.6, 0.8])}
    """
    name = as_name(name)
    operator = operator if isinstance(operator, Entry) else asresolvent(operator)
    if isinstance(operator.space, Named):
        raise TypeError(f"{operator!r} already names its unknowns; put it in the list as it is")
    if not is_serial(operator.space):
        raise TypeError("the blocks of x cannot be distributed; join them in one array")

    def prepared(layout: NamedLayout) -> Term:
        return prepare_term(operator, layout.blocks[name])

    definition = replace(definition_of(operator), prepare=prepared, shape=None, members=None)
    recipe, space = partial(on, name, operator), Named({name: operator.space}, {name: None})
    found = of_block(name, attached(operator))
    if not isinstance(operator, Resolvent):
        return _Term(recipe, space, definition, found)
    return derived(recipe, space, definition, [operator], isinstance(operator, Projector), found)
