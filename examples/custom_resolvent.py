"""Plug in a resolvent of your own: robust smoothing with the Huber loss.

Minimise Σ huber(x − y) + ½·smoothness·‖x''‖² over x ≥ 0, where a tenth of y is outliers.
The answer is checked by one sparse solve on the face that it lies on.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve

import hilbert as hb


class Huber(hb.Resolvent):
    """The gradient of Σ h(xᵢ − yᵢ), where h(r) is r²/2 up to |r| = width and linear beyond."""

    def __init__(self, y, width):
        self.y, self.width = y, width

    def resolve(self, x, step=1.0):
        """Solve p + step·clip(p − y, −width, width) = x for p."""
        return x - step * np.clip((x - self.y) / (1 + step), -self.width, self.width)


def exact_minimiser(loss: Huber, P: sp.csr_array, guess: np.ndarray) -> np.ndarray:
    """Return the minimiser if the guess has its zeros and outliers, and else NaN."""
    free, residual = guess > 0, guess - loss.y
    inlier = np.abs(residual) < loss.width
    force = np.where(inlier, loss.y, -loss.width * np.sign(residual))
    x, hessian = np.zeros_like(guess), P + sp.diags_array(1.0 * inlier)
    x[free] = spsolve(sp.csc_matrix(hessian[free][:, free]), force[free])
    gradient = P @ x + np.clip(x - loss.y, -loss.width, loss.width)
    return x if np.abs(np.minimum(x, gradient)).max() < 1e-7 else x + np.nan


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", default="custom_resolvent.png")
    arguments = parser.parse_args()

    n, rng = 2000, np.random.default_rng(0)
    truth = np.maximum(np.sin(np.linspace(0, 12, n)), 0) ** 2
    y = truth + 0.05 * rng.standard_normal(n) + 3.0 * (rng.random(n) < 0.1)

    loss = Huber(y, width=0.05)
    hb.testing.check_resolvent(loss, y)  # put this line in your own tests

    curvature = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    P, fits = sp.csr_array(1e5 * curvature.T @ curvature), {}
    for name, fit in [("Huber", loss), ("least squares", hb.SquaredDistance(y))]:
        result = hb.find_zero([fit, hb.Quadratic(P), hb.Box(lower=0)], np.zeros(n))
        print(f"{name:<14} within {np.abs(result.x - truth).max():.3f} of the truth  {result}")
        fits[name] = result.x
    difference = np.abs(fits["Huber"] - exact_minimiser(loss, P, fits["Huber"])).max()
    print(f"largest difference from the exact minimiser: {difference:.1e}")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(y, ".", color="0.7", markersize=2, label="data")
    for name, x in fits.items():
        axes.plot(x, label=name)
    axes.legend(loc="center right")
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not difference < 1e-6:
        raise SystemExit("the result is not the minimiser")


if __name__ == "__main__":
    main()
