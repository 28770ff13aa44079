"""A load series becomes the one displacement that grows with the load."""

import numpy as np
import pytest
from fit.specimens import FREE, POINTS, error, sheet
from phantoms import lattice, turned

import inverse
from inverse.data import stages as curves
from inverse.data.finite import needs_finite_strain
from inverse.data.rigid import rigid_motions
from inverse.data.series import reduce_series
from inverse.errors import InputError

NOISE = 1e-5
SETTLING = 1e-3 * np.sin(3 * POINTS[:, ::-1] + 1) * np.cos(4 * POINTS)


def stages(loads, settling=1.0, seed=0):
    rng, pattern = np.random.default_rng(seed), sheet()[0]
    values = [load * pattern + settling * SETTLING for load in loads]
    moved = [v + rng.normal(0, 0.01, 2) + rng.normal(0, NOISE, v.shape) for v in values]
    return np.array(moved)


def wrong(reduced):
    """The root mean square error of the pattern, rigid motion aside."""
    errors = (reduced.experiment.displacement - sheet()[0]).ravel()
    motions, known = rigid_motions(POINTS).reshape(-1, 3), np.isfinite(errors)
    return np.sqrt(np.linalg.lstsq(motions[known], errors[known])[1][0] / known.sum())


@pytest.mark.parametrize(
    "loads", [[0.5, 1], [0.2, 0.6, 1], [0.3, 1, 0.6, 0.1], np.linspace(0.1, 1, 30)], ids=len
)
def test_settling_is_taken_out_of_displacement_and_force(loads):
    boundary = {"y+": {"uy": "measured", "fy": list(3 + 20 * np.array(loads))}}
    reduced = reduce_series(inverse.Experiment(POINTS, stages(loads), boundary))
    force = reduced.experiment.boundary["y+"]["fy"]
    # The settling looks a little like the load, which changes the scale of both alike.
    scaled = inverse.Experiment(POINTS, reduced.experiment.displacement * 20 / force)
    assert wrong(reduced._replace(experiment=scaled)) < 1.2 * NOISE / np.std(loads) / np.sqrt(
        len(loads)
    )
    assert force == pytest.approx(20, rel=0.2) and len(reduced.used) == len(loads)


def test_without_settling_the_unloaded_state_counts():
    loads = [0.8, 0.85, 0.9, 0.95, 1]  # the differences alone would give 6 times the noise
    assert wrong(reduce_series(inverse.Experiment(POINTS, stages(loads, 0)))) < 1.5 * NOISE


def test_a_first_stage_without_load_changes_nothing():
    values, forces = stages([0.3, 0.6, 1]), [5, 8, 12]
    plain, longer = (
        reduce_series(inverse.Experiment(POINTS, u, {"y+": {"uy": "measured", "fy": f}})).experiment
        for u, f in ((values, forces), ([0 * POINTS, *values], [0, *forces]))
    )
    np.testing.assert_allclose(longer.displacement, plain.displacement)
    assert longer.boundary["y+"]["fy"] == pytest.approx(plain.boundary["y+"]["fy"])


def test_one_stage_is_taken_as_it_is():
    boundary = {"y+": {"uy": "measured", "fy": [7]}}
    reduced = reduce_series(inverse.Experiment(POINTS, stages([1], 0), boundary))
    assert reduced.experiment.boundary["y+"]["fy"] == pytest.approx(7)
    assert wrong(reduced) == pytest.approx(NOISE, rel=0.1)
    np.testing.assert_allclose(reduced.experiment.weights, 1, rtol=1e-5)


def test_stages_may_turn_lack_points_and_hold_wild_values():
    rng, measurements = np.random.default_rng(1), []
    for n, values in enumerate(stages(np.linspace(0.1, 1, 10), 0)):
        values = turned(POINTS, values, 3 * n + 3)
        values[rng.choice(len(POINTS), 4)] += 0.01
        rows = rng.permutation(len(POINTS))[:500]
        jitter = rng.normal(0, 1e-7, (500, 2))
        measurements.append(inverse.Measurement(POINTS[rows] + jitter, values[rows]))
    reduced = reduce_series(inverse.Experiment.series(measurements))
    single = reduced.experiment
    order = np.lexsort(np.round(single.points, 4).T[::-1])
    ordered = inverse.Experiment(POINTS, single.displacement[order])
    assert wrong(reduced._replace(experiment=ordered)) < 5 * NOISE


