"""Fits of time-harmonic motion."""

import jax
import numpy as np
import pytest
from elastography import fit_organ, fit_shared, judged, true_layers
from gels import DENSITY, DISCS, gel, noisy, plane_waves, shaken
from phantoms import lattice
from scipy import ndimage
from shaped import centres

import inverse
import jaxmac as jm
from inverse import Experiment, InputError
from inverse.fitting.setup import set_up
from inverse.parts import Forward, Noise
from inverse.waves.scheme import Curl, parts

MU, POINTS = 4e3 * (1 + 0.2j), lattice((31, 31), 0, 0.06)
WAVE = plane_waves(POINTS, MU, 80)
UNIFORM = {"plane": "strain", "mu": "constant", "density": DENSITY, "progress": False}


def fit(values=WAVE, frequency=80, points=POINTS, **options):
    return inverse.fit(
        Experiment(points, noisy(values, 0.02), frequency=frequency), **UNIFORM | options
    )


def assert_finds(result, mu=MU, within=0.01):
    found = result.constants
    assert result.converged and not result.relative
    assert found["mu"].value == pytest.approx(mu.real, rel=within)
    assert found["loss_factor"].value == pytest.approx(mu.imag / mu.real, abs=within)
    own = np.sqrt(
        found["mu"].std ** 2 - (result.settings.get("scale_std", 0) * found["mu"].value) ** 2
    )
    assert abs(found["mu"].value - mu.real) < 3 * own < 0.05 * mu.real


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", [(9, 8), (7, 8, 6)], ids=["2D", "3D"])
def test_the_equations_are_the_solvers(shape):
    """Whatever λ is, they hold for what `jaxmac.solve` finds in layers."""
    random, axes = np.random.default_rng(0), "xyz"[: len(shape)]
    density, lam = random.uniform(1, 2, shape), random.uniform(20, 60, shape)
    mu = np.cumsum(random.uniform(0.2, 1, shape[-1]))[np.indices(shape)[-1]] * (1 + 0.3j)
    grid, material = jm.Grid.uniform(shape, np.array(shape, float)), jm.Material(lam, mu)
    shaken = {"x-": jm.Displacement(**dict.fromkeys(axes, 1.0))}
    solved = jm.solve(grid, material, shaken, density=density, frequency=1 / (2 * np.pi))
    scheme, u = Curl(np.ones(len(shape)), None), [parts(np.asarray(x)) for x in solved.displacement]
    left = lambda mu: scheme(scheme.moduli(parts(mu)), density[None], u, (0, 0, 0))
    assert np.abs(left(mu)).max() < 1e-5 * np.abs(left(1.1 * mu)).max()


@pytest.mark.parametrize("seen", [[1, 1], [np.nan, 1], [1]], ids=["both", "uy", "uz"])
def test_the_gradient_matches_differences(seen):
    experiment = Experiment(
        POINTS, noisy(WAVE[:, : len(seen)] * np.array([seen]), 0.1), frequency=80
    )
    problem = set_up([experiment], inverse.Description.of(plane="strain", density=DENSITY))
    random = np.random.default_rng(1)
    draw = lambda: {name: random.normal(size=x.shape) for name, x in problem.start.items()}
    at, change = {name: problem.start[name] + 0.1 * x for name, x in draw().items()}, draw()
    cost, solve = (
        problem.cost(),
        lambda x: problem.forward.solve(x, problem.forward.at_rest(), 1e-9),
    )
    gradient = cost.near(point := solve(at)).gradients(point)[1]
    moved = lambda step: cost.at(solve({n: x + step * change[n] for n, x in at.items()}))
    slope = sum(np.vdot(x, change[n]) for n, x in gradient.items())
    assert slope == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, 1e-4)


@pytest.mark.parametrize("seen", [[1, 1], [np.nan, 1], [1]], ids=["both", "uy", "uz"])
def test_a_pressure_wave_and_rigid_motion_do_not_bias_the_moduli(seen):
    along = np.array([0.6, 0.8])
    pressure = 3 * np.outer(np.exp(-10j * POINTS @ along), along) + np.array([[5, 2j]])
    values = (noisy(WAVE, 0.02) + pressure)[:, : len(seen)] * np.array([seen])
    result = inverse.fit(Experiment(POINTS, values, frequency=80), **UNIFORM, nu=0.49)
    assert_finds(result, within=0.02)
    assert not result.warnings
    assert np.allclose(result.E, 2.98 * result.mu) and np.allclose(result.nu, 0.49)


