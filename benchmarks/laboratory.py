"""Laboratory tests of shaped specimens, solved by quadratic triangles (scikit-fem).

Each returns an `Experiment` whose points stop 1.5 spacings short of every edge, and the arguments
that describe its specimen. Lengths are in mm, and all are sheets in plane stress.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
from matplotlib.path import Path
from matplotlib.tri import Triangulation
from scipy.spatial import Delaunay, KDTree
from skfem.helpers import ddot, sym_grad, trace

import inverse

E, NU, THICKNESS = 3000.0, 0.35, 4.0
NOISE = 0.02  # of the typical strain times the spacing


class Test(NamedTuple):
    experiment: inverse.Experiment
    specimen: dict[str, Any]
    by_hand: float  # Young's modulus from the textbook's formula


def uniform(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.full(np.shape(x), E)


def circle(centre: Sequence[float], radius: float, count: int = 120) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return centre + radius * np.c_[np.cos(angles), np.sin(angles)]


def turned(points: Any, degrees: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.asarray(points) @ [[cos, sin], [-sin, cos]]


def _along(loop: np.ndarray, step: float) -> np.ndarray:
    pairs = zip(loop, np.roll(loop, -1, axis=0))
    count = lambda a, b: int(np.ceil(np.linalg.norm(b - a) / step))
    return np.concatenate([np.linspace(a, b, count(a, b), endpoint=False) for a, b in pairs])


def _lattice(loops: Sequence[np.ndarray], step: float, clear: float) -> np.ndarray:
    """Points inside the first loop and outside the others, `clear` steps from all of them."""
    low, high = loops[0].min(axis=0) + clear * step, loops[0].max(axis=0)
    points = np.mgrid[low[0] : high[0] : step, low[1] : high[1] : step].reshape(2, -1).T
    edge = KDTree(np.concatenate([_along(loop, step / 8) for loop in loops]))
    return points[_inside(loops, points) & (edge.query(points)[0] > 0.999 * clear * step)]


def _inside(loops: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
    return np.sum([Path(loop).contains_points(points) for loop in loops], axis=0) == 1


def solve(
    loops: Sequence[np.ndarray],
    loads: Sequence[tuple[Callable[..., np.ndarray], Sequence[float]]],
    points: np.ndarray,
    size: float,
    modulus: Callable[..., np.ndarray] = uniform,
    tip: int | None = None,
) -> np.ndarray:
    """The displacement at points. A load is a weight along the edge, and its total force.

    The elements shrink towards the outline's corner of the index `tip`.
    """
    nodes = np.concatenate(
        [*(_along(loop, size / 1.5) for loop in loops), _lattice(loops, size, 0.6)]
    )
    if tip is not None:
        before, corner, after = loops[0][tip - 1 : tip + 2] @ [1, 1j]
        opening = np.angle((after - corner) / (before - corner)) % (2 * np.pi)
        angles = np.angle(before - corner) + np.linspace(0, opening, 13)
        fan = corner + np.outer(2 * size * 0.6 ** np.arange(10), np.exp(1j * angles)).ravel()
        far = np.abs(nodes @ [1, 1j] - corner) > 2.4 * size
        nodes = np.r_[nodes[far], loops[0][[tip]], np.c_[fan.real, fan.imag]]
    triangles = Delaunay(nodes).simplices
    a, b = (nodes[triangles[:, k]] - nodes[triangles[:, 0]] for k in (1, 2))
    flat = np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) < 1e-9 * size**2
    triangles = triangles[_inside(loops, nodes[triangles].mean(axis=1)) & ~flat]
    mesh = skfem.MeshTri(nodes.T.copy(), triangles.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    mu = modulus(*np.asarray(basis.global_coordinates())) / (2 + 2 * NU)

    @skfem.BilinearForm
    def energy(u, v, _):
        e, f = sym_grad(u), sym_grad(v)
        return 2 * mu * (ddot(e, f) + NU / (1 - NU) * trace(e) * trace(f))

    stiffness, edge, force = energy.assemble(basis), basis.boundary(), basis.zeros()
    for weight, total in loads:
        for i in (0, 1):
            shares = skfem.LinearForm(lambda v, w, f=weight, i=i: f(*w.x) * v[i]).assemble(edge)
            force += total[i] / THICKNESS * shares / shares.sum()
    # Soft springs everywhere hold the body, and take what little the loads are out of balance.
    soft = 1e-11 * E * scipy.sparse.eye(basis.N)
    u = scipy.sparse.linalg.splu(
        (stiffness + soft).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    ).solve(force)
    cells = Triangulation(*nodes.T, triangles).get_trifinder()(*points.T)
    scalar = basis.with_element(skfem.ElementTriP2())
    local = scalar.mapping.invF(points.T[..., None], tind=cells)[..., 0]
    shapes = np.array([scalar.elem.lbasis(local, k)[0] for k in range(6)])
    values = np.einsum("kn,knd->nd", shapes, u.reshape(-1, 2)[scalar.element_dofs[:, cells]])
    rigid = np.stack(
        [
            np.c_[np.ones((len(points), 1)), 0 * cells, -points[:, 1]],
            np.c_[0 * cells, 1 + 0 * cells, points[:, 0]],
        ],
        1,
    )
    return values - rigid @ np.linalg.lstsq(rigid.reshape(-1, 3), values.ravel())[0]


def _near(centre: Sequence[float], radius: float) -> Callable[..., np.ndarray]:
    """Hertz's pressure under a roller."""
    squared = lambda x, y: (x - centre[0]) ** 2 + (y - centre[1]) ** 2
    return lambda x, y: np.sqrt(np.maximum(1 - squared(x, y) / radius**2, 0))


