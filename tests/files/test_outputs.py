"""What a fit leaves on disk, and what happens to it when writing fails."""

import base64
import dataclasses
import io
import json
import os
import pickle
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.image
import numpy as np
import pytest
from files import samples

import inverse
from inverse import InputError
from inverse.outputs import checkpoint, pictures, store
from inverse.outputs.atomic import replacing
from inverse.outputs.folder import FILES
from inverse.result import Constant

MARKUP = '<script>document.title="run"</script><img src=x> $\\frac{$ & "µ"'


@pytest.fixture(scope="module", params=[(6, 4), (5, 4, 3)], ids=["2D", "3D"])
def saved(request, tmp_path_factory):
    result = samples.result(request.param, warnings=(MARKUP,), stop_reason=MARKUP)
    result = dataclasses.replace(
        result,
        experiments=(dataclasses.replace(result.experiments[0], name=MARKUP),),
        constants={
            f"E[{MARKUP}]": result.constants["nu[rest]"],
            "nu": result.constants["nu[core]"],
        },
        settings={MARKUP: [MARKUP], "length_unit": MARKUP, "modulus_unit": MARKUP},
    )
    folder = tmp_path_factory.mktemp("result")
    inverse.save(result, folder)
    return result, folder


def test_a_result_is_reopened_unchanged(saved):
    result, folder = saved
    assert sorted(os.listdir(folder)) == sorted(FILES)
    for path in (folder, folder / "result.npz"):
        np.testing.assert_equal(dataclasses.asdict(inverse.load(path)), dataclasses.asdict(result))


