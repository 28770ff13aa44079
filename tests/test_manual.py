"""The examples in the README and docs/, and the notebooks, run as they stand."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_up_to_date():
    generator = runpy.run_path(str(ROOT / "docs/reference.py"))
    assert generator["page"]() == generator["PAGE"].read_text("utf-8"), "run docs/reference.py"


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    (tmp_path / "examples.py").write_text(code := "\n".join(examples(page)), "utf-8")
    # Without a fit, an example compiles for far longer than it runs.
    quick = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": str("inverse." not in code)}
    subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, env=quick, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebook_runs_and_is_stored_small_with_its_pictures(path, tmp_path):
    import nbclient
    import nbformat

    assert "image/" in path.read_text("utf-8") and path.stat().st_size < 300_000
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
