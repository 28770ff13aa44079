"""The examples in the README and docs/, and the notebooks, run as they stand."""

import base64
import io
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "benchmarks/README.md", *sorted(ROOT.glob("docs/*.md"))]
FITS = r"inverse\.(fit|Objective)"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def compile_quickly(code, monkeypatch):
    """Without a fit, an example compiles for far longer than it runs."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not re.search(FITS, code)))


def name(path):
    return path.relative_to(ROOT).as_posix()


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_the_reference_is_up_to_date():
    generator = runpy.run_path(str(ROOT / "docs/reference.py"))
    assert generator["page"]() == generator["PAGE"].read_text("utf-8"), "run docs/reference.py"


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples.py").write_text(code := "\n".join(examples(page)), "utf-8")
    compile_quickly(code, monkeypatch)
    subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, check=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_is_stored_small_with_pictures_in_full_colour_and_no_local_path(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    pictures = [o["data"].pop("image/png") for o in outputs if "image/png" in o.get("data", {})]
    modes = {Image.open(io.BytesIO(base64.b64decode(picture))).mode for picture in pictures}
    assert modes and modes <= {"RGB", "RGBA"} and path.stat().st_size < 400_000
    assert not re.findall(r"/[\w.-]+/[\w.-]+/", json.dumps(outputs))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebook_runs(path, monkeypatch):
    compile_quickly(path.read_text("utf-8"), monkeypatch)
    runpy.run_path(str(ROOT / "notebooks/execute.py"))["executed"](path)
