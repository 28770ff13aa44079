"""From what is said of a specimen, and where its data lie, to a `Domain`."""

import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from inverse.checks import choose, number
from inverse.data.experiment import Experiment
from inverse.data.lattice import NEIGHBOURS
from inverse.data.rim import rim_of
from inverse.data.shapes import AXES, Mask, Shape, make_shape
from inverse.data.survey import data_spacing
from inverse.description import Description
from inverse.errors import InputError
from inverse.limits import check_fit_size
from inverse.physics.coverage import gaps, largest_piece, margin, outer
from inverse.physics.cracks import bridging, cracked, parse_cracks, shortened
from inverse.physics.domain import Domain
from inverse.physics.edge import find_edge
from inverse.physics.meshing import box_nodes, cell_widths, graded_nodes, notch_tips, thinned

# A Fibonacci lattice of points in a cell, about its centre. No two share a coordinate.
_SAMPLES = (np.outer(np.arange(89), [1, 55, 23]) / 89 + 0.5) % 1 - 0.5


def make_domain(
    experiments: Sequence[Experiment], description: Description, most: float = np.inf
) -> Domain:
    """A grid that the user left open is thinned to about `most` cells."""
    grid, solid, outline = description.grid, description.solid, description.outline
    measured = np.concatenate([e.points[e._measured()] for e in experiments])
    spacing = data_spacing(max((e.points for e in experiments), key=len))
    of_grid = _listed(grid.get("holes") if isinstance(grid, Mapping) else None)
    holes = {f"hole {n}": hole for n, hole in enumerate([*of_grid, *_listed(description.holes)], 1)}
    outline = None if outline is None else _outline(outline, measured, spacing)
    cracks = parse_cracks(description.cracks, len(spacing))
    grid_for = partial(_grid, experiments, description, spacing, outline, holes, most)
    box = grid_for(cracks)
    if isinstance(solid, str):
        choose("value of solid (or give a shape)", solid, ["data"])
        solid = largest_piece(~gaps(box.centres, experiments))
    keeps = {n: s for n, s in (("the outline", outline), ("solid", solid)) if s is not None}
    specimen = _within(box, keeps, holes)
    slits = [shortened(box.nodes, crack, specimen) for crack in cracks]
    box = grid_for(slits) if slits else box

    centres, unmeasured = np.stack(box.centres, axis=-1), gaps(box.centres, experiments)
    sides = [contact.side for experiment in experiments for contact in experiment._contacts]
    said, unseen = grid or keeps or any(sides), box.unseen
    if not said and outer(unmeasured).any():  # the body is the cells that touch a measured point
        reach = (np.sqrt(len(spacing)) / 2 + 0.02) * spacing
        unseen = ~rim_of(measured, spacing, reach).contains(centres)
    filled = specimen(centres) & ~unseen
    if not filled.any():
        raise InputError("no solid cell is left; check the holes and their units")
    shaped = bool(outline is not None or unseen.any() or not all(sides))
    filled = largest_piece(filled) if shaped else filled
    near = ndimage.maximum_filter(filled, 3) & ~unseen
    whole = all(_is_per_cell(box, shape) for shape in (*keeps.values(), *holes.values()))
    fraction = 1.0 * filled if whole else _means(box, specimen) * near
    cut = _cracked(box, slits, filled, specimen, bridging(box.nodes, fraction, specimen))

    body = box._replace(solid=filled & ~cut, unseen=unseen, cracks=cracks)
    if not np.array_equal(fraction * ~cut, body.solid):
        body = body._replace(fraction=fraction * ~cut)
    # Data are expected to stop short of a known edge.
    expected = outer(unmeasured, ~body.solid) if shaped else margin(box.centres, experiments)
    return body._replace(
        edge=find_edge(box.nodes, specimen, lambda points: near[box.cell_of(points)]),
        shaped=shaped,
        unmeasured=unmeasured & ~expected,
        regions=_regions(body, description.regions),
        holds=_holds(body, specimen if shaped else None, cut),
        thickness=_thickness(box, description, specimen),
        assumed=_stated(box, description, keeps, holes) & ~np.pad(filled, 1),
    )


def voxel_domain(
    nodes: tuple[np.ndarray, ...], seen: np.ndarray, description: Description
) -> Domain:
    """Whole cells: those of the `seen` ones whose centres lie in the specimen."""
    box, outline = Domain.box(nodes), description.outline
    own = outline is not None and not _is_from_data(outline)
    gaps = {f"hole {n}": hole for n, hole in enumerate(_listed(description.holes), 1)}
    specimen = _within(box, {"the outline": outline} if own else {}, gaps)
    if not (solid := seen & specimen(np.stack(box.centres, axis=-1))).any():
        raise InputError("no solid cell is left; check the outline, the holes and their units")
    body = box._replace(solid=solid, unseen=~seen)
    return body._replace(regions=_regions(body, description.regions))


