"""The manual's examples and the example scripts run, and its links and names exist."""

import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def in_a_clone(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, cli):
    """A command with a comment takes long or needs the user's own files, so only its flags are checked."""
    text = page.read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, {"__name__": "example"})
        for line in re.findall(r"^scanfit .*", block.replace("\\\n", ""), re.MULTILINE):
            words = shlex.split(line, comments=True)[1:]
            assert cli(*words, *["--help"] * ("#" in line)).out
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower().replace("-", " "), anchor


@pytest.mark.parametrize("script", ["map_traits", "dose_response", "several_seeds"])
def test_example_scripts_leave_results(script, tmp_path):
    runpy.run_path(ROOT / "scripts" / "examples" / f"{script}.py")
    assert list((tmp_path / "results").iterdir())


@pytest.mark.parametrize("package", ["", ".qtl", ".ode", ".curve", ".assay", ".optimize"])
def test_every_public_name_is_in_the_manual(package):
    text = (ROOT / "docs" / "api.md").read_text().partition(f"## `scanfit{package}`\n")[2].partition("\n## ")[0]
    assert set(importlib.import_module(f"scanfit{package}").__all__) <= set(re.findall(r"`(\w+)", text))
