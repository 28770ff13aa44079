"""Third-party data with known answers."""

import numpy as np
import pytest
from materials import STRIP, WOOD, fit_strip, fit_wood, stretch_error
from shaped import ANSWERS, fit_shared
from trust import evenness, figure, fit_sheet

import inverse
from inverse.case import build_case, parse_case

pytestmark = pytest.mark.shared


def fit_case(folder, **material):
    table = parse_case(folder / "case.toml")
    case = build_case(table | {"material": table["material"] | material}, folder)
    return inverse.fit(case.experiments, **case.arguments, progress=False)


def test_rose(shared):
    result, truth = fit_case(shared / "data/rose"), np.load(shared / "data/rose/truth.npz")
    cells = [np.searchsorted(x[1:-1], p, "right") for x, p in zip(result.nodes, truth["points"].T)]
    assert result.converged and np.mean(np.abs(result.E[*cells] / truth["E"] - 1)) < 0.014


def test_a_map_of_a_uniform_beam_has_no_features(shared):
    assert not fit_case(shared / "experiments/beam", E="field").features()


def test_a_lesion_with_a_soft_rim_shows_in_a_slice(shared):
    result = fit_case(shared / "cases/lesion")
    x, y = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij")
    distance = np.hypot(x, y - 31) / 7.5
    by_depth = np.nanmedian(np.where(distance > 1.4, result.E, np.nan), axis=0)
    assert np.median(result.E[distance < 0.7]) / np.median(by_depth) == pytest.approx(4, rel=0.35)
    assert by_depth.max() < 1.25 * by_depth.min() and len(result.features()) == 1


def test_steel_as_measured(shared):
    result = fit_case(shared / "data/steel")
    assert result.constants["E"].value == pytest.approx(220600, rel=0.04)
    assert result.constants["nu"].value == pytest.approx(0.3, abs=0.03)
    assert result.experiments[0].outliers.sum() > 30


@pytest.mark.parametrize("file, limit", [("case.toml", 0.1), ("series.toml", 0.06)])
def test_measured_sheets_are_flat_unless_a_figure_is_printed_in(shared, file, limit):
    spread, missed = evenness(fit_sheet(shared / "data/digit/uniform-0", file))
    assert spread < limit and missed < 0.2
    assert evenness(fit_sheet(shared / "data/digit/uniform-2", file, free=False))[0] < limit
    folder = shared / "data/digit/digit-2"
    contrast, significant = figure(fit_sheet(folder, file), folder)
    assert contrast == pytest.approx(2.1, rel=0.25) and significant > 0.8


@pytest.mark.parametrize("fit, truth", [(fit_wood, WOOD), (fit_strip, STRIP)])
def test_orthotropic_constants(shared, fit, truth):
    found = {name: constant.value for name, constant in fit(shared / "data").constants.items()}
    assert found == pytest.approx(truth, rel=0.02, abs=0.009)


def test_a_neo_hookean_field(shared):
    assert stretch_error(shared / "data", "random-field", "neo-hookean") < 0.015


@pytest.mark.parametrize(
    "name, E, nu",
    [("beam", 0.035, None), ("gauge", 0.05, 0.025), ("disc", 0.01, 0.01), ("crack", 0.015, 0.01)],
)
def test_specimens(shared, name, E, nu):
    found = fit_shared(shared / "data", name).constants
    truth = ANSWERS[name] | ({"E": 70500} if name == "beam" else {})  # the middle of 68 to 73 GPa
    assert found["E"].value == pytest.approx(truth["E"], rel=E)
    assert nu is None or found["nu"].value == pytest.approx(truth["nu"], abs=nu)