def _stated(
    box: Domain, description: Description, keeps: dict[str, Any], holes: dict[str, Any]
) -> np.ndarray:
    """Per cell, with a layer around the grid: whether the user's own words let it be solid."""
    grid, outline = description.grid, description.outline
    drawn = {"solid": isinstance(description.solid, str)}
    drawn["the outline"] = _is_from_data(outline) and "margin" not in outline
    specimen = _within(box, {n: shape for n, shape in keeps.items() if not drawn[n]}, holes)
    wider = Domain.box(tuple(np.pad(x, 1, "reflect", reflect_type="odd") for x in box.nodes))
    possible = specimen(np.stack(wider.centres, axis=-1))
    for axis in range(possible.ndim):
        if grid is not None and (not isinstance(grid, Mapping) or AXES[axis] in grid):
            np.moveaxis(possible, axis, 0)[[0, -1]] = False
    return possible


def _thickness(box: Domain, description: Description, specimen: Callable) -> Any:
    """Over its default: the mean in each cell's solid. Later exceptions cover earlier ones."""
    usual, exceptions = description.thicknesses()
    if not exceptions:
        return 1.0
    tests = [_test(box, "the where of a thickness", where) for where, _ in exceptions[::-1]]
    changes = [value / usual - 1 for _, value in exceptions[::-1]]
    change = lambda p: specimen(p) * np.select([test(p) for test in tests], changes)
    return 1 + _means(box, change) / np.maximum(_means(box, specimen), 1e-9)


def _within(box: Domain, keeps: dict[str, Any], holes: dict[str, Any]) -> Callable:
    """Whether points (..., d) lie in all of the first shapes, and in none of the holes."""
    inside, outside = ([_test(box, *pair) for pair in named.items()] for named in (keeps, holes))

    def specimen(points: np.ndarray) -> np.ndarray:
        tests = [test(points) for test in inside] + [~test(points) for test in outside]
        return reduce(np.logical_and, tests, np.ones(points.shape[:-1], bool))

    return specimen


def _means(box: Domain, function: Callable) -> np.ndarray:
    """Over each cell, of a function of points."""
    centres, widths = (np.stack(lines, axis=-1) for lines in (box.centres, box.widths))
    samples = (function(centres + t[: len(box.nodes)] * widths) * 1.0 for t in _SAMPLES)
    return np.asarray(sum(samples)) / len(_SAMPLES)


def _is_from_data(outline: Any) -> bool:
    return isinstance(outline, Mapping) and "data" in outline


def _listed(holes: Any) -> Sequence[Any]:
    if isinstance(holes, str) or not isinstance(holes, Sequence | None):
        raise InputError("holes must be a list, such as [{centre = [4, 1], radius = 0.5}]")
    return holes or []


def _outline(given: Any, points: np.ndarray, spacing: np.ndarray) -> Shape:
    """Where it has no end of its own, it is cut off with the data."""
    if _is_from_data(given):
        for key in given:
            choose("key of an outline from the data", key, ["data", "margin"])
        beyond = number("the outline's margin", given.get("margin", 0))
        if given["data"] is not True or not 0 <= beyond < np.ptp(points, axis=0).min():
            raise InputError(
                "give the outline as { data = true, margin = M }: M is how far the edge lies "
                "beyond the data, in their unit"
            )
        return rim_of(points, spacing, np.full(len(spacing), beyond)).clipped()
    shape, low, high = make_shape("the outline", given, len(spacing)), points.min(0), points.max(0)
    if (count := shape.contains(points).sum()) < min(NEIGHBOURS, len(points)):
        box = " to ".join(str([float(f"{x:.4g}") for x in corner]) for corner in (low, high))
        raise InputError(
            f"the outline holds {count} of the data's points, which lie from {box}; give it in "
            "their frame and unit"
        )
    if np.isfinite([shape.low, shape.high]).all():
        return shape.clipped()
    lines = np.linspace(2 * low - high, 2 * high - low, round(1e6 ** (1 / len(low)))).T
    found = np.argwhere(shape.contains(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)))
    ends = []
    for own, index, data in (
        (shape.low, found.min(0) - 1, low),
        (shape.high, found.max(0) + 1, high),
    ):
        probed = [x[k] if 0 <= k < len(x) else end for x, k, end in zip(lines, index, data)]
        ends.append(np.where(np.isfinite(own), own, probed))
    return shape._replace(low=ends[0], high=ends[1])


