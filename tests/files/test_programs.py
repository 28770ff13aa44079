"""Each program's layout and its traps, in files written here."""

import numpy as np
import pytest
from files import writers
from files.samples import assert_holds, field, write
from scipy.io import savemat

import inverse
from inverse import InputError
from inverse.data.surface import fittable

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


def test_the_window_that_an_export_states_is_in_the_coordinates_unit(tmp_path):
    header = "COORDINATE_X,COORDINATE_Y,DISPLACEMENT_X,DISPLACEMENT_Y"
    for size, window in ((27, 2.7), (-1, None)):
        dice = write(tmp_path / "a", header, POINTS, MOVED, above=f"*** Subset size: {size}\n")
        assert inverse.read(dice, scale=0.1).window == pytest.approx(window)
    columns = POINTS, MOVED, np.ones(35), np.full(35, 16)
    assert inverse.read(write(tmp_path / "b", "x,y,u,v,ZNCC,subset_rx", *columns)).window == 33
    plots = {f"plot_{c}_ref_formatted": np.ones((4, 3)) for c in "uv"}
    info = {"spacing": 3, "pixtounits": 0.5, "units": "mm", "radius": 10}
    savemat(tmp_path / "c", {"saved": {"dispinfo": info, "displacements": plots}})
    # A disc of radius r has the variance r² / 4 along an axis, and a square of width w has w² / 12.
    assert inverse.read(tmp_path / "c").window ** 2 / 12 == pytest.approx(5**2 / 4)


@pytest.mark.parametrize("title", ["vtk output at time 0.5", "vtk output"])
def test_febio_studio_exports_deformed_points(tmp_path, title):
    pytest.importorskip("vtkmodules")
    points, moved = writers.scattered(np.random.default_rng(0), 3)[1:]
    moved, deformed = moved[0], "time" in title
    lines = ["# vtk DataFile Version 3.0", title, "ASCII", "DATASET UNSTRUCTURED_GRID"]
    lines += [f"POINTS {len(points)} double", *writers.rows(points + moved * deformed)]
    lines += [f"POINT_DATA {len(points)}", "VECTORS displacement double", *writers.rows(moved)]
    (tmp_path / "a").write_text("\n".join(lines) + "\n")
    assert_holds(inverse.read(tmp_path / "a"), points, moved)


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


def test_vic2d_frames_are_not_mixed(tmp_path):
    header = "x,y,u,v,x_c,y_c,u_c,v_c,sigma"
    path = write(tmp_path / "a", header, POINTS, MOVED, -POINTS, -MOVED, 0.01 * GOOD)
    for half in ({"x": "x_c", "y": "y_c"}, {"ux": "u_c", "uy": "v_c"}):
        with pytest.raises(InputError, match="must not be mixed"):
            inverse.read(path, columns=half)


def test_gom_is_deformed_unless_told_otherwise_and_in_doubt_without_its_lines(tmp_path):
    header, ids = "id,x,y,z,displacement_x,displacement_y,displacement_z", np.arange(60)
    columns = ids, VOLUME + VOLUME_MOVED, VOLUME_MOVED
    stage = write(tmp_path / "a", header, *columns, above="# Units: length:mm angle:deg\n")
    bare = write(tmp_path / "b", header, *columns)
    with pytest.raises(InputError, match="option deformed"):
        inverse.read(bare)
    for path in (stage, bare):
        assert_holds(inverse.read(path, deformed=True), VOLUME, VOLUME_MOVED)
        assert_holds(inverse.read(path, deformed=False), VOLUME + VOLUME_MOVED, VOLUME_MOVED)


SHEET = np.c_[POINTS, 300 + 0.01 * POINTS[:, 0]]
SHEET_MOVED = np.c_[MOVED, 0.5 * MOVED[:, 0]]


