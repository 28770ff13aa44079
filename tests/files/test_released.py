"""What a release has written opens in every later one. Never rewrite the files in `released`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import inverse
from inverse.case import build_case, parse_case
from inverse.cli import main
from inverse.outputs import checkpoint

# A sheet of E = 10 with a disc of E = 30, after three steps of `jaxmac fit case.toml --out .`
FORMAT_1 = Path(__file__).parent / "released/format-1"


def test_a_result_opens_whole():
    result, summary = inverse.load(FORMAT_1), json.loads((FORMAT_1 / "summary.json").read_text())
    assert result.E.shape == result.std["E"].shape == (10, 8) and result.iterations == 3
    assert result.constants["nu"]._asdict() == summary["constants"]["nu"]
    assert list(result.warnings) == summary["warnings"] and result.settings == summary["settings"]
    data = np.loadtxt(FORMAT_1 / "pull.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(result.experiments[0].measured, data[:, 2:])


def test_a_checkpoint_still_belongs_to_its_case():
    case = build_case(parse_case(FORMAT_1 / "case.toml"), FORMAT_1)
    assert len(checkpoint.read(FORMAT_1 / checkpoint.NAME, case.fingerprint())["history"]) == 4


@pytest.mark.slow
def test_a_checkpoint_resumes(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "compiled"))
    folder = shutil.copytree(FORMAT_1, tmp_path / "out")
    assert main(["fit", str(folder / "case.toml"), "--out", str(folder), "--resume"]) == 0
    before, after = inverse.load(FORMAT_1), inverse.load(folder)
    np.testing.assert_array_equal(after.history[:4], before.history)
    assert after.converged and np.median(after.E) == pytest.approx(10, rel=0.1)
