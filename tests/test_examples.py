"""Every example at a small size. Those that can check themselves exit non-zero on a mismatch."""

import gzip
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from examples import matrix_market

from .helpers import ROOT

MATRIX = (
    "%%MatrixMarket matrix coordinate real general\n% café\n"
    + "3 5 4\n1 1 1.5\n2 2 -2e+1\n3 2 .25\n3 5 4\n"
)


def run(*arguments, folder):
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", *map(str, arguments)],
        cwd=folder, capture_output=True, text=True, timeout=600,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252",  # as in a Windows pipe
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("divergence_free_flow.py -n 32", r"divergence +\S+ +\S+e-1[3-6]"),
        ("custom_resolvent.py", r"Huber +largest error 0\.0"),
        ("matrix_game.py", "by linear programming"),
        ("nearest_correlation.py", r"repaired: least eigenvalue \S+e-(09|1\d)"),
        ("finite_elements.py -n 24", r"H1: 625 unknowns.*constraints to \de-1[3-6]"),
        ("obstacle.py --refinements 4", r"true solution: \S+e-0[34]"),
        ("velocity_model.py -n 30", r"duality gap: \S+e-(09|1\d)"),
        ("matrix_free.py -n 64", r"pocs\+\w+ .* \de-(09|1\d)"),
        ("gauss_quadrature.py", r"L2 +largest error \S+e-1\d"),
        ("tv_deblurring.py -n 64", "converged"),
        ("generalised_variation.py -n 20", r"from SCS: \S+e-0[4-9]"),
        ("optimal_control.py -n 16", r"from PIQP: \S+e-(0[7-9]|1\d)"),
        ("optimal_control.py --refine 2", r"98 +\d\d +5\d .*\n +450 +\d\d +5\d "),
        ("paper/three_lines.py", r"norm 1\.06"),
        ("paper/experiments.py --quick", r"largest norm minus radius +\S+ +\S+ +\S+e-1\d"),
    ],
)
def test_example(command, expected, tmp_path):
    script, *arguments = command.split()
    output = run(ROOT / "examples" / script, *arguments, folder=tmp_path)
    assert re.search(expected, output), output
    assert any(tmp_path.rglob("*.png")) == ("saved" in output)


def test_benchmarks():
    output = run("-m", "examples.benchmarks", "--quick", "flow", "transform", "qp", folder=ROOT)
    errors = re.findall(r"(?:hilbert|SciPy|OSQP)(?:[^|]*\|){3} (\de-\d+)", output)
    assert len(errors) >= 5
    assert max(map(float, errors)) <= 1e-7


def test_matrix_market(tmp_path):
    (tmp_path / "a.mtx").write_text(MATRIX, encoding="utf-8")
    output = run(
        ROOT / "examples" / "matrix_market.py", "a.mtx", "--plot", "a.png", folder=tmp_path
    )
    assert output.count("converged") == 9


@pytest.mark.parametrize(
    "content",
    [
        MATRIX.encode("utf-8-sig"),
        MATRIX.encode("utf-16"),
        MATRIX.encode("cp1252"),
        gzip.compress(MATRIX.encode(), mtime=0),
        ("\n" + MATRIX.upper().replace("\n", " \r\n\r\n").replace(" ", "\t")).encode(),
        MATRIX.replace("1.5", "+1.5").encode(),
    ],
    ids=["bom", "utf-16", "cp1252", "gzip", "spacing", "plus"],
)
def test_files_as_people_save_them(content, tmp_path):
    (tmp_path / "a.mtx").write_bytes(content)
    A = matrix_market.read(tmp_path / "a.mtx").toarray()
    np.testing.assert_array_equal(A, [[1.5, 0, 0, 0, 0], [0, -20, 0, 0, 0], [0, 0.25, 0, 0, 4]])


@pytest.mark.parametrize("number", ["1,5", "1.5D2", "1 500", "nan"])
def test_a_number_that_would_be_cut_short_is_refused(number, tmp_path):
    (tmp_path / "a.mtx").write_text(MATRIX.replace("1.5", number), encoding="utf-8")
    with pytest.raises(ValueError, match="line 4"):
        matrix_market.read(tmp_path / "a.mtx")
