"""Deblur a photograph with total variation.

Minimise ½‖Kx − y‖² + weight·‖∇x‖₂,₁ over 0 ≤ x ≤ 1, with PyLops's blur K and gradient ∇. No
system with K or ∇ is solved. The result is checked against pyproximal's primal–dual solver.
The photograph is scikit-image's "camera" (Lav Varshney, CC0), with its contrast raised until the
coat is black and the sky is white, so that both bounds act.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import pylops
import pyproximal
import skimage.data
import skimage.transform
from pyproximal.optimization.primaldual import PrimalDual

import hilbert as hb


@dataclass
class Deblurring:
    """The photograph, its blurred and noisy version y, and the operators."""

    photograph: np.ndarray
    y: np.ndarray
    blur: pylops.LinearOperator
    gradient: pylops.LinearOperator
    weight: float = 0.003

    def objective(self, x: np.ndarray) -> float:
        """Return the value at x, which is infinite outside the box."""
        if x.min() < 0 or x.max() > 1:
            return np.inf
        x = x.reshape(self.y.shape)
        variation = np.linalg.norm(self.gradient @ x, axis=0).sum()
        return np.sum((self.blur @ x - self.y) ** 2) / 2 + self.weight * variation

    def by_hilbert(self, **options) -> hb.Result:
        """Solve with `find_zero`. The two norms would be estimated if they were left out."""
        operators = [
            hb.Box(0, 1),
            hb.Composed(hb.L21(self.weight, axis=0), self.gradient, norm=8**0.5),
            hb.Composed(hb.SquaredDistance(self.y), self.blur, norm=1.0),
        ]
        return hb.find_zero(operators, self.y, **options)

    def by_pyproximal(self, iterations: int, tau=3.0, balance=8**-0.5, callback=None) -> np.ndarray:
        """Solve with `PrimalDual`; the default τ and scale of ∇ won a search over a grid."""
        size = self.y.size
        terms = [pyproximal.L2(b=self.y.ravel()), pyproximal.L21(2, self.weight / balance)]
        return PrimalDual(
            pyproximal.Box(0, 1),
            pyproximal.VStack(terms, nn=[size, 2 * size]),
            pylops.VStack([self.blur, balance * self.gradient]),
            self.y.flatten(),
            tau=tau,
            mu=0.98 / (tau * max(1, 8 * balance**2)),  # K is large only where ∇ is small
            niter=iterations,
            callback=callback,
        )


def make(n: int) -> Deblurring:
    """Blur the n×n photograph with a Gaussian and add noise."""
    photograph = (skimage.transform.resize(skimage.data.camera(), (n, n)) * 1.5 - 0.2).clip(0, 1)
    bell = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    blur = pylops.signalprocessing.Convolve2D(
        (n, n), np.outer(bell, bell) / bell.sum() ** 2, (4, 4)
    )
    y = blur @ photograph + 0.02 * np.random.default_rng(0).standard_normal((n, n))
    return Deblurring(photograph, y, blur, pylops.Gradient((n, n), kind="forward"))


def main() -> None:
    """Run the example."""
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=256, help="pixels along each side")
    parser.add_argument("--output", default="tv_deblurring.png")
    arguments = parser.parse_args()
    if arguments.n < 16:
        parser.error("-n must be at least 16")
    problem = make(arguments.n)

    start = time.perf_counter()
    result = problem.by_hilbert(rtol=1e-3)
    print(f"{result} in {time.perf_counter() - start:.1f} s")
    ours, theirs = problem.objective(result.x), problem.objective(problem.by_pyproximal(800))
    print(f"{np.mean((result.x == 0) | (result.x == 1)):.0%} of the pixels are at a bound")
    print(f"objective {ours:.6f}; pyproximal after 800 iterations {theirs:.6f}")

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    images = {"blurred and noisy": problem.y, "restored": result.x, "original": problem.photograph}
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not abs(ours - theirs) < 1e-4 * theirs:
        raise SystemExit("the objectives differ by more than 1e-4")


if __name__ == "__main__":
    main()
