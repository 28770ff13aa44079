"""Each program's layout and its traps, in files written here."""

import numpy as np
import pytest
from files.samples import assert_holds, field, write
from scipy.io import savemat

import inverse
from inverse import InputError
from inverse.surface import fittable

POINTS, MOVED = field()
GOOD = np.arange(len(POINTS)) % 6 != 1
STORED = MOVED * GOOD[:, None]
VOLUME, VOLUME_MOVED = field((5, 4, 3))


def check(measurement, format, frame):
    assert_holds(measurement, POINTS[GOOD], MOVED[GOOD])
    assert (measurement.format, measurement.frame) == (format, frame)
    assert sum(measurement.dropped.values()) == (~GOOD).sum()


def test_vic2d_takes_one_frame_and_tests_sigma(tmp_path):
    columns = np.c_[POINTS, MOVED, POINTS * [1, -1], MOVED * [1, -1], np.where(GOOD, 0.01, -1)]
    names = ["x", "y", "u", "v", "x_c", "y_c", "u_c", "v_c", "sigma"]
    savemat(tmp_path / "a", {n: c.reshape(7, 5) for n, c in zip(names, columns.T)}, format="4")
    check(inverse.read(tmp_path / "a"), "VIC-2D", "y down")
    centred = inverse.read(
        tmp_path / "a", columns={"x": "x_c", "y": "y_c", "ux": "u_c", "uy": "v_c"}
    )
    assert_holds(centred, POINTS[GOOD] * [1, -1], MOVED[GOOD] * [1, -1])


def test_vic3d_tells_names_apart_by_case(tmp_path):
    header = ",".join(f'  "{name}"' for name in [*"xyuvXYZUVW", "sigma", "SIGMA_X"])
    height, sigma = 0.1 * POINTS[:, :1], np.where(GOOD, 0.01, -1)
    columns = 40 * POINTS, 40 * MOVED, POINTS, height, MOVED, 0 * height + 1, sigma, sigma**2
    measurement = inverse.read(write(tmp_path / "a", header, *columns))
    assert_holds(measurement, np.c_[POINTS, height][GOOD], np.c_[MOVED, np.ones(35)][GOOD])
    assert measurement.format == "VIC-3D"


def test_sigma_elsewhere_is_a_stress(tmp_path):
    path = write(tmp_path / "a", "x,y,u,v,sigma", POINTS, MOVED, np.arange(35) - 5)
    assert_holds(inverse.read(path), POINTS, MOVED)


@pytest.mark.parametrize("mark", ["SIGMA", "GAMMA", "MATCH"])
def test_dice(tmp_path, mark):
    header = f"COORDINATE_X,COORDINATE_Y,DISPLACEMENT_X,DISPLACEMENT_Y,{mark}"
    path = write(tmp_path / "a", header, POINTS, STORED, GOOD - 1.0, above="***\n*** 10 10 10\n")
    check(inverse.read(path), "DICe", "y down")


def test_matchid(tmp_path):
    header = (
        "coor.Image X [mm];coor.Image Y [mm];disp.Horizontal Displacement U [mm];"
        "disp.Vertical Displacement V [mm];strain.Strain-global frame: Exx [ ]"
    )
    path = write(tmp_path / "a", header, POINTS, MOVED, GOOD, separator=";")
    measurement = inverse.read(path, flip_y=True)
    assert_holds(measurement, POINTS * [1, -1], MOVED * [1, -1])
    assert (measurement.format, measurement.unit, measurement.frame) == ("MatchID", "mm", "y up")


def davis(tmp_path, motion):
    above = f'#DaVis 8.3.0 2D-vector 16 5 7 "position" "mm" "position" "mm" {motion}\n'
    return write(tmp_path / "a", "", POINTS, STORED * 1e3, separator="\t", above=above)


def test_davis_masks_with_zeros(tmp_path):
    check(inverse.read(davis(tmp_path, '"displacement" "µm"')), "DaVis", "y up")


def test_velocity_is_called_what_it_is(tmp_path):
    path = davis(tmp_path, '"velocity" "m/s"')
    with pytest.warns(UserWarning, match="velocity field"):
        flow = inverse.read(path)
    assert_holds(flow, POINTS[GOOD], 1e3 * MOVED[GOOD])
    with pytest.raises(InputError, match="velocity.*displacement_scale"):
        fittable(flow, 2)
    check(fittable(inverse.read(path, displacement_scale=1e-3), 2), "DaVis", "y up")


@pytest.mark.parametrize("header", ["# x\ty\tu\tv\tflags\tmask", ""])
def test_openpiv_tests_the_flag(tmp_path, header):
    path = write(tmp_path / "a", header, POINTS, MOVED, ~GOOD, 0 * GOOD, separator="\t")
    check(inverse.read(path), "OpenPIV", None)


