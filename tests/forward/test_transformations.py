import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm
from forward.tools import relative_error
from jaxmac.linear.coarsening import coarse_shapes

SHAPE = (6, 5)
POINTS = np.array([[0.23, 0.41], [0.77, 0.93]])


def parameters(ratio, shape=SHAPE):
    random = np.random.default_rng(0)
    return {
        "lam": ratio * random.uniform(1, 2, shape),
        "mu": random.uniform(1, 2, shape),
        "force": random.normal(size=(shape[0] + 1, *shape[1:])),
        "push": random.normal(size=shape[1:]) / 10,
        "traction": np.array(0.3),
        "swelling": random.normal(size=shape) / 10,
        "nodes": [np.asarray(x) + 1e-3 for x in jm.paper.perturbed_grid(shape).nodes],
    }


def loss(p, size=1.0, **options):
    """The boundary leaves the body free to slide along y."""
    grid = jm.Grid(*p["nodes"])
    boundary = {
        "x-": jm.Displacement(x=p["push"]),
        "x+": jm.Traction(x=lambda x, y, *_: p["traction"] * y),
    }
    force = [p["force"], 0.0, 0.0][: grid.ndim]
    material = jm.Material(p["lam"], p["mu"])
    s = jm.solve(grid, material, boundary, force, eigenstrain=p["swelling"], rtol=1e-12, **options)
    points = np.pad(POINTS, [(0, 0), (0, grid.ndim - 2)], constant_values=0.45)
    fields = jnp.sum(s.displacement_at(points) ** 2) + jnp.mean(s.stress[0, 0] * s.stress[1, 1])
    return size * (fields + jm.norm(grid, s.strain[0, 1]) + s.reaction("x-")[0])


value = jax.jit(loss)
gradient = jax.jit(jax.grad(loss))
tangent = jax.jit(lambda p, v: jax.jvp(loss, (p,), (v,))[1])
curvature = jax.jit(lambda p, v: jax.jvp(jax.grad(loss), (p,), (v,))[1])


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def directions(p):
    """One per parameter, in proportion to its size."""
    random = np.random.default_rng(1)
    for name in p:
        change = jax.tree.map(lambda x: x * random.normal(size=x.shape), p[name])
        yield name, jax.tree.map(np.zeros_like, p) | {name: change}


def difference(function, p, v, name):
    step = 1e-3 if name == "lam" else 1e-5  # at λ/μ = 1e7 the loss barely depends on λ
    moved = (jax.tree.map(lambda x, dx, t=t: x + t * dx, p, v) for t in (step, -step))
    upper, lower = (flat(function(q)) for q in moved)
    return (upper - lower) / (2 * step)


@pytest.mark.parametrize("size", [1.0, 1e-20])
@pytest.mark.parametrize("ratio", [1.5, 1e7])
@pytest.mark.parametrize("shape", [SHAPE, pytest.param((6, 5, 4), marks=pytest.mark.slow)])
def test_grad(shape, ratio, size):
    p = parameters(ratio, shape)
    slopes = flat(gradient(p, size))
    for name, v in directions(p):
        expected = difference(lambda q: value(q, size), p, v, name)[0]
        tolerance = 1e-2 if (name, ratio) == ("lam", 1e7) else 1e-5
        assert slopes @ flat(v) == pytest.approx(expected, rel=tolerance, abs=0), name


@pytest.mark.parametrize("ratio", [1.5, 1e7])
def test_jvp(ratio):
    p = parameters(ratio)
    slopes = flat(gradient(p, 1.0))
    for name, v in directions(p):
        assert tangent(p, v) == pytest.approx(slopes @ flat(v), rel=1e-8, abs=0), name


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1.5, 1e7])
def test_hessian_vector_product(ratio):
    p = parameters(ratio)
    for name, v in directions(p):
        expected = difference(lambda q: gradient(q, 1.0), p, v, name)
        tolerance = 1e-2 if (name, ratio) == ("lam", 1e7) else 1e-5
        assert relative_error(flat(curvature(p, v)), expected) < tolerance, name


@pytest.mark.slow
def test_vmap_of_grad_over_both_methods():
    cases = [parameters(1.5), parameters(1e7)]
    batch = jax.jit(jax.vmap(jax.grad(loss)))(jax.tree.map(lambda *x: np.stack(x), *cases))
    for k, p in enumerate(cases):
        one = flat(jax.tree.map(lambda x, k=k: x[k], batch))
        assert relative_error(one, flat(gradient(p, 1.0))) < 1e-9


def test_new_values_do_not_recompile():
    value(parameters(1.5), 1.0)
    compiled = value._cache_size()
    assert value(parameters(1e7), 1.0) != value(parameters(0.0), 1.0)
    assert value._cache_size() == compiled


