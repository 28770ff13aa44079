"""The division of a slice's stiffness into lesions and drift, for made-up ends of a fit."""

import numpy as np
import pytest
from phantoms import lattice

import inverse
from inverse.assessment.lesions import with_lesions
from inverse.fitting.setup import set_up
from inverse.infer.state import Stage, State
from inverse.physics.model import Point


@pytest.mark.parametrize("seed", range(5))
def test_a_lesion_that_the_drift_has_taken_is_given_back(seed):
    random, points = np.random.default_rng(seed), lattice((45, 41))
    description = inverse.Description.of(plane="slice", nu=0.49)
    problem = set_up([inverse.Experiment(points, 0.01 * points**2)], description)
    (x, y), (a, b), radius = problem.domain.centres, random.uniform(0.4, 0.6, 2), 0.2
    height = np.log(random.uniform(2, 5)) * random.choice([-1, 1])
    lesion = height * (1 - np.tanh((np.hypot(x - a, y - b) - radius) / (0.2 * radius))) / 2
    probe = np.exp(-2.5 * (1 - y)) * np.cos(2 * (x - random.uniform(0.4, 0.6)))
    point = Point(problem.start | {"drift": probe - lesion}, None, None, None, None)
    found = with_lesions(State(problem, point, [], Stage.FINAL)).point.unknowns
    np.testing.assert_allclose(found["E"] - found["drift"], problem.start["E"] + lesion - probe)
    assert np.abs(found["E"] - problem.start["E"] - lesion).max() < 0.1 * abs(height)
