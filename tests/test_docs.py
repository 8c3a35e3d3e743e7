"""Every `python` block, and every jaxmlme command in a `sh` block, runs. So do the figures."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmlme as jm
from jaxmlme.runtime import compiling

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = (jm, jm.interop, jm.optimize, jm.plot, jm.random)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name)) and name != "Minimum"
}


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compiling, "_store", None)  # an example may open the cache


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, checkout, command):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    for sample in re.findall(r"```csv\n(.*?)```", text, re.DOTALL):
        (tmp_path / "sample.csv").write_text(sample)
        assert jm.load(tmp_path / "sample.csv")[1].sum() > 0
    if page.name != "README.md":  # the others run as the site is built
        return
    names = {}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        for line in re.findall(r"(?m)^jaxmlme (.*)", block):
            code, printed, _ = command(*shlex.split(line, comments=True))
            shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
            assert code == 0 and shown.split("±")[0] in printed
            shown, printed = (re.sub(r"\d+", "#", own).splitlines() for own in (shown, printed))
            assert set(shown) <= set(printed)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_each_docstring(name, checkout):
    names = {"jax": jax, "jm": jm, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, "", 0)
    assert example.examples and not doctest.DocTestRunner().run(example).failed


@pytest.mark.sweep
def test_the_site_builds_without_a_warning(tmp_path):
    words = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(words, cwd=ROOT, check=True, timeout=600)
    page = (tmp_path / "reference.html").read_text()
    assert not [name for name in PUBLIC if name.replace("jaxmlme", "jm") not in page]
    shown = {path.stem: path.read_text() for path in (tmp_path / "tutorials").iterdir()}
    assert len(shown) == 13 and all("../results/" in html for html in shown.values())
    assert "The 50 qubits are genuinely multipartite entangled at 95%" in shown["register"]
    assert "The fidelity is 0.952 ± 0.010" in shown["gradient"]
    assert "with a hidden term: the worst prediction is ZXZIIIIII" in shown["hamiltonian"]
    assert "MLME: 12000 of 12000 converged" in shown["study"]
    assert re.search(r"fell from 0\.04\d+ to 0\.000\d, in float32", shown["network"])
    assert "learned: the fidelity is between 0.9" in shown["angles"]
    claims = (tmp_path / "claims.html").read_text()
    assert "<mfrac>" in claims and "$" not in claims


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [
        name for module in MODULES for name in module.__all__ if not re.search(rf"\b{name}\b", text)
    ]


@pytest.mark.sweep
@pytest.mark.parametrize("figure", ["figure1", "figure2"])
def test_figures_in_quick_mode(figure, tmp_path):
    picture = tmp_path / "figure.png"
    words = [sys.executable, "-m", f"benchmarks.{figure}", "--quick", "--out", picture]
    subprocess.run(words, cwd=ROOT, check=True, timeout=400)
    assert picture.read_bytes().startswith(b"\x89PNG")
