"""Every `python` block, and every jaxmlme command in a `sh` block, runs. So do the figures."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmlme as jm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch, command):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for sample in re.findall(r"```csv\n(.*?)```", text, re.DOTALL):
        (tmp_path / "sample.csv").write_text(sample)
        assert jm.load(tmp_path / "sample.csv")[1].sum() > 0
    names = {}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        for line in re.findall(r"(?m)^jaxmlme (.*)", block):
            assert command(*shlex.split(line, comments=True))[0] == 0


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = (jm, jm.interop, jm.optimize, jm.plot, jm.random)
    assert not [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)
    ]


@pytest.mark.parametrize("figure", ["figure1", "figure2"])
def test_figures_in_quick_mode(figure, tmp_path):
    picture = tmp_path / "figure.png"
    words = [sys.executable, "-m", f"benchmarks.{figure}", "--quick", "--out", picture]
    subprocess.run(words, cwd=ROOT, check=True, timeout=400)
    assert picture.read_bytes().startswith(b"\x89PNG")