def test_a_stage_of_another_load_and_an_empty_one_are_left_out():
    values = stages(np.linspace(0.2, 1, 12))
    values[2] += 0.01 * POINTS[:, ::-1]
    values[7] = np.nan
    reduced = reduce_series(inverse.Experiment(POINTS, values))
    assert set(range(12)) - set(reduced.used) == {2, 7}


@pytest.mark.parametrize(
    "side, words",
    [
        ({"uy": "measured", "fy": [1, 2]}, "list of 3 forces"),
        ({"uy": "measured", "fy": 5}, "list of 3 forces"),
        ({"uy": -0.01}, "cannot be the same at every stage"),
        ({"ty": 1}, "cannot be the same at every stage"),
    ],
)
def test_a_bad_series(side, words):
    with pytest.raises(InputError, match=words):
        inverse.Experiment(POINTS, stages([0.3, 0.6, 1]), {"y+": side})


@pytest.mark.slow
def test_a_series_gives_the_map_in_absolute_units():
    loads = np.linspace(0.25, 1, 6)
    top = {"uy": "measured", "fy": list(sheet()[1] * loads)}
    experiment = inverse.Experiment(POINTS, stages(loads), FREE | {"y+": top})
    result = inverse.fit(experiment, plane="stress", nu=0.3, grid={"x": [0, 1]}, progress=False)
    assert result.converged and error(result) < 0.05 and not result.warnings
    assert result.settings["stages"] == [6] and result.settings["settling"][0] > 0.1


STRIP = lattice((15, 7)) * [30, 12]


def pulled(strain, force, rng, noise=3e-5, lateral=None):
    lateral = -0.3 * strain if lateral is None else lateral
    values = STRIP * np.c_[strain, lateral][:, None] + rng.normal(0, 0.01, (len(strain), 1, 2))
    values += rng.normal(0, noise, values.shape)
    return inverse.Experiment(STRIP, values, {"x+": {"ux": "measured", "fx": list(force)}})


def modulus(reduced):
    single = reduced.experiment
    strain = np.polyfit(STRIP[:, 0], single.displacement[:, 0], 1)[0]
    return single.boundary["x+"]["fx"] / strain


def metal(strain):
    """E is 1. It yields at 0.004, hardens, and unloads elastically."""
    most = np.maximum.accumulate(strain)
    return np.minimum(most, 0.004 + 0.02 * (most - 0.004)) - (most - strain)


RISE = np.linspace(0, 0.02, 100)
CYCLE = np.r_[RISE[:40], np.linspace(0.0078, 0.005, 20), RISE[26:]]
KNEE = np.linspace(1e-4, 0.003, 60)
STEPS = np.linspace(1.5e-4, 0.003, 20)
TESTS = {
    "slack and fracture": lambda _: (
        np.r_[0 * RISE[:30], RISE, 0.5, 0.5],
        np.r_[0 * RISE[:30], metal(RISE), 0, 0],
    ),
    "unloading": lambda _: (CYCLE, metal(CYCLE)),
    "toe": lambda _: (RISE + 6e-4 * (RISE > 0) - 3e-4 * (RISE < 3e-4), metal(RISE)),
    "rounded knee": lambda _: (KNEE + 0.002 * (KNEE / 0.004) ** 5, KNEE),
    "tare": lambda _: (STEPS, STEPS + 2e-4),
    "slipped decimal": lambda rng: (
        STEPS,
        STEPS * np.where(np.arange(20) == rng.integers(20), 10, 1),
    ),
    "scatter": lambda rng: (STEPS, STEPS * rng.normal(1, 0.03, 20)),
}


@pytest.mark.parametrize("name", TESTS)
def test_a_whole_test_gives_its_elastic_modulus(name):
    errors, bars = [], []
    for rng in map(np.random.default_rng, range(12)):
        strain, force = TESTS[name](rng)
        reduced = reduce_series(pulled(strain, force + rng.normal(0, 1e-6, len(force)), rng))
        errors.append(modulus(reduced) - 1), bars.append(reduced.error)
        assert len(reduced.used) >= 8 and strain[reduced.used].max() < 0.0048
    assert np.abs(errors).max() < (0.05 if name == "scatter" else 0.01)
    assert np.all(np.abs(errors) < 3.5 * np.array(bars)) and np.median(bars) < 0.02


def test_the_error_of_a_slope_matches_its_scatter():
    rng = np.random.default_rng(0)
    forces = STEPS * rng.normal(1, 0.03, (400, 20))
    surprises = [
        (curves.slope_weights(STEPS) @ f - 1) / curves.slope_error(STEPS, f) for f in forces
    ]
    assert 0.8 < np.std(surprises) < 1.2


