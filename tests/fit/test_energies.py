"""Rubbers and the user's own energies: formulas, checks, and fits to closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fit.specimens import error
from materials import LESION, fit_own_energy
from phantoms import lattice, noisy
from scipy.spatial.transform import Rotation

import inverse
from inverse.fitting.setup import set_up
from inverse.physics import energies
from inverse.physics.catalogue import find_law, shared_out

POINTS = lattice((9, 9))
STRETCHES = [(1, 1, 1), (2, 0.7, 0.7), (1.5, 1.5, 0.45), (1.0001, 1, 1), (1.3, 0.8, 1.1)]


def gradients():
    turns = Rotation.random(2, random_state=0).as_matrix()
    return np.array([turns[0] @ np.diag(stretches) @ turns[1] for stretches in STRETCHES])


@pytest.mark.parametrize("alpha", [-3.0, 1.3, 9.0])
def test_ogden_is_a_sum_over_the_stretches(alpha):
    found = jax.jit(jax.vmap(energies.ogden, (0, None)))(gradients(), {"mu": 2.0, "alpha": alpha})
    isochoric = STRETCHES / np.cbrt(np.prod(STRETCHES, axis=1, keepdims=True))
    expected = 4 / alpha**2 * (np.sum(isochoric**alpha, axis=1) - 3)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("alpha, C10, C01", [(2.0, 0.5, 0.0), (-2.0, 0.0, 0.5)])
def test_ogden_has_the_derivatives_of_mooney_rivlin_where_stretches_are_equal(alpha, C10, C01):
    tangents = lambda energy: jax.jit(jax.vmap(jax.hessian(energy), (0, None)))
    found = tangents(energies.ogden)(gradients(), {"mu": 1.0, "alpha": alpha})
    expected = tangents(energies.mooney_rivlin)(gradients(), {"C10": C10, "C01": C01})
    np.testing.assert_allclose(found, expected, atol=1e-3, rtol=1e-4)


def test_the_moduli_at_small_strain_are_the_textbooks():
    for name, values in [
        ("mooney-rivlin", {"C10": 0.4, "C01": 0.1}),
        ("yeoh", {"C10": 0.5, "C20": -0.1, "C30": 0.2}),
        ("ogden", {"mu": 1.0, "alpha": 5.0}),
    ]:
        law, _ = find_law(name, "strain", {"K": 3.0}, {})
        moduli = jax.jit(law.moduli)(values | {"K": 3.0})
        assert (moduli["mu"], moduli["lam"]) == pytest.approx((1, 3 - 2 / 3), rel=1e-5)


METAL = {"E": 7e4, "nu": 0.33, "yield_stress": 250.0, "n": 8.0}


@pytest.mark.parametrize("stress", [[0, 0, 0], [100, 0, 0], [400, 0, 0], [200, -90, 120]])
@pytest.mark.parametrize("energy", [energies.ramberg_osgood, energies.ramberg_osgood_sheet])
def test_ramberg_osgood_gives_back_the_stress_of_its_strain(energy, stress):
    E, nu, proof, n = METAL.values()
    xx, yy, xy = stress
    stress = np.array([[xx, xy, 0], [xy, yy, 0], [0, 0, 0.0]])
    deviator = stress - np.trace(stress) / 3 * np.eye(3)
    mises = np.sqrt(1.5 * np.sum(deviator**2))
    strain = ((1 + nu) * stress - nu * np.trace(stress) * np.eye(3)) / E
    strain += 1.5 * 0.002 * (mises / proof) ** (n - 1) * deviator / proof
    found = jax.jit(jax.grad(energy))(np.eye(3) + strain, METAL)
    np.testing.assert_allclose(found, stress, atol=1e-6)


def test_ramberg_osgood_has_the_tangent_of_its_stress():
    stress = jax.jit(jax.grad(energies.ramberg_osgood))
    F, change = np.eye(3) + 0.01 * gradients()[4], 1e-7 * gradients()[1]
    expected = (stress(F + change, METAL) - stress(F - change, METAL)) / 2
    np.testing.assert_allclose(
        jax.jvp(lambda F: stress(F, METAL), (F,), (change,))[1], expected, atol=1e-8
    )


def test_a_list_of_laws_shares_out_what_is_given():
    shares = shared_out(["neo-hookean", "yeoh", "ogden"], {"K": np.inf, "alpha": 2})
    assert shares == [{"E": "constant", "nu": 0.5}, {"K": np.inf}, {"K": np.inf, "alpha": 2}]
    with pytest.raises(inverse.InputError, match="parameter of these laws"):
        shared_out(["neo-hookean", "yeoh"], {"C01": 0})


def fung(F, p):
    J = jnp.linalg.det(F)
    excess = jnp.sum(F**2) / J ** (2 / 3) - 3
    return p["c"] / p["b"] * jnp.expm1(p["b"] * excess) + p["k"] * (J - 1) ** 2


def test_what_an_energys_parameters_do_is_found():
    law, _ = find_law(fung, "strain", {"c": "field", "b": "constant", "k": np.inf}, {"b": -2})
    kinds = {name: (p.stiffness, p.volumetric, p.unit) for name, p in law.parameters.items()}
    assert kinds == {"c": (True, False, None), "b": (False, False, 2), "k": (True, True, None)}
    assert law.bulk == "k"


ONE = {"parameters": {"c": "constant"}}


@pytest.mark.parametrize(
    "options, words",
    [
        ({"law": lambda F, p: p["c"] * (jnp.sum(F**2) - 3), **ONE}, "not free of stress at rest"),
        ({"law": lambda F, p: p["c"] * jnp.linalg.norm(F - np.eye(3)), **ONE}, "not finite"),
        ({"law": lambda F, p: p["c"] * F, **ONE}, "one number"),
        ({"law": lambda F, p: p["c"] * (jnp.trace(F) - 3) ** 2, **ONE}, "resist shear"),
        ({"law": fung, **ONE}, "add that to parameters"),
        ({"law": fung}, "needs its parameters"),
        ({"law": fung, "parameters": {"c": np.inf, "b": 1, "k": "constant"}}, "resist shear"),
        ({"law": fung, "parameters": {"history": "constant"}}, "rename it"),
        ({"law": "yeoh"}, "give K"),
        ({"law": "yeoh", "K": 5, "C01": 0}, "leave C01 out"),
        ({"law": "ogden", "K": 5, "alpah": 2}, "did you mean 'alpha'"),
        ({"law": "ogden", "K": 5, "parameters": {"K": 5}}, "keep one"),
        ({"law": "ogden", "K": 5, "start": {"mu": -1}}, "must be positive"),
        ({"C10": "field", "nu": 0.3}, 'needs law = "mooney-rivlin"'),
    ],
)
def test_a_bad_law_is_refused(options, words):
    with pytest.raises(inverse.InputError, match=words):
        inverse.fit(inverse.Experiment(POINTS, 0.1 * POINTS), plane="strain", **options)


def test_the_higher_constants_of_a_rubber_may_be_negative():
    experiment = inverse.Experiment(POINTS, 0.1 * POINTS)
    for law, name in [("mooney-rivlin", "C01"), ("yeoh", "C20")]:
        part = set_up(
            [experiment], inverse.Description.of(plane="strain", law=law, K=5)
        ).forward.parametrisation.fitted[name]
        assert part.coordinate.bounds[0] < part.coordinate.of(-0.05) < part.coordinate.of(0.0)


@pytest.mark.slow
@pytest.mark.brief
def test_two_biaxial_stretches_give_ogdens_constants(tmp_path):
    mu, alpha, K, experiments = 0.7, 3.0, 4.0, []
    for stretches in np.array([[1.3, 0.9, 1.0], [1.6, 0.65, 1.0]]):
        J = stretches.prod()
        powers = (stretches / np.cbrt(J)) ** alpha
        fx, fy, _ = (2 * mu / alpha * (powers - powers.mean()) + K * (J - 1) * J) / stretches
        sides = {"x+": {"ux": "measured", "fx": fx}, "x-": {"ux": 0}}
        sides |= {"y+": {"uy": "measured", "fy": fy}, "y-": {"uy": 0}}
        values = POINTS * (stretches[:2] - 1) + noisy(POINTS, 1e-4) - POINTS
        experiments.append(inverse.Experiment(POINTS, values, sides))
    result = inverse.fit(experiments, plane="strain", law="ogden", K="constant", progress=False)
    found = {name: constant.value for name, constant in result.constants.items()}
    assert result.converged and found == pytest.approx({"mu": mu, "alpha": alpha, "K": K}, rel=0.01)
    np.testing.assert_allclose(result.E, 9 * K * mu / (3 * K + mu), rtol=0.01)

    inverse.save(result, tmp_path)
    stored = inverse.load(tmp_path)
    assert list(stored.fields) == ["mu", "alpha", "K"] and stored.constants == result.constants
    np.testing.assert_array_equal(stored.fields["alpha"], result.fields["alpha"])


@pytest.mark.slow
def test_a_field_of_ones_own_parameter():
    result = fit_own_energy(0.3, side=25, elements=25)
    assert result.converged and error(result, LESION) < 0.05
    np.testing.assert_allclose(result.fields["shear"], result.mu)
    assert np.median(result.std["shear"] / result.mu) < 0.1
