"""Time-harmonic solves, as Markdown tables: order, error beside NGSolve, and iterations.

python benchmarks/harmonic.py [order] [inclusions] [iterations]; the second needs NGSolve.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmac as jm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from forward.tools import ball, counting_iterations, relative_error  # noqa: E402
from forward.waves import plane_wave_errors  # noqa: E402

RATIOS = 1.5, 1e7
DISCS = [(0.35, 0.6, 0.15), (0.7, 0.3, 0.1)]  # centre and radius
WAVES, LOSS, CONTRAST = 3.0, 0.2, 2.5
SHAKEN = {"x-": jm.Displacement(x=0.0, y=1.0), "x+": jm.Clamped()}
ROLLERS = {side: jm.Displacement(y=0.0) for side in ("y-", "y+")}


def table(*columns: object) -> None:
    print("\n|", " | ".join(map(str, columns)), "|\n" + "|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def errors_and_order(sizes: tuple[int, ...], errors: list[float]) -> list[str]:
    slope = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    return [*(f"{100 * error:.3f} %" for error in errors), f"{slope:.2f}"]


def order(sizes: tuple[int, ...] = (24, 48, 96)) -> None:
    table("λ/μ", "field", *(f"{n}²" for n in sizes), "order")
    for ratio in RATIOS:
        errors = np.array([plane_wave_errors(n, ratio) for n in sizes])
        for name, column in zip(("displacement", "stress"), errors.T):
            row(f"{ratio:g}", name, *errors_and_order(sizes, column))


def profile(x, y, cos=jnp.cos):
    """Of the shaking side. It comes to rest at the corners, which keeps them regular."""
    return (1 - cos(2 * np.pi * y)) / 2


def stiffness(x, y, exp=jnp.exp):
    """Inclusions whose edges are a few hundredths wide."""
    inside = (exp(-((((x - a) ** 2 + (y - b) ** 2) / r**2) ** 3)) for a, b, r in DISCS)
    return 1 + (CONTRAST - 1) * sum(inside)


def finite_elements(ratio: float, sharp: bool, points: np.ndarray) -> np.ndarray:
    """Taylor–Hood elements of degree 4, on a mesh that follows the discs."""
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry

    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (1, 1), bcs=["roller", "held", "roller", "shaken"])
    for *centre, radius in DISCS:
        geometry.AddCircle(centre, radius, leftdomain=2, rightdomain=1)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=0.035))
    mesh.Curve(4)
    mu = ng.CF([1, CONTRAST]) if sharp else stiffness(ng.x, ng.y, ng.exp)
    mu *= 1 + 1j * LOSS
    held = {"dirichletx": "held|shaken", "dirichlety": "held|shaken|roller"}
    pressures = ng.Discontinuous(ng.H1(mesh, order=2, complex=True))
    if not sharp:
        pressures = ng.H1(mesh, order=3, complex=True)
    space = ng.VectorH1(mesh, order=4, complex=True, **held) * pressures
    (u, p), (v, q) = space.TnT()
    form = 2 * mu * ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
    form -= p * ng.div(v) + q * ng.div(u) + p * q / (ratio * mu) + (2 * np.pi * WAVES) ** 2 * u * v
    matrix = ng.BilinearForm(form * ng.dx(bonus_intorder=4)).Assemble().mat
    found = ng.GridFunction(space)
    shaking = ng.CF((0, profile(ng.x, ng.y, ng.cos)))
    found.components[0].Set(shaking, definedon=mesh.Boundaries("shaken"))
    found.vec.data -= matrix.Inverse(space.FreeDofs(), "umfpack") * (matrix * found.vec)
    return found.components[0](mesh(*points.T))


def inclusions(sizes: tuple[int, ...] = (48, 96, 192)) -> None:
    points = np.random.default_rng(0).uniform(0.02, 0.98, (2000, 2))
    boundary = ROLLERS | {"x-": jm.Displacement(x=0.0, y=profile), "x+": jm.Clamped()}
    discs = lambda x, y: jnp.maximum(*(r - jnp.hypot(x - a, y - b) for a, b, r in DISCS))

    def solved(n: int, ratio: float, sharp: bool) -> np.ndarray:
        grid = jm.Grid.uniform((n, n))
        mu = stiffness(*grid.cell_points())
        if sharp:
            mu = CONTRAST ** jm.fraction_inside(grid, discs)
        mu *= 1 + 1j * LOSS
        found = jm.solve(grid, jm.Material(ratio * mu, mu), boundary, density=1.0, frequency=WAVES)
        return found.displacement_at(points)

    table("edges", "λ/μ", *(f"{n}²" for n in sizes), "order")
    for sharp in (False, True):
        for ratio in RATIOS:
            exact = finite_elements(ratio, sharp, points)
            errors = [relative_error(solved(n, ratio, sharp), exact) for n in sizes]
            row("sharp" if sharp else "smooth", f"{ratio:g}", *errors_and_order(sizes, errors))


def iterations() -> None:
    """The speed of shear waves is 1, so the frequency is the count of wavelengths per side."""
    grid, waves = jm.Grid.uniform((32, 32, 32)), (1, 2, 3)
    table("λ/μ", *(f"{n} wavelengths" for n in waves))
    with counting_iterations() as count:
        for ratio in (1.5, 49, np.inf):
            mu = np.where(ball(grid), CONTRAST, 1) * (1 + 0.1j)
            problem = grid, jm.Material(ratio * mu, mu), SHAKEN
            calls = [count(*problem, density=1.0, frequency=float(n)) for n in waves]
            row(f"{ratio:g}", *calls)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for study in (order, inclusions, iterations):
        if study.__name__ in sys.argv or len(sys.argv) == 1:
            study()
