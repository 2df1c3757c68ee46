"""Print the reductions and their bytes in one iteration of each route; run it under mpiexec."""

import sys

import numpy as np
from mpi4py import MPI

import hilbert as hb
from hilbert.spaces.distributed import Ranks

sent, total = [], Ranks.total
Ranks.total = lambda self, local: sent.append(8 * np.size(local)) or total(self, local)

rng, n = np.random.default_rng(MPI.COMM_WORLD.rank), int(sys.argv[1])
x0, angles = hb.mpi.from_local_parts(rng.standard_normal((n, 2))), rng.uniform(0, 0.1, (3, n, 1))
lines = [np.hstack([np.cos(t), np.sin(t)]) for t in angles]
subspaces = [hb.Subspace(lambda x, d=d: d * (d * x).sum(1, keepdims=True)) for d in lines]
general = [hb.Box(-1, 1), hb.L1(1e-3 * rng.random((n, 2))), hb.Box(-2, 0.5)]
ROUTES = {
    "plain": (general, {"method": "ryu", "accelerate": False}),
    "accelerated": (general, {"method": "ryu"}),
    "krylov": (subspaces, {"method": "ryu"}),
    "sweep": (subspaces, {}),
}
for name, (operators, options) in ROUTES.items():
    marks = []
    result = hb.find_zero(
        operators,
        x0,
        strict=False,
        max_iterations=80,
        callback=lambda state, marks=marks: marks.append(len(sent)),
        **options,
    )
    window, count = sent[marks[1] : marks[-2]], len(marks) - 3
    if MPI.COMM_WORLD.rank == 0:
        print(name, result.method, round(len(window) / count, 1), round(sum(window) / count))
