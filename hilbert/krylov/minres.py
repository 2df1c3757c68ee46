"""MINRES (Paige and Saunders) for a symmetric map, which may be singular.

SciPy's `minres` stops when ‖r‖/(‖A‖‖x‖) is small. That also happens when the system has no
solution and x grows, which is the case that must be told apart here.
"""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import add_scaled, dot

# The residual counts as lying in the kernel when ‖Ar‖ is below this share of ‖A‖‖r‖. The
# recurrences cannot resolve much less.
_IN_KERNEL = 1e-8


def minres(apply: Map, b: Array, rtol: float, most: int) -> Array:
    """Return an x with ‖b − Ax‖ ≤ rtol·‖b‖. `apply` must return a new array.

    It ends sooner after `most` products, or with a least-squares solution once the residual lies in
    the kernel. The Lanczos vectors v give a tridiagonal matrix with the entries α and β. Rotations
    turn its latest column into (ε, δ, γ), and x moves along w = (v − δw₋₁ − εw₋₂)/γ.
    """
    x = np.zeros_like(b)
    residual = math.sqrt(dot(b, b))
    if residual == 0:
        return x
    target = rtol * residual
    v = b / residual
    v_before = np.zeros_like(b)
    w = np.zeros_like(b)
    w_before = np.zeros_like(b)
    beta = 0.0
    norm_estimate = 0.0
    cosine = -1.0  # of the last rotation
    sine = 0.0
    delta_bar = 0.0  # a bar marks an entry that the next rotation will change
    epsilon_next = 0.0
    for _ in range(most):
        v_next = add_scaled(apply(v), -beta, v_before)
        alpha = dot(v, v_next)
        add_scaled(v_next, -alpha, v)
        beta = math.sqrt(dot(v_next, v_next))
        norm_estimate = max(norm_estimate, math.hypot(alpha, beta))

        epsilon = epsilon_next
        delta = cosine * delta_bar + sine * alpha
        gamma_bar = sine * delta_bar - cosine * alpha
        epsilon_next = sine * beta
        delta_bar = -cosine * beta
        if math.hypot(gamma_bar, delta_bar) <= _IN_KERNEL * norm_estimate:
            break
        gamma = math.hypot(gamma_bar, beta)
        cosine = gamma_bar / gamma
        sine = beta / gamma

        w_next = w_before  # its memory is free
        w_next *= -epsilon
        w_next += v
        add_scaled(w_next, -delta, w)
        w_next /= gamma
        add_scaled(x, cosine * residual, w_next)
        residual *= sine
        if residual <= target:
            break
        v_next /= beta
        v_before, v = v, v_next
        w_before, w = w, w_next
    return x