@pytest.mark.parametrize("kind", ["factors", "multigrid"])
def test_vmap_over_loads_shares_one_preconditioner(kind):
    grid, material = jm.Grid.uniform((16, 12)), jm.Material(1.5, 1.0)

    def pulled(load):
        boundary = {"x-": jm.Clamped(), "x+": jm.Traction(x=load)}
        return jm.solve(grid, material, boundary, preconditioner=kind)

    loads = jnp.array([1.0, -2.0, 0.0, 1e-30, 3.0, 4.0, 5.0])
    program = jax.jit(jax.vmap(pulled)).lower(loads)
    unknowns = 2 * np.prod(np.add(coarse_shapes(grid.shape)[-1], 1))
    inverse = "17x26x26x" if kind == "factors" else f"{unknowns}x{unknowns}x"
    assert f"<{inverse}" in program.as_text() and f"<7x{inverse}" not in program.as_text()
    batch = program.compile()(loads)
    np.testing.assert_allclose(batch.reaction("x-")[:, 0], -loads, rtol=1e-7)
    assert batch.displacement_at(POINTS).shape == (7, 2, 2)


def test_the_derivative_in_nu_survives_at_one_half():
    def sag(nu):
        material = jm.Material.from_young(2.0, nu, "strain")
        solution = jm.solve(jm.Grid.uniform(SHAPE), material, {"y-": jm.Clamped()}, (0.0, -1.0))
        return solution.displacement[1][2, -1]

    both = jax.jit(jax.value_and_grad(sag))
    (at_half, slope), (below, _) = both(0.5), both(0.5 - 1e-5)
    assert slope == pytest.approx(float(at_half - below) / 1e-5, rel=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_sealed_pressure():
    def squeeze(lam, mu, push):
        boundary = dict.fromkeys(["x-", "y-", "y+"], jm.Clamped())
        boundary["x+"] = jm.Displacement(x=push, y=0.0)
        solution = jm.solve(jm.Grid.uniform(SHAPE), jm.Material(lam, mu), boundary, rtol=1e-12)
        return solution.pressure[1, 2] * solution.stress[0, 1][4, 0]

    p = parameters(1e7)
    p = {"lam": p["lam"], "mu": p["mu"], "push": p["push"]}
    both = jax.jit(jax.value_and_grad(lambda p: squeeze(**p)))
    for name, v in directions(p):
        slope = flat(both(p)[1]) @ flat(v)
        assert slope == pytest.approx(difference(lambda q: both(q)[0], p, v, name)[0], rel=1e-5)


def test_a_compressible_solve_runs_on_jax_cg_and_without_callbacks_if_it_does_not_throw(
    monkeypatch,
):
    calls = []

    def spy(*arguments, **options):
        calls.append(1)
        return jax.scipy.sparse.linalg.cg(*arguments, **options)

    monkeypatch.setattr("jaxmac.linear.krylov.cg", spy)
    p = parameters(1.5, (3, 8))
    assert "callback" not in jax.jit(jax.grad(lambda p: loss(p, throw=False))).lower(p).as_text()
    assert calls


def test_every_matrix_product_asks_for_full_precision():
    program = jax.jit(jax.grad(loss)).lower(parameters(1.5, (16, 12))).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and [line for line in products if "HIGHEST" not in line] == []


def test_nothing_is_stored_for_the_derivative_by_an_input_that_is_fixed():
    p = parameters(1.0, (40, 40))

    def stored(*names):
        linear = lambda varying: jax.linearize(lambda v: loss(p | v, throw=False), varying)[1]
        shapes = jax.eval_shape(linear, {name: p[name] for name in names})
        return sum(leaf.size for leaf in jax.tree.leaves(shapes))

    assert stored("force") < 0.7 * stored("force", "nodes", "mu")


INPUTS = dict.fromkeys(["fx", "fy", "tx", "ty", "ux", "uy", "dilation", "shear"], 0.1)
INPUTS |= {"lam": 100.0, "mu": 1.0, "size": 1.0}


def moved(name, value):
    """Each input alone leaves other parts of the right-hand side constant."""
    p = INPUTS | {name: value}
    boundary = {
        "x-": jm.Displacement(x=p["ux"], y=p["uy"]),
        "x+": jm.Traction(x=p["tx"], y=p["ty"]),
    }
    grid, material = jm.Grid.uniform(SHAPE, (p["size"], 1.0)), jm.Material(p["lam"], p["mu"])
    swelling = {"dilation": p["dilation"], "eigenstrain": {(0, 1): p["shear"]}}
    return jm.solve(grid, material, boundary, (p["fx"], p["fy"]), **swelling).displacement[0][3, 3]


@pytest.mark.parametrize("name", INPUTS)
def test_derivatives_by_one_input_can_be_traced(name):
    slope = jax.grad(lambda value: moved(name, value) ** 2)
    assert jax.eval_shape(jax.grad(slope), 1.0).shape == ()


@pytest.mark.slow
def test_the_curvature_by_one_load():
    second = jax.jit(jax.jacfwd(jax.grad(lambda value: moved("ty", value) ** 2)))(0.1)
    assert second == pytest.approx(2 * float(moved("ty", 1.0) - moved("ty", 0.0)) ** 2, rel=1e-5)