@pytest.mark.parametrize(("sense", "frame"), [(1, "y down"), (-1, "y up")])
def test_matchid_in_stereo(tmp_path, sense, frame):
    header = (
        "Coordinates.Image X [Pixel],Coordinates.Image Y [Pixel],coor.X [mm],coor.Y [mm],"
        "coor.Z [mm],disp.Horizontal Displacement U [mm],disp.Vertical Displacement V [mm],"
        "disp.Out-Of-Plane: W [µm]"
    )
    columns = 40 * sense * POINTS, SHEET + SHEET_MOVED, SHEET_MOVED * [1, 1, 1e3]
    measurement = inverse.read(write(tmp_path / "a", header, *columns))
    assert_holds(measurement, SHEET, SHEET_MOVED)
    assert (measurement.format, measurement.frame) == ("MatchID", frame)


def test_matchid_with_short_names(tmp_path):
    columns = 40 * POINTS, SHEET + SHEET_MOVED, SHEET_MOVED
    measurement = inverse.read(write(tmp_path / "a", "x_pic,y_pic,x,y,z,u,v,w", *columns))
    assert_holds(measurement, SHEET, SHEET_MOVED)
    assert measurement.format == "MatchID"


@pytest.mark.parametrize("failing", range(3))
def test_opencorr_in_stereo(tmp_path, failing):
    header = "x,y,u,v,w,r1r2 ZNCC,r1t1 ZNCC,r1t2 ZNCC,ref_x,ref_y,ref_z,tar_x,tar_y,tar_z"
    zncc = np.where(GOOD[:, None] | (np.arange(3) != failing), 0.9, -3)
    path = write(tmp_path / "a", header, 9 * POINTS, SHEET_MOVED, zncc, SHEET, SHEET + SHEET_MOVED)
    assert_holds(inverse.read(path), SHEET[GOOD], SHEET_MOVED[GOOD])
    with pytest.raises(InputError, match="must not be mixed"):
        inverse.read(path, columns={"x": "x", "y": "y"})


def test_pyvale_whose_stereo_positions_are_deformed(tmp_path):
    plane = "subset_x,subset_y,disp_u,disp_v,converged,"
    check(inverse.read(write(tmp_path / "a", plane, POINTS, MOVED, GOOD)), "pyvale", "y down")
    names = ["disp_u_px", "disp_v_px", *(f"disp_{c}_mm" for c in "uvw"), "x_mm", "y_mm", "z_mm"]
    header = plane + ",".join(f"stereo_{name}" for name in [*names, "converged"])
    columns = 9 * POINTS, MOVED, np.ones(35), MOVED, SHEET_MOVED, SHEET + SHEET_MOVED, GOOD
    stereo = inverse.read(write(tmp_path / "a", header, *columns))
    assert_holds(stereo, SHEET[GOOD], SHEET_MOVED[GOOD])
    assert stereo.unit == "mm"


def test_spam_keeps_only_what_converged(tmp_path):
    header = "Label,Zpos,Ypos,Xpos,Zdisp,Ydisp,Xdisp,returnStatus"
    status = np.resize([2, 2, 1, 2, 0, -3], 60)
    path = write(
        tmp_path / "a", header, np.arange(60), VOLUME[:, ::-1], VOLUME_MOVED[:, ::-1], status
    )
    assert_holds(inverse.read(path), VOLUME[status == 2], VOLUME_MOVED[status == 2])
    lenient = inverse.read(path, columns={"valid": "returnStatus"})
    assert_holds(lenient, VOLUME[status > 0], VOLUME_MOVED[status > 0])


@pytest.mark.parametrize("header", ["# x y u v s2n mask", "# x y u v sig2noise mask", ""])
def test_openpiv_with_y_upwards_needs_the_sense_of_v(tmp_path, header):
    rows = np.c_[POINTS, MOVED, 3 + MOVED[:, 0], ~GOOD]
    check(inverse.read(write(tmp_path / "a", header, rows, separator=" ")), "OpenPIV", None)
    path = write(tmp_path / "a", header, rows[::-1], separator=" ")
    with pytest.raises(InputError, match="option flip_uy"):
        inverse.read(path)
    check(inverse.read(path, flip_uy=False), "OpenPIV", None)
    assert_holds(inverse.read(path, flip_uy=True), POINTS[GOOD], MOVED[GOOD] * [1, -1])


