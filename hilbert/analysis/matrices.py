"""The matrices of a scheme, taken from the scheme itself."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..schemes.base import Scheme, checked, iteration_of
from ..schemes.campoy import Campoy
from ..schemes.pocs import POCS
from .frame import CUTOFF, Frame, Shape, split_null, tabulate


class Linearised:
    """The linear part L of T, with the bases of Fix L and its complement."""

    def __init__(self, scheme: Scheme, shape: Shape) -> None:
        self.copies = len(checked(scheme).lift_weights())
        self.frame, self.scheme = Frame(scheme.operators, shape, self.copies), scheme
        self.T = iteration_of(scheme, self.frame.layout)
        self.evaluate = partial(self.T.linear_part().evaluate, step=scheme.step)

    @cached_property
    def matrix(self) -> Array:
        """L, in the user's coordinates."""
        return tabulate(lambda z: z + self.evaluate(z).move, self.T.governing)

    @cached_property
    def orthonormal(self) -> Array:
        """L, in orthonormal coordinates."""
        return self.frame.orthonormal(self.matrix)

    @cached_property
    def bases(self) -> tuple[Array, Array]:
        """Orthonormal bases of Fix L and of its complement."""
        identity = np.eye(len(self.matrix))
        if isinstance(self.scheme, POCS):  # Id − L would square the angles
            return split_null(np.vstack([identity - P for P in self.frame.projectors()]))
        return split_null(identity - self.orthonormal)


def matrix(scheme: Scheme, *, shape: Shape = None) -> Array:
    """Return the matrix of T on flattened governing vectors; of its linear part if T is affine."""
    return Linearised(scheme, shape).matrix


def shadow_matrix(scheme: Scheme, *, shape: Shape = None) -> Array:
    """Return the matrix that maps z to the stacked points whose mean is the shadow.

    There are n points; for Campoy n − 1 equal ones; for POCS just z.
    """
    linear = Linearised(scheme, shape)

    def points(z: Array) -> Array:
        if isinstance(scheme, POCS):
            return z
        repeats = linear.copies if isinstance(scheme, Campoy) else 1
        return np.array(scheme.evaluate(z, J, scheme.step)[0] * repeats)

    J = [term.parallel for term in linear.T.resolvents]
    return tabulate(points, linear.T.governing)


def fixed_point_projector(scheme: Scheme, *, shape: Shape = None) -> Array:
    """Return P_Fix T, from the null space of Id − T.

    If Tz = Lz + b, this is P_Fix L, and P_Fix T z = P_Fix L z + `affine_shift`.
    """
    linear = Linearised(scheme, shape)
    fixed = linear.bases[0]
    return linear.frame.original(fixed @ fixed.conj().T)


def affine_shift(scheme: Scheme, *, shape: Shape = None) -> Array:
    """Return the governing vector a = (Id − L)†b, for Tz = Lz + b.

    If T has a fixed point, a is the one of least norm, and Tᵏz = a + Lᵏ(z − a).
    """
    linear = Linearised(scheme, shape)
    b = linear.T.evaluate(
        np.zeros(linear.T.governing.shape, linear.T.layout.dtype), scheme.step
    ).move
    inverse = scipy.linalg.pinv(np.eye(b.size) - linear.orthonormal, atol=CUTOFF, rtol=0)
    return (linear.frame.original(inverse) @ b.ravel()).reshape(b.shape)
