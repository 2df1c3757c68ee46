"""Every example at a small size: its own check passes, and fails if a constraint is left out."""

import gzip
import os
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import hilbert as hb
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
        env=os.environ | {"PYTHONIOENCODING": "cp1252"}, errors="replace",  # as in a Windows pipe
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Return a function that runs a command line in this process, and returns its output."""

    def run_here(command):
        script, *arguments = command.split()
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out.encode("cp1252").decode("cp1252")

    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.mtx").write_text(MATRIX, encoding="utf-8")
    return run_here


# Each command, and the positions of the constraints in the list that it gives to the solver.
EXAMPLES = {
    "bounded_projection.py -n 16": [0, 1],
    "custom_resolvent.py": [2],
    "divergence_free_flow.py -n 32": [0, 1, 2],
    "finite_elements.py -n 24": [0, 1, 2, 3],
    "gauss_quadrature.py": [0, 1, 2],
    "generalised_variation.py -n 12": [1],
    "matrix_free.py -n 32": [0, 1, 2],
    "matrix_game.py": [1],
    "matrix_market.py a.mtx --plot a.png": [0, 1, 2],
    "nearest_correlation.py": [0, 1],
    "obstacle.py --refinements 4": [1],
    "obstacle_3d.py -n 14": [1],
    "optimal_control.py -n 16": [2, 3],
    "schwarz.py -n 12": [0, 1, 2],
    "torsion.py --refinements 3": [1],
    "tv_deblurring.py -n 32": [0],
    "velocity_model.py -n 20": [0, 1, 2, 3],
}


@pytest.mark.parametrize("command", EXAMPLES)
def test_an_example_passes_its_check_and_draws(command, example, tmp_path):
    assert re.search("converged|iterations", example(command))
    assert any(tmp_path.glob("*.png"))


@pytest.mark.parametrize(("command", "i"), [(c, i) for c in EXAMPLES for i in EXAMPLES[c]])
def test_its_check_fails_without_a_constraint(command, i, example, monkeypatch):
    project, find_zero = hb.project, hb.find_zero

    def rest(items):
        return [*items[:i], *items[i + 1 :]]

    monkeypatch.setattr(hb, "project", lambda x0, sets, **k: project(x0, rest(sets), **k))
    monkeypatch.setattr(hb, "find_zero", lambda items, x0, **k: find_zero(rest(items), x0, **k))
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    with pytest.raises(SystemExit) as caught:
        example(command)
    assert isinstance(caught.value.code, str)


def test_the_iterations_of_the_control_problem_do_not_grow(example):
    counts = example("optimal_control.py --refine 2")
    coarse, fine = (list(map(int, line.split())) for line in counts.splitlines()[1:])
    assert fine[0] > 4 * coarse[0]
    assert fine[1] <= 1.3 * coarse[1]
    assert fine[2] <= 1.3 * coarse[2]


def test_the_shadows(example, monkeypatch):
    assert "saved" in example("shadows.py")
    monkeypatch.setattr(hb, "Ball", lambda *_: hb.Box())
    with pytest.raises(SystemExit, match="closed forms"):
        example("shadows.py")


def test_three_lines(example, monkeypatch):
    assert "norm 1.06" in example("paper/three_lines.py")
    monkeypatch.setattr(hb.Campoy, "evaluate", hb.MalitskyTam.evaluate)
    with pytest.raises(SystemExit, match="does not match"):
        example("paper/three_lines.py")


def test_the_experiments(tmp_path):
    output = run(ROOT / "examples/paper/experiments.py", "--quick", folder=tmp_path)
    assert re.search(r"largest norm minus radius +\S+ +\S+ +\S+e-1\d", output)
    assert len(list(tmp_path.rglob("*.png"))) == 3


def test_benchmarks():
    for peer in "clarabel", "osqp", "threadpoolctl":
        pytest.importorskip(peer, reason="needs the extra benchmarks")
    output = run("-m", "examples.benchmarks", "--quick", folder=ROOT)
    for table in output.split("###")[1:]:
        errors = re.findall(r"\| (\de-\d\d) \|", table)
        # The solvers of total variation are stopped at 1e-4.
        assert max(map(float, errors), default=0) <= (1e-4 if "Denoising" in table else 1e-5)
    assert len(re.findall(r"\| \de-\d\d \|", output)) >= 25
    assert "unfinished" not in output


def test_every_method_solves_a_small_file(example):
    assert example("matrix_market.py a.mtx").count("converged") == 9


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


def test_the_learned_weight(example):
    assert "when learned" in example("learned_weight.py -n 20")
