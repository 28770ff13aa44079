"""Both Lamé fields, by gradient descent and by the default, in a window under two loads."""

from functools import cache

import numpy as np
import pytest
from fit.specimens import on_cells
from phantoms import LAME, two_loads

import inverse
from inverse.parts import Laplace


@cache
def errors(optimiser):
    """Of λ and of μ, up to their common scale."""
    points, loads = two_loads(25)
    experiments = [inverse.Experiment(points, values) for values in loads]
    result = inverse.fit(
        experiments, plane="strain", lam="field", mu="field", optimiser=optimiser, progress=False
    )
    logs = np.log([result.fields[name] / on_cells(result, true) for name, true in LAME.items()])
    assert result.converged
    return np.abs(logs - np.median(logs[1])).mean(axis=(1, 2))


def test_gauss_newton_finds_both_inclusions():
    lam, mu = errors(None)
    assert lam < 0.1 and mu < 0.03  # a flat map is off by 0.14 in each


@pytest.mark.parametrize("optimiser", ["adam", "lbfgs"])
def test_gradient_descent_is_as_good_with_no_gauss_newton_step(optimiser, monkeypatch):
    default = errors(None)
    monkeypatch.delattr(Laplace, "solve")
    assert (errors(optimiser) < 1.2 * default).all()
