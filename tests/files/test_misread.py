"""Files in real programs' layouts, against the right values that their index gives."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from files.samples import little_memory
from scipy.spatial import KDTree

import inverse
from inverse.case import build_case, parse_case
from inverse.cli import main

pytestmark = [pytest.mark.shared, pytest.mark.filterwarnings("ignore:.*(velocity|curved)")]

CAUSES = {
    "pivlab_frames": "3 frames.*option stage",
    "openpiv_y_up_v_down": "option flip_uy",
    "abaqus_rpt_no_coordinates": "'U.U1', 'U.U2' but no coordinates",
    "case_dotted_key_recursion": "dotted parts",
    "case_dotted_key_memory": "dotted parts",
}


@pytest.mark.parametrize("index", ["index.json", "open.json", "positions.json"])
def test_every_entry_of_the_index(shared, tmp_path, monkeypatch, subtests, index):
    monkeypatch.chdir(tmp_path)
    entries = json.loads((shared / "misread" / index).read_text("utf-8"))
    assert entries
    for entry in entries:
        with subtests.test(entry["name"]):
            check(shared / "misread", entry)


def check(folder, entry):
    name, path = entry["name"], folder / entry["file"]
    if entry["right"] is None:
        with pytest.raises(inverse.InputError, match=CAUSES.get(name)), little_memory():
            (parse_case if path.suffix == ".toml" else inverse.read)(path)
        return
    if name.startswith("starter"):
        shutil.copy(path, path.name)
        assert main(["inspect", path.name, "--no-plot", "--case", f"{name}.toml"]) == 0
        (found,) = build_case(parse_case(Path(f"{name}.toml")), Path()).experiments
    else:
        found = inverse.read(path)
        assert (found.quantity == "velocity") == (name == "davis10_reordered_velocity")
    right = np.loadtxt(folder / entry["right"], delimiter=",", skiprows=1)
    rows = np.c_[found.points, found.displacement]
    assert rows.shape == right.shape
    nearest = KDTree(rows).query(right)[1]
    np.testing.assert_allclose(rows[nearest], right, rtol=0, atol=entry["tolerance"])
