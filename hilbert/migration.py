"""Opens pickles of format 1, which hold the attributes that objects had in release 0.1.0.

Each rule makes today's object from those attributes. Classes that are gone get a stand-in under
their old name. Importing this module installs the rules; nothing else knows of them.
"""

from __future__ import annotations

import sys
from abc import ABC
from collections import namedtuple
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from .linear import operator
from .objects import UPGRADES, Constructed, recipe_of
from .resolvents import calculus
from .resolvents.adapters import asresolvent
from .resolvents.base import Builtin
from .resolvents.equations import AffineSet, Kernel, Range
from .resolvents.flat import Flat
from .resolvents.linear import LeastSquares, MonotoneLinear, Quadratic
from .resolvents.norms import L1, L21
from .resolvents.sets import Ball, Box, HalfSpace, L1Ball, PSDCone, Simplex
from .resolvents.subspace import Subspace
from .resolvents.terms import Composed, Forward
from .result import Origin, Result
from .schemes.graph import GraphDouglasRachford
from .schemes.ryu import Ryu
from .solvers.nested import Intersection, resolvent_of_sum
from .spaces.base import EUCLIDEAN, Weighted
from .spaces.distributed import Distributed
from .spaces.gram import Gram
from .spaces.layout import is_euclidean
from .spaces.product import Product

State: TypeAlias = dict[str, Any]
Rule: TypeAlias = Callable[[State], Any]

# What the old constructors worked out, beside the arguments that the rules read.
_DERIVED = {
    Constructed: "_cache _complex",
    Builtin: "_shown _shape _local",
    Flat: "_precision _homogeneous _b",
    Gram: "_diagonal _dtype _order",
    GraphDouglasRachford: "_labels _complete _degrees _weights",
}


class _Taken(dict[str, Any]):
    """Attributes, with a note of those that were read."""

    taken: frozenset[str] = frozenset()

    def __getitem__(self, name: str) -> Any:
        self.taken |= {name}
        return super().__getitem__(name)


def _call(make: Callable[..., Any], *names: str) -> Rule:
    return lambda s: make(*(s[name] for name in names))


def _entry(make: Callable[..., Any], *names: str) -> Rule:
    return lambda s: make(*(s[name] for name in names), space=s["space"])


def _equations(s: State, kind: Any, *b: Any) -> Any:
    system = vars(s["_system"])
    A, options = system["_A"], {"rtol": s["_rtol"], "max_iterations": s["_max_iterations"]}
    if kind is Range:  # it held the conjugate transpose of B
        A = 1 * A
        A.domain = A.domain if is_euclidean(A.domain) else EUCLIDEAN
        A = A.H
    return kind(A, *b, space=s["space"], preconditioner=system["_preconditioner"], **options)


def _affine_set(s: State) -> AffineSet:
    b = s["_b"]
    if b is None:
        return _equations(s, AffineSet, np.zeros(vars(s["_system"])["_A"].shape[0]))
    narrow = b.astype(np.complex64 if b.dtype.kind == "c" else np.float32)
    single = s["_precision"] > np.finfo(float).eps and np.array_equal(narrow, b)
    return _equations(s, AffineSet, narrow if single else b)


def _nested(make: Callable[..., Any]) -> Rule:
    return lambda s: make([member[0] for member in s["_terms"].given], **vars(s["_options"]))


def _graph(s: State) -> GraphDouglasRachford:
    Z = vars(s["_Z"])["_Z"].toarray()
    base: list[Any] = np.argwhere(np.triu(Z @ Z.T) < -0.5).tolist()
    if len(base) < len(Z):  # the columns of a tree keep the order of its edges
        base = list(zip(Z.argmax(0), Z.argmin(0), strict=True))
    graph = [(h, i) for i, earlier in enumerate(s["_earlier"]) for h in earlier]
    return GraphDouglasRachford(s["operators"], graph=graph, base=base)