def _noisy(values: np.ndarray, strain: float, step: float, seed: int) -> np.ndarray:
    return values + NOISE * strain * step * np.random.default_rng(seed).normal(size=values.shape)


def _polynomial(points: np.ndarray, values: np.ndarray, powers: Sequence[tuple]) -> np.ndarray:
    return np.linalg.lstsq(np.stack([np.prod(points**p, axis=1) for p in powers], 1), values)[0]


@cache
def _bending(step: float) -> tuple:
    outline = np.array([[-50, 0], [50, 0], [50, 20], [-50, 20.0]])
    points = _lattice([outline], step, 1.5)
    points = points[np.abs(points[:, 0]) < 30]
    loads = [(_near((x, y), 1), (0, f)) for x, y, f in [(0, 20, -160), (-40, 0, 80), (40, 0, 80)]]
    return outline, points, solve([outline], loads, points, 0.7)


def bending(seed: int = 0, step: float = 0.6) -> Test:
    """On three points, with both rollers out of sight."""
    outline, points, exact = _bending(step)
    values = _noisy(exact, 0.002, step, seed)
    contacts = [{"where": {"centre": [0, 20], "radius": 2}, "fx": 0, "fy": -160}]
    contacts += [{"where": {"centre": [x, 0], "radius": 2}, "fx": 0} for x in (-40, 40)]
    # Euler's curvature is M / EI, and M falls by half the force per length.
    span = np.abs(points[:, 0]) > 10
    cubic = _polynomial(np.abs(points[span, :1]), values[span, 1], [(0,), (1,), (2,), (3,)])[3]
    by_hand = 80 / (6 * abs(cubic)) / (THICKNESS * 20**3 / 12)
    return Test(
        inverse.Experiment(points, values, contacts=contacts), {"outline": outline}, by_hand
    )


