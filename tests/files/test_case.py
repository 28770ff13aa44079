"""Case files, and the command line as far as it gets without fitting."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from files.samples import assert_holds, field, little_memory, write

from inverse.case import build_case, parse_case
from inverse.cli import main

POINTS, MOVED = field((9, 7))
CASE = """\
plane = "stress"  # Dehnung in µm
[grid]
cells = [8, 6]
[material]
E = "field"
nu = 0.3
[[experiment]]
data = "pull.csv"
[experiment.boundary]
"x-" = { ux = 0 }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "pull.csv", "x,y,ux,uy", POINTS, MOVED)
    Path("case.toml").write_text(CASE, "utf-8")


def load(path="case.toml"):
    return build_case(parse_case(Path(path)), Path(path).parent)


def refusal(capsys, *command):
    """The one line with which a command refuses."""
    try:
        status = main(list(command))
    except SystemExit as exit:
        status = exit.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status == 2 and line.startswith("jaxmac: error: ")
    return line


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_as_windows_saves_it(encoding):
    Path("cases").mkdir()
    text = CASE.replace('"pull.csv"', "'..\\pull.csv'").replace("\n", "\r\n")
    Path("cases/a.toml").write_bytes(text.encode(encoding))
    assert load("cases/a.toml").fingerprint() == load().fingerprint()


def test_keys_reach_the_reader_and_the_fit():
    np.save("labels.npy", np.eye(8, 6, dtype=int))
    text = CASE.replace("nu = 0.3", 'nu = 0.3\nregions = "labels.npy"\n[fit]\nweight = 2.0')
    options = 'csv"\nscale = 2\nflip_y = true\nnoise = 0.1\ncolumns = { ux = "uy", uy = "ux" }'
    Path("case.toml").write_text(text.replace('csv"', options), "utf-8")
    case = load()
    assert_holds(case.experiments[0], POINTS * [2, -2], MOVED[:, ::-1] * [2, -2])
    assert case.experiments[0].noise.tolist() == [0.1, 0.1]
    assert case.experiments[0].boundary == {"x-": {"ux": 0}}
    expected = {"plane": "stress", "grid": {"cells": [8, 6]}, "E": "field", "nu": 0.3, "weight": 2}
    np.testing.assert_equal(case.arguments, expected | {"regions": np.eye(8, 6)})


def test_what_the_fit_checks_itself_arrives_as_it_was_written():
    thickness = [25.4, {"where": {"y": [3.2, 22.2]}, "value": 6.4}]
    material = {"law": ["ramberg-osgood", "yeoh"], "yield_stress": "field", "n": 9, "loss_power": 1}
    document = parse_case(Path("case.toml")) | {"thickness": thickness, "material": material}
    arguments = build_case(document, Path()).arguments
    assert arguments.items() >= {"thickness": thickness, **material}.items()
    assert "thickness" not in load().arguments


def test_the_fingerprint_sees_values_but_not_order_or_patience():
    original = load().fingerprint()
    write(Path("pull.csv"), "y;x;v;u", POINTS[::-1, ::-1], MOVED[::-1, ::-1], separator=";")
    Path("case.toml").write_text(CASE + "[fit]\nmax_iterations = 3\n", "utf-8")
    assert load().fingerprint() == original
    for old, new in (("ux = 0", "ux = 1e-9"), ("0.3", "0.31"), ("[8, 6]", "[6, 8]")):
        Path("other.toml").write_text(CASE.replace(old, new), "utf-8")
        assert load("other.toml").fingerprint() != original
    write(Path("pull.csv"), "x,y,ux,uy", POINTS, MOVED + 1e-9 * np.eye(63, 2))
    assert load().fingerprint() != original


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("plane", "plain", "did you mean 'plane'"),
        ("cells", "cels", "did you mean 'cells'"),
        ("nu =", "Nu =", "did you mean 'nu'"),
        ("[material]", "[materials]", "did you mean 'material'"),
        ("data", "date", "did you mean 'data'"),
        (".boundary", ".boundry", "did you mean 'boundary'"),
        ("ux =", "uxx =", "did you mean 'ux'"),
        ('"x-"', '"left"', "'left'"),
        ("nu = 0.3", "nu = 0.3\nthickness = 2", "belongs at the top"),
        ("nu = 0.3", 'law = ["yeoh", "ogdon"]', "did you mean 'ogden'"),
        ("[grid]", 'force_unit = "KN"\n[grid]', "did you mean 'kN'"),
        ("[grid]", "modulus_unit = 3\n[grid]", "modulus_unit cannot be 3"),
        ("[grid]", '[fit]\nby_stage = "no"\n[grid]', "by_stage cannot be 'no'"),
        ('"stress"', '"stres"', "did you mean 'stress'"),
        ('plane = "stress"', "", "give plane"),
        ("0.3", "0,3", "line 6"),
        ("pull.csv", "absent.csv", "absent.csv: No such file"),
        ('"pull.csv"', "3", "data must name a file"),
        ('csv"', 'csv"\nflip_y = "yes"', "true or false"),
        ("[grid]\ncells", "grid", "grid must be a table"),
        ("0.3", '"absent.npy"', "absent.npy"),
        (CASE, "", "no [[experiment]]"),
    ],
)
def test_a_wrong_case_is_refused_with_its_cause(capsys, old, new, message):
    Path("case.toml").write_text(CASE.replace(old, new), "utf-8")
    assert message in refusal(capsys, "fit", "case.toml", "--out", "out")
    assert not Path("out").exists()


