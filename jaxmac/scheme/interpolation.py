"""Values of staggered fields between their points, to second order up to the boundary."""

import math
from itertools import product

import jax.numpy as jnp
from jax import Array

from jaxmac.grid import Grid, adjacent, layer, neighbours, place_of, seams_of, total
from jaxmac.scheme.supports import Support

FIRM = 0.1  # a cell with less than this share of a neighbour's solid is a sliver


class Probe:
    """Points located in a grid. Those outside it, or in empty space, read NaN."""

    def __init__(self, grid: Grid, cells: Array, fraction: Array | None, points: Array):
        solid = cells if cells.ndim else None
        self.grid, self.solid = grid, solid
        self.coordinates = list(points.T)
        options, self.found = [], jnp.ones(len(points), bool)
        for x, nodes in zip(self.coordinates, grid.nodes):
            slack = slack_of(nodes)
            self.found &= (x >= nodes[0] - slack) & (x <= nodes[-1] + slack)
            shifts = [0.0] if solid is None else [slack, -slack]
            options.append([jnp.searchsorted(nodes[1:-1], x + shift) for shift in shifts])
        self.cell, *others = product(*options)
        if solid is not None:  # a point on a surface belongs to the solid cell beside it
            for other in others:
                settled = solid[self.cell]
                self.cell = tuple(jnp.where(settled, a, b) for a, b in zip(self.cell, other))
            self.found &= solid[self.cell]
        if fraction is not None:
            self._avoid_slivers(fraction)

    def read(self, field: Array, supports: dict[tuple[int, int], Support] | None = None) -> Array:
        """Interpolates a field. `supports` holds its prescribed values by axis and end."""
        place = place_of(self.grid, field)
        centred = [axis for axis in range(field.ndim) if axis not in place]
        usable = self.solid
        for count, axis in enumerate(centred):
            sides = [(supports or {}).get((axis, end)) for end in (0, 1)]
            sides = [side and self._widened(side, centred[:count]) for side in sides]
            field = self._extended(field, axis, sides)
            usable = None if usable is None else _extended_mask(self.grid, usable, axis)
        home = tuple(c + (axis in centred) for axis, c in enumerate(self.cell))
        partner, fractions = zip(
            *(self._partner(a, a in centred, home, usable) for a in range(field.ndim))
        )
        # All corners at once, (2, ..., 2, points): one gather compiles and transposes sooner.
        index = [_on_axis(a, *ends, field.ndim) for a, ends in enumerate(zip(home, partner))]
        if usable is not None:
            homes = [h.reshape(*[1] * field.ndim, -1) for h in home]
            known = _gathered(
                usable, [index[a] if a in centred else h for a, h in enumerate(homes)]
            )
            index = [jnp.where(known, i, h) for i, h in zip(index, homes)]
        weights = math.prod(_on_axis(a, 1 - t, t, field.ndim) for a, t in enumerate(fractions))
        values = (weights * _gathered(field, index)).reshape(2**field.ndim, -1)
        # `sum` goes to a library that is slow along short axes.
        return jnp.where(self.found, total(jnp.unstack(values)), jnp.nan)

    def _avoid_slivers(self, fraction: Array) -> None:
        """Their values are loosely held, so a point in one is read from the cells beside it."""
        fullest = fraction
        for axis in range(fraction.ndim):
            fullest = jnp.maximum(fullest, jnp.maximum(*adjacent(self.grid, fullest, axis)))
        self.solid = firm = fraction > FIRM * fullest
        near = [
            (c, jnp.clip(c + jnp.where(x > centres[c], 1, -1).astype(c.dtype), 0, centres.size - 1))
            for c, x, centres in zip(self.cell, self.coordinates, self.grid.centres)
        ]
        settled = firm[self.cell]
        for other in product(*near):
            better = ~settled & (fraction[other] > fraction[self.cell])
            self.cell = tuple(jnp.where(better, b, a) for a, b in zip(self.cell, other))

    def _partner(
        self, axis: int, centred: bool, home: tuple[Array, ...], usable: Array | None
    ) -> tuple[Array, Array]:
        """The other end of each point's interval along an axis, and the way towards it."""
        x, here, knots = self.coordinates[axis], home[axis], self.grid.nodes[axis]
        partner = here + 1
        if centred:
            knots = jnp.concatenate([knots[:1], self.grid.centres[axis], knots[-1:]])
            # XLA aborts on the sharded gradient of a gather with 64-bit indices.
            step = jnp.where(x >= knots[here], 1, -1).astype(jnp.int32)
            partner = here + step
            if usable is not None:  # beside a hole, extrapolate from the other side
                near, far = (
                    usable[*home[:axis], here + s, *home[axis + 1 :]] for s in (step, -step)
                )
                partner = jnp.where(near, partner, jnp.where(far, here - step, here))
        span = jnp.where(partner == here, 1, knots[partner] - knots[here])
        return partner, (x - knots[here]) / span

    def _extended(self, field: Array, axis: int, sides: list[Support | None]) -> Array:
        """The field with its values on both sides of an axis: prescribed, or else extrapolated."""
        if axis in seams_of(self.grid):
            first, last = (self.grid.widths[axis][k] for k in (0, -1))
            seam = (last * layer(field, axis, 0) + first * layer(field, axis, 1)) / (first + last)
            return jnp.concatenate([seam, field, seam], axis)
        ends = []
        for end, side in enumerate(sides):
            value = layer(field, axis, end)
            if field.shape[axis] > 1:
                outer, inner = (self.grid.widths[axis][k] for k in ((0, 1), (-1, -2))[end])
                beyond = layer(neighbours(field, axis)[1 - end], axis, end)
                value += (value - beyond) * outer / (outer + inner)
            ends.append(value if side is None else jnp.where(side.held, side.values, value))
        return jnp.concatenate([ends[0], field, ends[1]], axis)

    def _widened(self, side: Support, axes: list[int]) -> Support:
        for axis in axes:
            held = jnp.concatenate(
                [layer(side.held, axis, 0), side.held, layer(side.held, axis, 1)], axis
            )
            side = Support(held, self._extended(side.values, axis, [None, None]))
        return side


def slack_of(nodes: Array) -> Array:
    """How far outside a side a point may lie, through rounding, and still count as on it."""
    rounding = 4 * jnp.finfo(nodes.dtype).eps * jnp.abs(nodes).max()
    return rounding + 1e-6 * (nodes[-1] - nodes[0])


def _on_axis(axis: int, near: Array, far: Array, ndim: int) -> Array:
    return jnp.stack([near, far]).reshape(*(2 if a == axis else 1 for a in range(ndim)), len(near))


def _gathered(field: Array, index: list[Array]) -> Array:
    if field.size >= 2**31:
        return field[tuple(index)]
    flat = total(i * math.prod(field.shape[a + 1 :]) for a, i in enumerate(index))
    return field.ravel().at[flat].get(mode="clip", wrap_negative_indices=False)


def _extended_mask(grid: Grid, solid: Array, axis: int) -> Array:
    """A side's value can be used if both cells that it was extrapolated from are solid."""
    pairs = jnp.logical_and(*neighbours(solid, axis)) if solid.shape[axis] > 1 else solid
    if axis in seams_of(grid):
        pairs = layer(solid, axis, 0) & layer(solid, axis, 1)
    return jnp.concatenate([layer(pairs, axis, 0), solid, layer(pairs, axis, 1)], axis)