@pytest.mark.parametrize(
    ("format", "header", "marks"),
    [
        ("OpenCorr", "x,y,z,u,v,w,ZNCC,ux,uy,uz,vx", (0.9, -3)),
        ("iDVC", "x,y,z,u,v,w,status,objmin,phi,the,psi", (0, -2)),
    ],
)
def test_volume_correlation(tmp_path, format, header, marks):
    good = np.arange(60) % 7 != 0
    columns = VOLUME, VOLUME_MOVED, np.where(good, *marks), np.ones((60, 4))
    measurement = inverse.read(write(tmp_path / "a", header, *columns))
    assert_holds(measurement, VOLUME[good], VOLUME_MOVED[good])
    assert (measurement.format, measurement.unit) == (format, "voxel")


def test_crackpy_is_flat_and_keeps_both_faces_of_a_crack(tmp_path):
    points, moved = np.r_[POINTS, POINTS[:2]], np.r_[MOVED, MOVED[:1], -MOVED[1:2]]
    header, zero = "#  index ; x_undf ; y_undf ; z_undf ; ux ; uy ; uz", np.zeros(37)
    path = write(tmp_path / "a", header, np.arange(37), points, zero, moved, zero, separator=";  ")
    measurement = inverse.read(path)
    assert_holds(measurement, np.delete(points, 35, 0), np.delete(moved, 35, 0))
    assert measurement.dropped == {"repeated": 1}


def test_point_lists_are_joined_on_id(tmp_path):
    ids, above = 3 * np.arange(60), "# Stage: 1\n# Units: length:mm angle:deg\n"
    first = write(tmp_path / "1", "id,x,y,z", ids[2:], VOLUME[2:], above=above)
    deformed = VOLUME + VOLUME_MOVED
    second = write(tmp_path / "2", "id,x,y,z", ids[-4::-1], deformed[-4::-1], above=above)
    measurement = inverse.read(second, reference=first)
    assert_holds(measurement, VOLUME[2:-3], VOLUME_MOVED[2:-3])
    assert measurement.unit == "mm" and sum(measurement.dropped.values()) == 5
    with pytest.raises(InputError, match="option reference"):
        inverse.read(second)


def test_zeros_are_masks_where_the_field_jumps_and_supports_where_it_does_not(tmp_path):
    points, _ = field((30, 20))
    clamped = (points[:, :1] - 0.5) * [0.01, 0.002]
    assert_holds(inverse.read(write(tmp_path / "a", "x,y,u,v", points, clamped)), points, clamped)
    hole = np.linalg.norm(points - [25, 20], axis=1) < 8
    path = write(tmp_path / "b", "x,y,u,v", points, clamped * ~hole[:, None])
    masked = inverse.read(path)
    assert np.linalg.norm(masked.points - [25, 20], axis=1).min() >= 8
    assert "drop_zeros" in masked.notes[0]
    assert len(inverse.read(path, drop_zeros=False).points) == 600


def test_filler_values_and_masks_of_either_sense(tmp_path):
    for filler in (-9999, 1e30):
        path = write(tmp_path / "a", "x,y,u,v", POINTS, np.where(GOOD[:, None], MOVED, filler))
        check(inverse.read(path), "text table", None)
    for mask in (GOOD, ~GOOD):
        path = write(tmp_path / "a", "x,y,u,v,mask", POINTS, STORED, mask)
        check(inverse.read(path), "text table", None)


def test_a_tilted_sheet_is_laid_flat_without_changing_its_strain(tmp_path):
    points, moved = field((30, 20))
    into_space = np.array([[np.cos(0.5), 0, np.sin(0.5)], [0, 1, 0]])
    path = write(tmp_path / "a", "x,y,z,u,v,w", points @ into_space, moved @ into_space)
    flat = inverse.read(path, flatten=True)
    np.testing.assert_allclose(flat.points - flat.points[0], points - points[0], atol=1e-7)
    np.testing.assert_allclose(flat.displacement, moved, atol=1e-8)
    with pytest.raises(InputError, match="flat surface.*plane"):
        fittable(inverse.read(path), 3)


def test_a_cylinder_is_called_curved_and_a_scattered_volume_is_not(tmp_path):
    cloud = np.random.default_rng(0).random((3000, 3))
    shell = np.c_[np.cos(2 * cloud[:, 0]), np.sin(2 * cloud[:, 0]), cloud[:, 1]]
    with pytest.warns(UserWarning, match="strongly curved"):
        curved = inverse.read(write(tmp_path / "a", "x,y,z,u,v,w", shell, cloud))
    with pytest.raises(InputError, match="strongly curved"):
        fittable(curved, 2)
    slab = inverse.Measurement(cloud * [1, 1, 0.2], cloud)
    assert fittable(slab, 3) is slab
