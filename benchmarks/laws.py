"""The accuracy of the solve for anisotropy and finite strain, as Markdown tables.

python benchmarks/laws.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from phantoms import lattice, lesion
from rubber import deformed

import jaxmac as jm

INCLUSION = lesion((0.45, 0.55), 0.2, 4.0)


def orthotropic_errors(grid: jm.Grid) -> tuple[float, float]:
    """Of the displacement and the stress, for a manufactured solution with fibres at 30°."""
    law = jm.Anisotropic.orthotropic(13.9, 5.0, 2.0, 0.1, angle=30.0)

    def u(p):
        return jnp.array([jnp.sin(2 * p[0] + 3 * p[1]), jnp.cos(3 * p[0] - p[1])])

    def stress(p):
        H = jax.jacfwd(u)(p)
        xx, yy, xy = law.C @ jnp.array([H[0, 0], H[1, 1], H[0, 1] + H[1, 0]])
        return jnp.array([[xx, xy], [xy, yy]])

    def entry(function, *index):
        one = lambda x, y: function(jnp.array([x, y]))[index]
        return jax.jit(jnp.vectorize(one))

    force = lambda p: -jnp.einsum("ijj->i", jax.jacfwd(stress)(p))
    held = jm.Displacement(entry(u, 0), entry(u, 1))
    loaded = {
        a + "+": jm.Traction(entry(stress, 0, j), entry(stress, 1, j)) for j, a in enumerate("xy")
    }
    boundary = {"x-": held, "y-": held} | loaded
    found = jm.solve(grid, law, boundary, [entry(force, i) for i in (0, 1)], rtol=1e-10)
    moves = [found.displacement[i] - entry(u, i)(*grid.face_points(i)) for i in (0, 1)]
    stresses = [
        value - entry(stress, i, j)(*grid.points({i, j} if i != j else ()))
        for (i, j), value in found.stress.components.items()
    ]
    return tuple(float(np.linalg.norm([jm.norm(grid, e) for e in es])) for es in (moves, stresses))


def orthotropic_orders(random: bool, sizes: tuple[int, ...] = (16, 32, 64)) -> np.ndarray:
    make = jm.paper.perturbed_grid if random else jm.Grid.uniform
    errors = [orthotropic_errors(make((n, n))) for n in sizes]
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def worst(found: np.ndarray, exact: np.ndarray) -> float:
    """The largest error of the displacement, over the largest displacement."""
    return np.linalg.norm(found - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()


def inclusion(ratio: float, cells: int = 96, elements: int = 48) -> tuple[float, float]:
    """Stretched by 40 % between slippery grips: the errors of the displacement and the force."""
    grid, points = jm.Grid.uniform((cells, cells)), lattice((21, 21))
    sides = {"x-": {"ux": 0.0}, "y-": {"uy": 0.0}, "x+": {"ux": 0.4}}
    exact, forces = deformed(
        [np.linspace(0, 1, elements + 1)] * 2, INCLUSION, ratio, sides, points, 4
    )
    mu = INCLUSION(*map(np.asarray, grid.cell_points()))
    boundary = {
        side: jm.Displacement(**{k[1]: v for k, v in on.items()}) for side, on in sides.items()
    }
    found = jm.solve(grid, jm.NeoHookean(ratio * mu, mu), boundary)
    force = found.reaction("x+")[0] / forces[-1]["x+", "ux"]
    return worst(found.displacement_at(points), exact[-1]), abs(float(force) - 1)


def cantilever(ratio: float, cells: int = 32, elements: int = 12) -> tuple[float, float]:
    """8 × 1, bent by a force at its end: the error of the displacement, and the tip's turn."""
    points, load = lattice((9, 3)) * [8, 1], 0.0105 * (ratio + 1) / (ratio + 2)
    nodes = [8 * np.linspace(0, 1, 4 * elements + 1) ** 1.5, np.linspace(0, 1, elements + 1)]
    sides = {"x-": {"ux": 0.0, "uy": 0.0}, "x+": {"ty": load}}
    exact = deformed(nodes, lambda x, y: 1 + 0 * x, ratio, sides, points, 4)[0][-1]
    grid = jm.Grid.uniform((8 * cells, cells), (8.0, 1.0))
    boundary = {"x-": jm.Clamped(), "x+": jm.Traction(y=load)}
    found = jm.solve(grid, jm.NeoHookean(ratio, 1.0), boundary).displacement_at(points)
    across = np.array([0, 1]) + exact[-1] - exact[-3]
    return worst(found, exact), float(np.degrees(np.arctan2(-across[0], across[1])))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(
        "| λ/μ | inclusion: displacement, force | cantilever: displacement, turn |\n|---|---|---|"
    )
    for ratio in (1.5, 1e4):
        figures = *inclusion(ratio), *cantilever(ratio)
        print("| {:g} | {:.2%}, {:.2%} | {:.2%}, {:.0f}° |".format(ratio, *figures), flush=True)
    print("\n| orthotropy at 30° | order of the displacement | of the stress |\n|---|---|---|")
    for name in ("uniform", "random"):
        print("| {} grids | {:.2f} | {:.2f} |".format(name, *orthotropic_orders(name == "random")))