def test_a_curve_that_stiffens_stays_whole():
    used, yields = curves.straight_part(STEPS, STEPS + 30 * STEPS**2)
    assert len(used) == len(STEPS) and not yields


@pytest.mark.parametrize("forces", [[10, 30, 20, 40], [10, 20, 3, 40]], ids=["swapped", "slipped"])
def test_a_few_forces_that_disagree_widen_the_bars(forces):
    reduced = reduce_series(pulled(STEPS[4::5], forces, np.random.default_rng(0)))
    assert abs(modulus(reduced) * 0.003 / 40 - 1) < max(2 * reduced.error, 1e-3)


def test_increments_of_the_force_are_refused():
    with pytest.raises(InputError, match="does not grow with the deformation"):
        reduce_series(pulled(STEPS[4::5], [10] * 4, np.random.default_rng(0)))


def rubber(stretch):
    return (stretch - stretch**-2) * (0.8 + 0.2 / stretch)


@pytest.mark.parametrize("count", [4, 30, 300])
def test_a_curve_becomes_states_that_lie_on_it(count):
    stretch = np.linspace(1, 2.5, count + 1)[1:]
    whole = pulled(
        stretch - 1, rubber(stretch) + 0.1, np.random.default_rng(0), 1e-4, stretch**-0.5 - 1
    )
    reduced = reduce_series(whole, 4, finite=True)
    first, *rises = (*reduced.lower, reduced.experiment)
    slopes = lambda e: np.diag(
        np.linalg.lstsq(np.c_[STRIP, 1 + 0 * STRIP[:, 0]], e.displacement)[0]
    )
    assert len(rises) == 3 and len(reduced.used) == count
    for rise in rises:
        (low, _), (along, across) = 1 + slopes(first), 1 + slopes(first) + slopes(rise)
        assert across == pytest.approx(along**-0.5, abs=1e-3)
        assert rise.boundary["x+"]["fx"] == pytest.approx(rubber(along) - rubber(low), rel=2e-3)
    assert along == pytest.approx(2.5, abs=1e-3)


def bent(turn):
    """A strip of 100 × 2 becomes an arc, whose ends differ by this angle."""
    x, y = (points := lattice((101, 5)) * [100, 2] - [0, 1]).T
    angle, radius = turn * x / 100, 100 / turn
    return points, np.c_[
        (radius - y) * np.sin(angle), radius - (radius - y) * np.cos(angle)
    ] - points


def test_large_strains_and_rotations_need_finite_strain():
    rng, stretch = np.random.default_rng(0), np.linspace(1.01, 1.6, 60)
    x, y = (points := bent(1)[0]).T
    needed = {
        "rubber": inverse.Experiment(STRIP, STRIP * [0.3, -0.12]),
        "one component": inverse.Experiment(STRIP, STRIP * [0.3, np.nan]),
        "a series": pulled(stretch - 1, rubber(stretch), rng),
        "a slender strip": inverse.Experiment(*bent(0.5)),
    }
    needless = {
        "steel": inverse.Experiment(STRIP, STRIP * [0.003, -0.001]),
        "in another unit": inverse.Experiment(STRIP, STRIP * [30, -10]),
        "turned": inverse.Experiment(STRIP, turned(STRIP, STRIP * [0.003, -0.001], 40)),
        "ductile": pulled(strain := np.r_[STEPS, np.linspace(0.005, 0.3, 40)], metal(strain), rng),
        "slightly bent": inverse.Experiment(*bent(0.001)),
        "simulated as linear": inverse.Experiment(points, 0.005 * np.c_[-x * y, x**2 / 2]),
    }
    found = {
        name for name, e in (needed | needless).items() if needs_finite_strain(e, reduce_series(e))
    }
    assert found == set(needed)


ENDS = {"x+": {"ux": "measured", "fx": 1.0}}


@pytest.mark.parametrize(
    "second, boundary, words",
    [
        ({"E": "field"}, ENDS, "shares constants, not maps"),
        ({"nu": "constant"}, ENDS, "the same law and the same constants"),
        ({}, {}, "specimen 2 has no force"),
        ({"optimiser": "adam"}, ENDS, "neither optimiser"),
        ({"law": ["isotropic"]}, ENDS, "give one law"),
    ],
)
def test_specimens_that_cannot_be_fitted_jointly(second, boundary, words):
    values, first = STRIP * [1e-3, -3e-4], {"plane": "stress", "E": "constant", "nu": 0.3}
    one, other = (inverse.Experiment(STRIP, values, sides) for sides in (ENDS, boundary))
    with pytest.raises(InputError, match=words):
        inverse.fit_jointly([(one, first), (other, first | second)])
