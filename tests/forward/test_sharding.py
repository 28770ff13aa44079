"""JAX fixes its device count when it starts, so each check runs in a process of its own."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmac as jm


def value_and_gradient(shape, ratio, axis=None):
    grid = jm.paper.perturbed_grid(shape)

    def loss(mu):
        mu = mu if axis is None else jm.shard(mu, axis=axis)
        boundary = {"x-": jm.Displacement(x=0.0), "x+": jm.Displacement(x=0.1)}
        solution = jm.solve(grid, jm.Material(ratio * mu, mu), boundary, rtol=1e-10)
        at_points = solution.displacement_at(np.full((3, len(shape)), 0.3))
        return sum(
            jnp.sum(u**2) for u in (*solution.displacement, at_points)
        ), solution.displacement

    return jax.jit(jax.value_and_grad(loss, has_aux=True))


def assert_no_field_is_gathered(program, shape):
    """Inside the iteration, that is. Results of uneven length are gathered on their way out."""
    inside = "\n".join(line for line in program.as_text().splitlines() if "/while/" in line)
    sizes = re.findall(r"= \(?\w+\[([\d,]+)\].* all-(?:gather|reduce)\(", inside)
    assert "collective-permute" in inside and sizes
    assert max(np.prod([int(n) for n in size.split(",")]) for size in sizes) < np.prod(shape) / 3


def check_agreement(shape, ratio, axis):
    mu = np.random.default_rng(0).uniform(1, 5, shape)
    program = value_and_gradient(shape, ratio, axis).lower(mu).compile()
    assert_no_field_is_gathered(program, shape)
    sharded, single = program(mu), value_and_gradient(shape, ratio)(mu)
    for a, b in zip(jax.tree.leaves(sharded), jax.tree.leaves(single)):
        np.testing.assert_allclose(a, b, atol=1e-7 * np.abs(b).max())


def check_memory():
    grid, mu = jm.Grid.uniform((64,) * 3), np.ones((64,) * 3)

    def loss(material):
        solution = jm.solve(grid, material, jm.Clamped(), (lambda x, y, z: y, 0.0, 0.0))
        return sum(jnp.sum(u**2) for u in solution.displacement)

    material, both = jm.Material(1.5 * mu, mu), jax.jit(jax.value_and_grad(loss))
    single, sharded = (both.lower(m).compile() for m in (material, jm.shard(material)))
    assert_no_field_is_gathered(sharded, grid.shape)
    one, each = (p.memory_analysis().temp_size_in_bytes for p in (single, sharded))
    assert each <= 0.4 * one, (each, one)
    assert not sharded.output_shardings[1].mu.is_fully_replicated


def check_finite_strain():
    grid, boundary = jm.Grid.uniform((16, 6)), {"x": jm.Periodic(), "y-": jm.Clamped()}
    moduli = np.full(grid.shape, 2.0)
    law = jm.shard(jm.NeoHookean(moduli, moduli))
    solution = jm.solve(grid, law, boundary | {"y+": jm.Traction(x=1.0)})
    assert not solution.pressure.is_fully_replicated
    np.testing.assert_allclose(solution.displacement_at([[0.3, 1.0]]), [[0.5, 0]], atol=1e-6)


def check_placement():
    even, odd, line = jm.shard([np.ones((8, 3)), np.ones((7, 3)), np.ones(8)])
    assert even.addressable_shards[0].data.shape == (2, 3)
    assert odd.is_fully_replicated and line.is_fully_replicated
    assert len(jm.shard(np.ones((3, 8)), 2, axis=1).addressable_shards) == 2
    with pytest.raises(ValueError, match="JAX sees 4"):
        jm.shard(even, 5)
    explicit = jax.NamedSharding(jax.make_mesh((4,), ("x",)), jax.P("x"))
    material = jm.Material(1.0, jax.device_put(np.ones((8, 3)), explicit))
    with pytest.raises(ValueError, match="explicit axes"):
        jm.solve(jm.Grid.uniform((8, 3)), material, jm.Clamped())


@pytest.mark.parametrize(
    "call",
    [
        "check_placement()",
        pytest.param("check_agreement((22, 19, 21), 1.5, 0)", marks=pytest.mark.slow),
        pytest.param("check_agreement((70, 67), 1e7, 1)", marks=pytest.mark.slow),
        pytest.param("check_finite_strain()", marks=pytest.mark.slow),
        pytest.param("check_memory()", marks=pytest.mark.slow),
    ],
)
def test_on_four_devices(call):
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    settings["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # they would compile for minutes
    script = f"import runpy; exec({call!r}, runpy.run_path({__file__!r}))"
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
