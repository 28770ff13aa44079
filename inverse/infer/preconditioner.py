"""An approximate inverse of the curvature H = AᵀA, learnt from a few random probes Aᵀn.

For white noise n a probe has covariance H. Its power in the cosine basis is therefore H's
diagonal there, which spans many decades: displacement responds to long modes of a modulus, and
the regulariser to short ones. What is left varies from place to place, and is the local power of
the whitened probe in each band of wavelengths. No formula for any particular experiment is needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial, register_dataclass

from inverse.infer.hats import Hats, learn_hats
from inverse.physics.derivatives import Layout, Linear
from inverse.physics.slices import DRIFT
from inverse.physics.unknowns import Unknowns
from inverse.stats.edges import gradual
from inverse.stats.modes import Modes, along_axes, beam_modes, cosines
from inverse.stats.problem import Problem
from inverse.stats.terms import Spectral, Term

Array = Any  # of NumPy while it is learnt, then of JAX
Variables = dict[str, list[Array]]
"""Whitened unknowns: per block, one array for each band."""

_BAND_WIDTHS = (1.0, 2.0, 8.0)  # in cells


@register_dataclass
@dataclass(frozen=True)
class Basis:
    """How to analyse one array of unknowns. Lists of matrices have one per axis."""

    modes: Modes
    smoothers: list[Any]  # average over neighbouring wavenumbers
    bands: list[Any]  # filters whose squares add up to 1
    blurs: list[list[Any]]  # per band: average over neighbouring cells


Group = tuple[str, ...]
"""Unknowns of one shape that move together."""


@lru_cache(maxsize=1)
def _bases(shapes: tuple[tuple[str, tuple], ...], fields: Group) -> dict[Group, Basis]:
    """Each unknown alone, and each field with its gradual part, which leaves its edges be."""
    bases: dict[Group, Basis] = {
        (name,): _banded(shape) if name in fields else _side(shape) for name, shape in shapes
    }
    for name in (name for name in fields if (gradual(name),) in bases):
        smooth = _plain(beam_modes(dict(shapes)[name]))
        bases |= {(gradual(name),): smooth, (name, gradual(name)): smooth}
    if DRIFT in fields:  # it undoes a change of the modulus, which is the first field if it is one
        smooth = _plain(beam_modes(dict(shapes)[DRIFT]))
        bases |= dict.fromkeys([(DRIFT,), fields[: fields.index(DRIFT) + 1]], smooth)
    return bases


def _side(shape: tuple[int, ...]) -> Basis:
    """Or a few constants. A side's spectrum is smooth, and has few modes to average over."""
    smoothers = [_gaussian(np.log(np.arange(n) + 3), 0.4) if n > 5 else np.eye(n) for n in shape]
    return Basis(cosines(shape, np.float64), smoothers, [], [])


def _plain(modes: Modes) -> Basis:
    smoothers = [_gaussian(np.log(np.arange(len(m)) + 1e-3), 0.15) for m in modes.matrices]
    return Basis(modes, smoothers, [], [])


def _banded(shape: tuple[int, ...]) -> Basis:
    k = np.linalg.norm(np.meshgrid(*[np.arange(n) / n for n in shape], indexing="ij"), axis=0)
    below = [np.ones(shape), *(np.exp(-2 * (k * w) ** 2) for w in _BAND_WIDTHS[1:]), 0]
    bands = [np.sqrt(wide - narrow) for wide, narrow in zip(below, below[1:])]
    blurs = [[_gaussian(np.arange(n), width) for n in shape] for width in _BAND_WIDTHS]
    return replace(_plain(cosines(shape, np.float32)), bands=bands, blurs=blurs)


def _gaussian(positions: np.ndarray, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(positions, positions) / width) ** 2)
    weights[weights < 1e-12] = 0  # subnormal numbers are slow
    return weights / weights.sum(axis=1, keepdims=True)


@register_dataclass
@dataclass(frozen=True)
class Block:
    """The approximate inverse R Rᵀ for one array of unknowns."""

    basis: Basis
    gain: Array  # per wavenumber
    local: list[Array]  # per band and cell

    def root(self, whitened: list[Array]) -> Array:
        """R: from one array per band to a change of the unknowns."""
        basis, parts = self.basis.modes, zip(self.basis.bands, self.local, whitened)
        modes = [band * basis.to_modes(local * part) for band, local, part in parts]
        return basis.to_cells(self.gain * sum(modes or whitened))

    def zeros(self) -> list[np.ndarray]:
        return [np.zeros(x.shape) for x in self.local or [self.gain]]


@register_dataclass
@dataclass(frozen=True)
class Preconditioner:
    """R Rᵀ, the sum of the blocks' approximate inverses."""

    blocks: dict[Group, Block | Hats]

    def __call__(self, values: Unknowns) -> Unknowns:
        layout = Layout.of(values)
        return Linear(Partial(Preconditioner._applied, self), layout, layout)(values)

    def damped(self, damping: dict[str, float]) -> "Preconditioner":
        """For a curvature that is larger by so much along these unknowns."""
        blocks: dict = jax.device_get(self.blocks)
        for group, block in blocks.items():
            gain = block.gain / np.sqrt(1 + damping.get(group[0], 0) * block.gain**2)
            blocks[group] = replace(block, gain=gain)
        return Preconditioner(blocks)

    def zeros(self) -> Variables:
        return {" and ".join(group): block.zeros() for group, block in self.blocks.items()}

    def root(self, whitened: Variables) -> Unknowns:
        change: Unknowns = {}
        for group, block in self.blocks.items():
            move = block.root(whitened[" and ".join(group)])
            change |= {name: change.get(name, 0) + move for name in group}
        return change

    def _applied(self, values: Unknowns) -> Unknowns:
        return self.root(*jax.linear_transpose(self.root, self.zeros())(values))


def _joint(values: Unknowns, group: Group) -> Array:
    return sum(values[name] for name in group)


def learn(probes: list[Unknowns], problem: Problem, prior: Sequence[Term]) -> Preconditioner:
    """The probes leave out the prior's spectra, which are too steep to be averaged."""
    known = [term for term in prior if isinstance(term, Spectral)]
    scattered = {name: m.sites for name, m in problem.motions.items() if not m.in_rows}
    shapes = tuple((name, x.shape) for name, x in probes[0].items() if name not in scattered)
    bases = _bases(shapes, tuple(problem.forward.parametrisation.fields))
    stacked = lambda group: np.stack([_joint(probe, group) for probe in probes])
    power = lambda group: sum(term.weight**2 for term in known if term.name in group)
    blocks: dict[Group, Block | Hats] = {g: _learn(bases[g], stacked(g), power(g)) for g in bases}
    blocks |= {(name,): learn_hats(at, stacked((name,))) for name, at in scattered.items()}
    return jax.device_put(Preconditioner(blocks))


def _learn(basis: Basis, probes: Array, known: Array) -> Block:
    modes = basis.modes.to_modes(probes)
    gain = (along_axes(basis.smoothers, np.mean(modes**2, axis=0)) + known + 1e-30) ** -0.5
    local = []
    for band, blur in zip(basis.bands, basis.blurs):
        cells = basis.modes.to_cells(band * gain * modes)
        local.append(np.sqrt(np.mean(band**2) / along_axes(blur, np.mean(cells**2, axis=0))))
    return Block(basis, gain, local)