def test_the_stored_names_and_versions(saved):
    result, folder = saved
    with np.load(folder / "result.npz", allow_pickle=False) as file:
        stored = dict(file)
    assert stored["format"] == 1
    np.testing.assert_equal([stored[axis] for axis in "xyz"[: result.E.ndim]], result.nodes)
    for name in ("E", "nu", "lam", "mu"):
        np.testing.assert_array_equal(stored[name], getattr(result, name))
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    keys = ("converged", "stop_reason", "relative", "iterations", "misfit", "noise", "seconds")
    assert [summary[key] for key in keys] == [getattr(result, key) for key in keys]
    assert summary["format"] == 1 and summary["constants"]["nu"] == {"value": 0.5, "std": None}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(saved):
    result, folder = saved
    page = Page((folder / "report.html").read_text("utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert f"Warning: {MARKUP}" in page.text
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(sources) == 4 + (result.E.ndim == 3)
    for source in sources:
        data = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        assert matplotlib.image.imread(io.BytesIO(data)).std() > 0.02


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_runs_nothing_in_the_report(saved, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = (saved[1] / "report.html").as_uri()
    command = ["chromium", *flags, f"--user-data-dir={tmp_path}", "--dump-dom", address]
    page = Page(subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout)
    assert page.text.strip().startswith(f"Stiffness from {MARKUP}")
    assert "script" not in {tag for tag, _ in page.tags}


@pytest.mark.slow
def test_vtk_reads_the_grid_and_puts_each_value_in_its_cell(saved):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

    result, folder = saved
    reader = vtkXMLRectilinearGridReader()
    reader.SetFileName(str(folder / "result.vtr"))
    reader.Update()
    grid, bounds = reader.GetOutput(), [0.0] * 6
    assert grid.GetNumberOfCells() == result.E.size
    assert grid.GetFieldData().GetArray("relative").GetValue(0) == 0
    fields = {"E": result.E, "lam": result.lam, "E_std": result.std["E"], "solid": result.E > 0}
    for cell in range(result.E.size):
        grid.GetCellBounds(cell, bounds)
        index = tuple(list(nodes).index(low) for nodes, low in zip(result.nodes, bounds[::2]))
        for name, values in fields.items():
            found = vtk_to_numpy(grid.GetCellData().GetArray(name))[cell]
            np.testing.assert_equal(found, float(values[index]))


def test_an_earlier_result_is_replaced_only_on_request_and_never_mixed(
    saved, tmp_path, monkeypatch
):
    folder = shutil.copytree(saved[1], tmp_path / "copy")
    newer = samples.result(iterations=99)
    with pytest.raises(InputError, match="overwrite=True"):
        inverse.save(newer, folder)
    assert inverse.load(folder).iterations == 2

    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(pictures, "png", fail)
    with pytest.raises(OSError):
        inverse.save(newer, folder, overwrite=True)
    assert sorted(os.listdir(folder)) == ["maps.csv", "result.npz", "result.vtr"]
    assert inverse.load(folder).iterations == 99


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(pictures, "png", lambda *_: b"")


def test_only_what_a_fit_wrote_is_replaced(tmp_path, undrawn):
    (tmp_path / "map-T1.nii.gz").write_text("mine")
    inverse.save(samples.result(settings={"to_ras": np.eye(4).tolist()}), tmp_path)
    assert (tmp_path / "map-E.nii.gz").exists()
    (tmp_path / "result.npz").write_text("cut short")
    inverse.save(samples.result(), tmp_path, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == sorted([*FILES, "map-T1.nii.gz"])


@pytest.mark.parametrize("name", [*FILES, "map-E.nii.gz"])
def test_a_users_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name} is not from a fit"):
        scan = samples.result(settings={"to_ras": np.eye(4).tolist()})
        inverse.save(scan, tmp_path, overwrite=True)
    assert os.listdir(tmp_path) == [name] and (tmp_path / name).read_text() == "mine"


def test_a_stored_result_cannot_name_files_elsewhere(tmp_path, undrawn):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine").touch()
    np.savez(
        tmp_path / "out/result.npz", **store.arrays(samples.result(), ["result.npz", "../mine"])
    )
    inverse.save(samples.result(), tmp_path / "out", overwrite=True)
    assert (tmp_path / "mine").exists()


@pytest.mark.parametrize(
    "value, std, text",
    [
        (321164, 50000, "321000 ± 50000"),
        (70123.4, 137, "70120 ± 140"),
        (0.329871, 0.000996, "0.3299 ± 0.0010"),
        (-0.0004, 0.21, "0.00 ± 0.21"),
        (2.10034e11, 1.24e9, "(210.0 ± 1.2)e9"),
        (1.4321e-5, 2.2e-7, "(14.32 ± 0.22)e-6"),
        (0.5, np.nan, "0.5"),
        (62, np.inf, "not determined"),
    ],
)
def test_a_constant_is_rounded_to_its_deviation(value, std, text):
    assert str(Constant(value, std)) == text


def test_what_is_not_determined_is_so_in_every_output(tmp_path, undrawn):
    inverse.save(samples.result(), tmp_path)
    assert "nu[core] = not determined" in str(loaded := inverse.load(tmp_path))
    assert loaded.constants["nu[core]"].std == np.inf
    assert "nu[core]not determined" in Page((tmp_path / "report.html").read_text("utf-8")).text
    assert json.loads((tmp_path / "summary.json").read_text())["not_determined"] == ["nu[core]"]
    table = np.genfromtxt(tmp_path / "maps.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["nu_std"], np.where(table["nu"] == 0.5, np.inf, 0.01))


def test_samples_come_from_the_model_or_else_from_the_draws_that_were_kept(tmp_path, undrawn):
    sampler = lambda count, seed: {"E": np.random.default_rng(seed).random((count, 6, 4))}
    fresh = samples.result(sampler=sampler)
    np.testing.assert_equal(draws := fresh.sample(9, seed=3), sampler(9, 3))
    with pytest.raises(InputError, match="only 0 draws"):
        pickle.loads(pickle.dumps(fresh)).sample(1)
    inverse.save(dataclasses.replace(fresh, draws=draws), tmp_path)
    loaded = inverse.load(tmp_path)
    np.testing.assert_equal(np.sort(loaded.sample(9)["E"], 0), np.sort(draws["E"], 0))
    for count, words in ((10, "only 9 draws"), (0, "above 0"), (2.5, "whole")):
        with pytest.raises(InputError, match=words):
            loaded.sample(count)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / ".a.1.part").write_text("left by a kill")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a") as file:
        file.write(b"half of the new")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["a"] and (tmp_path / "a").read_text() == "old"


def test_other_versions_and_damage_are_refused(tmp_path):
    path, members = tmp_path / "result.npz", store.arrays(samples.result())
    for changes, message in (({"format": 2}, "format 2"), ({"E": np.array([{}])}, "damaged")):
        np.savez(path, **members | changes)
        with pytest.raises(InputError, match=message):
            inverse.load(tmp_path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="damaged"):
        inverse.load(tmp_path)


def test_a_checkpoint_belongs_to_its_data(tmp_path):
    state = {"format": np.arange(3.0), "step": np.array(7)}
    checkpoint.write(tmp_path / "c", state, "abc")
    np.testing.assert_equal(checkpoint.read(tmp_path / "c", "abc"), state)
    with pytest.raises(InputError, match="other data"):
        checkpoint.read(tmp_path / "c", "abd")


def test_a_feature_is_significant_only_beyond_its_own_error_bar():
    E, bars = np.ones((6, 4)), np.full((6, 4), 0.1)
    E[0, :2], bars[0, 1], bars[5] = 2, 0.5, 0
    result = dataclasses.replace(samples.result((6, 4)), E=E, std={"E": bars * E})
    scores = result._significance("E")
    np.testing.assert_allclose(scores[0], [np.log(2) / 0.1, np.log(2) / 0.5, 0, 0])
    assert np.isnan(scores[5]).all()  # known, not fitted


def test_a_relative_map_says_so_and_is_drawn_the_right_way_round():
    from matplotlib import pyplot

    result = samples.result(relative=True)
    figure = inverse.plot(result)
    mesh = figure.axes[0].collections[0]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), result.E.T)
    np.testing.assert_array_equal(mesh.get_coordinates()[0, :, 0], result.nodes[0])
    assert "Relative" in figure.get_suptitle() and mesh.colorbar.ax.get_ylabel() == "relative"
    pyplot.close(figure)


@pytest.mark.parametrize("cells", [(6, 4), pytest.param((4, 3, 3), marks=pytest.mark.slow)])
def test_measurements_and_solutions_are_drawn(cells):
    from matplotlib import pyplot

    import jaxmac as jm

    points, moved = samples.field(cells)
    figure = inverse.plot(inverse.Measurement(points, moved))
    first = next(axes for axes in figure.axes if axes.get_title().startswith("ux"))
    assert set(first.images[0].get_array().compressed()) <= set(moved[:, 0])
    pulled = {"x-": jm.Displacement(x=0.0), "x+": jm.Traction(x=3.0)}
    solution = jm.solve(jm.Grid.uniform(cells), jm.Material(lam=1.0, mu=1.0), pulled)
    (stress,) = (axes for axes in inverse.plot(solution).axes if axes.get_title().startswith("σxx"))
    np.testing.assert_allclose(stress.images[0].get_array(), 3.0, rtol=1e-5)
    pyplot.close("all")
