import threading
import time

import numpy as np
import pytest
from fit.specimens import (
    DISC,
    POINTS,
    contrast,
    error,
    fit_sheet,
    noisy,
    on_cells,
    plain_fit,
    sheet,
    warns,
)

import inverse
from inverse import tuning
from inverse.description import Description
from inverse.errors import InputError
from inverse.fitting.progress import Progress
from inverse.fitting.setup import set_up
from inverse.infer import minimise
from inverse.infer.threads import Threads


def test_a_map_in_absolute_units():
    result = plain_fit()
    assert result.converged and not result.relative and not result.warnings
    assert error(result) < 0.04
    assert contrast(result) == pytest.approx(3, rel=0.06)
    np.testing.assert_allclose(result.mu, result.E / 2.6)
    assert result.history[-1] < 0.05 * result.history[0]
    # On so few points the disc's edge adds to the apparent noise.
    excess = result.experiments[0].noise / (0.002 * sheet()[0].std(axis=0))
    assert (excess > 0.8).all() and (excess < 2).all()


def test_the_deviation_map_has_the_size_of_the_error():
    result = plain_fit()
    surprise = np.abs(result.E - on_cells(result, DISC)) / result.std["E"]
    assert np.mean(surprise < 2) > 0.85
    assert np.median(surprise) > 0.05


def test_data_without_noise_are_not_overfitted():
    result = fit_sheet(sheet()[0])
    assert result.converged and not result.warnings and error(result) < 0.04


def test_units_do_not_matter():
    result = fit_sheet(length=1e-6, stress=1e9)
    assert np.mean(np.abs(result.E / plain_fit().E / 1e9 - 1)) < 0.005


def test_rigid_motion_does_not_matter():
    motion = [0.3, -0.2] + 0.005 * POINTS[:, ::-1] * [-1, 1]
    result = fit_sheet(noisy(sheet()[0], 0.002) + motion)
    assert np.mean(np.abs(result.E / plain_fit().E - 1)) < 0.005
    (comparison,) = result.experiments
    assert np.abs(comparison.fitted - comparison.measured).max() < 2e-4


def test_outliers_are_resisted_and_reported():
    rng = np.random.default_rng(1)
    values, spoilt = noisy(sheet()[0], 0.002), rng.random(len(POINTS)) < 0.04
    values[spoilt] += rng.choice([-1, 1], (spoilt.sum(), 2)) * 10 ** rng.uniform(-3.3, 0, (1, 2))
    result = fit_sheet(values)
    found = result.experiments[0].outliers
    assert error(result) < 0.045 and warns(result, "outliers")
    assert found[spoilt].all() and found[~spoilt].sum() <= 3


def test_one_component_with_a_gap():
    values = noisy(sheet()[0], 0.002) * [np.nan, 1]
    values[np.hypot(*(POINTS - [0.8, 0.2]).T) < 0.12] = np.nan
    result = fit_sheet(values)
    assert contrast(result) == pytest.approx(3, rel=0.15)
    assert np.isnan(result.experiments[0].noise[0])


def test_weights_say_which_points_to_believe():
    exact, poor = sheet()[0], np.random.default_rng(2).random(len(POINTS)) < 0.6
    values = np.where(poor[:, None], noisy(exact, 0.2), noisy(exact, 0.002))
    weighted = fit_sheet(values, weights=np.where(poor, 1e-4, 1))
    unweighted = fit_sheet(values)  # it takes all points for poor ones, and says so
    assert error(weighted) < 0.03 and error(weighted) < 0.75 * error(unweighted)
    assert error(unweighted) < 0.05
    assert np.median(weighted.std["E"]) < 0.75 * np.median(unweighted.std["E"])


def test_bounds_hold_and_are_reported():
    result = fit_sheet(bounds={"E": [0.5, 2]})
    assert result.E.max() == pytest.approx(2) and warns(result, "on a bound")


def test_a_heavy_weight_flattens_the_map():
    result = fit_sheet(weight=1e5)
    assert result.settings["weight"] == 1e5 and contrast(result) < 1.5


def test_the_smooth_regulariser_softens_edges():
    steepest = lambda result: np.abs(np.diff(np.log(result.E))).max()
    result = fit_sheet(regulariser="smooth")
    assert error(result) < 0.12 and steepest(result) < 0.8 * steepest(plain_fit())


def test_a_resumed_fit_ends_where_an_unbroken_one_does():
    states = []
    stopped = fit_sheet(max_iterations=3, checkpoint=states.append)
    assert not stopped.converged and warns(stopped, "limit of 3") and len(states) == 3
    resumed = fit_sheet(resume=states[-1])
    assert resumed.iterations == plain_fit().iterations
    np.testing.assert_allclose(resumed.E, plain_fit().E, rtol=0.02)
    with pytest.raises(InputError, match="another fit"):
        fit_sheet(resume=states[-1] | {"unknown E": np.zeros((3, 3))})


def test_a_checkpoint_without_the_newer_hyperparameters_resumes():
    states = []
    fit_sheet(max_iterations=5, checkpoint=states.append)
    older = {name: x for name, x in states[-1].items() if "flatness" not in name}
    assert len(older) < len(states[-1])
    np.testing.assert_allclose(fit_sheet(resume=older).E, plain_fit().E, rtol=0.02)


def test_the_progress_bar_tracks_the_solves(monkeypatch):
    shares, count = [], Progress.count_solve
    monkeypatch.setattr(Progress, "count_solve", lambda bar: (count(bar), shares.append(bar.n)))
    fit_sheet(progress=True)
    assert np.abs(shares - np.linspace(0, 1, len(shares))).max() < 0.2


def test_an_interrupted_fit_returns_what_it_has(monkeypatch):
    advance, states = minimise.advance, []

    def interrupted(state, minimiser):
        if state.iterations == 4:
            raise KeyboardInterrupt
        return advance(state, minimiser)

    monkeypatch.setattr(minimise, "advance", interrupted)
    result = fit_sheet(checkpoint=states.append)
    assert result.stop_reason.startswith("interrupted") and not result.converged
    assert result.iterations == 4 == len(states[-1]["history"]) - 1
    assert contrast(result) > 2 and np.isnan(result.std["E"]).all()


def test_threads_change_nothing(monkeypatch):
    both = plain_fit()
    monkeypatch.setattr(Threads, "map", lambda _, function, items: list(map(function, items)))
    one = fit_sheet()
    np.testing.assert_array_equal([one.E, one.std["E"]], [both.E, both.std["E"]])


def test_the_cheaper_steps_of_a_large_fit_give_the_same_map(monkeypatch):
    plain = plain_fit()
    monkeypatch.setattr(tuning, "SMALL", 0)
    assert np.quantile(np.abs(fit_sheet().E - plain.E) / plain.std["E"], 0.9) < 0.5


def test_ctrl_c_ends_the_other_thread():
    experiment, started = inverse.Experiment(POINTS, sheet()[0]), threading.Event()
    threads, solves = Threads(set_up([experiment], Description.of(plane="stress", nu=0.3))), []

    def work(interrupted):
        if interrupted and started.wait(60):
            raise KeyboardInterrupt
        for _ in range(1000):
            solves.append(threads.before_solve())
            started.set()
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        threads.map(work, [True, False])
    assert 0 < len(solves) < 1000


def test_a_force_of_the_wrong_sign_on_two_materials_is_refused():
    with pytest.raises(InputError, match="Check its sign"):
        fit_sheet(stress=-1)
