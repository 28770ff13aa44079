"""Orthotropic and neo-Hookean fits, of finite-element data."""

from functools import cache

import jax
import numpy as np
import pytest
from fit.specimens import FREE, error, warns
from materials import LESION, STRIP, fibres, fit_tissue, tissue
from metals import METAL, hole, weld, weld_errors
from phantoms import lattice, noisy, turned

import inverse
import jaxmac as jm
from inverse.data.series import reduce_series

SHEET = {"plane": "stress", "law": "orthotropic", "progress": False}
HOLE = {"holes": [{"centre": [0.5, 0.5], "radius": 0.2}]}


@cache
def pressed():
    return tissue(-0.3, side=25, elements=25)


@pytest.mark.slow
def test_one_test_with_a_hole_shows_all_orthotropic_constants(tmp_path):
    result = inverse.fit(
        fibres(lambda x, y: 55 + 0 * x, 29, 0.2), angle="constant", grid=HOLE, **SHEET
    )
    found = {name: constant.value for name, constant in result.constants.items()}
    assert result.converged and found.pop("angle") == pytest.approx(55, abs=1)
    assert found == pytest.approx(STRIP, rel=0.05, abs=0.03)

    inverse.save(result, tmp_path)
    stored = inverse.load(tmp_path)
    assert stored.constants == result.constants and stored.settings["law"] == "orthotropic"
    np.testing.assert_array_equal(stored.G12, result.G12)
    np.testing.assert_allclose(stored.E, np.sqrt(result.E1 * result.E2))


def test_a_pull_along_the_fibres_does_not_determine_the_other_constants():
    points = lattice((13, 13))
    boundary = FREE | {"y-": {"uy": 0}, "y+": {"ty": 10.0}}
    experiment = inverse.Experiment(points, noisy(points * [-3e-4, 1e-3], 1e-3), boundary)
    result = inverse.fit(experiment, angle=90, **SHEET)
    assert result.constants["E1"].value == pytest.approx(1e4, rel=0.01)
    assert result.constants["nu12"].value == pytest.approx(0.3, abs=0.01)
    assert warns(result, "do not determine E2") and warns(result, "do not determine G12")


@pytest.mark.parametrize(
    "options, words",
    [
        ({"law": "neohookean", "nu": 0.3}, "did you mean 'neo-hookean'"),
        ({"law": "orthotropic"}, "give angle"),
        ({"law": "orthotropic", "angle": 0, "nu": 0.3}, "leave nu out"),
        ({"law": "orthotropic", "angle": 0, "plane": "strain"}, "thin sheet"),
        ({"law": "orthotropic", "angle": 0, "G12": -1}, "G12 must be positive"),
        ({"E1": "constant", "nu": 0.3}, 'needs law = "orthotropic"'),
    ],
)
def test_moduli_of_another_law_are_refused(options, words):
    points = lattice((9, 9))
    with pytest.raises(inverse.InputError, match=words):
        inverse.fit(inverse.Experiment(points, 0.01 * points), **{"plane": "stress"} | options)


def test_a_traction_at_finite_strain_is_a_total_and_a_reading_an_increment():
    points, loads = lattice((9, 9)), np.array([0.1, 0.2, 0.35, 0.5])
    moved = lambda t: np.c_[t * points[:, 0] + t * points[:, 1], -(t**2) * points[:, 1]]
    boundary = {"x+": {"ux": "measured", "fx": list(3 * loads)}, "y+": {"fy": list(loads)}}
    series = inverse.Experiment(points, list(map(moved, loads)), boundary)
    reduced = reduce_series(series, 3, finite=True)
    first, increment = reduced.lower[0], reduced.experiment
    low, high = first.boundary["y+"]["fy"], increment.boundary["y+"]["fy"]
    assert (low, high) == pytest.approx((0.1, 0.5))
    assert increment.boundary["x+"]["fx"] == pytest.approx(3 * (high - low))
    centred = lambda values: values - values.mean(axis=0)
    np.testing.assert_allclose(centred(first.displacement), centred(moved(low)), atol=1e-3)
    rise = centred(moved(high) - moved(low))
    np.testing.assert_allclose(centred(increment.displacement), rise, atol=1e-3)


