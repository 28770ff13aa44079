"""Runs a script of `contenders/` in a fresh process."""

import json
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
PEERS = {"ngsolve": "NGSolve, multigrid", "skfem": "scikit-fem, Pardiso"}
HELP = "a Python that has ngsolve, scikit-fem and pypardiso; by default they go into .peers"


@cache
def installed() -> Path:
    folder = HERE.parent / ".peers"
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    packages = ["ngsolve", "scikit-fem", "pypardiso"]
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


def contend(peers: str | None, contender: str, *arguments: object) -> dict:
    python = (peers or installed()) if contender in PEERS else sys.executable
    command = [python, HERE / "contenders" / f"with_{contender}.py", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])