def _grid(
    experiments: Sequence[Experiment],
    description: Description,
    spacing: np.ndarray,
    outline: Shape | None,
    holes: dict[str, Any],
    most: float,
    cracks: list[np.ndarray],
) -> Domain:
    points, grid = np.concatenate([e.points for e in experiments]), description.grid
    seen = box = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    if outline is not None:
        box = np.stack([outline.low, outline.high], axis=1)
    free = grid is None or (isinstance(grid, Mapping) and grid.keys() <= {"holes"})
    if not free or (outline is None and not cracks):
        nodes = box_nodes({} if grid is None else grid, box, spacing, len(experiments))
        return Domain.box(thinned(nodes, most) if free else nodes)
    details = [make_shape(name, hole, len(box)) for name, hole in holes.items()]
    # A field takes up the grid's error at a notch on the spot. A constant would spread it.
    mapped = any(isinstance(x, str) and x == "field" for x in description.parameters.values())
    tips = [] if mapped else notch_tips(outline, details, cell_widths(box, spacing).max())
    details += [c.where for e in experiments for c in e._contacts if isinstance(c.where, Shape)]
    steps = [make_shape("the where of a thickness", x, 2) for x, _ in description.thicknesses()[1]]
    nodes = graded_nodes(box, spacing, seen, details, steps, tips, cracks)
    nodes = nodes if cracks or steps else thinned(nodes, most)
    check_fit_size(tuple(len(x) - 1 for x in nodes), len(experiments), jax.process_count())
    return Domain.box(nodes)


def _is_per_cell(domain: Domain, shape: Any) -> bool:
    if callable(shape) or isinstance(shape, Mapping | Shape | Mask):
        return False
    listed = np.array(shape, dtype=object)
    return listed.shape == domain.solid.shape or listed.shape[1:] != (2,)


def _test(domain: Domain, what: str, shape: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Whether points lie in a shape, which may also be a boolean per cell."""
    if _is_per_cell(domain, shape) or callable(shape):
        cells = domain.per_cell(what, shape) > 0
    if _is_per_cell(domain, shape):
        test = lambda points: cells[domain.cell_of(points)]
    else:
        test = make_shape(what, shape, len(domain.nodes)).contains
    if not test(np.stack(domain.centres, axis=-1)).any():
        raise InputError(f"{what} covers no cell's centre; check its place, or refine the grid")
    return test


def _cracked(
    box: Domain, cracks: list[np.ndarray], filled: np.ndarray, body: Callable, cut: np.ndarray
) -> np.ndarray:
    """The cells that the cracks take besides those already `cut`, and any crumbs that are left."""
    for n, crack in enumerate(cracks, 1):
        cut = cut | (cells := cracked(box.nodes, crack, body))
        if not (cells & filled).any():
            raise InputError(f"crack {n} crosses no cell of the body; check its place and its unit")
    crumbs = filled & ~cut & ~largest_piece(filled & ~cut) if cut.any() else cut
    if cracks and crumbs.sum() > cut.sum():
        raise InputError("the cracks cut the body apart; end them at their tips, or fit each part")
    return cut | crumbs


def _holds(domain: Domain, specimen: Callable | None, cut: np.ndarray) -> Callable:
    """A point beside a crack's cells may lie on the other face than its cell does."""
    shifts = np.array(list(itertools.product((-1, 1), repeat=len(domain.nodes))))

    def holds(points: np.ndarray) -> np.ndarray:
        widths = np.stack([x[domain.cell_of(points)] for x in domain.widths], axis=-1)
        near = lambda share: points + share * shifts[:, None] * widths
        clear = ~cut[domain.cell_of(near(0.5))].any(axis=0)
        return clear if specimen is None else clear & specimen(near(1e-3)).any(axis=0)

    return holds


def _regions(domain: Domain, regions: Any) -> dict[str, np.ndarray]:
    if regions is None:
        return {}
    if not isinstance(regions, Mapping):
        labels = domain.per_cell("regions", regions)
        names = np.unique(labels[domain.solid])
        if not all(isinstance(n, numbers.Integral) or float(n).is_integer() for n in names):
            raise InputError("regions must be shapes by name, or a whole number per cell")
        return {str(int(name)): (labels == name) & domain.solid for name in names}
    found, left, centres = {}, domain.solid, np.stack(domain.centres, axis=-1)
    for name, shape in reversed(list(regions.items())):
        found[str(name)] = left & _test(domain, f"region {name!r}", shape)(centres)
        left = left & ~found[str(name)]
        if not found[str(name)].any():
            raise InputError(f"region {name!r} is empty space or hidden by later regions")
    if left.any():
        found["background"] = left | found.get("background", False)
    return dict(reversed(found.items()))
