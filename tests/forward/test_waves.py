"""Time-harmonic solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from forward.waves import plane_wave_errors

GRID = jm.paper.perturbed_grid((7, 6))
BOX = jm.Grid.uniform((8, 2, 2))
HOLE = np.clip(4 * np.hypot(*(np.asarray(x) - 0.5 for x in GRID.cell_points())) - 0.5, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1.5, 1e7])
def test_damped_plane_waves_converge_at_second_order(ratio):
    coarse, fine = (np.array(plane_wave_errors(cells, ratio)) for cells in (24, 48))
    assert np.all(np.log2(coarse / fine) > 1.9) and np.all(fine < 0.02)


def shaken(mu=1 + 0.1j, density=2.0, frequency=0.9, **options):
    """An incompressible periodic box, under a force that travels along x and turns about it."""
    wave = np.exp(-2j * np.pi * np.asarray(BOX.face_points(1)[0]))
    force = 0.0, wave, 1j * np.moveaxis(wave, 1, 2)
    material = jm.Material(np.inf * (1 + 0j), mu)  # whose imaginary part is NaN
    found = jm.solve(
        BOX, material, jm.Periodic(), force, density=density, frequency=frequency, **options
    )
    return found.displacement[1] / wave


def test_a_travelling_load_and_its_resonance():
    k = 16 * np.sin(np.pi / 8)  # the wave number as differences see it
    for mu, frequency in [(1 + 0.1j, 0.9), (1 + 0j, 0.9), (1 + 1e-3j, k / np.sqrt(8) / np.pi)]:
        exact = 1 / (mu * k**2 - 2 * (2 * np.pi * frequency) ** 2)
        np.testing.assert_allclose(shaken(mu, frequency=float(frequency)), exact, rtol=1e-7)
    for detuning in (0, 1e-10):
        with pytest.raises(jm.SolveError, match="resonance"):
            shaken(1 + 0j, frequency=float(frequency) + detuning, max_iterations=200)


@pytest.mark.parametrize(
    "values, words",
    [
        ({"density": 0.0}, "finite and positive"),
        ({"frequency": -1.0}, "finite and positive"),
        ({"frequency": np.nan}, "finite and positive"),
        ({"frequency": 1.5}, "fewer than 4 cells per shear wavelength"),
        ({"mu": -1 + 1j}, "not stable"),
        ({"density": None}, "give both"),
        ({"density": 1j}, "real numbers"),
        ({"frequency": np.ones(2)}, "vmap"),
        ({"density": None, "frequency": None}, "is complex"),
    ],
)
def test_bad_values_are_named(values, words):
    with pytest.raises((ValueError, TypeError), match=words):
        shaken(**values)


@pytest.mark.parametrize(
    "call",
    [
        lambda z: jm.solve(GRID, jm.Material(1.0, z), jm.Clamped()),
        lambda z: jm.solve(GRID, jm.Material(1.0, 1.0), {"x-": jm.Displacement(x=z)}),
        lambda z: jm.homogenise(GRID, jm.Material.from_young(z, 0.3)),
        lambda z: jm.NeoHookean(1.0, z),
        lambda z: jm.Anisotropic(z * np.eye(3)),
    ],
)
def test_an_imaginary_part_is_never_dropped(call):
    with pytest.raises((ValueError, TypeError), match="complex"):
        call(jnp.array(1 + 0.3j))


def problem(p):
    """A body with a hole, moved at one side and on a spring and dashpot at another."""
    weights = 1 + np.random.default_rng(0).random(GRID.shape)
    mu = p["storage"] * weights + 1j * p["loss"]
    boundary = {
        "x-": jm.Displacement(0.1j * p["push"], 0.2),
        "y-": jm.Foundation(1 + 2j * p["dashpot"], 3.0),
    }
    options = {"density": p["density"] * weights[::-1], "frequency": p["frequency"]}
    options["fraction"] = HOLE + p["hole"] * HOLE * (1 - HOLE)
    return (GRID, jm.Material(p["ratio"] * mu, mu), boundary, (0.3 - 1j, 0.0)), options


@pytest.mark.slow
def test_gradients_reactions_and_equations_under_vmap():
    @jax.jit
    @jax.vmap
    def results(p):
        def loss(p):
            arguments, options = problem(p)
            s = jm.solve(*arguments, rtol=1e-12, **options)
            moved = s.displacement_at([[0.9, 0.8]])[0]
            return abs(moved[0]) ** 2 + moved[1].imag + s.reaction("x-")[0].real, s

        (value, solution), gradient = jax.value_and_grad(loss, has_aux=True)(p)
        return value, gradient, solution

    names = ["storage", "loss", "push", "dashpot", "density", "frequency", "hole", "ratio"]
    start = np.array([1.0, 0.2, 1.0, 1.0, 1.5, 0.7, 0.1, 0.0])
    steps = 1e-5 * np.concatenate([np.zeros((1, 8)), np.eye(8), -np.eye(8)])
    for start[-1] in (100.0, 1.5):
        values, gradient, solutions = results(dict(zip(names, (start * (1 + steps)).T)))
        slopes = start * [gradient[name][0] for name in names]
        np.testing.assert_allclose(slopes, (values[1:9] - values[9:]) / 2e-5, rtol=1e-4)

    solution = jax.tree.map(lambda leaf: leaf[0], solutions)
    arguments, options = problem(dict(zip(names, start)))
    cells = options["fraction"] * np.outer(*GRID.widths)
    u = solution.displacement[0]
    inertia = (2 * np.pi * 0.7) ** 2 * np.sum(cells * options["density"] * (u[1:] + u[:-1]) / 2)
    held = solution.reaction("x-")[0] + solution.reaction("y-")[0]
    np.testing.assert_allclose(held + inertia, -(0.3 - 1j) * cells.sum(), rtol=1e-8)

    @jax.jit
    def residuals(ux, uy):
        equations = jm.Equations(*arguments, **options)
        zeros, unknowns = equations.zeros(), {"ux": ux, "uy": uy}
        rest, change = equations.residual(zeros)["ux"], equations.tangent(zeros)(unknowns)["ux"]
        return equations.residual(unknowns)["ux"], rest + change, rest

    *met, unmet = (np.abs(r).max() for r in residuals(*solution.displacement))
    assert max(met) < 1e-10 * unmet
