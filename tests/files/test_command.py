"""Whole fits through the command line: outputs, interruption, resuming and several processes."""

import csv
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import nibabel
import numpy as np
import psutil
import pytest
from files import samples

import inverse
import inverse.fitting
import jaxmac as jm
from inverse.cli import main
from inverse.outputs.folder import FILES
from inverse.result import Constant

CASE = """\
{plane}
[grid]
cells = {cells}
[material]
E = "field"
nu = 0.3
[[experiment]]
data = "pull.csv"
[experiment.boundary]
"x-" = {{ ux = 0 }}
"x+" = {{ tx = 0.1 }}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # With this set, `main` leaves the cache of the test run's own JAX alone.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path.parent / "compiled"))


def write_case(cells, displacement=None):
    """A block of E = 10 with a ball of E = 30, pulled along x."""
    ndim = len(cells)
    axes = (np.linspace(0, 1, count + 1) for count in cells)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, ndim)
    if displacement is None:
        grid = jm.Grid.uniform([2 * count for count in cells])
        E = np.where(sum((x - 0.5) ** 2 for x in grid.cell_points()) < 0.3**2, 30.0, 10.0)
        material = jm.Material.from_young(E, 0.3, plane="stress" if ndim == 2 else None)
        sides = {"x-": jm.Displacement(x=0.0), "x+": jm.Traction(x=0.1)}
        displacement = jm.solve(grid, material, sides).displacement_at(points)
    noisy = displacement + np.random.default_rng(0).normal(scale=5e-6, size=points.shape)
    samples.write(Path("pull.csv"), "x,y,u,v" if ndim == 2 else "x,y,z,u,v,w", points, noisy)
    free = "".join(f'"{axis}{end}" = "free"\n' for axis in "yz"[: ndim - 1] for end in "-+")
    plane = 'plane = "stress"' * (ndim == 2)
    Path("case.toml").write_text(CASE.format(plane=plane, cells=list(cells)) + free)


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.fixture
def undrawn(monkeypatch):
    """Blank pictures, which are most of the time that saving takes."""
    monkeypatch.setattr("inverse.outputs.pictures.png", lambda *_, **__: b"")


@pytest.fixture
def script(monkeypatch, undrawn):
    """Replaces the numerics by a fit that makes one checkpoint and then ends as the list says."""
    write_case((6, 4), displacement=0.01)
    endings, calls = [], []

    def fit(experiments, *, checkpoint, **options):
        calls.append(options)
        checkpoint({"step": np.array(len(calls))})
        if isinstance(ending := endings.pop(0), Exception):
            raise ending
        if callable(ending):  # something else happens while the fit runs
            ending = ending()
        if isinstance(ending, inverse.Result):
            return ending
        return samples.result(converged=ending == "settled", stop_reason=ending)

    monkeypatch.setattr(inverse.fitting, "fit", fit)
    return endings, calls


def test_work_is_kept_through_a_failure_and_an_interruption(script, capsys):
    endings, calls = script
    endings += [inverse.FitError("the solve broke down"), "interrupted", "settled"]
    command = ["fit", "case.toml", "--out", "out"]
    assert main(command) == 1 and os.listdir("out") == ["checkpoint.npz"]
    assert main(command) == 2 and main([*command, "--resume", "--nu", "0.4"]) == 2
    assert main([*command, "--resume"]) == 130 and not summary()["converged"]
    assert main([*command, "--resume", "--max-iterations", "500"]) == 0
    assert [call["resume"] for call in calls] == [None, {"step": 1}, {"step": 2}]
    assert sorted(os.listdir("out")) == sorted(FILES) and summary()["converged"]
    assert main(command) == 2 and main([*command, "--resume"]) == 0  # there is nothing left to do
    said = capsys.readouterr().err
    for cause in ("broke down", "unfinished", "other data", "--overwrite"):
        assert cause in said


FIRST, SECOND = (["fit", "case.toml", "--out", "out", "--nu", nu] for nu in ("0.2", "0.4"))


@pytest.mark.parametrize("ending", ["settled", "out of iterations"])
@pytest.mark.parametrize("other", ["command", "python"])
def test_resuming_keeps_the_result_of_another_fit(script, capsys, other, ending):
    script[0].extend([inverse.FitError("killed"), ending, "settled"])
    assert main(FIRST) == 1
    unfinished = Path("out/checkpoint.npz").read_bytes()
    assert main([*SECOND, "--overwrite"]) == (0 if ending == "settled" else 3)
    if other == "python":
        inverse.save(samples.result(converged=ending == "settled"), "out", overwrite=True)
    Path("out/checkpoint.npz").write_bytes(unfinished)  # as if the first had run for longer
    before = summary()
    assert main([*FIRST, "--resume"]) == 2 and len(script[1]) == 2 and summary() == before
    assert "another fit" in capsys.readouterr().err
    assert main([*FIRST, "--resume", "--overwrite"]) == 0 and summary()["settings"]["nu"] == 0.2


def test_a_fit_that_ends_meanwhile_keeps_its_result(script):
    def second_fit():
        assert main([*SECOND, "--overwrite"]) == 0
        return "settled"

    script[0].extend(["interrupted", second_fit, "settled"])
    assert main(FIRST) == 130 and main([*FIRST, "--resume"]) == 2
    assert summary()["settings"]["nu"] == 0.4


def test_a_fit_that_ends_leaves_the_checkpoint_of_another(script):
    def second_fit():
        assert main([*SECOND, "--overwrite"]) == 1
        return "settled"

    script[0].extend([second_fit, inverse.FitError("killed"), "settled"])
    assert main(FIRST) == 0 and main([*SECOND, "--resume", "--overwrite"]) == 0
    assert script[1][2]["resume"] == {"step": 2}


def test_a_stopped_fit_of_the_first_release_resumes(script):
    script[0].append("settled")
    shutil.copytree(Path(__file__).parent / "released/format-1", "out")
    assert main(["fit", "out/case.toml", "--out", "out", "--resume"]) == 0
    assert summary()["converged"] and script[1][0]["resume"]


def test_flags_stand_in_for_a_case_file(script):
    endings, calls = script
    endings.append("settled")
    flags = "--plane strain --nu 0.45 --E constant --cells 3 2 --scale 2 --unit mm --out out"
    assert main(["fit", "pull.csv", *flags.split()]) == 0
    expected = {"plane": "strain", "nu": 0.45, "E": "constant", "grid": {"cells": [3, 2]}}
    assert {key: calls[0][key] for key in expected} == expected
    assert summary()["settings"]["length_unit"] == "mm"


# Runs the command, but waits at its first checkpoint, so that a signal finds it in mid-fit.
PAUSING = """
import os, pathlib, signal, sys, time
from inverse.cli import main
from inverse.outputs import checkpoint

signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit 'ignore'
write = checkpoint.write

def write_and_wait(*arguments):
    write(*arguments)
    checkpoint.write = write
    pathlib.Path("waiting").touch()
    while os.path.exists("waiting"):
        time.sleep(0.05)

checkpoint.write = write_and_wait
sys.exit(main())
"""


# The same around a fit that does nothing but keep its checkpoint and talk to the other process.
IDLING = f"""
import inverse.fitting
from jax.experimental.multihost_utils import process_allgather

def fit(*_, checkpoint, resume, **__):
    while True:
        checkpoint(resume)
        process_allgather(1)

inverse.fitting.fit = fit
{PAUSING}"""

# With rough error bars, which are most of the work.
HASTY = """
import sys
from inverse import cli, tuning

tuning.PATTERNS, tuning.DRAW_ITERATIONS = 4, 2
sys.exit(cli.main())
"""


@pytest.fixture
def start():
    """Starts the command in a process of its own, which does not outlive the test."""
    with ExitStack() as stack:

        def start(command, script=None, prefix=(), **environment):
            program = ["-c", script] if script else ["-m", "inverse.cli"]
            process = subprocess.Popen(
                [*prefix, sys.executable, *program, *shlex.split(command)],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                env={key: value for key, value in (os.environ | environment).items() if value},
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def finish(process, status=0):
    output, _ = process.communicate(timeout=900)
    assert process.returncode == status and "Traceback" not in output, output
    return output


def assert_same_map(*folders):
    """To within the map's uncertainty: round-off can end one fit a step before the other."""
    a, b = map(inverse.load, folders)
    assert a.converged and b.converged and np.mean(abs(a.E - b.E) / a.std["E"]) < 0.5
    assert np.median(abs(a.E / b.E - 1)) < 2e-3


def wait_for_checkpoint(process):
    while not Path("waiting").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.05)