@pytest.mark.parametrize("angle", [0, 25, 45])
def test_seven_points_per_wavelength_are_enough(angle):
    along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    mu = 4e3 * (1 + 0.05j)
    phase = np.exp(-2j * np.pi * 143 * np.sqrt(DENSITY / mu) * POINTS @ along)
    assert_finds(fit(np.outer(phase, along[::-1] * [-1, 1]), 143), mu)


def test_the_other_time_convention_is_recognised():
    result = fit(WAVE.conj())
    assert_finds(result)
    assert warned(result, "exp(−iωt)")
    compared = result.experiments[0]
    assert (
        np.nanmean(np.abs(compared.fitted - WAVE.conj()))
        < 0.9 * np.abs(compared.measured - WAVE.conj()).mean()
    )


@pytest.mark.parametrize("powers", [(0.3, 0.3), (0, 1)], ids=["springpot", "Kelvin-Voigt"])
def test_each_modulus_grows_as_its_own_power_of_the_frequency(powers):
    mu = lambda f: MU.real * (f / 60) ** powers[0] + 1j * MU.imag * (f / 60) ** powers[1]
    waves = {f: noisy(plane_waves(POINTS, mu(f), f), 0.02, f) for f in (40, 90)}
    result = inverse.fit([Experiment(POINTS, u, frequency=f) for f, u in waves.items()], **UNIFORM)
    assert_finds(result)
    assert result.constants["power"].value == pytest.approx(powers[0], abs=0.01)
    assert result.constants["loss_power"].value == pytest.approx(powers[1], abs=0.04)
    assert result.settings["reference_frequency"] == pytest.approx(60)


@pytest.mark.parametrize("air", [0, 3], ids=["zeros", "noise"])
def test_what_lies_outside_the_organ_is_left_out(air):
    outside, values = np.hypot(*(POINTS - 0.03).T) > 0.027, noisy(WAVE[:, :1], 0.02)
    values[outside] = air * (noisy(0 * values + 1, 1, 1) - 1)[outside]
    result = inverse.fit(Experiment(POINTS, values, frequency=80), **UNIFORM)
    assert_finds(result, within=0.02)
    assert np.isnan(result.mu[np.hypot(*np.subtract(centres(result), 0.03)) > 0.027]).all()


@pytest.mark.parametrize(("seen", "degrees"), [([2], 30), ([0, 1], 30), ([0, 1, 2], 55)])
def test_the_bar_covers_waves_that_cross_the_slice(seen, degrees):
    tilt, k, u = np.radians(degrees), 2 * np.pi * 80 * np.sqrt(DENSITY / MU), 0
    for turn in (0.3, 2.0, 4.1):
        along = np.array([np.cos(turn), np.sin(turn)])
        across = np.r_[np.sin(tilt) * along, -np.cos(tilt)] + 0.5 * np.r_[along[::-1] * [-1, 1], 0]
        u = u + np.outer(np.exp(-1j * k * np.cos(tilt) * (POINTS - 0.03) @ along), across)
    found = fit(u[:, seen]).constants["mu"]
    assert 0.2 * MU.real < found.value - MU.real < 2.5 * found.std


def test_a_clinics_means():
    means = fit(regions={"left": {"x": [0, 0.03]}}).settings["region_means"]["left"]
    speed = 1 / np.sqrt(DENSITY / MU).real
    for name, true in {"G'": MU.real, "G''": MU.imag, "|G*|": abs(MU), "speed": speed}.items():
        assert means[name][0] == pytest.approx(true, rel=0.02) and 0 < means[name][1] < 0.25 * true


def test_a_users_noise_chooses_the_weights():
    class Left(Noise):
        def weights(self, errors):
            return super().weights(errors) * (POINTS[None, :, :1] < 0.04)

    softer = np.where(POINTS[:, :1] < 0.04, WAVE, plane_waves(POINTS, MU / 2, 80))
    assert_finds(fit(softer, parts=[Left]))


def test_an_optax_optimiser():
    assert_finds(fit(optimiser="lbfgs"))


