"""A user's energy with a bulk modulus, against the closed forms of Mooney and Rivlin."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxmac as jm
from jaxmac.problem.laws.matrices import det, entries

C10, C01 = 0.4, 0.1
SHEET = jm.Grid.uniform((4, 3))


def mooney_rivlin(F, p):
    C = F.T @ F / det(entries(F)) ** (2 / 3)
    return p[0] * (jnp.trace(C) - 3) + p[1] * ((jnp.trace(C) ** 2 - jnp.sum(C**2)) / 2 - 3)


def exact(stretches, K):
    """The stretches, with None for those that are free, and Cauchy's principal stresses."""
    free = np.array([s is None for s in stretches])

    def state(J):
        given = np.array([s or 1.0 for s in stretches])
        s = np.where(free, (J / given.prod()) ** (1 / free.sum()), given)
        b = s**2 / J ** (2 / 3)
        stress = 2 / J * (C10 * b - C01 / b)
        return s, stress - stress.mean()

    on_free_face = lambda J: state(J)[1][free][0] + K * (J - 1)
    s, stress = state(1 if np.isinf(K) else brentq(on_free_face, 0.5, 2, xtol=1e-15))
    return s, stress - stress[free][0]


def rollers(ndim, *stretches):
    boundary = {a + "-": jm.Displacement(**{a: 0.0}) for a in "xyz"[:ndim]}
    return boundary | {a + "+": jm.Displacement(**{a: s - 1}) for a, s in zip("xy", stretches)}


def measured(grid, plane, stretches, K):
    """The stretch of the last axis, the stress along x, and the force."""
    law = jm.Hyperelastic(mooney_rivlin, (C10, C01), plane, bulk=K)
    found = jm.solve(grid, law, rollers(grid.ndim, *stretches), rtol=1e-11)
    side = 1 + found.displacement[-1].ravel()[-1]
    return jnp.stack([side, found.stress[0, 0].mean(), found.reaction("x+")[0]])


def expected(ndim, stretches, K):
    s, stress = exact(stretches, K)
    return np.array([s[ndim - 1], stress[0], stress[0] * s[1] * s[2]])


def test_an_incompressible_sheet():
    found = measured(SHEET, "stress", [1.8], np.inf)
    np.testing.assert_allclose(found, expected(2, [1.8, None, None], np.inf), rtol=1e-8)


@pytest.mark.slow
def test_plane_strain_and_its_derivative_by_the_bulk_modulus():
    both = jax.jit(lambda K: jax.jvp(partial(measured, SHEET, "strain", [1.8]), (K,), (1.0,)))
    closed = partial(expected, 2, [1.8, None, 1.0])
    for K in (4.0, 100.0, np.inf):
        (value, slope), step = both(K), 1e-4 * min(K, 100)
        np.testing.assert_allclose(value, closed(K), rtol=1e-8)
        difference = (closed(K + step) - closed(K - step)) / (2 * step)
        np.testing.assert_allclose(slope, difference, rtol=1e-5, atol=1e-14)


@pytest.mark.slow
def test_a_sheet_in_uniaxial_stress():
    for K in (4.0, np.inf):
        found = measured(SHEET, "stress", [1.8], K)
        np.testing.assert_allclose(found, expected(2, [1.8, None, None], K), rtol=1e-8)


@pytest.mark.slow
def test_an_incompressible_block_in_equibiaxial_stretch():
    found = measured(jm.Grid.uniform((3, 2, 2)), "strain", [1.4, 1.4], np.inf)
    np.testing.assert_allclose(found, expected(3, [1.4, 1.4, None], np.inf), rtol=1e-8)


def test_a_sheets_energy_has_the_derivatives_of_the_closed_form():
    """Equibiaxial stretch: dW/ds is twice the nominal stress."""

    def energy(s, K):
        closed = lambda F, c01: mooney_rivlin(F, (C10 + 0 * s, c01))  # over a traced value
        law = jm.Hyperelastic(closed, C01, "stress", bulk=K)
        return law.density([[s, 0 * s], [0 * s, s]])

    def force(s, K):
        stretches, stress = exact([s, s, None], K)
        return 2 * stress[0] * s * stretches[2]

    found = jax.jit(lambda *point: jax.jvp(jax.grad(energy, (0, 1)), point, (1.0, 0.0)))
    for K in (4.0, 1e9, np.inf):
        (slope, _), (curvature, mixed) = found(1.4, K)
        np.testing.assert_allclose(slope, force(1.4, K), rtol=1e-9)
        along = (force(1.4 + 1e-5, K) - force(1.4 - 1e-5, K)) / 2e-5
        across = (force(1.4, K + 1e-4) - force(1.4, K - 1e-4)) / 2e-4
        np.testing.assert_allclose([curvature, mixed], [along, across], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "law, words",
    [
        (lambda: jm.Hyperelastic(mooney_rivlin, (C10, C01), bulk=np.ones(3)), "bulk has shape"),
        (lambda: jm.Hyperelastic(mooney_rivlin, (C10, C01), bulk=1j), "real numbers"),
    ],
)
def test_misuse_is_named(law, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jm.solve(SHEET, law(), jm.Clamped())


def test_what_is_stable_at_rest():
    @jax.jit
    def stable(constant, c10, K):
        energy = lambda F, p: mooney_rivlin(F, p) + p[2]
        law = jm.Hyperelastic(energy, (c10, C01, constant), bulk=K)
        return law.at_rest(jm.Grid.uniform((2, 2, 2))).stable

    assert stable(0.0, C10, np.inf) and stable(0.0, C10, 0.1)
    for values in [(np.nan, C10, 5.0), (np.inf, C10, 5.0), (0.0, -1.0, np.inf), (0.0, C10, -0.1)]:
        assert not stable(*values)


def test_a_pressure_at_rest_counts_in_the_shear_modulus():
    """Incompressible energies are often written without the powers of J."""

    law = jm.Hyperelastic(lambda F, _: C10 * (jnp.sum(F**2) - 3), bulk=np.inf)
    np.testing.assert_allclose(jax.jit(lambda: law.at_rest(SHEET).material.mu)(), 2 * C10)
