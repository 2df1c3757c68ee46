import pytest

from hilbert.kernels import kernel, workspace


@pytest.fixture(params=["numpy", "compiled", "threads"])
def any_form(request, monkeypatch):
    """Run a test with each form of the passes, inside a run."""
    if request.param != "numpy":
        pytest.importorskip("numba")
    monkeypatch.setenv("HILBERT_FAST", str(int(request.param != "numpy")))
    monkeypatch.setattr(kernel, "_ENTRIES_BEFORE_LOADING", 0)
    if request.param == "threads":
        monkeypatch.setenv("OMP_NUM_THREADS", "3")
        monkeypatch.setattr(kernel, "_THREADED", 0)
    with workspace.for_one_run():
        workspace.allow_compiling()
        yield
