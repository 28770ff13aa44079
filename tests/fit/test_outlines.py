"""Outlines, holes, cracks and contacts: their geometry, what is refused, and fits of real tests."""

import laboratory
import matplotlib.image
import nibabel
import numpy as np
import pytest
from fit.specimens import noisy, warns
from laboratory import NU, THICKNESS, E
from matplotlib.path import Path
from phantoms import lattice
from scipy import ndimage
from shaped import fit_constants, fit_unsaid, organ_errors

import inverse
from inverse.cli import main
from inverse.data.series import reduce_series
from inverse.errors import InputError
from inverse.fitting.setup import set_up, with_masks
from inverse.physics.specimen import make_domain

CLOUD = lattice((41, 21)) * [20, 10]
PLATE = [[-1, -1], [21, -1], [21, 11], [-1, 11]]
ENDS = [{"where": {"x": [20.9, 22]}, "fx": 5}, {"where": {"x": [-2, -0.9]}}]


def domain_of(points=CLOUD, contacts=ENDS, **specimen):
    experiment = inverse.Experiment(points, 0.01 * points, contacts=contacts)
    return make_domain([experiment], with_masks(inverse.Description(**specimen), [experiment]))


def area(domain):
    return np.sum(domain.filled * np.prod(domain.widths, axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_a_polygon_and_its_holes_keep_their_area(seed):
    rng = np.random.default_rng(seed)
    corners = [10, 5] + laboratory.circle((0, 0), 1, 9) * rng.uniform(12, 25, (9, 1))
    x, y = corners.T
    exact = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 - np.pi * 4 - 3
    holes = [{"centre": [6, 5], "radius": 2}, [[12, 4], [15, 4], [12, 6]]]
    assert area(domain_of(outline=corners, holes=holes)) == pytest.approx(exact, rel=1e-3)


def test_the_grid_is_coarse_away_from_the_data_but_for_contacts():
    roller = [{"where": {"centre": [150, -1], "radius": 1}}]
    domain = domain_of(contacts=roller, outline={"x": [-1, 200], "y": [-1, 11]})
    x = domain.nodes[0]
    width = lambda at: np.diff(x)[np.searchsorted(x, at) - 1]
    assert width(10) < 0.5 and width(150) < 0.5 and width(80) > 1.9 * width(10)


@pytest.mark.parametrize("mask", [False, True])
def test_the_grid_is_fine_at_the_tip_of_a_notch_alone(mask):
    outline = [*PLATE[:3], [9, 11], [8, 6], [7, 11], PLATE[3]]
    if mask:
        pixels = np.moveaxis(np.mgrid[:440, :240], 0, -1) / 20 - 0.975
        inside = Path(outline).contains_points(pixels.reshape(-1, 2)).reshape(440, 240)
        outline = {"mask": inside, "x": [-1, 21], "y": [-1, 11]}
    nodes = domain_of(outline=outline, holes=[{"centre": [15, 5], "radius": 2}]).nodes
    for x, tip in zip(nodes, (8, 6)):
        fine = x[1:][np.diff(x) < 0.1]
        assert len(fine) and np.abs(fine - tip).max() < 0.5


def test_an_outline_without_ends_is_cut_with_the_data():
    for strip in ({"y": [-1, 11]}, lambda x, y: np.abs(y - 5) < 6):
        domain = domain_of(contacts=[], outline=strip)
        cut = domain.edge.points[~domain.edge.real]
        assert area(domain) == pytest.approx(240, rel=2e-3) and len(cut)
        np.testing.assert_allclose(np.abs(cut[:, 0] - 10), 10, atol=1e-4)


def test_an_outline_from_the_data_has_its_margin():
    points = CLOUD[(CLOUD[:, 0] <= 10) | (CLOUD[:, 1] <= 5)]
    domain = domain_of(points, outline={"data": True, "margin": 0.75})
    assert area(domain) == pytest.approx(150 + 0.75 * 60 + 0.75**2 * 2.9, rel=0.01)
    disc = laboratory.circle((10, 5), 5)
    points = CLOUD[Path(disc).contains_points(CLOUD)]
    assert domain_of(points, outline={"data": True, "margin": 0.9}).edge.real.all()


def test_with_nothing_said_the_body_is_where_the_data_are():
    radius = np.hypot(*(CLOUD - [10, 5]).T)
    domain = domain_of(CLOUD[(radius < 5.1) & (radius > 2)], contacts=[])
    distance = np.hypot(domain.centres[0] - 10, domain.centres[1] - 5)
    assert domain.solid[distance < 4.8].all() and not domain.solid[distance > 5.6].any()
    assert not domain.edge.real.any() and domain.unmeasured[distance < 1].all()
    assert domain.shaped and not domain_of(contacts=[]).shaped


def write_mask(kind, folder):
    """Of a triangle, in pixels of 0.1 from (−2, −2)."""
    x, y = np.mgrid[:240, :140] * 0.1 - 1.95
    values, ranges = (x > -1) & (y > -1) & (x / 2 + y < 10), {"x": [-2, 22], "y": [-2, 12]}
    if kind == "array":
        return {"mask": values, **ranges}
    path = folder / f"mask.{kind}"
    if kind == "npy":
        np.save(path, values)
    elif kind == "png":
        matplotlib.image.imsave(path, values.T[::-1], cmap="gray")
    else:
        affine = np.array([[0, 0.1, 0, -1.95], [-0.1, 0, 0, 11.95], [0, 0, 1, 0], [0, 0, 0, 1]])
        nibabel.save(nibabel.Nifti1Image(values.T[::-1, :, None].astype("u1"), affine), path)
        return path
    return {"mask": path, **ranges}


@pytest.mark.parametrize("kind", ["array", "npy", "png", "nii.gz"])
def test_a_mask_lies_where_it_should(kind, tmp_path):
    points = CLOUD[CLOUD[:, 0] / 2 + CLOUD[:, 1] < 9]
    domain = domain_of(points, outline=write_mask(kind, tmp_path))
    assert area(domain) == pytest.approx(23 * 11.5 / 2, rel=0.01) and domain.contains(points).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_crack_parts_its_faces_and_takes_little_else(seed):
    rng = np.random.default_rng(seed)
    bend = rng.uniform([6, 3], [14, 7])
    crack = np.array([[rng.uniform(0, 20), -1], bend, [rng.uniform(0, 20), 8.5]])
    domain = domain_of(outline=PLATE, cracks=[crack])
    assert ndimage.label(domain.solid)[1] == 1
    assert ndimage.label(domain.solid & (domain.centres[1] < 7.8))[1] == 2
    assert 22 * 12 - area(domain) < 0.4 * np.linalg.norm(np.diff(crack, axis=0), axis=1).sum()


def test_cracks_in_a_volume():
    points = lattice((13, 13, 13))
    for crack in (
        [[0, 0.4], [0.6, 0.55]],
        [[-1, 0.25, -1], [0.6, 0.55, -1], [0.6, 0.55, 2], [-1, 0.25, 2]],
    ):
        domain = domain_of(points, [], cracks=[crack])
        assert ndimage.label(domain.solid)[1] == 1
        assert ndimage.label(domain.solid & (domain.centres[0] < 0.5))[1] == 2


@pytest.mark.parametrize(
    "contacts, specimen, words",
    [
        (ENDS, {"outline": [[-1, -1], [21, 11], [21, -1], [-1, 11]]}, "crosses itself"),
        (ENDS, {"outline": np.add(PLATE, 100)}, "holds 0 of the data's points"),
        (ENDS, {"outline": [[0, 0], [1, 1]]}, "at least 3 points"),
        (ENDS, {"outline": {"data": True, "margin": -1}}, "how far the edge lies"),
        (ENDS, {"outline": np.ones((7, 9), bool)}, "Say what it covers"),
        (ENDS, {"outline": "nowhere.png"}, "nowhere.png: No such file"),
        (ENDS, {"thickness": [2, 3]}, "a default and its exceptions"),
        (ENDS, {"thickness": [2, {"where": {"y": [0, 5]}, "value": 0}]}, "must be a positive"),
        (ENDS, {"thickness": [2, {"where": {"y": [50, 60]}, "value": 1}]}, "covers no cell"),
        (ENDS, {"cracks": [[[5, -1], [6, 11]]]}, "cut the body apart"),
        (ENDS, {"cracks": [[[50, 0], [60, 0]]]}, "crosses no cell"),
        (ENDS, {"cracks": [[0, 0], [0, 6]]}, "at least 2 points"),
        ([], {}, "give its contacts"),
        (ENDS[:1], {}, "cannot balance in fx"),
        (ENDS[1:], {}, "needs another"),
        ([ENDS[0], ENDS[1] | {"fx": 5}], {}, "cannot balance in fx"),
        ([e | {"fy": 0, "mz": 30} for e in ENDS], {}, "cannot balance in mz"),
        ([*ENDS, ENDS[1]], {}, "overlap"),
        ([*ENDS, {"where": {"centre": [10, 5], "radius": 1}}], {}, "contact 3 .* touches no edge"),
        ([{"fx": 1}], {}, "needs where"),
        ([{"where": "x+", "fx": 5}], {}, "cannot balance in fx"),
        ([{"where": "x-", "fx": 5}, ENDS[0]], {}, "cannot balance in fx"),
        ([{"where": "X+"}], {}, r"did you mean 'x\+'"),
        ([{"where": "x+"}, {"where": "x+", "fx": 1}], {}, "given twice"),
        ([ENDS[0] | {"Fy": 1}], {}, "did you mean 'fy'"),
        ([ENDS[0] | {"fx": [1, 2]}], {}, "total force"),
    ],
)
def test_a_bad_description(contacts, specimen, words):
    with pytest.raises(InputError, match=words):
        experiment = inverse.Experiment(CLOUD, 0.01 * CLOUD, contacts=contacts)
        specimen = {"outline": PLATE} | specimen
        set_up([experiment], inverse.Description.of(plane="stress", nu=0.3, **specimen))


@pytest.mark.parametrize("moment", [{}, {"mz": 0}])
def test_a_contact_may_be_a_side(moment):
    noise = np.random.default_rng(0).normal(0, 1e-5, CLOUD.shape)
    ends = [{"where": "x+", "fx": 20} | moment, {"where": "x-"}]
    experiment = inverse.Experiment(CLOUD, CLOUD * [1e-3, -3e-4] + noise, contacts=ends)
    strip = {"outline": {"x": [-2, 22], "y": [0, 10]}, "grid": {"cells": [72, 30]}}
    result = inverse.fit(experiment, plane="stress", E="constant", nu=0.3, progress=False, **strip)
    value, std = result.constants["E"]  # nothing but the prior steadies sides beyond the data
    assert value == pytest.approx(20 / 10 / 1e-3, rel=2e-3) and std < 2e-3 * value
    edge, holders, names, _ = result.experiments[0].sketch
    assert names == ("contact 1", "contact 2")
    np.testing.assert_allclose(
        edge[holders > 0, 0], np.where(holders == 1, 22, -2)[holders > 0], atol=1e-4
    )


def test_a_series_gives_its_contacts_the_totals_of_its_pattern():
    loads = np.array([1.0, 2, 4])
    contacts = [ENDS[0] | {"fx": list(3 * loads), "fy": 0, "mz": list(-loads)}, ENDS[1]]
    series = inverse.Experiment(CLOUD, [0.01 * t * CLOUD for t in loads], contacts=contacts)
    totals = reduce_series(series).experiment._contacts[0].totals
    assert totals == pytest.approx({"fx": 12, "fy": 0, "mz": -4})


@pytest.mark.parametrize(
    "specimen, axes",
    [
        ({}, "xy"),
        ({"grid": {"y": [-1, 11]}}, "x"),
        ({"grid": {"x": [-1, 21], "y": [-1, 11]}}, ""),
        ({"grid": {"x": [-5, 25], "y": [-5, 15]}, "solid": "data"}, "xy"),
        ({"outline": {"data": True}}, "xy"),
        ({"outline": {"data": True, "margin": 0}}, ""),
        ({"outline": {"y": [-1, 11]}}, "x"),
        ({"outline": PLATE, "holes": [{"centre": [10, 5], "radius": 2}]}, ""),
    ],
)
def test_which_edges_rest_on_the_data_alone(specimen, axes):
    assumed = domain_of(contacts=[], **specimen).assumed
    i, j = np.array(assumed.shape) // 2
    assert "x" * int(assumed[:, j].any()) + "y" * int(assumed[i].any()) == axes


@pytest.mark.parametrize("degrees, width", [(0, 0.4), (20, 0.1), (20, 0.5), (45, 0.1), (70, 0.2)])
def test_a_slot_narrower_than_two_cells_parts_its_faces(degrees, width):
    slot = [9.1, 4] + laboratory.turned([[0, 0], [width, 0], [width, 30], [0, 30]], -degrees)
    domain = domain_of(outline=PLATE, holes=[slot])
    beyond_tip = laboratory.turned(np.stack(domain.centres, -1) - [9.1, 4], degrees)[..., 1] > 1
    assert ndimage.label((domain.filled > 0) & beyond_tip)[1] == 2
    assert ndimage.label(domain.solid)[1] == 1 and 22 * 12 - area(domain) < 12


def test_inspect_sketches_a_case(tmp_path, capsys):
    np.savetxt(tmp_path / "a.csv", np.c_[CLOUD, 0.01 * CLOUD], header="x y ux uy", comments="")
    (tmp_path / "case.toml").write_text(
        f'plane = "stress"\n[specimen]\noutline = {PLATE}\n[[experiment]]\ndata = "a.csv"\n'
        "[[experiment.contact]]\nwhere = { x = [20.99, 22] }\nfx = 5\n"
    )
    assert main(["inspect", str(tmp_path / "case.toml"), "--plot", str(tmp_path / "s.png")]) == 0
    assert "contact 1     x 21 to 21, y -0.9" in capsys.readouterr().out
    red = matplotlib.image.imread(tmp_path / "s.png")[..., :3] @ [1, -1, -1] > 0.4
    assert np.median(np.nonzero(red)[1]) > 0.6 * red.shape[1]


def check_constants(test):
    result = fit_constants(test)
    (found, std), nu = result.constants["E"], result.constants["nu"].value
    assert result.converged and abs(found - E) < min(0.01 * E, 3 * std) and abs(nu - NU) < 0.01
    return result


def test_bending_with_both_rollers_out_of_sight(tmp_path):
    result = check_constants(laboratory.bending(seed=1))
    assert not result.warnings
    inverse.save(result, tmp_path)
    ours, stored = result.experiments[0].sketch, inverse.load(tmp_path).experiments[0].sketch
    assert stored.totals == ours.totals == ({"fx": 0, "fy": -160}, {"fx": 0}, {"fx": 0})
    np.testing.assert_array_equal(stored.holders, ours.holders)


def test_an_outline_from_the_data_has_a_bar_that_covers_its_margin():
    """The strip is 12 wide, and its data 10."""
    values = noisy(5 / (E * THICKNESS * 12) * CLOUD * [1, -NU], 0.001)
    ends = [{"where": {"x": [19.9, 22]}, "fx": 5}, {"where": {"x": [-2, 0.1]}}]
    test = laboratory.Test(
        inverse.Experiment(CLOUD, values, contacts=ends), {"outline": {"data": True}}, E
    )
    result = fit_constants(test)
    assert result.settings["scale_std"] == pytest.approx(2 * 0.75 / 10, rel=0.1)
    assert abs(result.constants["E"].value - E) < 2 * result.constants["E"].std


def test_an_i_beam_in_pure_bending():
    x, y = (CLOUD - [10, 5]).T
    curvature = 50 / (E * (6 * 12**3 - 4.5 * 8.6**3) / 12)
    values = noisy(curvature * np.c_[-x * y, (x**2 + NU * y**2) / 2], 0.002)
    cuts = [{"where": {"x": [20.9, 22]}, "fx": 0, "fy": 0, "mz": 50}, ENDS[1]]
    result = inverse.fit(
        inverse.Experiment(CLOUD, values, contacts=cuts),
        plane="stress",
        thickness=[6, {"where": {"y": [0.7, 9.3]}, "value": 1.5}],
        outline=PLATE,
        E="constant",
        nu="constant",
        progress=False,
    )
    assert result.constants["E"].value == pytest.approx(E, rel=0.01)
    heights, stress = result.nodes[1], result.experiments[0].stress[len(result.E) // 2, :, 0]
    exact = E * curvature * (5 - (heights[1:] + heights[:-1]) / 2)
    np.testing.assert_allclose(stress, exact, atol=0.02 * exact.max())


@pytest.mark.slow
@pytest.mark.parametrize("load", [{"fx": 30}, {"tx": 2}])
def test_a_stepped_bar_is_pulled_at_its_thin_end(load):
    x = CLOUD[:, 0]
    values = np.c_[0.5 * np.minimum(x, 10) + 2 * np.maximum(x - 10, 0), 0 * x] / E
    values += np.random.default_rng(0).normal(0, 1e-6, values.shape)
    sides = {"x-": {"ux": 0, "uy": 0}, "x+": load, "y-": "free", "y+": "free"}
    result = inverse.fit(
        inverse.Experiment(CLOUD, values, sides),
        plane="stress",
        thickness=[6, {"where": {"x": [10, 30]}, "value": 1.5}],
        grid={"x": [0, 20], "y": [0, 10]},
        E="constant",
        nu=0.0,
        progress=False,
    )
    assert result.constants["E"].value == pytest.approx(E, rel=2e-3)
    assert result.experiments[0].stress[[5, -5], 10, 0] == pytest.approx([0.5, 2], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sharp", [False, True])
def test_a_notched_link_between_pins(sharp):
    result = check_constants(laboratory.link(seed=1, sharp=sharp))
    values, bars = np.transpose([result.gauge(*ends) for ends in laboratory.GAUGES])
    true = laboratory.link_gauges(0.6, sharp)
    assert (np.abs(values - true) < 3 * bars).all() and np.median(bars) < np.abs(true).max() / 6


@pytest.mark.slow
def test_a_moment_at_a_cut_sets_the_scale():
    x, y = (CLOUD - [10, 5]).T
    curvature = 50 / (E * THICKNESS * 12**3 / 12)
    values = curvature * np.c_[-x * y, (x**2 + NU * y**2) / 2]
    cuts = [{"where": {"x": [20.9, 22]}, "fx": 0, "fy": 0, "mz": 50, "about": [0, 0]}, ENDS[1]]
    experiment = inverse.Experiment(CLOUD, noisy(values, 0.002), contacts=cuts)
    check_constants(laboratory.Test(experiment, {"outline": PLATE}, E))


@pytest.mark.slow
def test_a_disc_of_which_nothing_is_said_is_uniform():
    result = fit_unsaid(laboratory.disc(seed=1))
    assert np.nanmax(np.abs(result.E - 1)) < 0.1 and np.isnan(result.E[0, 0])
    assert not warns(result, "no measured point")


@pytest.mark.slow
def test_a_lesion_in_an_organ():
    assert next(organ_errors(side=17, cells=48))[0] < 0.12


@pytest.mark.slow
@pytest.mark.brief
def test_a_series_of_a_rubber_strip_between_grips():
    stretches = np.array([1.1, 1.2, 1.3, 1.4])
    stages = [noisy(CLOUD * [s - 1, s**-0.5 - 1], 1e-3, n) for n, s in enumerate(stretches)]
    grips = [ENDS[0] | {"fx": list(12 * 2 * (stretches - stretches**-2))}, ENDS[1]]
    experiment = inverse.Experiment(CLOUD, stages, contacts=grips)
    rubber = {"law": "neo-hookean", "E": "constant", "nu": 0.5, "grid": {"cells": [22, 12]}}
    result = inverse.fit(experiment, plane="stress", outline=PLATE, progress=False, **rubber)
    assert result.converged and result.constants["E"].value == pytest.approx(6, rel=0.01)
