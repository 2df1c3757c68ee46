"""Real MPI runs on this machine."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ..helpers import ROOT, slow, snippets


def mpiexec(ranks, *script):
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    if launcher is None or importlib.util.find_spec("pylops_mpi") is None:
        pytest.skip("needs mpiexec and pylops-mpi")
    # With -m mpi4py, an uncaught error on one rank aborts the others.
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, script)]
    settings = os.environ | {"MPIEXEC_TIMEOUT": "240", "OMP_NUM_THREADS": "1"}
    run = subprocess.run(command, capture_output=True, text=True, timeout=260, env=settings)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


@pytest.mark.parametrize("sizes", [slow([11]), [11, 4], slow([11, 0, 8])], ids=str)
def test_uneven_parts(sizes):
    assert "checks passed" in mpiexec(len(sizes), Path(__file__).with_name("on_ranks.py"), *sizes)


@pytest.mark.slow
def test_the_example():
    assert "from SciPy" in mpiexec(2, ROOT / "examples" / "distributed.py")


@pytest.mark.parametrize("entry", ["hb.Box(-BOUND, BOUND)", "hb.Ball(0, RMS * size**0.5)"])
@pytest.mark.slow
def test_its_check_fails_without_a_constraint(entry, tmp_path):
    source = (ROOT / "examples" / "distributed.py").read_text(encoding="utf-8")
    (tmp_path / "broken.py").write_text(source.replace(entry, "hb.Box()"), encoding="utf-8")
    with pytest.raises(AssertionError, match="differs from SciPy's"):
        mpiexec(1, tmp_path / "broken.py")


@pytest.mark.slow
def test_tomography(tmp_path):
    picture = tmp_path / "a.png"
    output = mpiexec(2, ROOT / "examples" / "tomography.py", "-n", 8, "--output", picture)
    assert output.count("converged") == 4
    assert picture.exists()


@pytest.mark.slow
def test_its_check_fails_without_the_bound(tmp_path):
    source = (ROOT / "examples" / "tomography.py").read_text(encoding="utf-8")
    (tmp_path / "broken.py").write_text(source.replace("Box(0)", "Box()"), encoding="utf-8")
    with pytest.raises(AssertionError, match="differs from that of the serial loop"):
        mpiexec(1, tmp_path / "broken.py", "-n", 8, "--output", tmp_path / "a.png")


@pytest.mark.slow
def test_the_manual(tmp_path):
    (tmp_path / "page.py").write_text(snippets(ROOT / "docs" / "mpi.md"), encoding="utf-8")
    assert mpiexec(2, tmp_path / "page.py").count("converged") == 1


@pytest.mark.slow
def test_an_iteration_sends_a_few_numbers():
    lines = mpiexec(2, Path(__file__).with_name("reductions.py"), 5000).splitlines()
    assert len(lines) == 4
    for *_, reductions, size in map(str.split, lines):
        assert float(reductions) <= 16
        assert float(size) <= 200
