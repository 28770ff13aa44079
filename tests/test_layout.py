"""The direction of imports, and the public names, which every later release keeps."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import inverse
import inverse.parts
import jaxmac
from inverse.cli import main

ROOT = Path(__file__).parents[1]

# A module imports only from the lines above its own.
LAYERS = {
    "jaxmac": [
        "grid errors",
        "sharding storing",
        "problem linear",
        "scheme",
        "solution",
        "solving",
        "homogenisation paper equations",
    ],
    "jaxmac.problem": ["material boundary shapes sealing", "laws patches", "arguments", "units"],
    "jaxmac.scheme": [
        "operators",
        "cells choice rigid",
        "supports",
        "foundations interpolation turning",
        "loads system gradients",
        "reactions stencil energy uniform",
        "assembly tangent",
        "law_body",
        "checks reporting",
    ],
    "jaxmac.linear": [
        "boxes dissection vectors",
        "coarsening factors minres operator saddle transfer",
        "lines multigrid",
        "krylov",
        "either implicit stability",
        "newton",
    ],
    "inverse": [
        "errors gauges tuning",
        "cache checks limits",
        "description result",
        "data",
        "readers physics",
        "stats",
        "infer",
        "assessment parts",
        "waves",
        "fitting",
        "outputs toml",
        "case",
        "cli",
    ],
    "inverse.readers": [
        "names options paths",
        "table units geometry complexes",
        "programs masks",
        "scans",
        "columns validity formats",
        "interpret loads",
        "frames",
    ],
    "inverse.data": [
        "survey measurement patches shapes",
        "contacts rim",
        "surface lattice",
        "phases",
        "experiment",
        "rigid stages",
        "series",
        "finite",
    ],
    "inverse.physics": [
        "energies",
        "parameters unknowns coverage cracks edge laws meshing placement window",
        "catalogue derivatives domain slices",
        "parametrisation holds specimen",
        "loading model patches",
        "forward supports",
    ],
    "inverse.stats": [
        "likelihood modes spectra observations",
        "errors misfit outliers terms",
        "cost edges",
        "gradual noise",
        "prior",
        "problem",
    ],
    "inverse.infer": [
        "hats krylov state threads",
        "posterior preconditioner subspace",
        "guesses laplace",
        "choices newton variables",
        "minimise profile",
        "descent",
    ],
    "inverse.assessment": [
        "lesions sketching plane",
        "scale",
        "account uncertainty",
        "diagnosis",
        "outcome",
    ],
    "inverse.waves": ["sampling scheme", "wave", "model survey", "noise review", "setup"],
    "inverse.fitting": ["setup progress", "search", "joint objective ranking"],
}
PUBLIC = {
    jaxmac: """Anisotropic Clamped Displacement Equations Foundation Grid Hyperelastic Material
        NeoHookean Periodic PointForce Solution SolveError SymmetricTensor Traction diff_to_centres
        diff_to_nodes divergence fraction_inside homogenise inner norm paper shard solve strain
        stress""",
    jaxmac.paper: "Manufactured Study convergence example perturbed_grid",
    inverse.parts: "Forward Laplace Loading Minimiser Noise Parametrisation",
    inverse: """Description Experiment FitError InputError Measurement Objective Result
        enable_cache fit fit_jointly load plot read read_series save""",
}
# In order, where they may be given by position. Later releases may add to them.
ARGUMENTS = {
    jaxmac.solve: """grid material boundary force solid eigenstrain dilation guess rtol
        max_iterations throw fraction point_forces hole_pressure density frequency bed
        derivative_rtol preconditioner keep""",
    jaxmac.homogenise: "grid material solid fraction rtol max_iterations throw",
    inverse.fit: """experiments optimiser max_iterations progress checkpoint resume by_stage
        description""",
    inverse.Description: """plane thickness thickness_std outline holes cracks grid solid regions
        law parameters known bounds start regulariser weight prior parts devices split""",
    inverse.Experiment: "points displacement boundary weights noise name window contacts frequency",
    inverse.Objective: "experiments calibrate description",
    inverse.save: "result folder overwrite length_unit modulus_unit",
}
READING = """columns scale unit flip-y deformed flatten reference displacement-scale drop-zeros
    decimal sheet axes vectors flip-uy positions stage rotate crop matrices frequency magnitude"""
FLAGS = {
    "demo": "out overwrite",
    "inspect": f"plot no-plot case overwrite {READING}",
    "fit": f"""out overwrite resume quiet plane thickness E nu cells solid noise regulariser weight
        max-iterations devices split coordinator processes process-id joint law angle
        K mu loss-factor density optimiser by-stage {READING}""",
}


def imports(package):
    """Pairs of a top-level module of the package and a dotted name that it uses."""
    folder = ROOT.joinpath(*package.split("."))
    for path in folder.rglob("*.py"):
        module = path.relative_to(folder).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "jm":
                yield module, f"jaxmac.{node.attr}"


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    rank = {name: k for k, line in enumerate(LAYERS[package]) for name in line.split()}
    depth = package.count(".") + 1
    inner = {(m, n.split(".")[depth]) for m, n in imports(package) if n.startswith(package + ".")}
    assert inner
    assert {(a, b) for a, b in inner if a not in ("__init__", b) and rank[b] >= rank[a]} == set()


def test_jaxmac_never_imports_inverse():
    assert not [name for _, name in imports("jaxmac") if name.startswith("inverse")]


def test_inverse_uses_only_public_names():
    used = {name.split(".")[1] for _, name in imports("inverse") if name.startswith("jaxmac.")}
    assert used and used <= set(jaxmac.__all__)


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names_are_these_and_are_documented(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    for name in module.__all__:
        value = getattr(module, name)
        members = vars(value).items() if inspect.isclass(value) else []
        methods = [
            m for n, m in members if n[0] != "_" and (callable(m) or isinstance(m, property))
        ]
        assert value.__doc__ and all(map(inspect.getdoc, methods)), name


@pytest.mark.parametrize("function", ARGUMENTS, ids=lambda function: function.__name__)
def test_arguments_are_these(function):
    assert list(inspect.signature(function).parameters) == ARGUMENTS[function].split()


@pytest.mark.parametrize("command", FLAGS)
def test_flags_are_kept(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(FLAGS[command].split()) <= set(re.findall(r"--([\w-]+)", capsys.readouterr().out))
