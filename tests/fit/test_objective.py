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


def make(values, **options):
    """The ends are measured, and a force sets the scale."""
    top = {"ux": "measured", "uy": "measured", "fy": sheet()[1]}
    experiment = inverse.Experiment(POINTS, values, {"x-": "free", "x+": "free", "y+": top})
    return inverse.Objective(experiment, plane="stress", nu=0.3, **options)


@cache
def objective():
    return make(noisy(sheet()[0], 0.002))


gradient = jax.jit(jax.grad(lambda unknowns, loss: loss(unknowns)))


def descended(loss):
    adam, unknowns = optax.adam(0.05), loss.start
    memory, update = adam.init(unknowns), jax.jit(adam.update)
    for _ in range(400):
        updates, memory = update(gradient(unknowns, loss), memory)
        unknowns = optax.apply_updates(unknowns, updates)
    return unknowns


def test_it_needs_float64():
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        inverse.Objective(inverse.Experiment(POINTS, 0.01 * POINTS), plane="stress", nu=0.3)


@pytest.mark.slow
@pytest.mark.brief
def test_a_plain_loop_finds_the_map_and_the_function_stays_the_same():
    loss = objective()
    before, early = loss(loss.start), loss.result(loss.start)
    assert not early.converged and warns(early, "did not converge") and np.ptp(early.E) < 1e-9
    unknowns = descended(loss)
    result = loss.result(unknowns)
    assert error(result) < 0.06 and np.isfinite(result.std["E"]).all()
    np.testing.assert_allclose(loss.material(unknowns).E, result.E)
    assert loss(loss.start) == before > 3 * loss(unknowns)

    way = optax.tree.random_like(jax.random.key(0), unknowns)
    slope = float(jax.jvp(loss, (loss.start,), (way,))[1])
    ahead, behind = (loss(optax.tree.add_scale(loss.start, h, way)) for h in (1e-5, -1e-5))
    assert slope == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-2)
    assert slope == pytest.approx(float(optax.tree.vdot(gradient(loss.start, loss), way)), rel=1e-4)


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
def test_it_is_an_argument_of_jit_vmap_and_grad(caplog):
    loss, exact = objective(), sheet()[0]
    step = jax.jit(lambda cost, unknowns: jax.value_and_grad(cost.log_density)(unknowns))
    first, _ = step(loss, loss.start)
    assert loss(loss.start) == pytest.approx(np.sqrt(1 - 2 * first))
    data = np.stack([noisy(exact, 0.002, seed) for seed in (1, 2)])
    others = [loss.with_data([data[0]]), loss.with_data([data[1]]), make(data[1], calibrate=False)]
    with jax.log_compiles():
        values = [float(step(other, other.start)[0]) for other in others]
    assert "Compiling" not in caplog.text and len({float(first), *values}) == 4

    density = lambda u, forces: loss.with_data([u], forces).log_density(loss.start)
    both = jax.jit(jax.vmap(jax.value_and_grad(density, (0, 1)), (0, None)))
    found, (by_data, by_forces) = both(data, loss.forces)
    np.testing.assert_allclose(found, values[:2])
    moved = [float(density(data[0] + h * (data[1] - data[0]), loss.forces)) for h in (1, -1)]
    assert np.vdot(by_data[0], data[1] - data[0]) == pytest.approx((moved[0] - moved[1]) / 2)
    moved = [float(density(data[0], (1 + h) * loss.forces)) for h in (1e-3, -1e-3)]
    assert by_forces[0] @ loss.forces == pytest.approx((moved[0] - moved[1]) / 2e-3)
    whole = jax.eval_shape(jax.grad(lambda cost: cost.log_density(loss.start)), loss)
    assert whole.data[0].shape == exact.shape

    np.testing.assert_array_equal(others[0].result(loss.start).experiments[0].measured, data[0])
    with pytest.raises(InputError, match="an array per experiment"):
        loss.with_data(exact)


@pytest.mark.slow
@pytest.mark.brief
def test_without_calibration_a_plain_loop_finds_the_map_too():
    loss = make(noisy(sheet()[0], 0.002), calibrate=False)
    logs = np.log(
        loss.material(descended(loss)).E / DISC(*map(np.asarray, loss.grid.cell_points()))
    )
    assert np.abs(logs - np.median(logs)).mean() < 0.05
