"""Runs notebooks and stores their outputs: python notebooks/execute.py [NOTEBOOK ...]

Without names it runs them all. It needs nbclient and ipykernel, which `pip install ".[ci]"` adds.
"""

import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat


def executed(path: Path) -> nbformat.NotebookNode:
    """Run in an empty folder. Times and stderr, whose warnings name local files, are not kept."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=900, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in list(map(Path, sys.argv[1:])) or sorted(Path(__file__).parent.glob("*.ipynb")):
        started = time.perf_counter()
        nbformat.write(executed(path), path)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s, {path.stat().st_size} bytes")
