"""Load series from several files, in Python and in case files."""

from pathlib import Path

import numpy as np
import pytest
from files.samples import assert_holds, field, write

import inverse
from inverse import InputError
from inverse.case import build_case, parse_case
from inverse.cli import main

POINTS, MOVED = field((9, 7))
LOADS = (1, 2, 10)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("test [1]").mkdir()
    for load in LOADS:
        write(Path(f"test [1]/stage-{load}.csv"), "x,y,u,v", POINTS[load:], load * MOVED[load:])


def case(data, **keys):
    document = {"plane": "stress", "experiment": [{"data": data, **keys}]}
    return build_case(document, Path("test [1]"))


@pytest.mark.parametrize("data", ["stage-*.csv", ["stage-1.csv", "stage-2.csv", "stage-1?.csv"]])
def test_stages_come_in_natural_order_and_may_lack_points(data):
    (series,) = case(data, boundary={"x+": {"ux": "measured", "fx": list(LOADS)}}).experiments
    expected = np.multiply.outer(LOADS, MOVED[1:])
    expected[1, :1] = expected[2, :9] = np.nan
    np.testing.assert_allclose(series.points, POINTS[1:])
    np.testing.assert_allclose(series.displacement, expected)


def test_each_frame_may_be_saved_in_its_own_way():
    write(Path("a1"), "x,y,u,v", POINTS, MOVED)
    write(Path("a2"), "x,y,v,u", POINTS, 2 * MOVED[:, ::-1])
    write(Path("a3"), "x,y,v,u", POINTS, 3 * MOVED[:, ::-1], above="A title\n")
    Path("a4").write_text(write(Path("a4"), "x,y,u,v", POINTS, 4 * MOVED).read_text(), "utf-16")
    write(Path("a5"), "x,y,u,v", POINTS, 5 * MOVED)
    for load, stage in zip(range(1, 6), inverse.read_series("a?"), strict=True):
        assert_holds(stage, POINTS, load * MOVED)


def test_a_file_of_that_name_wins_over_a_pattern():
    write(Path("test [1]/stage-[12].csv"), "x,y,u,v", POINTS, 7 * MOVED)
    assert_holds(case("stage-[12].csv").experiments[0], POINTS, 7 * MOVED)


def test_the_fingerprint_sees_the_order_of_stages_but_not_how_they_are_named():
    files = [f"stage-{load}.csv" for load in LOADS]
    assert case(files).fingerprint() == case("stage-*").fingerprint()
    assert case(files).fingerprint() != case(files[::-1]).fingerprint()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("step-*.csv", "none that matches"),
        ([], "must name a file"),
        (["stage-1.csv", 2], "must name a file"),
        (["mm.csv", "m.csv"], "stages differ in unit"),
        (["stage-1.csv", "volume.csv"], "some 3D"),
        ("at-*.csv", "mark decimals"),
    ],
)
def test_a_wrong_series_is_refused(data, message):
    for unit in ("mm", "m"):
        write(Path(f"test [1]/{unit}.csv"), f"x [{unit}],y [{unit}],u,v", POINTS, MOVED)
    write(Path("test [1]/volume.csv"), "x,y,z,u,v,w", *field((4, 4, 4)))
    for name in ("at-0.5.csv", "at-0.25.csv"):
        Path("test [1]", name).touch()
    with pytest.raises(InputError, match=message):
        case(data)


def test_a_pattern_leaves_out_the_reference_stage():
    for load in (0, 1, 2):
        write(Path(f"p{load}.csv"), "id,x,y", np.arange(63), POINTS + load * MOVED)
    first, second = inverse.read_series("p?.csv", reference="p0.csv")
    assert_holds(first, POINTS, MOVED)
    assert_holds(second, POINTS, 2 * MOVED)


def test_the_stages_of_a_surface_are_laid_in_one_plane():
    points, moved = field((30, 20))
    tilt = np.array([[np.cos(0.5), 0, np.sin(0.5)], [0, 1, 0]])
    for name, lost in (("a", 0), ("b", 200)):
        write(Path("test [1]", name), "x,y,z,u,v,w", points[lost:] @ tilt, moved[lost:] @ tilt)
    (series,) = case(["a", "b"]).experiments
    both = np.isfinite(series.displacement[1, :, 0])
    assert (len(series.points), both.sum()) == (600, 400)
    np.testing.assert_allclose(*series.displacement[:, both], atol=1e-8)


def test_the_frames_of_one_file_as_a_series_or_one_of_them(capsys):
    steps, points = np.repeat(LOADS, 63), np.tile(POINTS, (3, 1))
    path = write(Path("test [1]/a"), "step,x,y,u,v", steps, points, np.kron(np.c_[[*LOADS]], MOVED))
    for stage, loads in (("all", LOADS), ([3, 1], (10, 1)), ([2], (2,)), (2, 2)):
        (experiment,) = case("a", stage=stage).experiments
        np.testing.assert_allclose(experiment.displacement, np.multiply.outer(loads, MOVED))
    for stage, message in ((None, "3 frames"), (4, "no frame 4"), (0, "from 1"), ("any", '"all"')):
        with pytest.raises(InputError, match=message):
            case("a", stage=stage)
    with pytest.raises(InputError, match="read_series"):
        inverse.read(path, stage="all")

    assert main(["inspect", str(path), "--no-plot", "--stage", "3"]) == 0
    said = capsys.readouterr().out
    assert "Frame 3 of 3" in said and "step is 10" in said and "taken as undeformed" in said
    assert main(["inspect", str(path), "--no-plot", "--stage", "1,3", "--case", "a.toml"]) == 0
    (series,) = build_case(parse_case(Path("a.toml")), Path()).experiments
    np.testing.assert_allclose(series.displacement, [MOVED, 10 * MOVED])


def test_what_only_looks_like_frames_is_one_field():
    temperature, lines = np.arange(63) % 2, write(Path("a"), "x,y,u,v", POINTS, MOVED).read_text()
    Path("twice").write_text(2 * lines)
    for path in (
        "twice",
        write(Path("b"), "x,y,u,v,T,step", POINTS, MOVED, temperature, range(63)),
    ):
        assert_holds(inverse.read(path), POINTS, MOVED)