def test_insight_without_a_time_step_holds_velocity(tmp_path):
    head = 'VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", {} ZONE I=5, J=7, F=POINT'
    path = write(tmp_path / "a", head.format(""), POINTS, MOVED, np.where(GOOD, 1, -1))
    with pytest.warns(UserWarning, match="velocity"):
        check(inverse.read(path), "TSI Insight", "y up")
    timed = head.format('DATASETAUXDATA MicrosecondsPerDeltaT="50"')
    path = write(tmp_path / "a", timed, POINTS, MOVED / 4, np.where(GOOD, 1, -1))
    check(inverse.read(path, displacement_scale=4), "TSI Insight", "y up")


@pytest.mark.filterwarnings("ignore:.*velocity")
@pytest.mark.parametrize(
    ("above", "marks", "unit"),
    [
        ("x [px],y [px],u [px/frame],v [px/frame],Vector type [-]", (1, 2), "pixel"),
        ("PIVlab, ASCII\nFRAME: 1, conversion factor xy (px -> m): 1", (1, 0), "pixel"),
        ("PIVlab, ASCII\nFRAME: 1, conversion factor xy (px -> m): 0.01", (1, 0), "m"),
        (
            "# PIVlab, TECPLOT output\n# x [m] y [m] u [m/s] v [m/s] isNaN?\n"
            'VARIABLES = "x", "y", "u", "v", "isNaN"\nZONE I=5, J=7, K=1, F=POINT',
            (0, 1),
            "m",
        ),
    ],
)
def test_pivlab_as_text(tmp_path, above, marks, unit):
    measurement = inverse.read(write(tmp_path / "a", above, POINTS, MOVED, np.where(GOOD, *marks)))
    check(measurement, "PIVlab", None)
    assert (measurement.unit, measurement.quantity == "velocity") == (unit, unit == "m")


@pytest.mark.parametrize("mode", [{"ImgSeqIncUnit": 1.0}, {"trackingMode": "incremental"}])
def test_aldic_frames_from_a_later_image_are_refused(tmp_path, mode):
    points, frames = writers.aldic(tmp_path / "a", np.random.default_rng(0), **mode)
    assert_holds(inverse.read(tmp_path / "a", stage=1), points, frames[0])
    with pytest.raises(InputError, match="Frame 2 .*later image"):
        inverse.read_series(tmp_path / "a", stage="all")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"d": {"dispinfo": {"spacing": 1}, "displacements": {"plot_u_dic": MOVED}}}, "formatted"),
        ({"resultslist": [POINTS, MOVED], "x": POINTS, "u": MOVED}, "PIVlab session"),
        ({"x": POINTS[:, 0], "y": POINTS[:, 1], "u": list(MOVED.T)}, "frames or components"),
    ],
)
def test_what_else_matlab_programs_save_is_refused(tmp_path, variables, message):
    writers.save_mat7(tmp_path / "a", variables)
    with pytest.raises(InputError, match=message):
        inverse.read(tmp_path / "a", stage=1)


