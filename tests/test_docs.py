"""The manual builds, and its snippets and examples run. A page's snippets share their names."""

import doctest
import html
import inspect
import re
import subprocess
import sys

import numpy as np
import pytest

import hilbert as hb

from .helpers import ROOT, snippets

# tests/mpi runs the MPI page under mpiexec.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/mpi.md"})]


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = snippets(page)
    assert "assert " in code, "a page must check what it claims"
    exec(compile(code, page.name, "exec"), {"__name__": "snippet"})


MODULES = [hb, hb.analysis, hb.calculus, hb.plot, hb.testing]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
del PUBLIC["hilbert.calculus"]
# The rest are plain records, or one formula each.
MAIN = {f"hilbert.{name}" for name in hb.__all__} & set(PUBLIC)
MAIN -= {"hilbert.Euclidean", "hilbert.State", "hilbert.Status"}


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    mpi = ["hilbert.mpi.Distributed", "hilbert.mpi.from_local_parts"]  # importing it starts MPI
    assert sorted(listed) == sorted(
        [*PUBLIC, *mpi, "hilbert.torch.project", "hilbert.torch.find_zero"]
    )
    assert listed[:2] == ["hilbert.project", "hilbert.find_zero"]


@pytest.mark.parametrize("name", [n for n in PUBLIC if n in MAIN or ">>>" in PUBLIC[n].__doc__])
def test_the_example_in_a_docstring(name):
    parser, report = doctest.DocTestParser(), []
    test = parser.get_doctest(inspect.getdoc(PUBLIC[name]), {"hb": hb, "np": np}, name, None, 0)
    runner = doctest.DocTestRunner(_SameNumbers())
    with np.printoptions(precision=6, suppress=True):
        failed, attempted = runner.run(test, out=report.append)
    assert attempted
    assert not failed, "".join(report)


class _SameNumbers(doctest.OutputChecker):
    """Ignores spacing, and the sign of a rounding error that prints as 0."""

    def check_output(self, want, got, flags):
        return want.replace(" ", "") == re.sub(r"-(?=0\.(?!\d))| ", "", got)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda p: p.stem)
def test_the_gallery_has_each_example_with_its_picture_and_its_own_call(script):
    sections = (ROOT / "docs/gallery.md").read_text(encoding="utf-8").split("\n#")
    (section,) = (text for text in sections if f"`examples/{script.name}" in text)
    assert (ROOT / "docs" / re.search(r"images/\w+\.png", section)[0]).exists()
    source = script.read_text(encoding="utf-8")
    for line in re.search(r"```py\n(.*?)```", section, re.S)[1].splitlines():
        assert line.strip() in source


def test_the_built_manual(tmp_path):
    pytest.importorskip("material", reason="needs the docs extra")
    command = [sys.executable, "-m", "mkdocs", "build", "-q", "-f", ".mkdocs.yml", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    pages = {path.stem: path.read_text(encoding="utf-8") for path in tmp_path.glob("*.html")}
    api = html.unescape(pages["api"])
    assert "A*(AA*)†A" in api
    assert 'id="hilbert.Kernel.complement"' in api
    assert 'id="hilbert.L1.resolve"' in api
    assert "<math" in pages["concepts"]
    for name, page in pages.items():
        assert "<em>" not in page, f"{name} has lost a star to emphasis"
        assert "arithmatex" not in page
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="https?:', page)
