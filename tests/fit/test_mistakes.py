"""What the user states is checked against what the data show, and its errors reach the bars."""

from functools import cache

import numpy as np
import pytest
from fit.specimens import POINTS, PRESSED, fit_sheet, on_cells, plain_fit, sheet, warns
from phantoms import displacement, noisy
from slices import BLOCKS, fit_slice, judged, middle_slice

import inverse
from inverse import InputError
from inverse.cli import main


@cache
def uniform():
    values, forces = displacement((20, 20), lambda x, y: 1 + 0 * x, 0.3, "stress", PRESSED, POINTS)
    return values, forces["y+", "uy"]


def fit_pressed(values, top=None, unit=None, **options):
    top = {"ux": "measured", "uy": "measured", "fy": uniform()[1]} | (top or {})
    data = inverse.Measurement(POINTS, values, unit=unit)
    experiment = inverse.Experiment.of(data, {"x-": "free", "x+": "free", "y+": top})
    usual = {"plane": "stress", "nu": 0.3, "E": "constant", "grid": {"x": [0, 1]}}
    return inverse.fit(experiment, **usual | options, progress=False)


def test_a_force_of_the_wrong_sign_on_two_materials_is_refused():
    disc = {"disc": {"centre": [0.45, 0.55], "radius": 0.2}}
    with pytest.raises(InputError, match="sign"):
        fit_pressed(noisy(sheet()[0], 0.002), {"fy": -sheet()[1]}, E="regions", regions=disc)


@pytest.mark.slow
def test_noise_gives_no_confident_modulus():
    noise = np.random.default_rng(0).normal(0, 0.01, POINTS.shape)
    assert warns(fit_pressed(noise), "do not determine E")
    value, std = fit_pressed(uniform()[0] + noise).constants["E"]
    assert abs(value - 1) < 2 * std < 0.5


def test_a_wrong_law_is_named_by_its_residual():
    assert warns(fit_pressed(noisy(sheet()[0], 0.0005)), "times the noise")


@pytest.mark.parametrize(
    ("unit", "options", "words"),
    [
        ("pixel", {"thickness": 2}, "mm per pixel"),
        ("mm", {}, "give thickness, in mm"),
        ("mm", {"plane": "strain"}, "give thickness, in mm"),
    ],
)
def test_a_force_needs_a_section_in_a_known_unit(unit, options, words):
    with pytest.raises(InputError, match=words):
        fit_pressed(uniform()[0], unit=unit, **options)


def test_a_force_and_the_thickness_pass_their_errors_on():
    values, doubt = noisy(uniform()[0], 0.002), {"fy_std": 0.03 * abs(uniform()[1])}
    plain = fit_pressed(values, nu="constant").constants
    found = fit_pressed(values, doubt, nu="constant", thickness_std=0.04).constants
    assert found["E"].std == pytest.approx(np.hypot(plain["E"].std, 0.05 * plain["E"].value))
    assert found["nu"] == plain["nu"]
    for top, words in (({"fx_std": 1}, "needs fx"), ({"fy_std": -1}, "negative")):
        with pytest.raises(InputError, match=words):
            fit_pressed(values, top)


def test_an_uncertain_scale_widens_a_map_but_hides_no_feature():
    plain, found = plain_fit(), fit_sheet(thickness_std=0.5)
    np.testing.assert_allclose(found.std["E"], np.hypot(plain.std["E"], 0.5 * plain.E))
    assert found.features()[0].std == pytest.approx(plain.features()[0].std)


@pytest.mark.slow
def test_a_slice_shows_a_ball_and_no_false_gradient():
    values = middle_slice(name := "a narrow probe", 56)
    result = fit_slice(values)
    ratio, missed, contrast = judged(result, name)
    assert ratio < 1.25 and missed < 0.15 and contrast == pytest.approx(BLOCKS[name][3], rel=0.35)
    assert list(result.std) == ["E"] and list(result.fields) == ["E", "nu"] and result.features()
    wrong = fit_slice(values, "strain")
    assert warns(wrong, 'plane = "slice"') and np.median(wrong.std["E"] / wrong.E) > 0.15
    assert all(np.hypot(*np.subtract(f.centre, BLOCKS[name][1])) < 0.1 for f in wrong.features())


@pytest.mark.slow
def test_the_bar_of_a_slice_covers_a_soft_ball_with_a_gradual_rim():
    result = fit_slice(middle_slice(name := "a soft ball with a rim", 56))
    _, centre, radius, contrast, rim = BLOCKS[name]
    inside = lambda x, y: 1 + np.tanh(2 * (radius - np.hypot(x - centre[0], y - centre[1])) / rim)
    errors = np.log(result.E / np.median(result.E) / contrast ** (on_cells(result, inside) / 2))
    core = on_cells(result, inside) > 1.8
    assert np.median((errors * result.E / result.std["E"])[core]) < 3
    assert np.allclose(result.features()[0].centre, centre, atol=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"nu": "constant"}, "does not show nu"), ({"law": "yeoh", "K": 1}, "law")],
)
def test_what_a_slice_cannot_show_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        inverse.fit(inverse.Experiment(POINTS, uniform()[0]), plane="slice", **options)


def test_a_case_that_names_the_unit_of_its_moduli_needs_a_thickness(tmp_path, capsys):
    np.savetxt(tmp_path / "a.csv", np.c_[POINTS, 0.01 * POINTS], header="x y ux uy", comments="")
    (case := tmp_path / "case.toml").write_text(
        'plane = "stress"\nmodulus_unit = "MPa"\n[material]\nnu = 0.3\n[[experiment]]\n'
        'data = "a.csv"\nboundary = { "y+" = { uy = "measured", fy = 1 } }\n'
    )
    assert main(["fit", str(case), "--out", str(tmp_path / "out")]) == 2
    assert "give thickness" in capsys.readouterr().err


@pytest.mark.slow
def test_a_hole_that_was_taken_for_solid_is_within_the_bars():
    seen, values = np.hypot(*(POINTS - 0.5).T) > 0.18, np.full(POINTS.shape, np.nan)
    about = (40, 40), lambda x, y: 1 + 0 * x, 0.3, "stress", PRESSED, POINTS[seen], 0.15
    values[seen], forces = displacement(*about)
    values[seen] = noisy(values[seen], 0.002)
    result = fit_pressed(values, {"fy": forces["y+", "uy"]})
    value, std = result.constants["E"]
    assert abs(value - 1) < 2 * std and warns(result, "give holes")
