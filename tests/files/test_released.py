"""What a release has written opens in every later one. Never rewrite the files in `released`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import inverse
from inverse.case import build_case, parse_case
from inverse.cli import main
from inverse.outputs import checkpoint, store

# Each is `jaxmac fit case.toml --out .`, stopped early. Beside it: its map and that map's median.
RELEASED = {
    "format-1": ("E", 10),  # a sheet with a disc that is three times as stiff
    "94bb816/series": ("E", 1000),  # the same in three stages, with contacts, a log and a gauge
    "94bb816/wave": ("mu", 2500),
}


@pytest.fixture(params=RELEASED)
def released(request):
    return Path(__file__).parent / "released" / request.param, *RELEASED[request.param]


def assert_within(old, new):
    """Later releases may add keys."""
    if isinstance(old, dict):
        for key in old:
            assert_within(old[key], new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_within(*pair)
    else:
        assert new == pytest.approx(old)


def test_a_result_opens_whole(released):
    """Whatever was stored is in the result, since it can be stored again."""
    folder, name, _ = released
    again = store.arrays(result := inverse.load(folder))
    with np.load(folder / "result.npz") as stored:
        for member in stored.keys() - {"summary"}:
            np.testing.assert_array_equal(again[member], stored[member], err_msg=member)
        np.testing.assert_array_equal(result.std[name], stored[f"{name}_std"])
    summary = json.loads((folder / "summary.json").read_text())
    summary.pop("features", None)  # they are read off the map anew
    assert_within(summary, json.loads(again["summary"]))


def test_a_gauge_reads_what_it_read():
    result = inverse.load(Path(__file__).parent / "released/94bb816/series")
    (gauge,) = result.settings["gauges"]
    value, std = result.gauge(gauge["from"], gauge["to"])
    assert value == pytest.approx(gauge["value"], rel=1e-4)
    assert std == pytest.approx(2.2e-5, rel=0.03)  # the stored bar lacks the model's error


def test_a_result_gives_a_report(released, tmp_path):
    inverse.save(inverse.load(released[0]), tmp_path)
    assert "reached the limit" in (tmp_path / "report.html").read_text("utf-8")


def test_a_checkpoint_still_belongs_to_its_case(released):
    folder = released[0]
    case = build_case(parse_case(folder / "case.toml"), folder)
    state = checkpoint.read(folder / checkpoint.NAME, case.fingerprint())
    np.testing.assert_array_equal(state["history"], inverse.load(folder).history)


@pytest.mark.slow
def test_a_checkpoint_resumes(released, tmp_path, monkeypatch):
    monkeypatch.setattr("inverse.cache.enable_cache", lambda: None)  # not in the user's folder
    source, name, truth = released
    folder = shutil.copytree(source, tmp_path / "out")
    assert (
        main(["fit", str(folder / "case.toml"), "--out", str(folder), "--resume", "--quiet"]) == 0
    )
    before, after = inverse.load(source), inverse.load(folder)
    np.testing.assert_array_equal(after.history[: len(before.history)], before.history)
    assert after.converged and np.median(after.fields[name]) == pytest.approx(truth, rel=0.1)
