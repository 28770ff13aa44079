"""What is read off a result: gauges, profiles, features, and maps for other programs."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
import SimpleITK
from files import samples
from phantoms import lattice
from scipy.spatial.transform import Rotation

import inverse
from inverse.case import build_case, parse_case
from inverse.outputs.pictures import draw_moduli
from inverse.result import Comparison

NODES = np.linspace(0, 40, 41), np.linspace(0, 20, 21)
X, Y = np.meshgrid(*[x[1:] - 0.5 for x in NODES], indexing="ij")
POINTS = lattice((41, 21)) * [40, 20]


def made_up(E, fitted=0 * POINTS, scatter=None):
    compared = Comparison("pull", POINTS, fitted, fitted, POINTS[:, 0] < 0, np.ones(2))
    maps = {"E": E, "nu": 0 * E, "lam": 0 * E, "mu": E / 2, "std": {"E": 0.05 * E}}
    return samples.result(nodes=NODES, experiments=(replace(compared, scatter=scatter),), **maps)


def test_a_gauge_reads_the_stretch_whatever_the_turn():
    turn = Rotation.from_euler("z", 30, degrees=True).as_matrix()[:2, :2]
    fitted = (POINTS * [1.02, 0.99]) @ turn - POINTS
    result = made_up(1 + 0 * X, fitted, np.array([1e-4, -1e-4])[:, None, None] * POINTS[None])
    assert result.gauge([3.3, 7.7], [30.1, 7.7]) == pytest.approx((0.02, 1e-4))
    assert result.gauge([0, 0], [0, 20]).value == pytest.approx(-0.01)
    with pytest.raises(inverse.InputError, match=r"\[60.0, 0.0\] has no data"):
        result.gauge([0, 0], [60, 0])


def test_a_gauge_across_a_crack_reads_its_opening():
    E, opening = np.where(Y == 10.5, np.nan, 1), (POINTS[:, 1:] > 10.5) * [0, 0.3]
    assert made_up(E, opening).gauge([5, 9.8], [5, 11.3]).value == pytest.approx(0.2)


def test_features_and_a_profile_through_them():
    E = 10 * np.where(
        np.hypot(X - 10, Y - 10) < 5, 3, np.where(np.hypot(X - 30, Y - 6) < 3, 0.5, 1)
    )
    E[20, 15] = 100  # a lone cell is chance
    result = made_up(E)
    stiff, soft = result.features()
    np.testing.assert_allclose(np.hstack(stiff), [10, 10, 10, 3, 0.15], rtol=0.02)
    np.testing.assert_allclose(np.hstack(soft), [30, 6, 6, 0.5, 0.025], rtol=0.07)
    distance, value, std = result.profile([0, 10.2], [50, 10.2])
    expected = np.select([distance > 40, np.abs(distance - 10) < 5], [np.nan, 30], 10)
    np.testing.assert_allclose([value, 20 * std], [expected, expected])


def test_a_lone_cell_does_not_take_over_the_colours():
    from matplotlib.figure import Figure

    E = np.where(X < 5, 2.0, 1.0)
    E[20, 10] = E[30, 5] = 1000
    draw_moduli(figure := Figure(), made_up(E))
    assert figure.axes[0].images[0].get_clim() == (1, 2)


def test_noise_does_not_take_over_the_colours():
    from matplotlib.figure import Figure

    draw_moduli(figure := Figure(), made_up(1 + 0.01 * np.sin(X)))
    assert figure.axes[0].images[0].get_clim() == pytest.approx((0.9, 1.1), abs=0.002)


def test_the_maps_as_a_table(tmp_path):
    inverse.save(made_up(np.where(X < 1, np.nan, X + 100 * Y)), tmp_path)
    table = np.genfromtxt(tmp_path / "maps.csv", delimiter=",", names=True)
    assert len(table) == 39 * 20
    np.testing.assert_allclose(
        [table["E"], 20 * table["E_std"]], [table["x"] + 100 * table["y"]] * 2
    )


@pytest.mark.parametrize("options", [{}, {"scale": 0.1, "flip_y": True}])
def test_a_map_overlays_its_oblique_scan(tmp_path, options):
    affine = np.eye(4)
    affine[:3] = np.c_[Rotation.random(random_state=3).as_matrix() * [[1, 1.5, 2]], [30, -20, 5]]
    moved = np.random.default_rng(0).normal(0, 0.01, (9, 8, 7, 1, 3))
    nibabel.save(nibabel.Nifti1Image(moved, affine), tmp_path / "scan.nii")
    data = inverse.read(tmp_path / "scan.nii", vectors="ras", **options)
    # A map that is 2 around one voxel's point, and 1 elsewhere.
    voxel, size = (6, 2, 4), np.ptp(data.points, axis=0).max()
    nodes = tuple(np.linspace(x.min(), x.max(), 31) for x in data.points.T)
    centres = np.stack(np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in nodes], indexing="ij"), -1)
    at = data.points[np.ravel_multi_index(voxel, (9, 8, 7))]
    E = 1.0 + (np.linalg.norm(centres - at, axis=-1) < size / 8)
    maps = dict.fromkeys(["E", "nu", "lam", "mu"], E) | {"std": {"E": 0.1 * E}}
    settings = inverse.Experiment.of(data)._axes | {"nu": "known"}
    inverse.save(
        samples.result((3, 3, 3), nodes=nodes, settings=settings, **maps), tmp_path / "out"
    )

    world, image = affine @ [*voxel, 1], nibabel.load(path := tmp_path / "out/map-E.nii.gz")
    middle = np.argwhere(image.get_fdata() == 2).mean(axis=0)
    np.testing.assert_allclose(image.affine @ [*middle, 1], world, atol=0.15)
    in_itk = SimpleITK.ReadImage(path).TransformContinuousIndexToPhysicalPoint(middle.tolist())
    np.testing.assert_allclose(np.multiply(in_itk, [-1, -1, 1]), world[:3], atol=0.15)
    assert sorted(p.name for p in path.parent.glob("map-*")) == ["map-E.nii.gz", "map-E_std.nii.gz"]


CASE = """plane = "stress"
[material]
nu = 0.3
[[experiment]]
data = "stage-*.csv"
[experiment.boundary]
"x+" = {{ ux = "measured", fx = {{ file = "load.csv", {force} }} }}
[[gauge]]
from = [5, 10]
to = {to}
[[profile]]
from = [0, 10]
to = [40, 10]
"""


def load(folder, force='column = "Force", rows = [2, 4], scale = 1000', to=(35, 10)):
    for n in (1, 2):
        samples.write(folder / f"stage-{n}.csv", "x,y,ux,uy", POINTS, 0.01 * n * POINTS)
    (folder / "load.csv").write_text("Time [s];Force [kN]\n0,0;0,01\n0,5;1,5\n1,0;2,2\n1,5;3,0\n")
    (folder / "case.toml").write_text(CASE.format(force=force, to=list(to)))
    return build_case(parse_case(folder / "case.toml"), folder)


def test_a_case_takes_forces_from_a_file_and_reports_its_gauges(tmp_path):
    case = load(tmp_path)
    assert case.experiments[0].boundary["x+"]["fx"] == [1500, 3000]
    inverse.save(case.describe(made_up(1 + X, 0.02 * POINTS)), tmp_path / "out")
    assert inverse.load(tmp_path / "out").settings["gauges"][0]["value"] == pytest.approx(0.02)
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<td>0.02</td>" in report and "A profile of E" in report
    beyond = load(tmp_path, to=(90, 10)).describe(made_up(1 + X))
    assert "no data near it" in beyond.settings["gauges"][0]["fault"]


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"force": 'column = "Load"'}, "one of 'Time"),
        ({"force": "column = 2"}, "4 rows of numbers, for 2 stages"),
        ({"force": "column = 2, rows = [1, 5]"}, "4 rows"),
        ({"force": "column = 2, row = [1, 2]"}, "did you mean 'rows'"),
        ({"to": (5, 10)}, "two different"),
        ({"to": (5,)}, "must be 2 numbers"),
    ],
)
def test_what_is_wrong_is_refused_before_the_fit(tmp_path, changes, words):
    with pytest.raises(inverse.InputError, match=words):
        load(tmp_path, **changes)