_KEPT: dict[type, Rule] = {
    Weighted: _call(Weighted, "_w"),
    Gram: lambda s: Gram(
        s["_products"].operator if s["_stored"] is None else s["_stored"], s["_solver"]
    ),
    Distributed: _call(Distributed, "_comm"),
    Kernel: lambda s: _equations(s, Kernel),
    AffineSet: _affine_set,
    Range: lambda s: recipe_of(s["_base"]).args[0],
    Subspace: _entry(Subspace, "_p"),
    Box: _entry(Box, "_lower", "_upper"),
    Ball: _entry(Ball, "_center", "_radius"),
    HalfSpace: _entry(HalfSpace, "_normal", "_offset"),
    Simplex: _entry(Simplex, "_sum"),
    L1Ball: _entry(L1Ball, "_radius"),
    PSDCone: _entry(PSDCone),
    L1: _entry(L1, "_weight"),
    L21: _entry(L21, "_weight", "_axis"),
    Quadratic: _entry(Quadratic, "_A", "_vector"),
    MonotoneLinear: _entry(MonotoneLinear, "_A", "_vector"),
    LeastSquares: _entry(LeastSquares, "_A", "_b"),
    Forward: _entry(Forward, "_B", "_lipschitz"),
    Composed: lambda s: Composed(s["_B"], s["_L"], s["_norm"], shape=s["_shape"]),
    Intersection: _nested(Intersection),
    GraphDouglasRachford: _graph,
    Constructed: lambda s: asresolvent(s["_operator"]),  # pyproximal's operators are all the rest
}
_GONE: dict[str, Rule | None] = {
    "spaces.product.Power": lambda s: Product([s["base"]]),
    "spaces.product.Blocks": lambda s: Product(s["spaces"], s["shapes"]),
    "linear.operator._Stored": lambda s: operator.aslinearoperator(s["_matrix"]),
    "linear.operator._Adapted": lambda s: operator.aslinearoperator(s["_source"].operator),
    "linear.operator._Adjoint": lambda s: s["_A"].H,
    "linear.operator._Composition": lambda s: s["_outer"] @ s["_inner"],
    "linear.operator._Combination": lambda s: operator.combine(
        *map(list, zip(*s["_terms"], strict=True))
    ),
    "linear.operator._Stack": lambda s: operator.vstack(s["_blocks"]),
    "linear.operator._Relabelled": lambda s: 1 * s["_A"],
    "linear.system._Lifted": None,
    "linear.distributed.DistributedProducts": None,
    "resolvents.equations.Equations": lambda s: _equations(s, Range).complement(),
    "resolvents.flat.Complement": lambda s: s["_base"].complement(),
    "resolvents.flat._Translate": lambda s: s["_base"].translate(s["_v"]),
    "resolvents.calculus._Scaled": _call(calculus.scale, "_inner", "_factor"),
    "resolvents.calculus._Translated": _call(calculus.translate, "_inner", "_vector"),
    "resolvents.calculus._TranslatedSet": _call(calculus.translate, "_inner", "_vector"),
    "resolvents.calculus._PlusIdentity": _call(
        calculus.add_identity, "_inner", "_factor", "_vector"
    ),
    "resolvents.calculus._PlusConstant": _call(calculus.add_constant, "_inner", "_vector"),
    "resolvents.calculus._Inverse": _call(calculus.inverse, "_inner"),
    "resolvents.calculus._Reflection": _call(calculus.reflected, "_inner"),
    "resolvents.calculus._Product": _call(calculus.product, "_operators", "_sizes"),
    "resolvents.calculus._ProductSet": _call(calculus.product, "_operators", "_sizes"),
    "solvers.nested._Sum": _nested(resolvent_of_sum),
    "solvers.problem.Terms": None,
}


def _upgrade(item: Any) -> None:
    state, kinds = _Taken(vars(item)), type(item).__mro__
    try:
        new = next(_KEPT[kind] for kind in kinds if kind in _KEPT)(state)
    except KeyError:  # a subclass that never called the constructor
        return
    for name in state.taken.union(*(_DERIVED.get(kind, "").split() for kind in kinds)):
        if name[0] == "_":
            vars(item).pop(name, None)
    vars(item).update(vars(new) | vars(item))


def _stand_in(rule: Rule) -> Callable[[Any, State], None]:
    def become(self: Any, state: State) -> None:
        new = rule(state)
        self.__class__ = type(new)
        vars(self).update(vars(new) | {k: state[k] for k in state.keys() & vars(new).keys()})

    return become


def _set_result(self: Result, state: State) -> None:
    if isinstance(checksum := state["_origin"], int):
        name = state["method"].partition("+")[0]
        affine = name.startswith(("stacked-", "sweep-"))
        state = state | {"_origin": Origin("affine" if affine else name, checksum)}
    vars(self).update(state)


def _set_ryu(self: Ryu, state: State) -> None:
    old = "_labels" in state and len(state["operators"]) == 2
    vars(self).update(state | {"relaxation": 0.5} if old else state)


def _install() -> None:
    UPGRADES.append(_upgrade)
    for kind, method in [(Result, _set_result), (Ryu, _set_ryu)]:
        kind.__setstate__ = method  # type: ignore[attr-defined]
    classes: dict[str, type] = {"solvers.problem.Member": namedtuple("Member", "operator label")}
    for path, rule in _GONE.items():
        # An object can change its class only to one that is built on the same base.
        base = ABC if path.startswith("spaces.") else object
        classes[path] = type(path, (base,), {"__setstate__": _stand_in(rule)} if rule else {})
    for path, kind in classes.items():
        module, _, name = f"{__package__}.{path}".rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, kind)


_install()
