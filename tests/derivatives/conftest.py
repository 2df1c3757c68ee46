import pytest

from hilbert.derivatives import transposed


@pytest.fixture(params=["small", "as if large", "as if matrix-free"])
def any_solve(request, monkeypatch):
    """Run a test with each way of doing the transposed solve."""
    if request.param != "small":
        monkeypatch.setattr(transposed, "LARGEST_DENSE", 0)
    if request.param == "as if matrix-free":
        monkeypatch.setattr(transposed, "_has_cheap_factor", lambda form: False)
