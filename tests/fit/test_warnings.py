"""Each warning, and no other, for a made-up end of a fit. Nothing is solved or compiled here."""

import numpy as np
import pytest
from fit.specimens import FREE, POINTS, noisy

import inverse
from inverse import tuning
from inverse.assessment.diagnosis import about_data, about_loads, about_moduli
from inverse.assessment.uncertainty import Uncertainty
from inverse.fitting.setup import set_up
from inverse.infer.state import Stage, State
from inverse.physics.model import Fields, Point, Prediction

STRETCH = POINTS * [-0.3e-3, 1e-3]
CELLS = np.ones((24, 24))
LEFT = np.indices(CELLS.shape)[0] < 6
GAP = np.hypot(*(POINTS - 0.5).T)[:, None] < 0.2
PULLED = FREE | {"y-": {"uy": 0}, "y+": {"ux": "measured", "uy": "measured", "fy": 0.2}}


def warnings(
    measured=STRETCH,
    *,
    boundary=PULLED,
    missing=False,
    unfitted=0.0,
    strain=1e-3,
    dilation=7e-4,
    force_error=0.0,
    moduli=200.0,
    lam_over_mu=1.5,
    deviation=0.01,
    **options,
):
    """Of a uniform strip that matches the data, but for what the arguments change."""
    data = inverse.Measurement(POINTS, np.where(missing, np.nan, noisy(measured, 0.003)))
    usual = {"plane": "stress", "nu": 0.3, "grid": {"x": [0, 1]}}
    problem = set_up(
        [inverse.Experiment.of(data, boundary)], inverse.Description.of(**usual | options)
    )
    fitted = problem.forward.parametrisation.fitted
    fields = {"E": moduli * CELLS, "nu": 0.3 * CELLS}
    unknowns = problem.start | {
        name: np.clip(
            part.coordinate.of(np.resize(fields[name], part.shape)), *problem.bounds[name]
        )
        for name, part in fitted.items()
        if name in fields
    }
    errors = np.full(len(problem.forward.forces_read), force_error / tuning.FORCE_TOLERANCE)
    tensor = np.broadcast_to([0, dilation, 0], (1, 24, 24, 3))
    prediction = Prediction(np.nan_to_num(measured)[None] - unfitted, errors)
    point = Point(unknowns, prediction, Fields(strain * CELLS[None], tensor, tensor), None, None)
    state = State(problem, point, [0.0], Stage.FINAL)
    count = len(problem.forward.parametrisation.constants)
    uncertainty = Uncertainty(deviation**2 * np.eye(count), {}, {"E": deviation})
    return [
        *about_loads(state),
        *about_data(state, problem.noise.residual(prediction.displacement), ["the test"]),
        *about_moduli(state, fields, {"lam": lam_over_mu * CELLS, "mu": CELLS}, uncertainty),
    ]


@pytest.mark.parametrize("options", [{}, {"E": "constant"}, {"nu": "field"}, {"nu": "constant"}])
def test_a_good_fit_has_none(options):
    assert warnings(**options) == []


CASES = {
    "no measured point nearby": {"missing": GAP},
    "times the noise": {"unfitted": 2e-5 * np.sin(7 * POINTS[:, ::-1])},
    "its law is for small ones": {"measured": 60 * STRETCH, "strain": 0.06, "law": "isotropic"},
    "misses fy on y+ in the test by 8%": {"force_error": 0.08},
    "moduli are relative": {"boundary": FREE},
    "Without ux": {"measured": STRETCH * [np.nan, 1]},
    "25% of the body has almost no strain": {"strain": np.where(LEFT, 1e-6, 1e-3)},
    "do not determine the overall level of E": {"deviation": 0.4},
    "hardly determine lam": {"nu": None, "lam": "constant", "lam_over_mu": 30},
    "do not determine nu there": {"nu": "field", "dilation": 1e-5},
    "E lies on a bound, which": {"E": "constant", "bounds": {"E": [1, 100]}},
    "E lies on a bound in 25%": {"moduli": np.where(LEFT, 300, 200), "bounds": {"E": [1, 300]}},
    "spans a factor of 2000": {"moduli": np.where(LEFT, 0.1, 200)},
}


@pytest.mark.parametrize("words", CASES)
def test_one_fault_has_one_warning(words):
    (warning,) = warnings(**CASES[words])
    assert words in warning