def test_abaqus_needs_coordinates_and_their_meaning(tmp_path):
    path = tmp_path / "a"
    writers.abaqus(path, np.random.default_rng(0))
    with pytest.raises(InputError, match="NLGEOM.*option deformed"):
        inverse.read(path, stage=1)
    path.write_text("Field Output Report\nNode Label  U.U1  U.U2\n@Loc 1  @Loc 1\n---\n1 2. 3.\n")
    with pytest.raises(InputError, match="'U.U2' but no coordinates"):
        inverse.read(path)
    labelled = (
        f"a.odb,Increment {k},{n},{x},{y},{k * u},{k * v}"
        for k in (1, 2)
        for n, (x, y, u, v) in enumerate(np.c_[POINTS, MOVED])
    )
    path.write_text("\n".join(["ODB Name,Frame,Node Label,X,Y,U-U1,U-U2", *labelled, ""]))
    assert_holds(inverse.read(path, stage=2), POINTS, 2 * MOVED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("VARIABLES=x,y,u,v\nZONE I=3, F=POINT\n1 2 3 4\n5 6 7 8\n", "3 points.*8 numbers"),
        ("VARIABLES=x,y,u,v\nZONE I=2\n1 2\n3 4\n5 6\n7 8\n", "DATAPACKING"),
        ("VARIABLES=x,y,u,v\nZONE I=2, F=POINT\n1 2 3 4\n5 6 7 B\n", "Line 4: 'B'"),
        (
            "VARIABLES=x,y,u\nZONE I=2 F=BLOCK VARLOCATION=([3]=CELLCENTERED)\n1 2 3 4 5\n",
            "'u' has no values at the nodes",
        ),
        ("#!TDV112\0\0", "binary Tecplot"),
        ('(Transform "BSplineTransform")\n', "parameters of a transform"),
        ("Point 0 ; InputIndex = [ 0 0 ] ; InputPoint = [ 1 2 ] ; Deformation = [ 1", "Line 1"),
        ('#DaVis 8.1 2D-image 1 4 4 "" "mm"\n1 2 3 4\n', "image or scalars"),
        (
            "\n displacements (vx,vy,vz) for set N and time 1.\n\n 1 0. 1. 2.\n",
            "no coordinates.*frd",
        ),
        ("    1C\n    2C     6     3\n\1\0\0\0", "binary.*NODE FILE"),
        ("    1C\n    2C     1     1\n -1  1 1.0E+00 1.0E+00 1.0E+00\n -3\n", "no DISP"),
        ("    1C\n    2C     2     1\n -1  1 1.0E+00 1.0E+00 1.0E+00\n", "cut short"),
        ("*Step = 1\n*Time = 1\n*Data = ux;uy;uz\n1 2 3 4\n", "'uz' but no coordinates"),
        ("*Step = 1\n*Time = 1\n*Data = nodes\n1 2 3 4 5\n", "option columns.*deformed"),
        ("*Step = 1\n*Time = 1\n*Data = x;y;ux\n1 2 3 4\n2 3 4\n", "Line 5 has 3"),
        ("BEF\0\0\0", "FEBio's plot file"),
        ("% Version: COMSOL 6.1\n% Coordinates\n1 2\n", "as Spreadsheet"),
        ("% Version: COMSOL 6.1\n% X  Y  u (m)\n1 2 3 4\n", "each of the 4 columns"),
    ],
)
def test_damage_and_other_contents_are_refused_for_their_cause(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=message):
        inverse.read(tmp_path / "a")


def test_calculix_modes_are_no_response_to_a_load(tmp_path):
    writers.calculix(tmp_path / "a", np.random.default_rng(0), analysis=2)
    with pytest.raises(InputError, match="mode of vibration"):
        inverse.read(tmp_path / "a", stage=1)


@pytest.mark.parametrize(
    ("header", "separator", "spelling"),
    [
        ("% Version: COMSOL 6.1\n% X  Y  u (m) @ freq=50  v (m) @ freq=50", "  ", "{:.9G}{:+.9G}i"),
        ("# Frequency: 0.05 kHz\nx y u v", " ", "({:.9e}{:+.9e}j)"),
        ("freq = 50\nx,y,u,v", ",", "{:.9g} + {:.9g}i"),
    ],
)
def test_complex_cells_and_their_frequency(tmp_path, header, separator, spelling):
    points, moved = field((12, 9))
    wave = moved + 1j * abs(moved[:, ::-1])
    cells = [
        [*map(str, p), *(spelling.format(u.real, u.imag) for u in w)] for p, w in zip(points, wave)
    ]
    cells[3][2], wave[3, 0] = "0", 0
    (tmp_path / "a").write_text("\n".join([header, *map(separator.join, cells), ""]))
    found = inverse.read(tmp_path / "a")
    np.testing.assert_allclose(found.displacement, wave)
    assert found.header["frequency"] == 50