def weld(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return E * np.where(np.abs(x - 3 - 0.3 * y) < 2.5, 0.6, 1)


@cache
def _dog_bone(degrees: float, step: float, modulus: Callable) -> tuple:
    x = np.linspace(12, 27, 25)
    shoulder = np.r_[np.c_[x, 5 + 25 - np.sqrt(25**2 - (x - 12) ** 2)], [[45, 10]]]
    half = np.r_[shoulder[::-1] * [-1, 1], shoulder]
    outline = turned(np.r_[half, half[::-1] * [1, -1]], degrees)
    points = _lattice([outline], step, 1.5)
    points = points[np.abs(points[:, 0]) < 32]
    along = turned([1, 0], degrees)
    end = lambda sign: lambda x, y: 1.0 * (sign * (x * along[0] + y * along[1]) > 44.99)
    loads = [(end(sign), sign * 400 * along) for sign in (1, -1)]
    return outline, points, solve([outline], loads, points, 0.6, modulus)


def dog_bone(
    seed: int = 0, step: float = 0.5, degrees: float = 4, modulus: Callable = uniform
) -> Test:
    """Mounted askew, with its grips out of sight."""
    outline, points, exact = _dog_bone(degrees, step, modulus)
    values = _noisy(exact, 0.003, step, seed)
    contacts = [
        {"where": {"x": [40, 50]}, "fx": 400 * np.cos(np.radians(degrees))},
        {"where": {"x": [-50, -40]}},
    ]
    own, moved = turned(points, -degrees), turned(values, -degrees)
    gauge = np.abs(own[:, 0]) < 9
    strain = _polynomial(own[gauge], moved[gauge, 0], [(0, 0), (1, 0), (0, 1)])[1]
    experiment = inverse.Experiment(points, values, contacts=contacts)
    return Test(experiment, {"outline": outline}, 400 / (10 * THICKNESS) / strain)


@cache
def _disc(step: float) -> tuple:
    points = _lattice([outline := circle((0, 0), 25, 240)], step, 1.5)
    loads = [(_near((0, 25 * sign), 2), (0, -1000 * sign)) for sign in (1, -1)]
    return points, solve([outline], loads, points, 0.7)


def disc(seed: int = 0, step: float = 0.8) -> Test:
    """The Brazilian test."""
    points, exact = _disc(step)
    values = _noisy(exact, 0.003, step, seed)
    contacts = [
        {"where": {"centre": [0, 25], "radius": 3}, "fy": -1000},
        {"where": {"centre": [0, -25], "radius": 3}},
    ]
    middle = np.hypot(*points.T) < 4
    strain = _polynomial(points[middle], values[middle, 1], [(0, 0), (1, 0), (0, 1)])[2]
    by_hand = 2 * 1000 / (np.pi * 50 * THICKNESS) * (3 + NU) / -strain
    specimen = {"outline": {"centre": [0, 0], "radius": 25}}
    return Test(inverse.Experiment(points, values, contacts=contacts), specimen, by_hand)


# Pairs of points between a hole's rim and the data.
GAUGES = np.stack([circle((25, 0), 4.4, 8), circle((25, 0), 7, 8)], axis=1)


@cache
def _link(step: float, sharp: bool) -> tuple:
    angles = np.linspace(np.pi, 2 * np.pi, 30)
    notch = np.c_[4 * np.cos(angles), 12 + 4 * np.sin(angles)]
    notch = np.array([[-5, 12], [-3.7, 5.5], [-1.5, 12]]) if sharp else notch
    outline = np.r_[[[-36, 12]], notch, [[36, 12], [36, -12], [-36, -12]]]
    loops = [outline, circle((-25, 0), 4), circle((25, 0), 4)]
    points = _lattice(loops, step, 1.5)
    pin = lambda s: lambda x, y: np.maximum(s * x - 25, 0) * (np.hypot(s * x - 25, y) < 4.01)
    loads, ends = [(pin(s), (500 * s, 0)) for s in (1, -1)], GAUGES.reshape(-1, 2)
    moved = solve(loops, loads, np.r_[points, ends], 0.6, tip=2 if sharp else None)
    return outline, points, moved[: len(points)], moved[len(points) :].reshape(GAUGES.shape)


def link_gauges(step: float = 0.6, sharp: bool = False) -> np.ndarray:
    """The true strains of the `GAUGES`."""
    length = lambda pairs: np.linalg.norm(pairs[:, 1] - pairs[:, 0], axis=1)
    return length(GAUGES + _link(step, sharp)[3]) / length(GAUGES) - 1


def link(seed: int = 0, step: float = 0.6, sharp: bool = False) -> Test:
    """With a round or a `sharp` notch, pulled by two pins."""
    outline, points, exact, _ = _link(step, sharp)
    values = _noisy(exact, 0.002, step, seed)
    contacts = [
        {"where": {"centre": [25, 0], "radius": 4.5}, "fx": 500},
        {"where": {"centre": [-25, 0], "radius": 4.5}},
    ]
    shank = np.abs(np.abs(points[:, 0]) - 12) < 3
    slope = lambda rows: _polynomial(points[rows], values[rows, 0], [(0, 0), (1, 0), (0, 1)])[1]
    strain = np.mean([slope(shank & (s * points[:, 0] > 0)) for s in (1, -1)])
    specimen = {"outline": outline, "holes": [{"centre": [x, 0], "radius": 4} for x in (-25, 25)]}
    experiment = inverse.Experiment(points, values, contacts=contacts)
    return Test(experiment, specimen, 500 / (24 * THICKNESS) / strain)


def notched(seed: int = 0) -> Test:
    return link(seed, sharp=True)


@cache
def _cracked(degrees: float, step: float) -> tuple:
    tip = [-20, -3] + turned([16, 0], degrees)
    outline = np.array(
        [[-20, -25], [20, -25], [20, 25], [-20, 25], [-20, -2.99], tip, [-20, -3.01]]
    )
    points = _lattice([outline], step, 1.5)
    loads = [(lambda x, y, s=s: 1.0 * (s * y > 24.99), (0, 500 * s)) for s in (1, -1)]
    return tip, points, solve([outline], loads, points, 0.35)


def cracked(seed: int = 0, step: float = 0.8, degrees: float = 25) -> Test:
    """A plate with a slanting crack in one edge."""
    tip, points, exact = _cracked(degrees, step)
    values = _noisy(exact, 0.002, step, seed)
    contacts = [{"where": {"y": [24.9, 26]}, "fy": 500}, {"where": {"y": [-26, -24.9]}}]
    far = np.abs(points[:, 1]) > 18
    slope = lambda rows: _polynomial(points[rows], values[rows, 1], [(0, 0), (1, 0), (0, 1)])[2]
    strain = np.mean([slope(far & (s * points[:, 1] > 0)) for s in (1, -1)])
    specimen = {"outline": {"x": [-20, 20], "y": [-25, 25]}, "cracks": [[[-20, -3], tip]]}
    experiment = inverse.Experiment(points, values, contacts=contacts)
    return Test(experiment, specimen, 500 / (40 * THICKNESS) / strain)
