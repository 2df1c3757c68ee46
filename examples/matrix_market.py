"""Split a matrix into row blocks and compare the methods on the intersection of their kernels.

    python examples/matrix_market.py FILE.mtx[.gz] [--blocks 3] [--plot history.png]

A tall matrix is transposed first, so that the kernel is not trivial. Errors are measured from
SciPy's answer: a dense SVD for a small matrix, and LSQR for a large one.
"""

import argparse
import bz2
import codecs
import gzip
import io
import re
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import hilbert as hb

# Later versions of SciPy's readers warn unless they are asked for a sparse array.
SPARSE_ARRAY = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}

NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"


def read(path: Path) -> sp.csr_array:
    """Read a Matrix Market file, refusing entries that SciPy would silently cut short."""
    raw = path.read_bytes()
    if raw.startswith((b"\x1f\x8b", b"BZh")):
        raw = (bz2 if raw.startswith(b"BZh") else gzip).decompress(raw)
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [(k, " ".join(line.split())) for k, line in enumerate(re.split(r"\r\n?|\n", text), 1)]
    lines = [(k, line.lower()) for k, line in lines if line]
    if not lines or not lines[0][1].startswith("%%matrixmarket matrix "):
        raise ValueError("the first line must start with '%%MatrixMarket matrix'")
    header, body = lines[0][1].split()[2:], [item for item in lines if not item[1].startswith("%")]

    value = r"[+-]?\d+" if "integer" in header else NUMBER
    values = [] if "pattern" in header else [value] * (2 if "complex" in header else 1)
    fields = [r"\d+"] * 2 * ("coordinate" in header) + values
    size, entry = re.compile(r"\d+ \d+( \d+)?"), re.compile(" ".join(fields))
    for position, (k, line) in enumerate(body):
        if not (entry if position else size).fullmatch(line):
            kind = f"{len(fields)} numbers" if position else "the size"
            raise ValueError(
                f"line {k} is {line!r}, but a {' '.join(header)} matrix needs {kind} there, "
                "separated by spaces and with a point for decimals"
            )
    clean = ["%%MatrixMarket matrix " + " ".join(header), *(line for _, line in body), ""]
    stream = io.BytesIO(re.sub(r"(?<!e)\+", "", "\n".join(clean)).encode())
    return sp.csr_array(scipy.io.mmread(stream, **SPARSE_ARRAY))


def by_scipy(A: sp.csr_array, x0: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the projection onto the kernel, and an estimate of its relative error."""
    A = A.astype(np.result_type(A.dtype, float))
    largest = abs(A).max(axis=1).toarray().ravel()
    A = sp.diags_array(1 / np.where(largest > 0, largest, 1)) @ A
    if A.shape[0] * A.shape[1] <= 4_000_000:
        _, values, rows = np.linalg.svd(A.toarray(), full_matrices=False)
        kept = values > 1e-13 * values[0]
        condition = values[0] / values[kept][-1] if kept.any() else 1.0
        return x0 - rows[kept].conj().T @ (rows[kept] @ x0), 1e-15 * condition
    b = A @ x0
    step, *_, condition = spla.lsqr(A, b, atol=0, btol=1e-14, conlim=0, iter_lim=50_000)[:7]
    return x0 - step, condition * np.linalg.norm(A @ step - b) / (np.linalg.norm(b) or 1.0)


def main() -> None:
    """Run the example."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--blocks", type=int, default=3)
    parser.add_argument("--max-iterations", type=int, default=2000)
    parser.add_argument("--plot", metavar="PNG", help="save the convergence histories")
    arguments = parser.parse_args()
    if arguments.blocks < 2 or arguments.max_iterations < 1:
        parser.error("--blocks must be at least 2, and --max-iterations at least 1")
    try:
        A = read(arguments.file)
        if 0 in A.shape:
            raise ValueError("the matrix is empty")
        A = A if A.shape[0] <= A.shape[1] else A.T.tocsr()
        blocks = [A[rows] for rows in np.array_split(np.arange(A.shape[0]), arguments.blocks)]
        x0 = np.random.default_rng(0).standard_normal(A.shape[1])
        hb.Kernel(A)  # refuses entries that are not finite
        exact, uncertainty = by_scipy(A, x0)
    except (OSError, EOFError, ValueError, OverflowError) as error:
        parser.error(f"cannot use {arguments.file}: {error}")

    print(f"{A.shape[0]} x {A.shape[1]}, {A.nnz} entries, largest {abs(A).max():.6g}")
    print(f"the projection keeps {np.linalg.norm(exact) / np.linalg.norm(x0):.6f} of the norm")
    print(f"errors are from SciPy's answer, whose own is about {uncertainty:.0e}")
    print(f"{'method':<22}{'status':<16}{'iterations':>10}{'seconds':>9}{'error':>9}")
    schemes, results, wrong = ["ryu", "malitsky-tam", "campoy", "pocs"], [], []
    limits = {"max_iterations": arguments.max_iterations, "strict": False}
    for method, accelerate in [("auto", True), *((s, a) for a in (True, False) for s in schemes)]:
        start = time.perf_counter()
        sets = [hb.Kernel(block) for block in blocks]
        result = hb.project(x0, sets, method=method, accelerate=accelerate, **limits)
        seconds = time.perf_counter() - start
        error = np.linalg.norm(result.x - exact) / np.linalg.norm(x0)
        print(
            f"{result.method:<22}{result.status:<16}{result.iterations:>10}{seconds:>9.2f}{error:>9.0e}"
        )
        results.append(result)
        if result.converged and not error < 1e-6 + 10 * uncertainty:
            wrong.append(result.method)
    if arguments.plot:
        hb.plot.convergence(results).figure.savefig(arguments.plot)
    if wrong:
        raise SystemExit(f"these differ from SciPy's answer: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
