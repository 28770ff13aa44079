"""Everyday forward jobs, each beside the same job in a SciPy script or a finite element library.

    python benchmarks/jobs.py [--cpu] [--peers PYTHON] [JOB ...]

A job's name may be cut short. The default is all but the large ones, which run in fresh processes
and install their peers in .peers. The last column shows that both solved the same problem.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scripts
from peers import HELP, contend

import jaxmac as jm

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

SHEET = scripts.hooke(0.3 / 0.91, 1 / 2.6)  # E = 1 and ν = 0.3, in plane stress
Job = tuple[Callable, Callable]  # ours and the peer's; the first number that each returns is shown


def blobs(shape: tuple[int, int], contrast: float, seed: int = 0) -> np.ndarray:
    """A modulus of 1, but for soft blobs in a third of the cells."""
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = scipy.ndimage.gaussian_filter(noise, max(min(shape) / 32, 1))
    return np.where(smooth < np.quantile(smooth, 1 / 3), 1 / contrast, 1.0)


def sheet(E: jax.Array) -> jm.Material:
    return jm.Material.from_young(E, 0.3, "stress")


def cantilever(E: jax.Array, traction: float = 1.0, law: Callable = sheet, **options) -> jax.Array:
    """The deflection, summed over the loaded end."""
    boundary = {"x-": jm.Clamped(), "x+": jm.Traction(y=traction)}
    solution = jm.solve(jm.Grid.uniform(E.shape, E.shape), law(E), boundary, **options)
    return jnp.trapezoid(solution.displacement[1][-1])


def both(ours: Callable, theirs: Callable, *arguments: np.ndarray) -> Job:
    return partial(jax.jit(ours), *map(jnp.asarray, arguments)), partial(theirs, *arguments)


def gradient(shape: tuple[int, int], contrast: float) -> Job:
    theirs = scripts.compliance(shape, SHEET)
    return both(jax.value_and_grad(cantilever), theirs, blobs(shape, contrast))


def materials(shape: tuple[int, int] = (32, 32)) -> Job:
    one, fields = scripts.compliance(shape, SHEET), [blobs(shape, 10, seed) for seed in range(64)]
    ours = jax.vmap(jax.value_and_grad(cantilever))
    return both(ours, lambda fields: list(map(one, fields)), np.array(fields))


def loads(shape: tuple[int, int] = (64, 64)) -> Job:
    ours, theirs = jax.vmap(cantilever, (None, 0)), scripts.load_cases(shape, SHEET)
    return both(ours, theirs, blobs(shape, 10), np.linspace(1, 2, 64))


def topology(shape: tuple[int, int] = (120, 40)) -> Job:
    """The optimality criteria method, with half of the volume and a filter of the sensitivities."""

    def optimise(compliance: Callable) -> float:
        density = np.full(shape, 0.5)
        for _ in range(100):
            value, slope = compliance(1e-6 + density**3)
            gain = scipy.ndimage.gaussian_filter(-np.asarray(slope) * density**3, 1.0)
            wish, low, high = np.sqrt(np.maximum(gain, 0) * density), 1e-6, 1e6
            limits = np.maximum(density - 0.2, 1e-3), np.minimum(density + 0.2, 1)
            while high > 1.001 * low:
                density = np.clip(wish * (middle := np.sqrt(low * high)), *limits)
                low, high = (low, middle) if density.mean() > 0.5 else (middle, high)
        return value

    ours, theirs = jax.jit(jax.value_and_grad(cantilever)), scripts.compliance(shape, SHEET)
    return partial(optimise, ours), partial(optimise, theirs)


def orthotropic(shape: tuple[int, int] = (96, 96)) -> Job:
    C = np.asarray(jm.Anisotropic.orthotropic(1000.0, 1.0, 0.5, 0.3, 30.0).C)
    ours = partial(cantilever, law=lambda E: jm.Anisotropic(E[..., None, None] * C))
    return both(ours, scripts.compliance(shape, C, banded=False), blobs(shape, 2))


def periodic(shape: tuple[int, int] = (96, 96)) -> Job:
    ours = lambda E: jm.homogenise(jm.Grid.uniform(shape), sheet(E))
    return both(ours, scripts.periodic_stiffness(shape, SHEET), blobs(shape, 1e4))


def rubber(shape: tuple[int, int] = (160, 16), traction: float = 3e-3) -> Job:
    ours = partial(
        cantilever, traction=traction, law=lambda mu: jm.NeoHookean.from_young(2.6 * mu, 0.3)
    )
    return both(ours, scripts.rubber_beam(shape, 1.5, traction), np.ones(shape))


def waves(cells: int, wavelengths: float) -> Job:
    shape, frequency = (cells, cells), wavelengths / cells
    law = lambda mu: jm.Material(49 * mu, mu)
    ours = partial(cantilever, law=law, density=1.0, frequency=frequency)
    theirs = scripts.vibration(shape, 49, (2 * np.pi * frequency) ** 2)
    return both(ours, theirs, blobs(shape, 0.4) * (1 + 0.1j))


JOBS: dict[str, tuple[str, Callable[[], Job]]] = {
    "small16": ("16², value and gradient", partial(gradient, (16, 16), 10)),
    "small32": ("32², value and gradient", partial(gradient, (32, 32), 10)),
    "contrast64": ("64², the same at a contrast of 1e4", partial(gradient, (64, 64), 1e4)),
    "contrast128": ("128², at 1e6", partial(gradient, (128, 128), 1e6)),
    "beam": ("400 × 8, value and gradient", partial(gradient, (400, 8), 2)),
    "materials": ("32², `vmap` over 64 materials", materials),
    "loads": ("64², `vmap` over 64 loads", loads),
    "topology": ("120 × 40, 100 steps of topology optimisation", topology),
    "orthotropic": ("96², orthotropic at 1000:1; sparse LU", orthotropic),
    "periodic": ("96², a periodic cell at 1e4; sparse LU", periodic),
    "rubber": ("160 × 16, a neo-Hookean beam; sparse LU", rubber),
    "waves128": ("128², 5 wavelengths; sparse LU", partial(waves, 128, 5)),
    "waves200": ("200², 10 wavelengths; sparse LU", partial(waves, 200, 10)),
}

# A title, then the arguments of our script in contenders/, and those of the peer's.
LARGE = {
    "large512": ("512², λ/μ = 1.5; NGSolve", "jaxmac 2 512 1.5", "ngsolve 2 512 1.5"),
    "large512inc": ("512², λ/μ = 1e7; Pardiso", "jaxmac 2 512 1e7", "skfem 2 512 1e7"),
    "large64": ("64³, λ/μ = 1.5; NGSolve", "jaxmac 3 64 1.5", "ngsolve 3 64 1.5"),
    "large32inc": ("32³, λ/μ = 1e7; Pardiso", "jaxmac 3 32 1e7", "skfem 3 32 1e7"),
    "largerubber": (
        "256², neo-Hookean, stretched by 30 %; NGSolve",
        "rubber 2 256 1.5 jaxmac",
        "rubber 2 256 1.5 ngsolve",
    ),
    "largewaves": (
        "58³, 5 wavelengths; NGSolve, 6³ of degree 4 (the answer is the error)",
        "waves 3 58 49 jaxmac",
        "waves 3 6 49 ngsolve",
    ),
}


def timed(function: Callable, clock: Callable[[], float]) -> tuple[float, float]:
    """The time, and the size of the first number in the result."""
    start, result = clock(), jax.block_until_ready(function())
    return clock() - start, abs(np.ravel(jax.tree.leaves(result)[0])[0])


def in_turns(job: Job, clock: Callable[[], float]) -> list[dict]:
    """A few calls each, for a second or so."""
    firsts = [timed(function, clock) for function in job]
    once = firsts[1][0]
    rounds, calls = (3, 1 + int(min(0.1 / once, 30))) if once < 0.5 else (1, 1)
    turns = [[[timed(f, clock)[0] for _ in range(calls)] for f in job] for _ in range(rounds)]
    return [
        {"first": first, "probe": probe, "warm": warm}
        for (first, probe), warm in zip(firsts, np.median(turns, axis=(0, 2)))
    ]


def report(title: str, ours: dict, theirs: dict) -> None:
    seconds = lambda t: f"{t:.1f} s" if t > 0.9995 else f"{t * 1e3:.3g} ms"
    warm, first = (f"{seconds(ours[key])}, {seconds(theirs[key])}" for key in ("warm", "first"))
    ratio, answers = (f"{ours[key] / theirs[key]:.2f}" for key in ("warm", "probe"))
    print("|", " | ".join([title, warm, ratio, first, answers]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cpu", action="store_true", help="time small jobs by processor time")
    parser.add_argument("--peers", help=HELP)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join([*JOBS, *LARGE]))
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    print("| job | warm: ours, peer's | ratio | first call: ours, peer's | ratio of the answers |")
    print("|---" * 5 + "|")
    for name, (title, make) in JOBS.items():
        if name.startswith(tuple(options.jobs)):
            report(title, *in_turns(make(), clock))
    for name, (title, *commands) in LARGE.items():
        if name.startswith(tuple(options.jobs)):
            report(title, *(contend(options.peers, *command.split()) for command in commands))
