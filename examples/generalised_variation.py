"""Denoise an image with total generalised variation: an image and a vector field as two unknowns.

Minimise ½‖u − f‖² + α‖∇u − v‖₂,₁ + β‖Ev‖₂,₁ over 0 ≤ u ≤ 1 and v, where Ev is the symmetric part of
the Jacobian of v (Bredies, Kunisch and Pock, 2010). The field v takes up the slopes, so ramps stay
ramps, where total variation makes stairs of them. SCS, on the same problem written as a cone
program, checks the result.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import hilbert as hb

ALPHA, BETA = 0.08, 0.16


@dataclass
class Denoising:
    """The clean and the noisy image, and the matrices of ∇ and E."""

    clean: np.ndarray
    f: np.ndarray
    gradient: sp.csr_array
    strain: sp.csr_array

    def solve(self, **options) -> hb.Result:
        """Return the result, whose x is a dict of u and v."""
        shape = self.f.shape
        operators = [
            hb.on("u", hb.SquaredDistance(self.f)),
            hb.on("u", hb.Box(0, 1)),
            hb.Composed(hb.L21(ALPHA), {"u": self.gradient, "v": -1}, shape=(2, *shape)),
            hb.on("v", hb.Composed(hb.L21(BETA), self.strain, shape=(3, *shape))),
        ]
        return hb.find_zero(operators, {"u": self.f, "v": np.zeros((2, *shape))}, **options)

    def total_variation(self, **options) -> np.ndarray:
        """Return the image that v = 0 gives."""
        variation = hb.Composed(hb.L21(ALPHA), self.gradient, shape=(2, *self.f.shape))
        operators = [hb.SquaredDistance(self.f), hb.Box(0, 1), variation]
        return hb.find_zero(operators, self.f, **options).x

    def by_scs(self, tolerance: float) -> np.ndarray:
        """Return u from SCS, whose unknowns are u, v and a bound on each pixel's two norms."""
        import scs

        n, eye = self.f.size, sp.eye_array(self.f.size)
        rows = sp.block_array(
            [
                [eye, None, None, None],
                [-eye, None, None, None],
                [None, None, -eye, None],
                [self.gradient, -sp.eye_array(2 * n), None, None],
                [None, None, None, -eye],
                [None, self.strain, None, None],
            ],
            format="csr",
        )
        # SCS wants the rows of each cone together.
        first, second = (np.arange(k * n).reshape(k, n).T.ravel() for k in (3, 4))
        data = {
            "P": sp.diags(np.r_[np.ones(n), np.zeros(4 * n)], format="csc"),
            "c": np.r_[-self.f.ravel(), np.zeros(2 * n), np.full(n, ALPHA), np.full(n, BETA)],
            "A": sp.csc_matrix(rows[np.r_[np.arange(2 * n), 2 * n + first, 5 * n + second]]),
            "b": np.r_[np.ones(n), np.zeros(8 * n)],
        }
        cones = {"l": 2 * n, "q": [3] * n + [4] * n}
        found = scs.solve(data, cones, eps_abs=tolerance, eps_rel=tolerance, verbose=False)
        return found["x"][:n].reshape(self.f.shape)


def make(n: int) -> Denoising:
    """Return an n×n image of ramps, with black and white patches on which the bounds act."""
    y, x = np.meshgrid(*[np.linspace(0, 1, n)] * 2, indexing="ij")
    clean = np.where(np.hypot(x - 0.5, y - 0.5) < 0.3, 1.6 - 2 * y, 1.3 * x - 0.15).clip(0, 1)
    f = clean + 0.08 * np.random.default_rng(0).standard_normal((n, n))
    forward = sp.diags_array([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])
    down, across = sp.kron(forward, sp.eye_array(n)), sp.kron(sp.eye_array(n), forward)
    strain = sp.block_array([[down, None], [None, across], [across / 2**0.5, down / 2**0.5]])
    return Denoising(clean, f, sp.vstack([down, across], format="csr"), sp.csr_array(strain))


def main() -> None:
    """Run the example."""
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=64, help="pixels along each side")
    parser.add_argument("--output", default="generalised_variation.png")
    arguments = parser.parse_args()
    if arguments.n < 8:
        parser.error("-n must be at least 8")
    problem = make(arguments.n)

    start = time.perf_counter()
    result = problem.solve(rtol=1e-3)
    print(f"{result} in {time.perf_counter() - start:.1f} s")
    u, v = result.x["u"], result.x["v"]
    difference = np.abs(u - problem.by_scs(1e-6)).max()
    print(f"{np.count_nonzero((u == 0) | (u == 1))} pixels are at a bound")
    print(f"largest difference from SCS: {difference:.1e}")

    figure = Figure(figsize=(12, 3.3), layout="constrained")
    images = {"noisy": problem.f, "total variation": problem.total_variation(rtol=1e-3), "u": u}
    *panels, last = figure.subplots(1, 4)
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        error = np.sqrt(np.mean((image - problem.clean) ** 2))
        axes.set(title=f"{title}: error {error:.3f}", xticks=[], yticks=[])
    every = slice(2, None, max(arguments.n // 16, 1))
    pixels = np.arange(arguments.n)[every]
    last.imshow(u, cmap="gray", vmin=-1, vmax=1)
    last.quiver(pixels, pixels, v[1, every, every], v[0, every, every], angles="xy", color="C3")
    last.set(title="the field v", xticks=[], yticks=[])
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if difference > 1e-3:
        raise SystemExit("the two solvers disagree")


if __name__ == "__main__":
    main()
