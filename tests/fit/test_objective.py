"""The public objective, in a user's own hands."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit.specimens import DISC, POINTS, error, noisy, sheet, warns

import inverse
import jaxmac as jm
from inverse.errors import InputError


@cache
def objective():
    """The ends are measured, and a force sets the scale."""
    exact, force = sheet()
    top = {"ux": "measured", "uy": "measured", "fy": force}
    boundary = {"x-": "free", "x+": "free", "y+": top}
    experiment = inverse.Experiment(POINTS, noisy(exact, 0.002), boundary)
    return inverse.Objective(experiment, plane="stress", nu=0.3)


def test_it_needs_float64():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        inverse.Objective(inverse.Experiment(POINTS, 0.01 * POINTS), plane="stress", nu=0.3)


@pytest.mark.slow
@pytest.mark.brief
def test_a_plain_loop_finds_the_map_and_the_function_stays_the_same():
    loss, adam = objective(), optax.adam(0.05)
    unknowns, memory, before = loss.start, adam.init(loss.start), loss(loss.start)
    early = loss.result(unknowns)
    assert not early.converged and warns(early, "did not converge") and np.ptp(early.E) < 1e-9
    gradient, update = jax.jit(jax.grad(loss)), jax.jit(adam.update)
    for _ in range(500):
        updates, memory = update(gradient(unknowns), memory)
        unknowns = optax.apply_updates(unknowns, updates)
    result = loss.result(unknowns)
    assert error(result) < 0.06 and np.isfinite(result.std["E"]).all()
    np.testing.assert_allclose(loss.material(unknowns).E, result.E)
    assert loss(loss.start) == before > 3 * loss(unknowns)

    way = optax.tree.random_like(jax.random.key(0), unknowns)
    slope = float(jax.jvp(loss, (loss.start,), (way,))[1])
    ahead, behind = (loss(optax.tree.add_scale(loss.start, h, way)) for h in (1e-5, -1e-5))
    assert slope == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-2)
    assert slope == pytest.approx(float(optax.tree.vdot(gradient(loss.start), way)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.brief
def test_the_misfit_alone_takes_a_parametrisation_of_ones_own():
    loss = objective()
    inside = DISC(*map(np.asarray, loss.grid.cell_points())) > 1

    def misfit(E):
        return loss.misfit(jm.Material.from_young(jnp.where(inside, E[0], E[1]), 0.3, "stress"))

    true = misfit(jnp.array([3.0, 1.0]))
    assert all(true < misfit(jnp.array(E)) / 2 for E in ([1.0, 1.0], [6.0, 2.0], [9.0, 0.85]))
    with pytest.raises(InputError, match="plane"):
        loss.misfit(jm.Material.from_young(1.0, 0.3))
    with pytest.raises(InputError, match="objective.start"):
        loss(jnp.zeros(3))


@pytest.mark.slow
@pytest.mark.brief
def test_without_calibration_nothing_is_solved_until_it_is_called(monkeypatch):
    experiment = inverse.Experiment(POINTS, noisy(sheet()[0], 0.002))
    with monkeypatch.context() as patch:
        for name in ("solve", "Equations"):
            patch.delattr(jm, name)
        loss = inverse.Objective(experiment, plane="stress", nu=0.3, calibrate=False)
    adam, gradient = optax.adam(0.05), jax.jit(jax.grad(loss))
    unknowns, memory, update = loss.start, adam.init(loss.start), jax.jit(adam.update)
    for _ in range(400):
        updates, memory = update(gradient(unknowns), memory)
        unknowns = optax.apply_updates(unknowns, updates)
    logs = np.log(loss.material(unknowns).E / DISC(*map(np.asarray, loss.grid.cell_points())))
    assert np.abs(logs - np.median(logs)).mean() < 0.05
