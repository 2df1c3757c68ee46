"""Learn a weight for total variation that varies along the signal.

The signals are constant except in two zones, where they jump. Each is denoised by minimising
½‖x − y‖² + Σ wᵢ·|xᵢ₊₁ − xᵢ|. Gradient descent on log w, with gradients from `result.vjp`, lowers
the error on training signals. On new signals the learned weight must beat every constant one.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import hilbert as hb

LENGTH, NOISE, ZONES = 60, 0.3, [range(12, 20), range(38, 46)]


def signals(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return clean and noisy signals, one in each row."""
    jumps = np.zeros((count, LENGTH))
    for zone in ZONES:
        jumps[:, zone] = rng.normal(size=(count, len(zone))) * (
            rng.random((count, len(zone))) < 0.4
        )
    clean = jumps.cumsum(axis=1)
    return clean, clean + NOISE * rng.normal(size=clean.shape)


def denoise(noisy: np.ndarray, weight: np.ndarray, **options) -> hb.Result:
    """Solve for all signals at once."""
    D = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(LENGTH - 1, LENGTH))
    differences = sp.kron(sp.eye_array(len(noisy)), D)
    variation = hb.Composed(hb.L1(weight), differences, shape=(len(noisy), LENGTH - 1))
    return hb.find_zero([hb.SquaredDistance(noisy), variation], noisy, **options)


def error(data: tuple[np.ndarray, np.ndarray], weight: np.ndarray) -> float:
    """Return the mean squared error after denoising."""
    clean, noisy = data
    return np.mean((denoise(noisy, weight).x - clean) ** 2)


def gradient(data: tuple[np.ndarray, np.ndarray], weight: np.ndarray) -> np.ndarray:
    """Return the gradient of that error with respect to the weight."""
    clean, noisy = data
    result = denoise(noisy, weight, differentiable=True)
    return result.vjp(2 * (result.x - clean) / clean.size).operators[1]["weight"]


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=60, help="training signals")
    parser.add_argument("--output", default="learned_weight.png")
    arguments = parser.parse_args()
    if arguments.n < 10:
        parser.error("-n must be at least 10")
    rng = np.random.default_rng(0)
    training, new = signals(arguments.n, rng), signals(arguments.n, rng)

    constant = min(np.geomspace(0.1, 1, 7), key=lambda w: error(new, w))
    weight = np.full(LENGTH - 1, constant)
    h = 1e-6 * rng.random(weight.size)
    difference = (error(training, weight + h) - error(training, weight - h)) / 2
    if not np.isclose(gradient(training, weight) @ h, difference, rtol=1e-2, atol=0):
        raise SystemExit("the gradient differs from a central difference")
    for rate in np.linspace(0.5, 0.1, 25):
        slope = weight * gradient(training, weight)
        weight *= np.exp(-rate * slope / np.abs(slope).max())
    before, after = error(new, constant), error(new, weight)
    print(f"error on new signals: {before:.4f} with the best constant, {after:.4f} when learned")

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    clean, noisy = new
    left.plot(noisy[0], ".", color="0.6", label="noisy")
    left.plot(clean[0], "k", drawstyle="steps-mid", label="clean")
    left.plot(denoise(noisy, weight).x[0], drawstyle="steps-mid", label="denoised")
    right.semilogy(np.arange(1, LENGTH), weight, label="learned")
    right.axhline(constant, color="C1", linestyle="--", label="best constant")
    for axes, title in (
        (left, "a new signal"),
        (right, "the weight; signals jump in the grey zones"),
    ):
        for zone in ZONES:
            axes.axvspan(zone.start - 0.5, zone.stop - 0.5, color="0.92")
        axes.set(title=title, xlabel="position")
        axes.legend()
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not after < before:
        raise SystemExit("the learned weight is no better than a constant")


if __name__ == "__main__":
    main()
