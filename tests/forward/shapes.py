"""Shapes with independent answers, in cells of width 1. Each family shares one grid."""

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from skfem.helpers import ddot, div, sym_grad

import jaxmac as jm

SHEET = jm.Material.from_young(2.6, 0.3, "stress")  # μ = 1
CELLS = 66
ROLLERS = {"x-": jm.Displacement(x=0.0), "y-": jm.Displacement(y=0.0)}


def square(cells=CELLS):
    return jm.Grid.uniform((cells, cells), (cells, cells))


def sagged(fraction, gravity, **options):
    return jm.solve(square(), SHEET, {"x-": jm.Clamped()}, gravity, fraction=fraction, **options)


def compliance(fraction, gravity):
    """The work of a uniform body force."""
    u, grid = sagged(fraction, gravity).displacement, square()
    means = (u[0][1:] + u[0][:-1]) / 2, (u[1][:, 1:] + u[1][:, :-1]) / 2
    return float(sum(g * jm.inner(grid, fraction, mean) for g, mean in zip(gravity, means)))


def conforming_compliance(mapping, gravity):
    """The same from quadratic elements, on the image of the unit square."""
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 81), np.linspace(0, 1, 9))
    mesh = skfem.MeshQuad(np.array(mapping(*mesh.p)), mesh.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))

    @skfem.BilinearForm
    def stiffness(u, v, w):
        return 2 * ddot(sym_grad(u), sym_grad(v)) + 6 / 7 * div(u) * div(v)

    load = skfem.LinearForm(lambda v, w: gravity[0] * v[0] + gravity[1] * v[1]).assemble(basis)
    clamp = basis.get_dofs(lambda x: abs(x[0]) < 1e-9)
    return load @ skfem.solve(*skfem.condense(stiffness.assemble(basis), load, D=clamp))


@jax.jit
def strip(thickness, angle, height, reach):
    def inside(x, y):
        across = (y - height) * jnp.cos(angle) - x * jnp.sin(angle)
        return jnp.minimum(thickness / 2 - abs(across), reach - x)

    return jm.fraction_inside(square(), inside)


@jax.jit
def ring(grid, inner, outer):
    def inside(x, y):
        return jnp.minimum(jnp.hypot(x, y) - inner, outer - jnp.hypot(x, y))

    return jm.fraction_inside(grid, inside)


def strip_errors(thickness, degrees, offsets):
    """The relative error in the bending stiffness of a strip that leaves a clamp at an angle."""
    angle = np.radians(degrees)
    cos, sin = np.cos(angle), np.sin(angle)
    reach, depth, gravity = round(min(8 * thickness, 52) * cos), thickness / cos, (-sin, cos)
    exact = conforming_compliance(
        lambda a, b: (a * reach, a * reach * sin / cos + b * depth), gravity
    )
    shapes = [strip(thickness, angle, 2 + depth / 2 + offset, reach) for offset in offsets]
    return np.array([exact / compliance(shape, gravity) - 1 for shape in shapes])


def arch_error(thickness, radius):
    """The same for a quarter of a ring."""

    def mapping(a, b):
        r = radius + (b - 0.5) * thickness
        return r * np.sin(a * np.pi / 2), r * np.cos(a * np.pi / 2)

    shape = ring(square(), radius - thickness / 2, radius + thickness / 2)
    return conforming_compliance(mapping, (0.0, 1.0)) / compliance(shape, (0.0, 1.0)) - 1


def on_circle(radius):
    angle = np.linspace(0, np.pi / 2, 91)
    return radius * np.stack([np.cos(angle), np.sin(angle)], axis=1)


def hole_errors(radius=10.0):
    """Kirsch's hole in a pulled plate: the relative errors of the displacement within two radii
    (root mean square) and on the rim (largest), and of the peak stress. The tractions are exact."""

    def stress(x, y):
        q, t = radius**2 / (x**2 + y**2), jnp.arctan2(y, x)
        c2, c4, s2, s4 = (f(k * t) for f in (jnp.cos, jnp.sin) for k in (2, 4))
        xx = 1 - q * (1.5 * c2 + c4) + 1.5 * q**2 * c4
        yy = -q * (0.5 * c2 - c4) - 1.5 * q**2 * c4
        return xx, yy, -q * (0.5 * s2 + s4) + 1.5 * q**2 * s4

    def traction(side, *components):
        values = (stress(*grid.side_points(side, i))[k] for i, k in enumerate(components))
        return jm.Traction(*values)

    grid = square()
    boundary = ROLLERS | {"x+": traction("x+", 0, 2), "y+": traction("y+", 2, 1)}
    solution = jm.solve(grid, SHEET, boundary, fraction=ring(grid, radius, 1e3))
    points = np.concatenate([on_circle(r * radius) for r in np.linspace(1.001, 2, 20)])
    z, kappa = (points[:, 0] + 1j * points[:, 1]) / radius, 2.7 / 1.3
    w = z.conj()
    u = kappa * (z + 2 / z) - z * (1 - 2 / w**2) + 2 * (w + 1 / w - 1 / w**3)
    u = radius / 8 * np.stack([u.real, u.imag], axis=1)
    error, rim = solution.displacement_at(points) - u, slice(len(on_circle(1)))
    peak = solution.stress_at(points)[:, 0, 0].max()
    worst = np.abs(error[rim]).max() / np.abs(u[rim]).max()
    return np.array([np.linalg.norm(error) / np.linalg.norm(u), worst, peak / 3 - 1])


def cylinder_errors(inner, ratio, cells=CELLS):
    """Lamé's cylinder, twice as wide as its bore: the relative errors of displacement and of
    stress, as root mean squares over its wall."""
    grid, outer = square(cells), 2 * inner
    solution = jm.solve(
        grid,
        jm.Material(ratio, 1.0),
        ROLLERS,
        fraction=ring(grid, inner, outer),
        hole_pressure=1.0 * (np.hypot(*grid.cell_points()) < 1.5 * inner),
    )
    points = np.concatenate([on_circle(r) for r in np.linspace(1.01, 1.99, 30) * inner])
    squares = np.sum(points**2, axis=1, keepdims=True)
    u = points * (1 / (ratio + 1) + outer**2 / squares) / 6
    radial = points[:, :, None] * points[:, None] / squares[..., None]
    identity = np.eye(2)[None]
    stress = (identity + outer**2 / squares[..., None] * (identity - 2 * radial)) / 3
    pairs = (solution.displacement_at(points), u), (solution.stress_at(points), stress)
    return np.array([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])
