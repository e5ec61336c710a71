"""The manual's examples run, the notebooks run, and the site builds."""

import inspect
import re
import runpy
import shutil
import subprocess
import sys
import types

import pytest
from support.files import ROOT

import bucy

_BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def code_of(page):
    """A page's Python blocks, each on its own lines so that a traceback points into the page."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in _BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n"))
        code += re.sub(rf"(?m)^{block[1]}", "", block[2])
    return code


def name_of(path):
    return path.relative_to(ROOT).as_posix()


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if code_of(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_page(page, tmp_path):
    # A new process, as a reader has: float64 is off until the page switches it on.
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    program = f"exec(compile({code_of(page)!r}, {str(page)!r}, 'exec'))"
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=1800
    )
    assert run.returncode == 0, run.stderr


NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.fixture(scope="module")
def refresh():
    return types.SimpleNamespace(**runpy.run_path(str(ROOT / "notebooks" / "refresh.py")))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_notebook(path, tmp_path, refresh):
    assert list(refresh.faults(refresh.executed(path, tmp_path))) == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_is_stored_with_its_outputs(path, refresh):
    stored = refresh.nbformat.read(path, as_version=4)
    assert list(refresh.faults(stored)) == [], f"Run: make notebooks NOTEBOOKS={name_of(path)}"


@pytest.mark.slow
def test_what_is_not_fit_to_be_stored(refresh):
    def faults(*texts):
        new = refresh.nbformat.v4
        outputs = [new.new_output("stream", text=text) for text in texts]
        cell = new.new_code_cell(outputs=outputs, execution_count=1)
        return "".join(refresh.faults(new.new_notebook(cells=[cell])))

    assert faults("a rate in mol/L/h") == ""
    assert "does not hold the outputs" in faults()
    assert "local path" in faults("Wrote /home/fit.png")
    assert "the limit is 500,000" in faults("0" * 500_000)


@pytest.mark.slow
def test_the_site_builds_strictly(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    reference = (tmp_path / "api" / "index.html").read_text(encoding="utf-8")
    entries = dict(re.findall(r'<h3 id="[\w.]+\.(\w+)"(.*?)(?=<h[234] |$)', reference, re.DOTALL))
    for name in bucy.__all__:
        kind = getattr(bucy, name)
        if inspect.isclass(kind) and issubclass(kind, bucy.AbstractFilter):
            described = set(re.findall(r"<b><code>(\w+)</code></b>", entries[name]))
            assert described >= set(inspect.signature(kind).parameters), name
    for path in NOTEBOOKS:
        page = (tmp_path / "notebooks" / path.stem / "index.html").read_text(encoding="utf-8")
        assert page.count('<img alt="The figure') == path.read_text("utf-8").count('"image/png"')
    theory = (tmp_path / "theory" / "index.html").read_text(encoding="utf-8")
    assert '<div class="arithmatex">' in theory and "$" not in theory


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: \S+\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    public = {
        name
        for module in (bucy, bucy.catalog)
        for name, value in inspect.getmembers(module)
        if not name.startswith("_") and getattr(value, "__module__", "").startswith("bucy")
    }
    assert public - set(listed) == set()
