"""`jaxmac demo`: a simulated experiment whose answer is known."""

import os
from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import jaxmac as jm
from inverse.cli import backend, fit
from inverse.cli.arguments import parser
from inverse.outputs import checkpoint
from inverse.outputs.atomic import replacing, write_bytes, write_text
from inverse.outputs.folder import FILES, make_writable, refuse_existing, replaceable
from inverse.outputs.panels import Panel, Raster, draw, scale
from inverse.outputs.pictures import png
from inverse.result import Result

# In mm, mN and kPa.
SIZE, THICKNESS, NU, STRETCH, NOISE = (60.0, 40.0), 2.0, 0.45, 0.6, 0.001
POINTS = (121, 81)
TRUE_CELLS = (384, 256)  # finer than the fit's grid, and not a multiple of it

_CASE = """\
# A gel sheet with hidden inclusions, stretched by 1 % between two rollers. mm, mN and kPa.
plane = "stress"
thickness = {thickness}
modulus_unit = "kPa"

[grid]
y = [0, {width}]  # where the free edges are

[material]
E = "field"
nu = {nu}

[[experiment]]
data = "pull.csv"

[experiment.boundary]
"x-" = {{ ux = 0 }}
"x+" = {{ ux = {stretch}, fx = {force:.5g} }}  # the load cell's reading sets the scale
"y-" = "free"
"y+" = "free"
"""


def run(arguments: Namespace) -> None:
    """Write the phantom's data and case file, fit them as a user would, and score the fit."""
    unused = (Path("demo" + f"-{n}" * (n > 1)) for n in count(1))
    folder = arguments.out or next(
        p for p in unused if arguments.overwrite or not os.path.lexists(p)
    )
    case, ours = folder / "case.toml", ("case.toml", "pull.csv", "phantom.png")
    if not (case.is_file() and case.read_bytes().startswith(_CASE.partition("\n")[0].encode())):
        replaceable(folder, ours, ())  # these are from no earlier demo
    if not arguments.overwrite:
        refuse_existing(folder, (*ours, checkpoint.NAME, *FILES), "give --overwrite")
    make_writable(folder)
    backend.configure()

    print(
        f"Simulating a gel sheet with hidden inclusions, measured to {1e3 * NOISE:g} µm.",
        flush=True,
    )
    points, displacement, force = _experiment()
    write_text(
        case, _CASE.format(thickness=THICKNESS, width=SIZE[1], nu=NU, stretch=STRETCH, force=force)
    )
    with replacing(folder / "pull.csv") as file:
        header = "x [mm],y [mm],ux [mm],uy [mm]"
        np.savetxt(file, np.c_[points, displacement], "%.7g", ",", header=header, comments="")

    print(f"Running: jaxmac fit {case} --out {folder}")
    command = ["fit", f"--out={folder}", "--overwrite", "--", str(case)]
    result = fit.fit_case(parser().parse_args(command))
    write_bytes(folder / "phantom.png", png(_draw, result))
    truth = true_modulus(*map(np.asarray, jm.Grid(*result.nodes).cell_points()))
    error = 100 * np.mean(abs(result.E / truth - 1))
    print(f"E is off the truth by {error:.1f} % on average: see {folder / 'phantom.png'}.")


def true_modulus(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The phantom's E in kPa: a stiff ring, a soft ellipse and three stiff discs in gel."""
    E = np.full(x.shape, 20.0)
    E[abs(np.hypot(x - 17, y - 22) - 8) < 2.5] = 50.0
    along, across = 0.8 * (x - 43) + 0.6 * (y - 27), 0.8 * (y - 27) - 0.6 * (x - 43)
    E[np.hypot(along / 9, across / 4.5) < 1] = 8.0
    for centre, radius in ((33, 2.0), (41, 3.0), (51, 4.0)):
        E[np.hypot(x - centre, y - 10) < radius] = 60.0
    return E


def _experiment() -> tuple[np.ndarray, np.ndarray, float]:
    """Points (N, 2), their noisy displacement (N, 2), and the force that the pull takes."""
    grid = jm.Grid.uniform(TRUE_CELLS, size=SIZE)
    E = true_modulus(*map(np.asarray, grid.cell_points()))
    rollers = {"x-": jm.Displacement(x=0.0), "x+": jm.Displacement(x=STRETCH)}
    solution = jm.solve(grid, jm.Material.from_young(E, NU, plane="stress"), rollers)
    axes = (np.linspace(0, length, number) for length, number in zip(SIZE, POINTS))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    noise = np.random.default_rng(0).normal(scale=NOISE, size=points.shape)
    force = THICKNESS * float(solution.reaction("x+")[0])
    return points, np.asarray(solution.displacement_at(points)) + noise, force


def _draw(figure: Figure, result: Result) -> None:
    (pull,) = result.experiments
    raster, measured = Raster(pull.points), pull.measured[:, 0]
    centres = ((edges[1:] + edges[:-1]) / 2 for edges in raster.edges)
    truth = true_modulus(*np.meshgrid(*centres, indexing="ij"))
    norm = LogNorm(0.9 * truth.min(), 1.1 * truth.max())
    panels = [
        Panel(
            "Measured displacement ux",
            raster.edges,
            raster(measured),
            scale(measured),
            "Blues",
            "mm",
        ),
        Panel("Recovered stiffness E", result.nodes, result.E, norm),
        Panel("True stiffness E", raster.edges, truth, norm, label="kPa"),
    ]
    draw(figure, [panels], "mm")
