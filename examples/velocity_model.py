"""Project a noisy velocity model onto bounds, slope limits and a total-variation ball.

Seismic inversion keeps its model plausible by such a projection: velocities lie between two bounds,
never fall with depth, change slowly sideways, and have a small total variation. The answer is
checked by the optimality conditions, which need only NumPy and the multipliers.
"""

import argparse
import sys
import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import hilbert as hb

SLOWEST, FASTEST, STEEPEST = 1500.0, 4000.0, 150.0  # m/s, and m/s from one cell to the next


@dataclass
class Model:
    """The noisy velocities, their differences downwards and sideways, and the ball's radius."""

    noisy: np.ndarray
    down: sp.csr_array
    across: sp.csr_array
    radius: float

    @property
    def differences(self) -> sp.csr_array:
        """The map whose ℓ¹ norm is the total variation."""
        return sp.vstack([self.down, self.across], format="csr")

    def project(self, **options) -> hb.Result:
        """Return the nearest plausible model."""
        sets = [
            hb.Box(SLOWEST, FASTEST),
            hb.Polyhedron(self.down, lower=0),
            hb.Polyhedron(self.across, -STEEPEST, STEEPEST),
            hb.Composed(hb.L1Ball(self.radius), self.differences),
        ]
        return hb.project(self.noisy, sets, **options)

    def violations(self, x: np.ndarray) -> dict[str, float]:
        """Return by how many m/s each constraint fails; the last is a mean over the cells."""
        x = x.ravel()
        excesses = {
            "bounds": max(SLOWEST - x.min(), x.max() - FASTEST),
            "rise with depth": -(self.down @ x).min(),
            "lateral slope": np.abs(self.across @ x).max() - STEEPEST,
            "total variation": (np.abs(self.differences @ x).sum() - self.radius) / x.size,
        }
        return {name: max(excess, 0.0) for name, excess in excesses.items()}

    def duality_gap(self, result: hb.Result) -> float:
        """Return the gap to the dual function, relative to the objective ½‖x − noisy‖².

        Any multipliers of the right sign give a lower bound, so this takes nothing on trust.
        """
        _, down, across, ball = result.multipliers
        x0, down = self.noisy.ravel(), np.minimum(down, 0)
        force = self.down.T @ down + self.across.T @ across + self.differences.T @ ball
        y = np.clip(x0 - force, SLOWEST, FASTEST)
        supports = STEEPEST * np.abs(across).sum() + self.radius * np.abs(ball).max()
        bound = np.sum((y - x0) ** 2) / 2 + force @ y - supports
        return abs(1 - bound / (np.sum((result.x - self.noisy) ** 2) / 2))


def make(depth: int, width: int) -> tuple[Model, np.ndarray]:
    """Return the problem, and the truth: folded layers with a fault."""
    z, x = np.meshgrid(np.linspace(0, 1, depth), np.linspace(0, 1, width), indexing="ij")
    layer = np.floor(8 * (z + 0.06 * np.sin(8 * x) + 0.1 * (x > 0.6)))
    truth = np.clip(SLOWEST + 330 * layer, SLOWEST, FASTEST)
    noisy = truth + 250 * np.random.default_rng(0).standard_normal(truth.shape)

    def difference(n):
        return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)

    down = sp.kron(difference(depth), sp.eye_array(width), format="csr")
    across = sp.kron(sp.eye_array(depth), difference(width), format="csr")
    variation = np.abs(down @ truth.ravel()).sum() + np.abs(across @ truth.ravel()).sum()
    return Model(noisy, down, across, variation), truth


def draw(models: dict[str, np.ndarray], path: str) -> None:
    """Save the models side by side."""
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    for axes, (title, model) in zip(figure.subplots(1, len(models)), models.items(), strict=True):
        image = axes.imshow(model, vmin=SLOWEST, vmax=FASTEST, cmap="cividis")
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="m/s")
    figure.savefig(path, dpi=90)


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=250, help="cells in depth; 1.6 times that across")
    parser.add_argument("--output", default="velocity_model.png")
    arguments = parser.parse_args()
    if arguments.n < 4:
        parser.error("-n must be at least 4")

    model, truth = make(arguments.n, int(1.6 * arguments.n))
    start = time.perf_counter()
    result = model.project(duals=True)
    print(f"{truth.size:,} unknowns in {time.perf_counter() - start:.1f} s: {result}")

    before, after = model.violations(model.noisy), model.violations(result.x)
    print(f"{'violation in m/s':<18}{'before':>9}{'after':>9}")
    for name in before:
        print(f"{name:<18}{before[name]:>9.1e}{after[name]:>9.1e}")
    if not np.max([*after.values()]) < 1e-7 * FASTEST:
        sys.exit("a constraint does not hold")
    gap = model.duality_gap(result)
    print(f"relative duality gap: {gap:.1e}")
    draw({"noisy": model.noisy, "projected": result.x, "true": truth}, arguments.output)
    print(f"saved {arguments.output}")
    if not gap < 1e-7:
        sys.exit("the result is not the nearest model")


if __name__ == "__main__":
    main()
