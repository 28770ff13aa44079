"""Every key of a case file is run, as far as the data that it gives or the problem that it sets."""

from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pytest
import tomli_w
from files.samples import assert_holds, field, write

import inverse
from inverse.case import KEYS, build_case, parse_case
from inverse.cli import main
from inverse.description import Description
from inverse.fitting.setup import checked, set_up
from inverse.readers.options import OPTION_NAMES

POINTS, MOVED = field((9, 7))
TURN = np.array([[0, 1], [-1, 0]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(Path("pull"), "x [mm],y [mm],u,v", POINTS, MOVED)


def saved(document):
    Path("case.toml").write_text(tomli_w.dumps(document), "utf-8")
    return build_case(parse_case(Path("case.toml")), Path())


def table(*columns, header="x,y,u,v"):
    return lambda: write(Path("data"), header, *columns)


def workbook():
    book = openpyxl.Workbook()
    for title, factor in (("other", 2), ("wanted", 1)):
        sheet = book.create_sheet(title)
        for row in ([*"xyuv"], *np.c_[POINTS, factor * MOVED].tolist()):
            sheet.append(row)
    book.save("data")


def arrays():
    x, y = np.unique(POINTS[:, 0])[:7], np.unique(POINTS[:, 1])
    with open("data", "wb") as file:
        np.savez(file, x=x, y=y, **{n: c[:49].reshape(7, 7).T for n, c in zip("uv", MOVED.T)})


def image():
    affine = nibabel.affines.from_matvec(np.diag([1.25, 2.25, 1]), [0.5, 0.5, 0])
    Path("data").write_bytes(nibabel.Nifti1Image(-MOVED.reshape(9, 7, 1, 2), affine).to_bytes())


def matrices():
    for name, values in zip(("a", "b", "data", "d"), np.c_[POINTS, MOVED].T):
        write(Path(name), "", values.reshape(9, 7))


def point_lists():
    for name, points in (("unloaded", POINTS), ("data", POINTS + MOVED)):
        write(Path(name), "id,x,y", np.arange(63), points)


def commas():
    text = write(Path("data"), "x;y;u;v", POINTS, MOVED, separator=";").read_text()
    Path("data").write_text(text.replace(".", ","))


# An option, and what writes the file that it turns into the usual field, or into its first rows.
READING = [
    ({"columns": {"ux": "v", "uy": 3}}, table(POINTS, MOVED[:, ::-1]), 63),
    ({"scale": 2}, table(POINTS / 2, MOVED / 2), 63),
    ({"unit": "mm"}, table(POINTS / 10, MOVED / 10, header="x [cm],y [cm],u,v"), 63),
    ({"flip_y": True}, table(POINTS * [1, -1], MOVED * [1, -1]), 63),
    ({"flip_uy": True}, table(POINTS, MOVED * [1, -1]), 63),
    ({"deformed": True}, table(POINTS + MOVED, MOVED), 63),
    ({"positions": True}, table(POINTS, POINTS + MOVED), 63),
    (
        {"stage": 2},
        table(
            np.r_[POINTS, POINTS],
            np.r_[-MOVED, MOVED],
            np.repeat([1, 2], 63),
            header="x,y,u,v,step",
        ),
        63,
    ),
    ({"flatten": True}, table(POINTS, np.ones(63), MOVED, MOVED[:, 0], header="x,y,z,u,v,w"), 63),
    ({"reference": "unloaded"}, point_lists, 63),
    ({"displacement_scale": 4}, table(POINTS, MOVED / 4), 63),
    ({"drop_zeros": True}, table(POINTS, MOVED * (np.arange(63) < 8)[:, None]), 8),
    ({"decimal": ","}, commas, 63),
    ({"sheet": "wanted"}, workbook, 63),
    ({"axes": "yx"}, arrays, 49),
    ({"vectors": "lps"}, image, 63),
    ({"rotate": -90}, table(POINTS @ TURN, MOVED @ TURN), 63),
    ({"crop": {"x": [0, 6]}}, table(POINTS, MOVED), 35),
    ({"matrices": {"x": "a", "y": "b", "ux": "data", "uy": "d"}}, matrices, 63),
]


@pytest.mark.parametrize(("option", "writer", "count"), READING, ids=[min(r[0]) for r in READING])
def test_an_option_for_reading(option, writer, count):
    writer()
    (found,) = saved({"plane": "stress", "experiment": [{"data": "data", **option}]}).experiments
    assert_holds(found, POINTS[:count], MOVED[:count])


CONTACTS = [{"where": {"x": [10, 20]}, "fx": 5, "fx_std": 0.1}, {"where": {"x": [-9, 1]}}]
SPECIMEN = {
    "plane": "stress",
    "thickness": [2, {"where": {"y": [0, 5]}, "value": 3}],
    "thickness_std": 0.02,
    "force_unit": "N",
    "modulus_unit": "kPa",
    "specimen": {
        "outline": {"x": [0.5, 10.5], "y": [0, 14.5]},
        "holes": [{"centre": [5, 4], "radius": 1.5}],
        "cracks": [[[5.5, 14.5], [5.5, 11]]],
    },
    "material": {"E": "constant", "nu": 0.3},
    "experiment": [{"data": "pull", "name": "a", "noise": 1e-3, "window": 2, "contact": CONTACTS}],
}
BOX = {
    "plane": "stress",
    "grid": {"x": [0.5, 10.5], "y": [0.5, 14], "cells": [8, 6], "holes": []},
    "experiment": [{"data": "pull", "boundary": {"y+": "free"}}],
}
VOLUME = {
    "grid": {"z": [0.5, 10], "cells": [4, 4, 4], "solid": {"x": [0, 99]}},
    "material": {"E": "field", "nu": 0.3},
    "experiment": [{"data": "volume"}],
}
MATERIALS = [
    {"lam": 2, "mu": "field", "bounds": {"mu": [0.1, 9]}, "start": {"mu": 2}},
    {"E": "regions", "nu": 0.3, "regions": {"a": {"x": [0, 4]}}, "known": {"a": {"E": 2}}},
    {"law": "orthotropic", "E1": 9, "E2": "constant", "G12": 1, "nu12": 0.3, "angle": 20},
    {"law": "mooney-rivlin", "C10": 1, "C01": "constant", "K": "inf"},
    {"law": "yeoh", "C10": 1, "C20": "constant", "C30": 0, "K": 100},
    {"law": "ogden", "mu": 1, "alpha": "constant", "K": 100},
    {"law": "ramberg-osgood", "E": 100, "nu": 0.3, "yield_stress": "field", "n": 8},
]


def problem(document):
    case = saved(document)
    description = Description.of(**case.arguments)
    return set_up(checked(case.experiments, description), description)


def test_a_specimen_and_a_volume():
    write(Path("volume"), "x,y,z,u,v,w", *field((5, 5, 4)))
    (experiment,) = saved(SPECIMEN).experiments
    assert (experiment.name, experiment.contacts[0]["fx"]) == ("a", 5000)
    assert (experiment.noise.tolist(), experiment.window.tolist()) == ([1e-3] * 2, [2, 2])
    assert problem(SPECIMEN).settings["thickness"] == SPECIMEN["thickness"]
    assert problem(VOLUME).domain.solid.shape == (4, 4, 4)


def test_a_force_needs_a_thickness_where_the_data_have_a_unit():
    with pytest.raises(inverse.InputError, match="give thickness, in mm"):
        problem({key: value for key, value in SPECIMEN.items() if "thickness" not in key})


@pytest.mark.parametrize("material", MATERIALS, ids=lambda material: "-".join(material))
def test_a_material(material):
    found = problem(BOX | {"material": material})
    assert found.settings["law"] == material.get("law", "isotropic")
    assert found.domain.solid.shape == (8, 6)


SEARCH = {
    "plane": "stress",
    "thickness": 2,
    "grid": {"cells": [8, 6]},
    "material": {"E": "field", "nu": "constant"},
    "fit": {
        "regulariser": "smooth",
        "weight": 3,
        "max_iterations": 2,
        "optimiser": "lbfgs",
        "by_stage": True,
    },
    "experiment": [{"data": "stage-*"}],
    "gauge": [{"from": [2, 7], "to": [9, 7], "name": "middle", "experiment": 1}],
    "profile": [{"from": [2, 7], "to": [9, 7], "name": "across"}],
}


@pytest.mark.slow
def test_the_search_and_what_is_read_off_its_result():
    for k in (1, 2):
        noise = np.random.default_rng(k).normal(0, 1e-5, POINTS.shape)
        write(Path(f"stage-{k}"), "x,y,u,v", POINTS, k * POINTS * [1e-3, -3e-4] + noise)
    saved(SEARCH)
    assert main(["fit", "case.toml", "--out", "out", "--quiet"]) in (0, 3)
    result = inverse.load("out")
    assert result.iterations <= 2
    assert [each["stage"] for each in result.settings["by_stage"]] == [1, 2]
    assert result.settings["gauges"][0]["value"] == pytest.approx(2e-3, rel=0.05)
    assert "across" in Path("out/report.html").read_text("utf-8")


def test_no_key_is_left_out():
    run = {"frequency", "magnitude", "loss_factor", "density", "power", "loss_power"}  # with waves
    for document in (SPECIMEN, BOX, VOLUME, SEARCH, *({"material": m} for m in MATERIALS)):
        tables = [t[0] if isinstance(t, list) else t for n, t in document.items() if n in KEYS]
        run |= {*document, *(key for table in tables for key in table)}
    run |= {key for option, _, _ in READING for key in option}
    assert run == {*OPTION_NAMES, *(key for keys in KEYS.values() for key in keys)}
