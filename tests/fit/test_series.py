"""A load series becomes the one displacement that grows with the load."""

import numpy as np
import pytest
from fit.specimens import FREE, POINTS, error, sheet, warns
from phantoms import turned

import inverse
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
    assert force == pytest.approx(20, rel=0.2) and reduced.uneven < 0.02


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
    assert longer.boundary == plain.boundary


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


def test_a_stage_of_another_load_shows():
    values = stages(np.linspace(0.2, 1, 5))
    values[2] += 0.01 * POINTS[:, ::-1]
    assert reduce_series(inverse.Experiment(POINTS, values)).uneven > 0.1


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
    result = inverse.fit(experiment, plane="stress", nu=0.3, progress=False)
    assert result.converged and error(result) < 0.05 and not warns(result, "departs")
    assert result.settings["stages"] == [6] and result.settings["settling"][0] > 0.1


@pytest.mark.parametrize(
    "forces, wrong",
    [
        ([10, 20, 30, 40], False),
        ([10, 30, 20, 40], True),
        ([10, 20, 3, 40], True),
        ([20, 30, 40, 50], True),
        ([10, 10, 10, 10], True),
    ],
    ids=["right", "swapped", "a slipped decimal", "untared", "increments"],
)
def test_forces_are_compared_with_their_stages(forces, wrong):
    boundary = {"y+": {"uy": "measured", "fy": forces}}
    series = inverse.Experiment(POINTS, stages([0.25, 0.5, 0.75, 1], 0), boundary)
    assert (reduce_series(series).mismatch > 0.05) == wrong
