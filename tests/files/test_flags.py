"""Every flag and every key of a case file is run, on as few points and steps as will do."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pytest
from files import samples
from phantoms import lattice

import inverse
from inverse.case import KEYS
from inverse.cli import main
from inverse.physics.parameters import OF_WAVES, PARAMETERS
from inverse.readers.options import OPTION_NAMES

POINTS = lattice((11, 9)) * [10, 8]
STRAIN = np.array([1e-3, -3e-4])  # of E = 1000 and nu = 0.3, under a force of 8 per thickness

BOX = """
plane = "stress"
thickness = 2
thickness_std = 0.02
modulus_unit = "MPa"
force_unit = "N"
gauge = [{ from = [2, 4], to = [8, 4], name = "middle", experiment = 1 }]
profile = [{ from = [0, 4], to = [10, 4], name = "along" }]
grid = { x = [0, 10], y = [0, 8], cells = [10, 8], holes = [], solid = { x = [0, 10] } }
fit = { regulariser = "smooth", weight = 3, max_iterations = 4, optimiser = "lbfgs" }

[material]
law = "isotropic"
E = "field"
nu = 0.3
regions = { end = { x = [0, 2] } }
known = { end = { E = 1000 } }
bounds = { E = [100, 5000] }
start = { E = 900 }

[[experiment]]
data = "stage-1.csv"
name = "pull"
noise = 1e-5
window = 1
boundary = { "x-" = { ux = 0 }, "x+" = { ux = "measured", fx = 16 }, "y-" = "free", "y+" = "free" }
"""
STRIP = """
plane = "stress"
thickness = 1
material = { E = "constant", nu = "constant" }
specimen = { outline = { x = [0, 10], y = [0, 8] }, holes = [], cracks = [] }
fit = { by_stage = false }
grid = { cells = [10, 8] }

