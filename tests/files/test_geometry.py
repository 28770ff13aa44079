"""The options rotate and crop."""

from pathlib import Path

import numpy as np
import pytest
from files.samples import assert_holds, field, write

import inverse
from inverse import InputError
from inverse.case import build_case, parse_case
from inverse.cli import main

POINTS, MOVED = field()


@pytest.fixture
def path(tmp_path):
    return write(tmp_path / "a.csv", "x,y,u,v,weight", POINTS, MOVED, 1 + POINTS[:, 0])


def turned(vectors, degrees):
    plane = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(1j * np.radians(degrees))
    return np.c_[plane.real, plane.imag, vectors[:, 2:]]


@pytest.mark.parametrize("shape", [(7, 5), (5, 4, 3)])
@pytest.mark.parametrize("degrees", [90, -30.5, 540])
def test_points_and_vectors_turn_together_after_the_flip(tmp_path, shape, degrees):
    points, moved = field(shape)
    path = write(tmp_path / "a", "x,y,u,v" if len(shape) == 2 else "x,y,z,u,v,w", points, moved)
    flip = [1, -1, 1][: len(shape)]
    measurement = inverse.read(path, rotate=degrees, flip_y=True)
    assert_holds(measurement, turned(points * flip, degrees), turned(moved * flip, degrees))


def test_one_component_turns_only_by_right_angles(tmp_path):
    path = write(tmp_path / "a", "x,y,v", POINTS, MOVED[:, 1])
    expected = np.c_[-MOVED[:, 1], np.full(35, np.nan)]
    assert_holds(inverse.read(path, rotate=90), turned(POINTS, 90), expected)
    with pytest.raises(InputError, match="multiples of 90"):
        inverse.read(path, rotate=10)


@pytest.mark.parametrize("y", [[0.175, np.inf], "0.175:"])
def test_the_crop_is_in_the_final_coordinates_and_keeps_its_edges(path, y):
    measurement = inverse.read(path, scale=0.1, rotate=90, crop={"x": [-0.725, 0], "y": y})
    inside = (POINTS[:, 1] <= 7.25) & (POINTS[:, 0] >= 1.75)
    assert_holds(measurement, *(turned(0.1 * a[inside], 90) for a in (POINTS, MOVED)))
    np.testing.assert_array_equal(measurement.weights, 1 + POINTS[inside, 0])
    assert measurement.dropped == {"outside the crop": 11}


def test_the_flags_reach_the_starter_case(path):
    case = path.with_name("case.toml")
    flags = ["--rotate", "-90", "--crop", "x=:5,y=-4:0", "--no-plot", "--case", str(case)]
    assert main(["inspect", str(path), *flags]) == 0
    (experiment,) = build_case(parse_case(case), Path(path.parent)).experiments
    inside = (POINTS[:, 1] <= 5) & (POINTS[:, 0] <= 4)
    assert_holds(experiment, turned(POINTS[inside], -90), turned(MOVED[inside], -90))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": {"x": [50, 60]}}, "leaves no point.*x 0.5 to 8"),
        ({"crop": {"z": [0, 1]}}, "2D"),
        ({"crop": {"x": [2, 1]}}, "low < high"),
        ({"crop": {"x": "1-2"}}, "LOW:HIGH"),
        ({"crop": {"x": "1,5:2"}}, "2 numbers"),
        ({"crop": {"u": [1, 2]}}, "axis in crop"),
        ({"rotate": np.nan}, "finite"),
    ],
)
def test_refusals(path, options, message):
    with pytest.raises(InputError, match=message):
        inverse.read(path, **options)
