"""An operator made ready for one layout: plain records, which are all that solvers see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from ..arguments import Array, Map
from ..linear.system import System
from ..progress import EPS
from ..spaces.layout import Layout

# (x, step) ↦ J(x). It may overwrite x, and the caller owns the result.
ResolventMap: TypeAlias = Callable[[Array, float], Array]


class EquationForm(NamedTuple):
    """Ax = b; None stands for zero."""

    system: System
    b: Array | None


class Steepness(NamedTuple):
    """Typical sizes of ‖Ax − Ay‖/‖x − y‖ and of ‖Ax‖; both are 0 where nothing is known."""

    curvature: float = 0.0
    slope: float = 0.0


@dataclass(frozen=True)
class Prepared:
    """A resolvent, and whatever else is known. What is costly to find out is a function."""

    resolve: ResolventMap
    is_set: bool = False
    is_entrywise: bool = False
    is_affine: bool = False  # whether the resolvent is an affine map
    is_zero: bool = False
    parallel: ResolventMap | None = None  # of an affine set C: the projector onto C − C
    equations: EquationForm | None = None
    complement: Prepared | None = None  # of a subspace that is known through it
    parts: Callable[[], list[Any]] | None = None  # of an intersection
    evaluate: Callable[[], tuple[Map, Array]] | None = None  # of x ↦ Sx + c: S and c
    steepness: Callable[[], Steepness] = Steepness
    noise: Callable[[], float] = float  # the relative error of one call, beyond rounding
    precision: float = EPS  # of the numbers that define an affine set
    label: str = ""  # how errors name it
    operator: Any = None  # as the user gave it

    @property
    def is_flat(self) -> bool:
        """Whether it is an affine set."""
        return self.parallel is not None

    @property
    def is_linear(self) -> bool:
        """Whether it is an affine set that is known to contain 0."""
        return self.parallel is self.resolve


@dataclass(frozen=True)
class ForwardTerm:
    """A 1/`lipschitz`-cocoercive operator B, known by `apply`, which spares its argument."""

    apply: Map
    lipschitz: float
    label: str = ""
    is_set: ClassVar[bool] = False
    is_flat: ClassVar[bool] = False


@dataclass(frozen=True)
class ComposedTerm:
    """L*BL, with B prepared for the layout of Lx."""

    B: Prepared
    codomain: Layout
    apply: Map
    adjoint: Map
    norm: float  # an upper bound on ‖L‖
    label: str = ""
    is_set: ClassVar[bool] = False
    is_flat: ClassVar[bool] = False


Term: TypeAlias = Prepared | ForwardTerm | ComposedTerm


def subspace(project: ResolventMap, **known: Any) -> Prepared:
    """Return the record of a linear subspace."""
    return Prepared(project, is_set=True, is_affine=True, parallel=project, **known)


ZERO = Prepared(
    lambda x, step: x, is_entrywise=True, is_affine=True, is_zero=True, label="the zero operator"
)
