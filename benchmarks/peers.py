"""Runs a script of `contenders/` in a fresh process."""

import json
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
PEERS = {"ngsolve": "NGSolve, multigrid", "skfem": "scikit-fem, Pardiso", "parosol": "parosol-py"}
HELP = "a Python that has ngsolve, scikit-fem, pypardiso and parosol-py; by default .peers"


@cache
def installed(contender: str) -> Path:
    folder = HERE.parent / ".peers"
    venv.create(folder, with_pip=True)
    python = folder / "bin" / "python"
    packages = ["parosol-py"] if contender == "parosol" else ["ngsolve", "scikit-fem", "pypardiso"]
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


def contend(peers: str | None, contender: str, *arguments: object) -> dict:
    theirs = contender in PEERS or not PEERS.keys().isdisjoint(arguments)
    python = (peers or installed(contender)) if theirs else sys.executable
    command = [python, HERE / "contenders" / f"with_{contender}.py", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])
