"""The error bars beside a long run of Hamiltonian Monte Carlo on the same density, as Markdown.

python benchmarks/sampling.py DATA_FOLDER
"""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from phantoms import displacement, lattice, lesion, noisy
from tables import Row, tabulate
from trust import FREE, PRESSED

import inverse

DRAWS, LEAPS = 1500, 25


def chain(objective: inverse.Objective) -> np.ndarray:
    """Draws of log E. The mass is the curvature at the minimum, and the step adapts at first."""
    start, named = ravel_pytree(objective.start)
    both = jax.jit(jax.value_and_grad(lambda x: -objective.log_density(named(x))))
    adam, x = optax.adam(optax.cosine_decay_schedule(0.05, 600)), start
    memory = adam.init(x)
    for _ in range(600):
        update, memory = adam.update(both(x)[1], memory)
        x += update
    # The variables outnumber the unknowns, so the density is level along the surplus.
    bent = np.array([(both(x + 1e-5 * e)[1] - both(x)[1]) / 1e-5 for e in np.eye(len(x))])
    sizes, ways = np.linalg.eigh((bent + bent.T) / 2)
    root = jnp.array(ways / np.sqrt(np.maximum(np.abs(sizes), 1e-3 * sizes.max())))

    @jax.jit
    def trajectory(x, momentum, step):
        def leap(carry, _):
            x, momentum, _, slope = carry
            momentum -= step / 2 * slope @ root
            value, slope = both(x := x + step * root @ momentum)
            return (x, momentum - step / 2 * slope @ root, value, slope), None

        first = x, momentum, *both(x)
        last, _ = jax.lax.scan(leap, first, length=LEAPS)
        energy = lambda state: state[2] + state[1] @ state[1] / 2
        return last[0], jnp.nan_to_num(jnp.exp(jnp.minimum(energy(first) - energy(last), 0)))

    random, step, draws = np.random.default_rng(0), 0.1, []
    for count in range(DRAWS):
        moved, chance = trajectory(x, random.normal(size=len(x)), step * random.uniform(0.7, 1.3))
        x = moved if random.random() < chance else x
        if count < DRAWS / 5:
            step *= np.exp(0.2 * (float(chance) - 0.7))
        else:
            draws.append(np.log(objective.material(named(x)).E))
    return np.array(draws)


def bars(_: Path) -> Iterator[Row]:
    points = lattice((13, 13))
    exact = displacement((40, 40), lesion((0.45, 0.55), 0.25, 2), 0.3, "stress", PRESSED, points)[0]
    for noise in (0.002, 0.01):
        experiment = inverse.Experiment(points, noisy(exact, noise), FREE | PRESSED)
        options = {"plane": "stress", "nu": 0.3, "grid": {"x": [0, 1]}}
        result = inverse.fit(experiment, **options, progress=False)
        with jax.enable_x64(True):
            spread = chain(inverse.Objective(experiment, **options)).std(axis=0)
        ours = result.std["E"] / result.E
        low, middle, high = np.quantile(ours / spread, [0.1, 0.5, 0.9])
        found = f"bar {np.median(ours):.1%}, chain {np.median(spread):.1%}"
        yield f"noise {noise:.1%}", f"{found}; ratio {middle:.2f}, from {low:.2f} to {high:.2f}"


if __name__ == "__main__":
    tabulate({"bars": bars}, __doc__)