@pytest.mark.slow
def test_a_lesion_at_large_strain_needs_its_law():
    points, stages, forces = pressed()
    values = noisy(stages[-1], 0.001)
    result = fit_tissue(points, values, forces[-1])
    assert result.converged and error(result, LESION) < 0.06 and not warns(result, "Strains")
    assert np.median(result.E) == pytest.approx(1, rel=0.02)
    again = fit_tissue(points, turned(points, values, 40) + 3, forces[-1])
    assert np.median(again.E) == pytest.approx(1, rel=0.05)
    linear = fit_tissue(points, values, forces[-1], "isotropic")
    assert error(linear, LESION) > 0.2 and warns(linear, "its law is for small ones")


@pytest.mark.slow
def test_a_series_at_large_strain_with_settling():
    points, stages, forces = pressed()
    settling = 0.003 * np.sin(4 * points[:, ::-1]) * points
    series = [noisy(stage, 0.001, n) + settling for n, stage in enumerate(stages)]
    result = fit_tissue(
        points, series, forces, E="regions", regions={"lesion": lambda x, y: LESION(x, y) > 1}
    )
    assert result.constants["E[background]"].value == pytest.approx(1, rel=0.02)
    assert result.constants["E[lesion]"].value == pytest.approx(3, rel=0.06)
    assert len(result.experiments) == 1 and result.settings["stages"] == [3]


STRETCH = np.linspace(1, 2.5, 31)[1:]


def fit_strip(stretch, stress, **material):
    points = lattice((15, 7)) * [21, 9] + 1.5
    frames = points * np.c_[stretch - 1, stretch**-0.5 - 1][:, None]
    frames += np.random.default_rng(0).normal(0, 0.003, frames.shape)
    cuts = [{"where": {"x": [23.9, 25]}, "fx": list(12 * stress)}, {"where": {"x": [-1, 0.1]}}]
    strip = {"plane": "stress", "outline": {"x": [0, 24], "y": [0, 12]}, "progress": False}
    return inverse.fit(inverse.Experiment(points, frames, contacts=cuts), **strip, **material)


@pytest.mark.slow
def test_large_strain_chooses_its_law_and_a_list_is_ranked():
    stress = 0.8 * (STRETCH - STRETCH**-2)
    result = fit_strip(STRETCH, stress, E="constant", nu=0.5)
    assert result.settings["law"] == "neo-hookean" and warns(result, "at finite strain")
    assert result.constants["E"].value == pytest.approx(2.4, rel=0.003)
    assert result.settings["stages_used"] == [list(range(1, 31))] and not warns(result, "misses")
    best = fit_strip(STRETCH, stress, law=["isotropic", "neo-hookean"], nu=0.5)
    assert [row["law"] for row in best.settings["laws"]] == ["neo-hookean", "isotropic"]


@pytest.mark.slow
def test_ramberg_osgood_around_a_hole():
    result = hole()
    within = {"E": 0.02, "nu": 0.03, "yield_stress": 0.02, "n": 0.1}
    assert result.converged
    for name, (value, std) in result.constants.items():
        assert abs(value - METAL[name]) < min(within[name] * METAL[name], 3 * std)


@pytest.mark.slow
def test_the_proof_stress_of_a_weld():
    errors = weld_errors(weld())
    assert np.abs(errors).mean() < 0.03 and abs(errors[:, 6:10].mean()) < 0.03


@pytest.mark.slow
@pytest.mark.brief
def test_an_objective_has_its_laws_material_and_a_gradient():
    experiment = fibres(lambda x, y: 25 + 0 * x, 17, 0)
    objective = inverse.Objective(experiment, plane="stress", law="orthotropic", angle=25)
    assert isinstance(objective.material(objective.start), jm.Anisotropic)
    misfit = jax.jit(
        jax.value_and_grad(
            lambda angle: objective.misfit(jm.Anisotropic.orthotropic(**STRIP, angle=angle))
        )
    )
    assert misfit(22.0)[1] < 0 < misfit(28.0)[1] and misfit(25.0)[0] < misfit(28.0)[0]
