"""Each part of the fit in a user's own version."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit.specimens import POINTS, contrast, error, fit_sheet, lattice, noisy, plain_fit

import inverse
from inverse import parts, tuning
from inverse.errors import InputError
from inverse.infer import descent


def test_a_prior_of_layers_gives_layers():
    steps = lambda fields, axis: jnp.diff(jnp.log(fields["E"]), axis=axis)
    result = fit_sheet(prior=lambda fields: [1e4 * steps(fields, 0), 5 * steps(fields, 1)])
    logs = np.log(result.E)
    assert np.ptp(logs, axis=0).max() < 0.1 * np.ptp(logs.mean(axis=0))
    assert result.settings["regulariser"] == "the user's own" and "weight" not in result.settings


def test_a_prior_of_edges_finds_the_disc():
    def edges(fields):
        logs = jnp.log(fields["E"])
        return [
            4 * (jnp.diff(logs, axis=a) ** 2 + 1e-4) ** -0.25 * jnp.diff(logs, axis=a)
            for a in (0, 1)
        ]

    result = fit_sheet(prior=edges)
    assert error(result) < 0.06 and contrast(result) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"prior": "tv"}, "must be a function"),
        ({"prior": lambda fields: fields["G"]}, "but there are E, nu"),
        ({"prior": lambda fields: jnp.sqrt(jnp.diff(fields["E"]) ** 2)}, "not finite"),
        ({"prior": lambda fields: fields["E"], "weight": 3}, "leave those out"),
        ({"parts": [int]}, "derive from"),
        ({"parts": [parts.Noise, parts.Noise]}, "keep one"),
        ({"optimiser": optax.GradientTransformation(lambda _: (), lambda: 0)}, "cannot run"),
    ],
)
def test_a_bad_part_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        inverse.fit(inverse.Experiment(POINTS, 0.01 * POINTS), plane="stress", nu=0.3, **options)


def test_noise_minimiser_and_error_bars_of_ones_own():
    class LeftHalf(parts.Noise):
        def weights(self, errors):
            return np.where(POINTS[None, :, :1] < 0.9, super().weights(errors), 1e-3)

    class HalfSteps(parts.Minimiser):
        name = "half steps"

        def direction(self, laplace, free):
            change, promised = super().direction(laplace, free)
            return {name: x / 2 for name, x in change.items()}, promised

    class Tenth(parts.Laplace):
        def deviations(self):
            return {"E": np.full((24, 24), 0.1)}, {"E": 0.0}

    result = fit_sheet(parts=[LeftHalf, HalfSteps, Tenth])
    assert result.experiments[0].outliers[POINTS[:, 0] > 0.9].all() and error(result) < 0.05
    assert (
        result.history[1] > 3 * plain_fit().history[1]
        or result.history[2] > 2 * plain_fit().history[2]
    )
    assert result.settings["optimiser"] == "half steps"
    scale = result.settings.get("scale_std", 0)  # half steps leave the force a little short
    assert scale < 0.002
    np.testing.assert_allclose(result.std["E"], np.hypot(0.1, scale) * result.E)


@pytest.mark.slow
def test_parametrisation_loading_and_instrument_of_ones_own():
    """A bar that stiffens towards its top hangs by its weight, under a camera that magnifies."""
    points = lattice((9, 25))

    class Graded(parts.Parametrisation):
        def values(self, unknowns):
            values = super().values(unknowns)
            return values | {"E": values["E"] * (np.arange(24)[None] + 0.5) / 24}

    class Weight(parts.Loading):
        def force(self, grid):
            return 0.0, -2.0

    class Magnified(parts.Forward):
        def measure(self, solution, points):
            return 1.5 * super().measure(solution, points)

    values = 1.5 * 2 / 200 * (points - 1) * [0, 1]  # stress and stiffness both grow with y
    sides = {"x-": "free", "x+": "free", "y-": "free", "y+": {"ux": 0, "uy": 0}}
    experiment = inverse.Experiment(points, values + noisy(points, 1e-5) - points, sides)
    own = [Graded, Weight, Magnified]
    result = inverse.fit(experiment, plane="stress", E="constant", nu=0, parts=own, progress=False)
    assert not result.relative and result.constants["E"].value == pytest.approx(200, rel=0.01)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.MultiSteps(optax.sgd(0.5), 2),
        optax.lookahead(optax.sgd(0.5), 2, 0.5),
        optax.contrib.sophia(0.1),
        optax.lbfgs(),
        optax.adam(optax.linear_schedule(0.1, 0, 60)),
    ],
    ids=["MultiSteps", "lookahead", "sophia", "lbfgs", "a schedule"],
)
def test_a_round_of_any_optimiser_descends(optimiser):
    bowl = lambda x: jnp.sum((x["x"][0] - 0.6) ** 2) / 2
    state = descent._begun(optimiser, {"x": [jnp.zeros((2, 2))]}, [])
    variables = lambda state: getattr(state[0], "fast", state[0])
    step = jax.jit(
        lambda state: descent._updated(
            optimiser, bowl, state, *jax.value_and_grad(bowl)(variables(state))
        )
    )
    best = min((variables(state := step(state)) for _ in range(tuning.ROUND)), key=bowl)
    np.testing.assert_allclose(best["x"][0], 0.6, atol=0.1)
