"""New operators from old. Each function takes a resolvent, a callable or a pyproximal operator."""

from .resolvents.calculus import (
    add_constant,
    add_identity,
    inverse,
    product,
    reflection,
    scale,
    translate,
)
from .solvers import translation as _translation  # noqa: F401, it supplies the adapters
from .solvers.nested import resolvent_of_sum

__all__ = [
    "add_constant",
    "add_identity",
    "inverse",
    "product",
    "reflection",
    "resolvent_of_sum",
    "scale",
    "translate",
]