def test_experiments_in_different_units_are_refused(capsys):
    write(Path("a.csv"), "x [mm],y [mm],u,v", POINTS, MOVED)
    write(Path("b.csv"), "x [m],y [m],u,v", POINTS, MOVED)
    text = CASE.replace("pull", "a") + '[[experiment]]\ndata = "b.csv"\n'
    Path("case.toml").write_text(text, "utf-8")
    assert "differ in unit" in refusal(capsys, "fit", "case.toml", "--out", "out")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit case.toml", "--out"),
        ("fit case.toml --out pull.csv", "it is a file"),
        ("fit case.toml --out o --flipy", "--flipy"),
        ("fit case.toml --out o --columns x", "pairs such as"),
        ("fit case.toml --out o --devices 0", "1 or more"),
        ("fit case.toml --out o --processes 2", "give all three"),
        ("fit case.toml --out o --processes 2 --process-id 2 --coordinator 127.0.0.1:1", "0 to 1"),
        ("fit case.toml --out o --cells 1000000 1000000", "cells"),
        ("fit case.toml --out o --nu 0.7", "nu"),
        ("fit case.toml pull.csv --out o", "not both"),
        ("fit absent.toml --out o", "No such file"),
        ("inspect pull.csv --case case.toml", "--overwrite"),
        ("inspect pull.csv --case pull.csv --overwrite", "is the data file"),
        ("demo --out .", "would be lost"),
    ],
)
def test_wrong_flags_are_refused(capsys, command, message):
    assert message in refusal(capsys, *command.split())
    assert Path("case.toml").read_text("utf-8") == CASE


def test_inspect_reports_draws_and_starts_a_case(capsys):
    points, moved = field((40, 30))
    noisy = moved + np.random.default_rng(0).normal(size=moved.shape) * [1e-3, 4e-3]
    noisy[:5] = np.nan
    write(Path('my "data".csv'), "a,b,c,d", points, noisy)
    flags = ["--columns", "x=a,y=b,ux=3,uy=d", "--scale", "2", "--unit", "mm", "--flip-y"]
    assert main(["inspect", 'my "data".csv', *flags, "--case", "cases/new.toml"]) == 0
    said = {line[:14].strip(): line[14:] for line in capsys.readouterr().out.splitlines()}
    assert (said["unit"], said["valid points"]) == ("mm", "1195 in 2D")
    assert (said["dropped"], said["spacing"]) == ("5 without a displacement", "x 2.5, y 4.5")
    noise = [float(part.split()[1]) for part in said["noise"].split(",")]
    np.testing.assert_allclose(noise, [2e-3, 8e-3], rtol=0.15)
    assert Path(said["picture"]).read_bytes().startswith(b"\x89PNG")
    assert_holds(load("cases/new.toml").experiments[0], points[5:] * [2, -2], noisy[5:] * [2, -2])


