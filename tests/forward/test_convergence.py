import csv

import numpy as np
import pytest

import jaxmac as jm
from forward.tools import varied

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("lam", "printed"),
    [
        (10, {"ux": 7.491e-5, "uy": 1.765e-4, "sxx": 2.619e-3, "sxy": 3.463e-4, "syy": 3.079e-3}),
        (1e7, {"ux": 6.503e-5, "uy": 6.503e-5, "sxx": 2.597e-3, "sxy": 1.896e-4, "syy": 2.587e-3}),
    ],
)
def test_example_2_gives_the_papers_errors(lam, printed):
    errors = jm.paper.convergence(jm.paper.example(2, lam), [16]).errors
    assert {name: e[0] for name, e in errors.items()} == pytest.approx(printed, rel=2e-3)


@pytest.mark.shared
@pytest.mark.parametrize("lam", [10, 1e7])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_every_reference_value(shared, number, lam):
    with open(shared / "paper/errors.csv") as file:
        rows = [
            r for r in csv.DictReader(file) if (int(r["example"]), int(r["lam"])) == (number, lam)
        ]
    cells = sorted({int(row["n"]) for row in rows})
    study = jm.paper.convergence(jm.paper.example(number, lam), cells)
    measured = [study.errors[row["field"]][cells.index(int(row["n"]))] for row in rows]
    assert rows and measured == pytest.approx([float(row["error"]) for row in rows], rel=2e-3)


@pytest.mark.parametrize("lam", [10, 1e7])
@pytest.mark.parametrize("number", [1, 2, pytest.param(3, marks=slow)])
def test_second_order_on_random_grids_without_locking(number, lam):
    cells = (8, 16, 32, 64) if number == 3 else (16, 128)
    study = jm.paper.convergence(jm.paper.example(number, lam), cells, perturbation=0.25)
    assert min(study.rates.values()) > 1.8, study
    assert study.errors["ux"][-1] < {1: 3e-4, 2: 2e-6, 3: 1.5e-2}[number]


@pytest.mark.parametrize(("ndim", "cells"), [(2, (16, 128)), pytest.param(3, (10, 40), marks=slow)])
def test_second_order_with_varying_moduli_and_every_kind_of_boundary(ndim, cells):
    exact, boundary = varied(ndim)
    random = np.random.default_rng(0)
    anywhere = np.clip(random.uniform(-0.1, 1.1, (400, ndim)), 0, 1)  # sides and corners too
    u = np.stack([exact.displacement(i, *anywhere.T) for i in range(ndim)], axis=1)
    errors = []
    for n in cells:
        solution = exact.solve(jm.paper.perturbed_grid((n,) * ndim), boundary)
        at_points = np.abs(solution.displacement_at(anywhere) - u).max()
        errors.append(exact.errors(solution) | {"points": at_points})
    coarse, fine = errors
    rates = {k: float(np.log(coarse[k] / fine[k]) / np.log(cells[1] / cells[0])) for k in fine}
    assert min(rates.values()) > 1.8, rates
    assert max(fine.values()) < 30 / cells[1] ** 2
    prescribed = exact.displacement(0, *solution.grid.side_points("x-", 0))
    np.testing.assert_allclose(solution.displacement[0][0], prescribed, atol=1e-15)
    stress = solution.stress_at(anywhere)
    assert np.abs(stress[:, 1, 0] - exact.stress(0, 1, *anywhere.T)).mean() < 30 / cells[1] ** 2
