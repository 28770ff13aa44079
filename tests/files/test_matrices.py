"""Exports with one matrix to a file."""

from pathlib import Path

import numpy as np
import pytest
from files.samples import assert_holds, field, write
from files.writers import pick, rows, save_text

import inverse
from inverse import InputError

POINTS, MOVED = field()
NAMES = [
    ["X.csv", "Y.csv", "U.csv", "V.csv"],
    [f"x 2_{letter}_12.tif.txt" for letter in "xyuv"],
    [f"{letter}/Image_0003_0.tiff_{letter}.csv" for letter in "xyuv"],
    ["X3.csv", "Y3.csv", "Ux3.csv", "Uy3.csv"],
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(names, *columns, seed=0):
    rng = np.random.default_rng(seed)
    separator, mark = pick(rng, ";,", ";,", ";.", ",.", "\t,", " .", " ,")
    gap, end = pick(rng, "NaN", "nan" if separator == " " else ""), pick(rng, "", separator)
    for name, values in zip(names, np.column_stack(columns).T, strict=True):
        lines = rows(values.reshape(7, 5), separator=separator)
        Path(name).parent.mkdir(exist_ok=True)
        save_text(Path(name), rng, [s.replace(".", mark).replace("nan", gap) + end for s in lines])


@pytest.mark.parametrize("names", NAMES)
def test_any_file_of_a_set_brings_the_others(names):
    good = np.arange(35) % 5 % 4 != 0  # whole columns at both ends are lost
    good[12] = False
    for seed in range(16):
        save(names, POINTS, np.where(good[:, None], MOVED, np.nan), seed=seed)
        assert_holds(inverse.read(names[seed % 4]), POINTS[good], MOVED[good])


def test_a_set_is_one_stage_of_a_series():
    for load in (1, 2, 10):
        save([f"{letter}_{load}.csv" for letter in "XYUV"], POINTS, load * MOVED)
    for pattern in ("U_*.csv", "*.csv"):
        for stage, load in zip(inverse.read_series(pattern), (1, 2, 10), strict=True):
            assert_holds(stage, POINTS, load * MOVED)


def test_files_that_their_names_do_not_give_away():
    save(["a/cols", "a/rows", "a/U_1", "a/V_1", "a/U_2", "a/V_2"], POINTS, MOVED, 2 * MOVED)
    for name in ("a/U_1", "a/cols"):
        with pytest.raises(InputError, match="option matrices"):
            inverse.read(name)
    grid = {"x": "cols", "y": "rows"}
    assert_holds(inverse.read_series("a/U_*", matrices=grid)[1], POINTS, 2 * MOVED)
    swapped = inverse.read("a/U_1", matrices=grid | {"ux": "V_1", "uy": "U_1"})
    assert_holds(swapped, POINTS, MOVED[:, ::-1])
    with pytest.raises(InputError, match="absent, which is no file"):
        inverse.read("a/U_1", matrices=grid | {"y": "absent"})


def test_stereo_matrices_need_the_meaning_of_their_coordinates():
    points, moved = np.c_[POINTS, 9 + 0.01 * POINTS[:, 0]], np.c_[MOVED, MOVED[:, 0]]
    save("XYZUVW", points + moved, moved)
    with pytest.raises(InputError, match="option deformed"):
        inverse.read("U")
    assert_holds(inverse.read("U", deformed=True), points, moved)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: lines[:-1], "differ in size.*V 6 x 5"),
        (lambda lines: [*lines[:-1], lines[-1][:20]], "Line 7 of V"),
        (lambda lines: ["a;b;c;d;e", *lines[1:]], "Line 1 of V"),
    ],
)
def test_damage_names_its_file(damage, message):
    for name, values in zip("XYUV", np.c_[POINTS, MOVED].T):
        lines = rows(values.reshape(7, 5), separator=";")
        Path(name).write_text("\n".join(damage(lines) if name == "V" else lines))
    with pytest.raises(InputError, match=message):
        inverse.read("U")


@pytest.mark.parametrize(("letters", "header"), [("xy", ""), ("xyuv", "x,y,u,v")])
def test_tables_with_such_names_stay_tables(letters, header):
    for load, letter in enumerate(letters, 1):
        write(Path(f"pull_{letter}.csv"), header, POINTS, load * MOVED)
    assert_holds(inverse.read_series("pull_*.csv")[-1], POINTS, 2 * MOVED)