@pytest.mark.slow
def test_the_manuals_commands_and_then_a_kill_and_ctrl_c(start, tmp_path):
    """One test, because all of it shares the demo's compiled programs."""
    user = {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": "", "HOME": str(tmp_path / "home")}
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text("utf-8")
    (commands,), (case,) = (re.findall(f"```{k}\n(.*?)```", manual, re.S) for k in ("sh", "toml"))
    Path("manual.toml").write_text(case, "utf-8")
    lines = [*commands.splitlines(), "jaxmac fit manual.toml --out manual"]
    said = [finish(start(line.removeprefix("jaxmac "), **user)) for line in lines]
    assert float(re.search(r"off the truth by ([\d.]+) %", said[0])[1]) < 2.2
    assert sorted(os.listdir("demo")) == sorted(["phantom.png", "case.toml", "pull.csv", *FILES])
    scales = [summary(name)["relative"] for name in ("demo", "smooth", "relative", "manual")]
    assert scales == [False, False, True, False]

    programs = set(tmp_path.glob("**/jaxmac/programs/*-cache"))
    command = "fit demo/case.toml --out out --resume"
    for ending, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        process = start(command, PAUSING, **user)
        wait_for_checkpoint(process)
        process.send_signal(ending)
        finish(process, status)
        Path("waiting").unlink()
        assert Path("out/result.npz").exists() == (ending == signal.SIGINT)
    assert summary()["stop_reason"].startswith("interrupted")
    assert "Resuming" in finish(start(command, **user))
    assert_same_map("out", "demo")
    assert np.mean(abs(inverse.load("out").E / inverse.load("demo").E - 1)) < 2e-3
    assert programs and set(tmp_path.glob("**/jaxmac/programs/*-cache")) == programs


@pytest.mark.slow
def test_the_readmes_commands():
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    inspect, *fits = (
        shlex.split(c, comments=True) for c in re.findall("^jaxmac (.* --.*)", readme, re.M)
    )
    write_case((12, 10))
    Path("pull.csv").rename("export.csv")
    Path("case.toml").unlink()
    assert main(inspect) == 0
    Path("case.toml").write_text(re.search("```toml\n(.*?)```", readme, re.S)[1], "utf-8")
    assert [main(command) for command in fits] == [0, 0]
    assert [summary(command[-1])["relative"] for command in fits] == [False, True]


def test_an_unwritable_cache_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    code = (
        "from inverse.cli.backend import configure; configure(); import jax\n"
        "assert jax.jit(lambda x: x + 1)(1.0).dtype == 'float64'"
    )
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "file"))
    del environment["JAX_COMPILATION_CACHE_DIR"]
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0 and b"cache" not in done.stderr


@pytest.fixture
def on_loopback():
    """A prefix for commands. Gloo listens on the host name's address, so that must be local."""
    rename = 'hostname localhost && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--uts", "sh", "-c", rename, "sh"]
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("needs `unshare`, to give the processes a host name of their own")
    return prefix


@pytest.mark.slow
def test_two_processes_survive_a_kill_and_agree_with_one(start, on_loopback, undrawn, monkeypatch):
    def pair(flags, script):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        command = f"fit case.toml --out out {flags} --coordinator {address} --processes 2"
        return [start(f"{command} --process-id {index}", script, on_loopback) for index in (0, 1)]

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # so small a fit mostly compiles
    write_case((12, 10))
    assert main(["fit", "case.toml", "--out", "single"]) == 0
    # Steps across processes are slow, so one process takes all but the last two.
    early = str(summary("single")["iterations"] - 2)
    assert main(["fit", "case.toml", "--out", "early", "--max-iterations", early]) == 3
    Path("out").mkdir()
    shutil.copy("early/checkpoint.npz", "out")
    leader, other = pair("--resume", IDLING)
    wait_for_checkpoint(leader)
    sockets = [s for p in (leader, other) for s in psutil.Process(p.pid).net_connections()]
    assert sockets and all(s.laddr.ip.endswith(("127.0.0.1", "::1")) for s in sockets)
    other.kill()
    Path("waiting").unlink()
    output, _ = leader.communicate(timeout=300)
    assert leader.returncode != 0 and os.listdir("out") == ["checkpoint.npz"], output

    said = [finish(process) for process in pair("--resume", HASTY)]
    assert "Resuming" in said[0] and "report.html" not in said[1]
    assert_same_map("single", "out")


@pytest.fixture
def saved(monkeypatch):
    """Collects the results in place of writing and drawing them."""
    results = []
    monkeypatch.setattr("inverse.cli.fit.write", lambda result, *_, **__: results.append(result))
    return results


def test_a_fit_that_does_not_converge_says_so_in_its_status(script):
    script[0].append("out of iterations")
    assert main(["fit", "case.toml", "--out", "out"]) == 3 and not summary()["converged"]


