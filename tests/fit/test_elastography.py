"""Fits of time-harmonic motion."""

import numpy as np
import pytest
from elastography import fit_organ, fit_shared, judged, true_layers
from gels import DENSITY, DISCS, gel, noisy, plane_waves, shaken
from phantoms import lattice

import inverse
import jaxmac as jm
from inverse import Experiment, InputError
from inverse.fitting.setup import set_up
from inverse.parts import Noise
from inverse.waves.covariance import Covariance
from inverse.waves.scheme import vector_scheme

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
    assert abs(found["mu"].value - mu.real) < 3 * found["mu"].std < 0.05 * mu.real


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", [(9, 8), (7, 8, 6)], ids=["2D", "3D"])
def test_the_equations_are_the_solvers(shape):
    """Whatever λ is, they hold for what `jaxmac.solve` finds."""
    random, axes = np.random.default_rng(0), "xyz"[: len(shape)]
    mu, density = random.uniform(1, 3, shape) * (1 + 0.3j), random.uniform(1, 2, shape)
    grid, material = jm.Grid.uniform(shape, np.array(shape, float)), jm.Material(20 * mu[::-1], mu)
    shaken = {"x-": jm.Displacement(**dict.fromkeys(axes, 1.0))}
    solved = jm.solve(grid, material, shaken, density=density, frequency=1 / (2 * np.pi))
    box = lambda x, **how: np.pad(x, [(0, n + 2 - m) for n, m in zip(shape, x.shape)], **how)
    periodic = vector_scheme(box(density), np.ones(len(shape)), solenoidal=False)
    faces = np.concatenate([box(np.asarray(u)).ravel() for u in solved.displacement])
    on_faces = periodic._replace(faces=np.eye(len(faces)))
    inner = box(np.ones(np.add(shape, 1), bool))
    rows = periodic.within(inner, box(np.ones(shape, bool))).rows
    left = lambda mu: Covariance(
        on_faces, on_faces.moduli(box(mu, mode="edge").ravel()), 1, 0
    ).equations(faces)[rows]
    assert len(rows) > 10 and np.abs(left(mu)).max() < 1e-5 * np.abs(left(1.1 * mu)).max()


@pytest.mark.parametrize("seen", [[1, 1], [np.nan, 1], [1]], ids=["both", "uy", "uz"])
def test_the_gradient_matches_differences(seen):
    values = noisy(WAVE[:, : len(seen)] * np.array([seen]), 0.1)
    scans = [Experiment(POINTS, values, frequency=f) for f in (70, 80)]
    problem = set_up(scans, plane="strain", density=DENSITY, loss_factor="field")
    random = np.random.default_rng(1)
    draw = lambda: {name: random.normal(size=x.shape) for name, x in problem.start.items()}
    at, change = {name: problem.start[name] + 0.1 * x for name, x in draw().items()}, draw()
    misfit, point = problem.cost().misfit, problem.first_point(at)
    gradient = point.backend.vjp(misfit.whiten_transposed(misfit.residual(point.prediction)))
    moved = lambda step: problem.first_point({n: x + step * change[n] for n, x in at.items()})
    rise = misfit.value(moved(1e-5).prediction) - misfit.value(moved(-1e-5).prediction)
    assert sum(np.vdot(x, change[n]) for n, x in gradient.items()) == pytest.approx(
        rise / 2e-5, 1e-4
    )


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


def test_moduli_grow_as_a_power_of_the_frequency():
    scans = [
        Experiment(
            POINTS, noisy(plane_waves(POINTS, MU * (f / 60) ** 0.3, f), 0.02, f), frequency=f
        )
        for f in (40, 90)
    ]
    result = inverse.fit(scans, **UNIFORM)
    assert_finds(result)
    assert result.constants["power"].value == pytest.approx(0.3, abs=0.01)
    assert result.settings["reference_frequency"] == pytest.approx(60)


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
    storage, loss, missed = judged(result, gel)
    assert storage < 0.03 and loss < 0.1 and missed < 0.1
    assert np.median(result.std["mu"] / result.mu) < 0.04 and result.loss_factor.min() >= 0
    assert np.allclose(result.features()[0].centre, DISCS[0][:2], atol=0.002)


def test_warnings():
    assert warned(fit(WAVE * [[np.nan, 1]], nu=0.3), "incompressible")
    assert warned(fit(points=1000 * POINTS), "wave speed")
    assert warned(fit(plane_waves(POINTS, 4e3 * (1 + 0.03j), 220), 220), "as few as 4.")
    damped = np.exp(-2j * np.pi * 120 * np.sqrt(DENSITY / (4e3 + 4e3j)) * POINTS[:, :1])
    assert warned(fit(damped, 120), "No wave rises above the noise")
    assert fit(noisy(0 * WAVE + 1, 1) - 1).warnings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"density": None}, "give the density"),
        ({"nu": "constant"}, "do not show nu"),
        ({"plane": "stress"}, "thick body"),
        ({"law": "neo-hookean"}, "isotropic"),
        ({"power": "constant"}, "two frequencies"),
        ({"optimiser": "adam"}, "leave optimiser out"),
        ({"parts": [type("Own", (Noise,), {})]}, "has no Noise"),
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