def test_a_steady_vibration_of_calculix_is_complex(tmp_path):
    block = lambda rows: [
        f" -1{n:10}{a:12.5E}{b:12.5E}{0:12.5E}" for n, (a, b) in enumerate(rows, 1)
    ]
    step = f"  100CL  101{50:12.5E}{35:12}{'':20}{1:2}{1:5}{'':10}{1:2}"
    lines = ["    1C", f"    2C{35:30}{1:38}", *block(POINTS), " -3"]
    for name, part in (("DISP", MOVED), ("DISPI", -2 * MOVED)):
        lines += [step, f" -4  {name:8}    4    1", *block(part), " -3"]
    (tmp_path / "a").write_text("\n".join(lines) + "\n")
    found = inverse.read(tmp_path / "a")
    np.testing.assert_allclose(found.displacement, (1 - 2j) * MOVED, rtol=1e-5)
    assert found.header["frequency"] == 50


def test_a_named_febio_record_is_read_as_told(tmp_path):
    above = "*Step = 1\n*Time = 1\n*Data = top\n"
    path = write(tmp_path / "a", "", np.arange(35), POINTS + MOVED, MOVED, above=above)
    columns = {"x": 2, "y": 3, "ux": 4, "uy": 5}
    assert_holds(inverse.read(path, columns=columns, deformed=True), POINTS, MOVED)


@pytest.mark.parametrize(("names", "doubted"), [("X  Y", False), ("x  y", True)])
def test_comsols_spatial_frame_is_remarked_on(tmp_path, names, doubted):
    header = f"% Version: COMSOL 6.1\n% {names}  u (m)  v (m)"
    measurement = inverse.read(write(tmp_path / "a", header, POINTS, MOVED, separator=" "))
    assert_holds(measurement, POINTS, MOVED)
    assert any("nonlinearity" in note for note in measurement.notes) == doubted


@pytest.mark.filterwarnings("ignore:.*velocity")
def test_pivlabs_tecplot_label_is_not_trusted(tmp_path):
    head = "# PIVlab\n{}# x [m] y [m] u [m/frame] v [m/frame]\nVARIABLES = x, y, u, v"
    path = write(tmp_path / "a", head.format(""), POINTS, MOVED)
    assert inverse.read(path).quantity == "velocity"
    factors = "# conversion factor xy (px -> m): 1, conversion factor uv (px/frame -> m/s): 8\n"
    path = write(tmp_path / "a", head.format(factors), POINTS, MOVED)
    assert_holds(inverse.read(path, displacement_scale=2), POINTS, 2 * MOVED)


def test_anyones_points_that_left_a_lattice_are_deformed(tmp_path):
    path = write(tmp_path / "a", "x,y,u,v", POINTS + MOVED, MOVED)
    measurement = inverse.read(path)
    assert_holds(measurement, POINTS, MOVED)
    assert "form a lattice" in measurement.notes[0]
    assert_holds(inverse.read(path, deformed=False), POINTS + MOVED, MOVED)


@pytest.mark.parametrize("count", [12, 30_000])
@pytest.mark.parametrize("strain", [1e-4, 0.4, 0.9, -3])
def test_scattered_points_are_not_taken_for_deformed(tmp_path, count, strain):
    points = np.random.default_rng(0).uniform(0, 9, (count, 2))
    np.savez(tmp_path / "a.npz", points=points, displacement=strain * points)
    np.testing.assert_array_equal(inverse.read(tmp_path / "a.npz").points, points)
