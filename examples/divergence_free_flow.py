"""Clean a noisy flow by projecting it onto three sparse affine sets.

Velocities live on the faces of an n×n staggered grid. The cleaned flow has no divergence in any
cell, equals the readings of sensors on 5% of the faces, and has the given means of its first
component over blocks of 8×8 faces. A direct solve with SciPy checks the result.

    python examples/divergence_free_flow.py              # 131,584 unknowns
    python examples/divergence_free_flow.py --million    # 1,049,800 unknowns
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import hilbert as hb


def true_flow(n: int) -> np.ndarray:
    """Return a vortex street: the discrete curl of a stream function, so it has no divergence."""
    x, y = np.meshgrid(np.linspace(0, 1, n + 1), np.linspace(0, 1, n + 1), indexing="ij")
    stream = 0.4 * y
    for k, centre in enumerate(np.linspace(0.12, 0.88, 5)):
        side = (-1) ** k
        stream += side * 0.16 * np.exp(-((x - centre) ** 2 + (y - 0.5 - 0.13 * side) ** 2) / 0.012)
    return n * np.concatenate([np.diff(stream, axis=1).ravel(), -np.diff(stream, axis=0).ravel()])


def constraints(n: int, rng: np.random.Generator) -> dict[str, sp.csr_array]:
    """Return the three constraint matrices; the first n(n + 1) unknowns are the x-velocities."""
    faces = n * (n + 1)
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n, n + 1))
    identity = sp.eye_array(n)
    divergence = sp.hstack([sp.kron(difference, identity), sp.kron(identity, difference)])

    sensors = np.sort(rng.choice(2 * faces, 2 * faces // 20, replace=False))
    readings = sp.eye_array(2 * faces, format="csr")[sensors]

    i, j = np.divmod(np.arange(faces), n)
    block = (i // 8) * -(-n // 8) + j // 8
    means = sp.csr_array(
        (1 / np.bincount(block)[block], (block, np.arange(faces))), (block.max() + 1, 2 * faces)
    )
    return {"divergence": sp.csr_array(divergence), "sensors": readings, "block means": means}


def factored_by_scipy(A: sp.csr_array) -> tuple[sp.csr_array, Callable]:
    """Return A with unit rows, and SuperLU's solver for AAᵀ with the options that suit it."""
    A = sp.diags_array(1 / spla.norm(A, axis=1)) @ A
    gram = sp.csc_matrix(A @ A.T + 1e-13 * sp.eye_array(A.shape[0]))
    return A, spla.splu(gram, "MMD_AT_PLUS_A", 0, relax=1, options={"SymmetricMode": True}).solve


def onto_kernel_by_scipy(A: sp.csr_array, x: np.ndarray) -> np.ndarray:
    """Project with that factor, and refine once."""
    A, solve = factored_by_scipy(A)
    for _ in range(2):
        x = x - A.T @ solve(A @ x)
    return x


def draw(flows: dict[str, np.ndarray], n: int, path: str) -> None:
    """Save the speed and the streamlines of each flow."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    centres = (np.arange(n) + 0.5) / n
    for axes, (title, flow) in zip(figure.subplots(1, len(flows)), flows.items(), strict=True):
        u, v = flow[: flow.size // 2].reshape(n + 1, n), flow[flow.size // 2 :].reshape(n, n + 1)
        u, v = (u[1:] + u[:-1]).T / 2, (v[:, 1:] + v[:, :-1]).T / 2
        image = axes.imshow(np.hypot(u, v), origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=2.4)
        axes.streamplot(centres, centres, u, v, color="white", linewidth=0.6, arrowsize=0.6)
        axes.set(title=title, xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(image, ax=figure.axes, label="speed")
    figure.savefig(path, dpi=90)


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=int, default=256, help="cells along each side")
    parser.add_argument("--million", dest="n", action="store_const", const=724, help="n = 724")
    methods = "auto", "ryu", "malitsky-tam", "campoy", "pocs"
    parser.add_argument("--method", default="auto", choices=methods)
    parser.add_argument("--output", default="divergence_free_flow.png")
    arguments = parser.parse_args()
    n, rng = arguments.n, np.random.default_rng(0)
    if n < 4:
        parser.error("-n must be at least 4")

    truth, matrices = true_flow(n), constraints(n, rng)
    # The noise is mostly spurious sources and sinks: the gradient of a rough potential.
    potential = rng.standard_normal(n * n)
    noisy = (
        truth + 0.6 * (matrices["divergence"].T @ potential) + 0.1 * rng.standard_normal(truth.size)
    )

    start = time.perf_counter()
    sets = [
        hb.Kernel(matrices["divergence"]),
        hb.AffineSet(matrices["sensors"], matrices["sensors"] @ truth),
        hb.AffineSet(matrices["block means"], matrices["block means"] @ truth),
    ]
    result = hb.project(noisy, sets, method=arguments.method)
    seconds = time.perf_counter() - start

    print(f"{truth.size:,} unknowns in {seconds:.2f} s: {result}")
    print(f"{'largest error':<16}{'before':>10}{'after':>10}")
    for name, A in matrices.items():
        before, after = (np.abs(A @ (flow - truth)).max() for flow in (noisy, result.x))
        print(f"{name:<16}{before:>10.1e}{after:>10.1e}")
    before, after = (np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (noisy, result.x))
    print(f"relative distance from the true flow: {before:.2f} before, {after:.2f} after")
    exact = truth + onto_kernel_by_scipy(sp.vstack([*matrices.values()]), noisy - truth)
    difference = np.linalg.norm(result.x - exact) / np.linalg.norm(noisy)
    print(f"relative difference from SciPy's splu: {difference:.1e}")
    draw({"measured": noisy, "projected": result.x, "true": truth}, n, arguments.output)
    print(f"saved {arguments.output}")
    if not difference < 1e-6:
        raise SystemExit("the result differs from SciPy's")


if __name__ == "__main__":
    main()
