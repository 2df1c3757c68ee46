"""The three experiments of Bauschke, Singh and Wang (arXiv 2203.03832), on hyperplanes of R⁶.

    python examples/paper/experiments.py            # the paper's sizes
    python examples/paper/experiments.py --quick

Every matrix comes from `hilbert.analysis`. Runs start at z₀ = (x₀, x₀), with x₀ standard normal.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tqdm import tqdm

import hilbert as hb

SCHEMES = {"Ryu": hb.Ryu, "Malitsky-Tam": hb.MalitskyTam, "Campoy": hb.Campoy, "POCS": hb.POCS}
# The paper's choices for experiment 3. It gives none for POCS, which takes experiment 2's best.
PAPER_RELAXATIONS = [0.99, 0.97, 0.57]
ACCURACY = 1e-6


def schemes(seed):
    """Return the four schemes on one random triple of five-dimensional subspaces."""
    sets = [hb.Range(B) for B in np.random.default_rng(seed).standard_normal((3, 6, 5))]
    return [Scheme(sets) for Scheme in SCHEMES.values()]


def error_dynamics(scheme, starts):
    """Return T, the map from governing to shadow errors, and the first errors z₀ − P_Fix T z₀."""
    T = hb.analysis.matrix(scheme)
    shadow = hb.analysis.shadow_matrix(scheme).reshape(-1, 6, len(T)).mean(axis=0)
    z0 = np.tile(starts, (len(T) // 6, 1))
    return T, shadow, z0 - hb.analysis.fixed_point_projector(scheme) @ z0


def bounds(grid, seed):
    """Experiment 1: return [scheme, (spectral radius, norm), λ]."""
    return [hb.analysis.rate_bounds(scheme, grid) for scheme in schemes(seed)]


def iteration_counts(grid, starts, limit, seed):
    """Experiment 2: return [scheme, (governing, shadow), λ, start], with `limit` for a miss."""
    counts = np.full((len(SCHEMES), 2, len(grid), starts.shape[1]), limit, np.int16)
    for scheme, needed in zip(schemes(seed), counts, strict=True):
        T, shadow, first = error_dynamics(scheme, starts)
        relaxed = np.eye(len(T)) + np.multiply.outer(grid, T - np.eye(len(T)))
        errors, live = np.tile(first, (len(grid), 1, 1)), np.arange(len(grid))
        waiting = np.ones(needed.shape, dtype=bool)
        for k in range(limit):
            squares = np.array([np.einsum("lis,lis->ls", e, e) for e in (errors, shadow @ errors)])
            arrived = waiting & (squares <= ACCURACY**2)
            kind, row, start = arrived.nonzero()
            needed[kind, live[row], start] = k
            waiting &= ~arrived
            if k % 16 == 0:  # drop each λ whose runs have all arrived or blown up
                going = (waiting & (squares[0] < 1e20)).any(axis=(0, 2))
                errors, relaxed, live, waiting = (
                    errors[going],
                    relaxed[going],
                    live[going],
                    waiting[:, going],
                )
                if not live.size:
                    break
            errors = relaxed @ errors
    return counts


def distances(relaxations, starts, steps, seed):
    """Experiment 3: return [scheme, (governing, shadow), iteration, start]."""
    curves = []
    for scheme, relaxation in zip(schemes(seed), relaxations, strict=True):
        T, shadow, error = error_dynamics(scheme, starts)
        errors = np.array([error := error + relaxation * (T @ error - error) for _ in range(steps)])
        curves.append([np.linalg.norm(e, axis=1) for e in (errors, shadow @ errors)])
    return curves


def draw(grid, samples, titles, path, **settings):
    """Save medians and ranges of [instance, scheme, panel, x, ...]; return the medians."""
    from matplotlib.figure import Figure

    pooled = np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:4], -1)
    low, median, high = pooled.min(axis=-1), np.median(pooled, axis=-1), pooled.max(axis=-1)
    figure = Figure(figsize=(10, 4), layout="constrained")
    for panel, (axes, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True)):
        for i, name in enumerate(SCHEMES):
            axes.plot(grid, median[i, panel], label=name)
            axes.fill_between(grid, low[i, panel], high[i, panel], alpha=0.12)
        axes.set(title=title, **settings)
    axes.legend()
    figure.savefig(path, dpi=80)
    return median


def report(title, values, grid=None):
    """Print one value for each scheme, or each row's least with its place on the grid."""
    cells = [
        f"{v:.3g}" if grid is None else f"{v.min():.3g} ({grid[v.argmin()]:.2f})" for v in values
    ]
    print(f"{title:<42}" + "".join(f"{cell:>14}" for cell in cells))


def main() -> None:
    """Run the experiments."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="a folder")
    arguments = parser.parse_args()
    many, some, points, limit = (30, 4, 4, 300) if arguments.quick else (1000, 100, 100, 10_000)
    starts, folder = np.random.default_rng(2022).standard_normal((6, points)), arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which already fill the cores

    with ProcessPoolExecutor(1 if arguments.quick else None, get_context("spawn")) as pool:

        def run(title, task, instances):
            return np.array(list(tqdm(pool.map(task, range(instances)), title, instances)))

        short, long = np.arange(1, 111) / 100, np.arange(1, 200) / 100
        rates = run("experiment 1", partial(bounds, short), many)
        counts = run("experiment 2", partial(iteration_counts, long, starts, limit), some)
        sequences = ["governing sequence", "shadow sequence"]
        needed = draw(
            long, counts, sequences, folder / "experiment2.png",
            xlabel="λ", ylabel="iterations to 1e-6", yscale="log",
        )  # fmt: skip
        relaxations = [*PAPER_RELAXATIONS, long[needed[3, 1, :99].argmin()]]
        curves = run("experiment 3", partial(distances, relaxations, starts, 150), some)

    rate = draw(
        short, rates, ["spectral radius", "operator norm"], folder / "experiment1.png", xlabel="λ"
    )
    left = draw(
        np.arange(1, 151), curves, sequences, folder / "experiment3.png",
        xlabel="iteration", ylabel="distance from the limit", yscale="log", ylim=(1e-16, 10),
    )  # fmt: skip
    print(f"{'medians':<42}" + "".join(f"{name:>14}" for name in SCHEMES))
    report("spectral radius at 0.5", rate[:, 0, 49])
    report("least spectral radius below 1 (at)", rate[:, 0, :99], short)
    report("least norm below 1 (at)", rate[:, 1, :99], short)
    report("fewest governing iterations below 1 (at)", needed[:, 0, :99], long)
    report("fewest shadow iterations below 1 (at)", needed[:, 1, :99], long)
    report("fewest shadow iterations at all (at)", needed[:, 1], long)
    report("shadow distance after 50 iterations", left[:, 1, 49])
    report("largest norm below 1", rates[:, :, 1, :99].max(axis=(0, 2)))
    report("largest norm minus radius", np.diff(rates, axis=2).max(axis=(0, 2, 3)))
    print(f"saved three figures in {folder}")
    if rates[..., :99].max() >= 1 or np.abs(np.diff(rates[:, 2], axis=1)).max() > 1e-10:
        raise SystemExit("the paper has all bounds below 1 for lambda < 1, and Campoy's two equal")


if __name__ == "__main__":
    main()
