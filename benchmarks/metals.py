"""Ramberg–Osgood fits of plates that quadratic finite elements (scikit-fem) have solved.

python benchmarks/metals.py [hole] [weld]
"""

import sys
from collections.abc import Callable

import numpy as np
import skfem
from phantoms import _perforated, lattice
from skfem.helpers import sym_grad

import inverse

METAL = {"E": 70e3, "nu": 0.33, "yield_stress": 250.0, "n": 8.0}
MISES = np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 3]])
PLATE = {"plane": "stress", "law": "ramberg-osgood", "outline": {"x": [0, 1], "y": [0, 1]}}
HOLE = {"centre": [0.5, 0.5], "radius": 0.2}


def stressed(strain: np.ndarray, stress: np.ndarray, proof: np.ndarray) -> tuple:
    """The stress of a strain (..., 3) and its derivative, by Newton's method from a guess."""
    E, nu, _, n = METAL.values()
    elastic = np.array([[1, -nu, 0], [-nu, 1, 0], [0, 0, 2 + 2 * nu]]) / E
    for _ in range(100):
        flow = stress @ MISES
        squared = np.sum(stress * flow, axis=-1)[..., None, None] + 1e-20
        plastic = 0.002 * squared ** (n / 2 - 0.5) / proof[..., None, None] ** n
        turning = (n - 1) * flow[..., None] * flow[..., None, :] / squared
        tangent = np.linalg.inv(elastic + plastic * (MISES + turning))
        left = strain - stress @ elastic - plastic[..., 0] * flow
        if np.abs(left).max() < 1e-11:
            return stress, tangent
        stress = stress + (tangent @ left[..., None])[..., 0]
    raise RuntimeError("no stress was found")


def pulled(
    mesh: skfem.MeshTri, proof: Callable, most: float, points: np.ndarray
) -> inverse.Experiment:
    """The unit square between clamps, in 15 stages with noise."""
    scalar = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=2)
    basis = scalar.with_element(skfem.ElementVector(skfem.ElementTriP2()))
    voigt = lambda u: np.stack([(e := sym_grad(u))[0, 0], e[1, 1], 2 * e[0, 1]], axis=-1)
    held = np.flatnonzero(np.isclose(np.abs(basis.doflocs[1] - 0.5), 0.5))
    top = held[(held % 2 == 1) & (basis.doflocs[1, held] > 0.5)]
    proof_there = proof(*np.asarray(basis.global_coordinates()))
    probes, rng = scalar.probes(points.T), np.random.default_rng(0)
    stress, u, rise = np.zeros((*proof_there.shape, 3)), basis.zeros(), basis.zeros()
    work = skfem.LinearForm(lambda v, _: np.sum(stress * voigt(v), axis=-1))
    stiffness = skfem.BilinearForm(
        lambda a, b, _: np.einsum("...i,...ij,...j", voigt(a), tangent, voigt(b))
    )
    stages, forces = [], []
    for pull in np.linspace(0, most, 16)[1:]:
        before, u = u, u + rise
        for _ in range(30):
            stress, tangent = stressed(voigt(basis.interpolate(u)), stress, proof_there)
            internal, step = work.assemble(basis), basis.zeros()
            step[top] = pull - u[top]
            step = skfem.solve(*skfem.condense(stiffness.assemble(basis), -internal, step, D=held))
            u = u + step
            if np.abs(step).max() < 1e-6 * pull:
                break
        else:
            raise RuntimeError("no equilibrium was found")
        rise = u - before
        stages.append(probes @ u.reshape(-1, 2) + rng.normal(0, 3e-6, points.shape))
        forces.append(internal[top].sum())
    clamps = [{"where": {"y": [0.999, 2]}, "fy": forces}, {"where": {"y": [-1, 0.001]}}]
    return inverse.Experiment(points, stages, contacts=clamps)


def hole() -> inverse.Result:
    points = lattice((25, 25), 0.02, 0.98)
    points = points[np.hypot(*(points - 0.5).T) > 1.1 * HOLE["radius"]]
    proof = lambda x, y: METAL["yield_stress"] + 0 * x
    experiment = pulled(_perforated(16, HOLE["radius"]), proof, 0.006, points)
    return inverse.fit(experiment, holes=[HOLE], progress=False, **PLATE)


def weld_strength(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return METAL["yield_stress"] * np.where(np.abs(y - 0.5) < 0.125, 0.7, 1.0)


def weld() -> inverse.Result:
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 17)] * 2)
    experiment = pulled(mesh, weld_strength, 0.008, lattice((17, 17), 0.02, 0.98))
    cells = {"cells": [16, 16]}
    return inverse.fit(experiment, yield_stress="field", grid=cells, progress=False, **PLATE)


def weld_errors(result: inverse.Result) -> np.ndarray:
    """Per cell, the share by which the proof stress is off."""
    centres = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij")
    return result.fields["yield_stress"] / weld_strength(*centres) - 1


if __name__ == "__main__":
    for name in sys.argv[1:] or ["hole", "weld"]:
        print(f"{name}, with {METAL}:", found := {"hole": hole, "weld": weld}[name](), flush=True)
        if name == "weld":
            errors = weld_errors(found)
            print(f"mean error {np.abs(errors).mean():.1%}; weld {errors[:, 6:10].mean():+.1%}")