@pytest.mark.slow
def test_an_objective_takes_other_data():
    options = {"plane": "strain", "mu": "constant", "density": DENSITY}
    cost = inverse.Objective(Experiment(POINTS, noisy(WAVE, 0.02), frequency=80), **options)
    stiffer = cost.with_data([noisy(plane_waves(POINTS, 1.2 * MU, 80), 0.02)])
    misfit = lambda of, factor: of.misfit(jm.Material(np.inf, factor * MU))
    assert misfit(cost, 1) < 0.5 * misfit(cost, 1.2)
    assert misfit(stiffer, 1.2) < 0.5 * misfit(stiffer, 1)
    slope, step = jax.grad(stiffer.log_density)(cost.start), 1e-7
    moved = jax.tree.map(lambda x, g: x + step * g, cost.start, slope)
    rise = stiffer.log_density(moved) - stiffer.log_density(cost.start)
    squares = sum(np.sum(np.square(g)) for g in jax.device_get(jax.tree.leaves(slope)))
    assert float(rise) == pytest.approx(step * squares, 0.02)
    assert np.iscomplexobj(stiffer.material(moved).mu) and not stiffer.result(moved).converged


@pytest.mark.slow
def test_slices_may_each_have_an_offset():
    points, mu = lattice((17, 17, 9), 0, 1) * [0.04, 0.04, 0.02], 3e3 * (1 + 0.3j)
    offsets = np.tile(noisy(np.ones((9, 3)), 0.3) - 1, (17 * 17, 1))
    assert_finds(fit(plane_waves(points, mu, 60) + offsets, 60, points, plane=None), mu, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("slices", [3, 5])
def test_a_thin_slab_sees_waves_that_cross_it(slices):
    points = lattice((25, 25, slices), 0, 1) * [0.048, 0.048, 0.002 * (slices - 1)]
    result = fit(plane_waves(points, MU, 80, seed=1), 80, points, plane=None)
    assert_finds(result, within=0.03)


@pytest.mark.slow
def test_a_window_restores_the_contrast_that_it_blurred():
    points = lattice((45, 45), 0.012, 0.065)
    sharp = shaken(gel, 60, 60)(points).reshape(45, 45, 2)
    blurred = ndimage.uniform_filter(sharp, (7, 7, 1))[3:-3, 3:-3].reshape(-1, 2)
    points = points.reshape(45, 45, 2)[3:-3, 3:-3].reshape(-1, 2)
    disc = {"disc": {"centre": DISCS[0][:2], "radius": DISCS[0][2]}}
    options = UNIFORM | {"mu": "regions", "regions": disc}
    plain, windowed = (
        inverse.fit(Experiment(points, noisy(blurred, 0.01), frequency=60, window=x), **options)
        for x in (None, 7 * 0.053 / 44)
    )
    errors = [abs(x.constants["mu[disc]"].value / 10e3 - 1) for x in (plain, windowed)]
    assert errors[1] < min(0.05, errors[0] / 2)
    assert windowed.constants["loss_factor"].value == pytest.approx(0.1, abs=0.01)


def test_scattered_points_masks_and_wrapped_phases():
    random = np.random.default_rng(0)
    points = random.uniform(0, 0.06, (2000, 2))
    assert_finds(fit(plane_waves(points, MU, 80), points=points), within=0.02)
    radius, values = np.hypot(*(POINTS - 0.03).T), noisy(WAVE, 0.02)
    values[(radius > 0.028) | (random.random(len(POINTS)) < 0.05)] = np.nan
    values[wild := [200, 470, 700], 0] += 20
    result = inverse.fit(Experiment(POINTS, values, frequency=80), **UNIFORM)
    assert_finds(result)
    assert np.isnan(result.mu[0, 0]) and result.experiments[0].outliers[wild].all()


def test_snapshots_over_a_period_are_a_wave():
    snapshots = [(WAVE * np.exp(2j * np.pi * k / 4)).real + 3 for k in range(4)]
    assert np.allclose(Experiment(POINTS, snapshots, frequency=80).displacement, WAVE)


@pytest.mark.slow
def test_regions_and_resuming():
    points, states = lattice((36, 36), 0.012, 0.065), []
    experiment = Experiment(points, noisy(shaken(gel, 60, 60)(points), 0.02), frequency=60)
    disc = {"disc": {"centre": DISCS[0][:2], "radius": DISCS[0][2]}}
    options = UNIFORM | {"mu": "regions", "regions": disc, "loss_factor": 0.1}
    inverse.fit(experiment, **options, max_iterations=2, checkpoint=states.append)
    found = inverse.fit(experiment, **options, resume=states[-1]).constants
    assert found["mu[disc]"].value == pytest.approx(10e3, rel=0.05)
    assert found["mu[background]"].value == pytest.approx(4e3, rel=0.02)


def test_a_map_of_a_gel_and_its_error_bars():
    points = lattice((45, 45), 0.02, 0.099)
    result = fit(shaken(gel, 60, 60)(points), 60, points, mu="field", loss_factor="field")
    storage, loss, _ = judged(result, gel)
    assert storage < 0.03 and loss < 0.1
    own = np.sqrt((result.std["mu"] / result.mu) ** 2 - result.settings.get("scale_std", 0) ** 2)
    assert np.mean(np.abs(result.mu / gel(*centres(result)).real - 1) > 2 * own) < 0.1
    assert np.median(own) < 0.04 and result.loss_factor.min() >= 0
    assert np.allclose(result.features()[0].centre, DISCS[0][:2], atol=0.002)


def test_warnings():
    assert warned(fit(WAVE * [[np.nan, 1]], nu=0.3), "incompressible")
    assert warned(fit(plane_waves(POINTS, 4e3 * (1 + 0.03j), 220), 220), "as few as 4.")
    damped = np.exp(-2j * np.pi * 120 * np.sqrt(DENSITY / (4e3 + 4e3j)) * POINTS[:, :1])
    assert warned(fit(damped, 120), "No wave rises above the noise")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"density": None}, "give the density"),
        ({"nu": "constant"}, "do not show nu"),
        ({"plane": "stress"}, "thick body"),
        ({"law": "neo-hookean"}, "isotropic"),
        ({"power": "constant"}, "two frequencies"),
        ({"parts": [type("Own", (Forward,), {})]}, "has no Forward"),
        ({"parts": [type("Own", (Noise,), {"spectrum": None})]}, "no spectrum"),
        ({"points": 1000 * POINTS}, "wave speed"),
        ({"values": noisy(0 * WAVE + 1, 1) - 1}, "no wave above its noise"),
        ({"grid": {"cells": [9, 9]}}, "leave grid out"),
        ({"loss_factor": -0.1}, "zero or more"),
        ({"loss": 0.1}, "loss_factor"),
        ({"outline": {"y": [0, 0.005]}}, "too thin"),
        ({"frequency": None}, "give its frequency"),
        ({"values": 0 * WAVE}, "no wave"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(InputError, match=words):
        fit(**options)


def test_a_map_from_a_tenth_of_a_wavelength_is_refused():
    with pytest.raises(inverse.FitError, match="higher frequency"):
        fit(plane_waves(POINTS, MU, 3), 3, mu="field")


def test_static_data_and_waves_do_not_mix():
    still, wave = Experiment(POINTS, WAVE.real), Experiment(POINTS, WAVE, frequency=80)
    with pytest.raises(InputError, match="all be static"):
        inverse.fit([still, wave], **UNIFORM)
    with pytest.raises(InputError, match="density is for waves"):
        inverse.fit(still, **UNIFORM)
    with pytest.raises(InputError, match="snapshots"):
        Experiment(POINTS, WAVE.real, frequency=80)


@pytest.mark.slow
@pytest.mark.parametrize("seen", [(1, 1, 1), (0, 0, 1)], ids=["all", "uz"])
def test_an_organ(seen):
    assert_finds(fit_organ(17, "constant", seen, seed=3)[0], 3e3 * (1 + 0.3j), 0.02)


@pytest.mark.shared
def test_layers(shared):
    storage, loss, _ = judged(fit_shared(shared / "data", "layers"), true_layers(shared / "data"))
    assert storage < 0.035 and loss < 0.08


@pytest.mark.slow
def test_an_inclusion_that_damps_does_not_pass_for_an_error():
    def tissue(x, y):
        stiff, soft = (np.hypot(x - a, y - b) < 0.012 for a, b in [(0.035, 0.06), (0.065, 0.04)])
        return np.select([stiff, soft], [9e3 + 900j, 2.5e3 + 750j], 4e3 + 400j)

    grid, points = jm.Grid.uniform((150, 150), (0.1, 0.1)), lattice((41, 41), 0.01, 0.09)
    material = jm.Material(np.inf, tissue(*map(np.asarray, grid.cell_points())))
    shaker = {"y-": jm.Displacement(x=1e-5, y=0.0)}
    wave = jm.solve(grid, material, shaker, density=DENSITY, frequency=80.0)
    scan = Experiment(points, noisy(np.asarray(wave.displacement_at(points)), 0.03), frequency=80)
    result = inverse.fit(scan, **UNIFORM | {"mu": "field", "loss_factor": "field"})
    true = tissue(*centres(result))
    off = abs(result.loss_factor - true.imag / true.real)
    assert np.mean(abs(result.mu / true.real - 1)) < 0.015
    assert np.mean(off > 2 * result.std["loss_factor"]) < 0.08
