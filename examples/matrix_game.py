"""Solve a zero-sum game: a monotone problem that is no minimisation.

The equilibrium (p, q) of min_p max_q pᵀGq over two simplices is a zero of a skew linear map plus
a normal cone: 0 ∈ (Gq, −Gᵀp) + N(p, q). SciPy's linear programming checks both strategies.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linprog

import hilbert as hb


def by_linprog(G: np.ndarray) -> np.ndarray:
    """Return the p that minimises the largest entry of Gᵀp."""
    m, n = G.shape
    program = linprog(
        np.r_[np.zeros(m), 1],
        A_ub=np.c_[G.T, -np.ones(n)],
        b_ub=np.zeros(n),
        A_eq=[np.r_[np.ones(m), 0]],
        b_eq=1,
        bounds=[(0, None)] * m + [(None, None)],
    )
    return program.x[:m]


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", default="matrix_game.png")
    arguments = parser.parse_args()

    m, n = 40, 60
    G = np.random.default_rng(0).standard_normal((m, n))
    skew = hb.MonotoneLinear(np.block([[np.zeros((m, m)), G], [-G.T, np.zeros((n, n))]]))
    strategies = hb.calculus.product([hb.Simplex(), hb.Simplex()], sizes=[m, n])

    result = hb.find_zero([skew, strategies], np.zeros(m + n))
    p, q = np.split(result.x, [m])
    print(result)
    print(f"value {p @ G @ q:.9f}; best replies gain {(p @ G).max() - (G @ q).min():.1e}")
    difference = np.abs(result.x - np.r_[by_linprog(G), by_linprog(-G.T)]).max()
    print(f"largest difference from linear programming: {difference:.1e}")

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for axes, title, mix in zip(figure.subplots(1, 2), ["rows", "columns"], [p, q], strict=True):
        axes.bar(range(mix.size), mix)
        axes.set(xlabel=title, ylabel="probability")
    figure.savefig(arguments.output, dpi=90)
    print(f"saved {arguments.output}")
    if not difference < 1e-6:
        raise SystemExit("the strategies differ from those of linear programming")


if __name__ == "__main__":
    main()