@pytest.mark.parametrize("name", ["maps.csv", "checkpoint.npz"])
def test_a_users_file_in_the_way_is_refused_before_the_fit(script, capsys, name):
    Path(name).write_text("mine")
    assert main(["fit", "case.toml", "--out", ".", "--overwrite"]) == 2 and not script[1]
    assert "is not from a fit" in capsys.readouterr().err and Path(name).read_text() == "mine"


def test_a_map_that_has_become_an_input_is_kept(script, capsys):
    moved = np.random.default_rng(0).random((6, 5, 4, 1, 3))
    nibabel.save(nibabel.Nifti1Image(moved, np.eye(4)), "scan.nii")
    inverse.save(samples.result(settings={"to_ras": np.eye(4).tolist()}), ".")
    before = Path("map-E.nii.gz").read_bytes()
    case = 'specimen.outline = "map-E.nii.gz"\nexperiment = [{data = "scan.nii", vectors = "ras"}]'
    Path("case.toml").write_text(case)
    command = ["fit", "case.toml", "--out", ".", "--overwrite", "--nu", "0.3", "--E"]
    assert main([*command, "field"]) == 2 and "is an input" in capsys.readouterr().err
    script[0].append(samples.result((3, 3, 3), fields={"nu": np.ones((3, 3, 3))}, std={}))
    assert main([*command, "1"]) == 0 and not Path("map-E_std.nii.gz").exists()
    assert Path("map-E.nii.gz").read_bytes() == before


def test_the_demo_keeps_a_users_case(script):
    before = Path("case.toml").read_text()
    assert main(["demo", "--out", ".", "--overwrite"]) == 2
    assert Path("case.toml").read_text() == before


def specimens(*names):
    for name in names:
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(
            Path("case.toml").read_text().replace("pull", str(Path.cwd() / "pull"))
        )
    return ["fit", *names, "--out", "batch"]


def batch_table():
    with open("batch/table.csv", newline="", encoding="utf-8") as file:
        return {row["specimen"]: row for row in csv.DictReader(file)}


def test_several_specimens_give_one_table_whatever_fails(script):
    def found(E, nu_std=0.01, **changes):
        constants = {"E": Constant(E, 1.0), "nu": Constant(E / 1000, nu_std)}
        return samples.result(constants=constants, **changes)

    broken, unfinished = inverse.FitError("it broke"), found(900, converged=False)
    script[0].extend([found(100), broken, found(110), found(150, np.inf), unfinished])
    command = specimens("a.toml", "b.toml", "=c.toml", "d.toml", "e.toml")
    assert main(command) == 1 and summary("batch/d")["constants"]["E"]["value"] == 150
    table = batch_table()
    assert list(table) == ["a", "b", "'=c", "d", "e", "mean", "scatter", "count"]
    assert table["b"]["status"] == "failed: it broke" and table["d"]["nu"] == "not determined"
    figures = [[float(table[row][name]) for name in ("E", "nu")] for row in list(table)[5:]]
    np.testing.assert_allclose(figures, [[120, 0.105], [700**0.5, 50e-6**0.5], [3, 2]], rtol=1e-6)
    assert main(command) == 2

    script[0].extend([found(120), found(120)])  # only those two are fitted again
    assert main([*command, "--resume"]) == 0 and batch_table()["count"]["E"] == "5"


def test_specimens_in_folders_of_their_own_are_named_after_those(script):
    script[0].extend(["settled", "out of iterations"])
    assert main(specimens("one/case.toml", "two/case.toml")) == 3
    assert sorted(os.listdir("batch")) == ["one", "table.csv", "two"]
    Path("batch/table.csv").write_text("mine")
    assert main([*specimens("a.toml", "b.toml"), "--overwrite"]) == 2


@pytest.mark.parametrize("files", ["s*.csv", "s2.csv s10.csv"])
def test_a_series_on_the_command_line(script, saved, capsys, files):
    script[0].append("settled")
    shutil.copy("pull.csv", "s2.csv")
    Path("s10.csv").write_text(Path("pull.csv").read_text() + "5,5,nan,nan\n")
    assert main(["fit", *files.split(), "--plane", "stress", "--nu", "0.3", "--out", "out"]) == 0
    assert re.search(r"stage 1, s2.csv.*\n.*stage 2, s10.csv", capsys.readouterr().out)
    (account,) = saved[0].settings["files"]
    assert [stage["name"] for stage in account["stages"]] == ["s2.csv", "s10.csv"]
    assert account["dropped"] == {"without a displacement": 1}