[[experiment]]
data = "stage-*.csv"
contact = [{ where = { x = [9.9, 11] }, fx = [16, 32, 48] }, { where = { x = [-1, 0.1] } }]
"""
# A command, and what it leaves in `settings`.
FITS = {
    "box.toml": {"optimiser": "lbfgs", "regulariser": "smooth", "gauges": 1, "profiles": 1},
    "strip.toml --by-stage --thickness 2 --devices 1 --split space --resume": {"by_stage": 3},
    "strip.toml thin.toml --joint": {"thicknesses": [1, 0.5], "gauges": 1},
    "stage-1.csv --plane strain --E field --nu 0.3 --cells 10 8 --solid data --noise 1e-5 "
    "--regulariser smooth --weight 3 --optimiser adam --max-iterations 1": {"cells": [10, 8]},
    "stage-1.csv --plane stress --law orthotropic --angle 30 --cells 5 4 --max-iterations 1": {
        "angle": 30
    },
    "stage-1.csv --plane stress --law yeoh --K inf --cells 5 4 --max-iterations 1": {"K": None},
    "wave.npz --plane strain --frequency 50 --unit m --density 1000 --mu constant "
    "--loss-factor 0.2": {"frequencies": [50]},
}
MATRICES = {"x": "x.txt", "y": "y.txt", "uy": "v.txt"}
# Flags, the same for `inverse.read`, and the file that they change the reading of.
READINGS = [
    ("--columns x=y,y=x,ux=uy,uy=ux", {"columns": {"x": "y", "y": "x", "ux": "uy", "uy": "ux"}}),
    ("--scale 2 --displacement-scale 3", {"scale": 2, "displacement_scale": 3}),
    ("--unit m --flip-y --flip-uy", {"unit": "m", "flip_y": True, "flip_uy": True}),
    ("--deformed --drop-zeros --decimal .", {"deformed": True, "drop_zeros": True}),
    (
        "--positions --rotate 30 --crop x=1:9",
        {"positions": True, "rotate": 30, "crop": {"x": [1, 9]}},
    ),
    ("--sheet second", {"sheet": "second"}, "book.xlsx"),
    ("--stage 2 --axes yx", {"stage": 2, "axes": "yx"}, "frames.npz"),
    ("--vectors lps", {"vectors": "lps"}, "scan.nii"),
    (
        "--frequency 50 --magnitude signal.nii",
        {"frequency": 50, "magnitude": "signal.nii"},
        "phase.nii",
    ),
    ("--flatten", {"flatten": True}, "tilted.csv"),
    ("--reference before.csv", {"reference": "before.csv"}, "after.csv"),
    ("--matrices x=x.txt,y=y.txt,uy=v.txt", {"matrices": MATRICES}, "u.txt"),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inverse.cache.enable_cache", lambda: None)  # not in the user's folder
    noise = np.random.default_rng(0).normal(0, 1e-5, (3, *POINTS.shape))
    for k in (1, 2, 3):
        moved = k * STRAIN * POINTS + noise[k - 1]
        samples.write(Path(f"stage-{k}.csv"), "x [mm],y [mm],ux [mm],uy [mm]", POINTS, moved)
    Path("box.toml").write_text(BOX)
    Path("strip.toml").write_text(STRIP)
    thin = STRIP.replace("16, 32, 48", "8, 16, 24").replace("thickness = 1", "thickness = 0.5")
    Path("thin.toml").write_text("gauge = [{ from = [2, 4], to = [8, 4] }]" + thin)
    x, y = 0.004 * POINTS.T
    number = 2 * np.pi * 50 * np.sqrt(1000 / (2500 + 500j))
    np.savez("wave.npz", x=x, y=y, uz=np.exp(-1j * number * (0.6 * x + 0.8 * y)) + noise[0, :, 0])


@pytest.mark.parametrize(
    "command",  # each law takes many seconds to compile
    [
        pytest.param(c, id=str(n), marks=[pytest.mark.slow] * ("--law" in c))
        for n, c in enumerate(FITS)
    ],
)
def test_a_fit_runs_with_these_flags(command):
    status = main(["fit", *command.split(), "--out", "out", "--overwrite", "--quiet"])
    summary = json.loads(Path("out/summary.json").read_text())
    assert status == (0 if summary["converged"] else 3) and Path("out/report.html").exists()
    for key, expected in FITS[command].items():
        found = summary["settings"][key]
        assert expected == (len(found) if key in ("gauges", "profiles", "by_stage") else found)
    for stage in summary["settings"].get("by_stage", []):
        assert stage["constants"]["E"][0] == pytest.approx(1000, rel=0.01)


@pytest.mark.filterwarnings("ignore::inverse.readers.DataWarning")
@pytest.mark.parametrize("row", READINGS, ids=lambda row: row[0])
def test_a_flag_reads_a_file_as_its_option_does(row, monkeypatch):
    (flags, options, file, *_), moved = (*row, "stage-1.csv"), STRAIN * POINTS
    images, ids = moved.T.reshape(2, 11, 9), np.arange(len(POINTS))
    book = openpyxl.Workbook()
    for sheet, factor in ((book.active, 1), (book.create_sheet("second"), 2)):
        for line in (["x", "y", "ux", "uy"], *np.c_[POINTS, factor * moved].tolist()):
            sheet.append(line)
    book.save("book.xlsx")
    np.savez(
        "frames.npz",
        u=[images[0], 2 * images[0]],
        v=[images[1], 2 * images[1]],
        x=np.arange(9.0),
        y=np.arange(11.0),
    )
    nibabel.save(
        nibabel.Nifti1Image(np.random.default_rng(0).random((4, 5, 6, 1, 3)), np.eye(4)), "scan.nii"
    )
    phase = np.cos(POINTS[:, :1] + np.pi / 2 * np.arange(4)).reshape(11, 9, 1, 4)
    nibabel.save(nibabel.Nifti1Image(phase, np.eye(4)), "phase.nii")
    nibabel.save(
        nibabel.Nifti1Image(1.0 * (POINTS[:, 0] > 1).reshape(11, 9, 1), np.eye(4)), "signal.nii"
    )
    samples.write(Path("tilted.csv"), "x,y,z,u,v,w", POINTS, POINTS[:, 0], moved, moved[:, 0])
    samples.write(Path("before.csv"), "id,x,y", ids, POINTS)
    samples.write(Path("after.csv"), "id,x,y", ids, POINTS + moved)
    for name, matrix in zip("uvxy", [*images, *POINTS.T.reshape(2, 11, 9)]):
        np.savetxt(f"{name}.txt", matrix)

    seen = []
    monkeypatch.setattr("inverse.outputs.pictures.png", lambda _, data: seen.append(data) or b"")
    assert main(["inspect", file, *shlex.split(flags), "--plot", "data.png"]) == 0
    expected = inverse.read(file, **options)
    samples.assert_holds(seen[0], expected.points, expected.displacement)


def test_no_flag_and_no_key_is_left_out(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    flags = lambda text: set(re.findall(r"--(?!no-)([\w-]+)", text))
    run = flags(" ".join([*FITS, *(row[0] for row in READINGS)]) + " --out --overwrite --quiet")
    # Those of several processes are run in test_command.
    left = flags(capsys.readouterr().out) - run
    assert left == {"help", "coordinator", "processes", "process-id"}

    cases = [tomllib.loads(text) for text in (BOX, STRIP)]
    for name, keys in KEYS.items():
        tables = [case.get(name, {}) if name else case for case in cases]
        given = {
            key for table in tables for key in (table[0] if isinstance(table, list) else table)
        }
        left = set(keys) - given - {*OPTION_NAMES, *OF_WAVES, *sum(PARAMETERS.values(), ())}
        assert left <= {"z"}  # volumes have their own tests