@pytest.mark.parametrize("kind", ["volume", "surface", "line"])
def test_inspect_takes_any_shape_of_data(capsys, kind):
    points, moved = field({"volume": (6, 5, 4), "surface": (9, 7, 1), "line": (30, 1, 1)}[kind])
    points[:, 2] += 0.1 * points[:, 0]
    write(Path("a.csv"), "x,y,z,u,v,w", points, moved)
    assert main(["inspect", "a.csv"] + ["--case", "a.toml"] * (kind != "line")) == 0
    assert Path("a-inspect.png").exists() == (kind != "line")
    if kind != "line":
        assert load("a.toml").experiments[0].points.shape[1] == 2 + (kind == "volume")


def test_reading_and_refusing_do_not_wait_for_jax():
    script = (
        "import sys; from inverse.cli import main\n"
        "assert main(['inspect', 'pull.csv', '--no-plot']) == 0\n"
        "assert main(['fit', 'pull.csv', '--out', 'o']) == 2\n"
        "assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.shared
def test_every_shared_case_and_export_gets_through_the_commands(shared):
    cases = [*shared.glob("data/**/*.toml"), *shared.glob("experiments/**/*.toml")]
    assert cases and all(load(path).experiments for path in cases)
    for path in shared.glob("exports/*/*"):
        if path.suffix not in (".md", ".stat"):
            stages = (
                ["--reference", str(min(path.parent.glob("*.csv")))] if "VHPS" in path.name else []
            )
            assert main(["inspect", str(path), *stages]) == 0


@pytest.mark.parametrize(
    "name", ["~pull.csv", "~", "pull\u00a03.csv", " a*[1].csv", "a\\b\x7f#'.csv", "é\u2028.csv"]
)
def test_the_starter_case_loads_a_file_of_any_name(name):
    write(Path(name), "x,y,ux,uy", POINTS, 3 * MOVED)
    assert main(["inspect", name, "--no-plot", "--case", "new.toml"]) == 0
    assert_holds(load("new.toml").experiments[0], POINTS, 3 * MOVED)


def test_the_starter_case_does_not_offer_the_datas_extent_as_the_edge():
    assert main(["inspect", "pull.csv", "--no-plot", "--case", "new.toml"]) == 0
    offered = [line for line in Path("new.toml").read_text().split("\n") if "outline =" in line]
    assert offered and not any(map(str.isdigit, "".join(offered)))


def test_quotes_as_a_word_processor_sets_them():
    Path("pasted.toml").write_text(CASE.replace('"field"', "\u201cfield\u201d"), "utf-8")
    assert load("pasted.toml").fingerprint() == load().fingerprint()


def test_spaces_and_home_folders_as_people_type_them(monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    write(Path("a b.csv"), "x,y,ux,uy", POINTS, 3 * MOVED)
    text = CASE.replace("pull", "~/a b").replace(" ", "\u00a0") + "# " + "a." * 99
    Path("case.toml").write_text(text, "utf-8")
    assert_holds(load().experiments[0], POINTS, 3 * MOVED)


HUGE = {
    "key": ("a" + ".a" * 30_000 + " = 1", "dotted parts"),
    "quoted key": ("a" + " . 'a'.\"#\"" * 9000 + " = 1", "dotted parts"),
    "table": ("[a" + ".a" * 30_000 + "]", "dotted parts"),
    "inline key": ("a = { b" + ".a" * 30_000 + " = 1 }", "dotted parts"),
    "many tables": ("".join(f"[t{n}.a.a.a]\n" for n in range(60_000)), "50,000 keys"),
    "lists": ("thickness = " + "[" * 200 + "]" * 200, "nested"),
    "more lists": ("thickness = " + "[" * 9000 + "]" * 9000, "nested"),
    "integer": ("thickness = " + "9" * 400, "64 bits"),
    "longer integer": ("thickness = " + "9" * 9000, "not valid TOML"),
}


@pytest.mark.parametrize("kind", HUGE)
def test_what_no_case_holds_is_refused_in_little_memory(capsys, kind):
    text, message = HUGE[kind]
    Path("case.toml").write_text(text + "\n" + CASE, "utf-8")
    with little_memory():
        assert message in refusal(capsys, "fit", "case.toml", "--out", "out")
