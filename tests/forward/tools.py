"""Problems and independent answers that several tests use."""

import contextlib
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from skfem.helpers import ddot, div, sym_grad

import jaxmac as jm
from jaxmac.linear.multigrid import Multigrid
from jaxmac.scheme.uniform import Uniform


def ball(grid, radius=0.25):
    return sum((np.asarray(x) - 0.5) ** 2 for x in grid.cell_points()) < radius**2


def swirl(grid):
    """A force that is not a gradient, which pressure alone cannot balance."""
    return [0.5 - grid.face_points(0)[1], grid.face_points(1)[0] - 0.5, 0.0][: grid.ndim]


def stretched(*widths):
    """The unit box, with cells in proportion to these widths along each axis."""
    return jm.Grid(*(np.r_[0, np.cumsum(w)] / np.sum(w) for w in widths))


def relative_error(value, exact):
    return np.linalg.norm(np.asarray(value) - exact) / np.linalg.norm(exact)


def varied(ndim, ratio=2.0):
    """An exact solution with varying moduli that vanishes nowhere, and a boundary of every kind."""

    def u(x, y, z=0.0):
        field = [jnp.sin(2 * x + 3 * y - z), jnp.cos(3 * x - y + 2 * z), jnp.exp(x * y - z)]
        return field[:ndim]

    exact = jm.paper.Manufactured(
        ndim,
        u,
        lam=lambda x, y, z=0.0: ratio * (1 + x * y + z / 2),
        mu=lambda x, y, z=0.0: 1.5 + jnp.sin(2 * x + y + z) / 2,
    )

    def held(*components):
        return jm.Displacement(**{"xyz"[i]: partial(exact.displacement, i) for i in components})

    def loaded(axis, sign, *components):
        def traction(i, *points):
            return sign * exact.stress(i, axis, *points)

        return jm.Traction(**{"xyz"[i]: partial(traction, i) for i in components})

    axes = range(ndim)
    boundary = {
        "x-": held(*axes),
        "x+": loaded(0, 1, *axes),
        "y-": [held(1), loaded(1, -1, *(i for i in axes if i != 1))],
        "y+": [held(0), loaded(1, 1, *axes[1:])],
    }
    if ndim == 3:
        boundary |= {"z-": held(*axes), "z+": loaded(2, 1, *axes)}
    return exact, boundary


@contextlib.contextmanager
def counting_iterations():
    """Yields a function that solves and returns the number of preconditioner calls."""
    calls = []

    def counting(kind):
        def counted(inverse, residual, apply=kind.__call__):
            jax.debug.callback(lambda _: calls.append(1), residual[0].ravel()[0])
            return apply(inverse, residual)

        return mock.patch.object(kind, "__call__", counted)

    def count(*arguments, **options):
        calls.clear()
        jax.block_until_ready(jm.solve(*arguments, **options, preconditioner="multigrid"))
        jax.effects_barrier()
        return len(calls)

    with counting(Multigrid), counting(Uniform):
        jax.clear_caches()
        yield count
    jax.clear_caches()


def finite_elements(mesh, lam, mu, traction, points):
    """Quadratic elements, clamped at x = 0 and loaded at the far end. Moduli are functions."""
    element = skfem.ElementQuad2 if isinstance(mesh, skfem.MeshQuad) else skfem.ElementTriP2
    basis = skfem.Basis(mesh, skfem.ElementVector(element()))

    @skfem.BilinearForm
    def stiffness(u, v, w):
        return 2 * mu(*w.x) * ddot(sym_grad(u), sym_grad(v)) + lam(*w.x) * div(u) * div(v)

    @skfem.LinearForm
    def load(v, w):
        return traction[0] * v[0] + traction[1] * v[1]

    end = basis.boundary(mesh.facets_satisfying(lambda x: np.isclose(x[0], mesh.p[0].max())))
    clamp = basis.get_dofs(lambda x: np.isclose(x[0], 0))
    u = skfem.solve(*skfem.condense(stiffness.assemble(basis), load.assemble(end), D=clamp))
    return np.stack([b.interpolator(v)(points.T) for v, b in basis.split(u)], axis=1)
