"""The staggered scheme's wave equation as sparse matrices that act on the values at its nodes.

It is tested only against motions on which the pressure does no work. Lengths are in cells, and
forces in units of the inertia. The lattice is periodic, and rows that reach outside are dropped.
"""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array, diags_array, eye_array, kron, vstack

_TIGHT = 3.0  # weighs div u like a force, at usual wavelengths


class Scheme(NamedTuple):
    """L = tests (stresses diag(moduli) strains + local) faces."""

    faces: csr_array  # from the values at the nodes
    strains: csr_array
    stresses: csr_array  # from those to the forces on the faces
    local: csr_array  # the inertia, and any further equations
    tests: csr_array
    means: csr_array  # from the cells to the points of the strain
    power: int  # of that mean: −1 for cells in series, 1 for cells side by side
    rows: np.ndarray  # each test's flat index in (kinds of test, *lattice)

    def moduli(self, mu: np.ndarray) -> np.ndarray:
        """On the points of the strain, from the shear modulus per cell."""
        return (self.means @ mu**self.power) ** self.power

    def slopes(self, mu: np.ndarray) -> csr_array:
        """The derivative of `moduli`."""
        outer, inner = self.moduli(mu) ** (1 - self.power), mu ** (self.power - 1)
        return diags_array(outer) @ self.means @ diags_array(inner)

    def within(self, nodes: np.ndarray, cells: np.ndarray) -> "Scheme":
        """The equations that read only these nodes and cells, and nothing that they do not use."""
        outside = abs(self.faces) @ np.resize(~nodes, self.faces.shape[1])
        strained = abs(self.strains) @ outside + self.means @ ~cells.ravel()
        reach = abs(self.tests) @ (abs(self.stresses) @ strained + abs(self.local) @ outside)
        tests = self.tests[rows := np.flatnonzero(reach == 0)]
        forces = np.unique(tests.indices)
        points = np.unique(self.stresses[forces].indices)
        faces = np.union1d(self.strains[points].indices, self.local[forces].indices)
        return Scheme(
            self.faces[faces],
            self.strains[points][:, faces],
            self.stresses[forces][:, points],
            self.local[forces][:, faces],
            tests[:, forces],
            self.means[points],
            self.power,
            rows,
        )


class _Stencils:
    """Along each axis, from the nodes to the centres after them. Transposes lead back."""

    def __init__(self, shape: tuple[int, ...], spacing: np.ndarray) -> None:
        self.one, self.axes = eye_array(math.prod(shape), format="csr"), range(len(shape))
        self.slopes, self._means = [], []
        for axis, n in enumerate(shape):
            before, after = (eye_array(math.prod(s)) for s in (shape[:axis], shape[axis + 1 :]))
            step = eye_array(n, k=1) + eye_array(n, k=1 - n)
            shifted = kron(kron(before, step, "csr"), after, "csr")
            self.slopes.append((shifted - self.one) / spacing[axis])
            self._means.append((shifted + self.one) / 2)

    def mean(self, axes: Iterable[int]) -> csr_array:
        return reduce(csr_array.dot, (self._means[axis] for axis in axes), self.one)

    def across(self, axis: int) -> csr_array:
        return self.mean(other for other in self.axes if other != axis)


def vector_scheme(density: np.ndarray, spacing: np.ndarray, solenoidal: bool) -> Scheme:
    """The curl of −div 2με − ρω²u, which holds for any λ. If `solenoidal`, div u = 0 too."""
    on = _Stencils(density.shape, spacing)
    pairs, slopes = list(combinations(on.axes, 2)), on.slopes
    row = lambda parts: [parts.get(axis) for axis in on.axes]
    stretches = [row({i: np.sqrt(2) * slopes[i]}) for i in on.axes]
    shears = [row({i: -slopes[j].T, j: -slopes[i].T}) for i, j in pairs]
    strains = block_array(stretches + shears, format="csr")
    tests = block_array([row({i: slopes[j].T, j: -slopes[i].T}) for i, j in pairs])
    stresses = strains.T
    local = -diags_array(np.concatenate([on.mean([i]).T @ density.ravel() for i in on.axes]))
    if solenoidal:
        tests, local = block_diag([tests, on.one]), vstack([local, _TIGHT * block_array([slopes])])
        stresses = vstack([stresses, csr_array((density.size, strains.shape[0]))])
    means = vstack([on.one] * len(slopes) + [on.mean(pair).T for pair in pairs])
    faces = block_diag([on.across(i) for i in on.axes])
    return _scheme(faces, strains, stresses, local, tests, means, power=-1)


def scalar_scheme(density: np.ndarray, spacing: np.ndarray) -> Scheme:
    """The Laplacian of −div μ∇u − ρω²u: a pressure wave's force is harmonic, and drops out.

    In a volume that would take ten times the iterations, so there it is the gradient.
    """
    on = _Stencils(density.shape, spacing)
    strains, local = vstack(on.slopes), -diags_array(on.mean(on.axes).T @ density.ravel())
    means = vstack([on.across(axis).T for axis in on.axes])
    tests = strains.T @ strains if density.ndim == 2 else strains
    return _scheme(on.one, strains, strains.T, local, tests, means, power=1)


def _scheme(*matrices: csr_array, power: int) -> Scheme:
    faces, strains, stresses, local, tests, means = map(csr_array, matrices)
    return Scheme(faces, strains, stresses, local, tests, means, power, np.arange(tests.shape[0]))
