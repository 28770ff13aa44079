"""Waves from the file to the report."""

import json

import nibabel
import numpy as np
import pytest
import scipy.io
from gels import noisy, plane_waves
from phantoms import lattice

import inverse
from inverse.cli import main

POINTS = lattice((24, 24), 0, 0.046)
WAVE = noisy(plane_waves(POINTS, 4e3 * (1 + 0.2j), 80), 0.02) * 1e-5
SNAPSHOTS = [(WAVE * np.exp(2j * np.pi * k / 4)).real for k in range(4)]


def table(path, header, *columns, points=POINTS):
    np.savetxt(path, np.column_stack([points, *columns]), delimiter=",", header=header, comments="")
    return path


def assert_wave(found, wave=WAVE, points=POINTS):
    order = np.lexsort(found.points.round(6).T[::-1])
    np.testing.assert_allclose(found.points[order], points, atol=1e-6)
    np.testing.assert_allclose(found.displacement[order], wave, atol=1e-11)


@pytest.mark.parametrize(
    "names",
    [
        "ux_re,uy_re,ux_im,uy_im",
        "Re(u),Re(v),Im(u),Im(v)",
        "real_ux,real_uy,imag_ux,imag_uy",
        "UxReal,UyReal,UxImag,UyImag",
    ],
)
def test_real_and_imaginary_columns(tmp_path, names):
    assert_wave(inverse.read(table(tmp_path / "w.csv", f"x,y,{names}", WAVE.real, WAVE.imag)))


def test_half_a_complex_value_is_refused(tmp_path):
    with pytest.raises(inverse.InputError, match="'uy_re' is half"):
        inverse.read(table(tmp_path / "w.csv", "x,y,ux_re,uy_re,ux_im", WAVE.real, WAVE.imag[:, 0]))


def test_amplitude_phase_and_units(tmp_path):
    header = "x [m],y [m],uz_amp [um],uz_phase [deg]"
    path = table(tmp_path / "w.csv", header, 1e6 * abs(WAVE[:, 0]), np.angle(WAVE[:, 0], deg=True))
    assert_wave(inverse.read(path), np.c_[np.nan * WAVE, WAVE[:, 0]])


@pytest.mark.parametrize(
    "save", [lambda path, x: np.savez(path, **x), scipy.io.savemat], ids=["npz", "mat"]
)
def test_arrays(tmp_path, save):
    x, y, ux, uy = np.c_[POINTS, WAVE].T.reshape(4, 24, 24)
    for arrays in (
        {"points": POINTS, "displacement": WAVE},
        {"points": POINTS, "u_re": WAVE.real, "u_im": WAVE.imag},
        {"x": x.real, "y": y.real, "ux": ux, "uy": uy},
    ):
        with (tmp_path / "w").open("wb") as file:
            save(file, arrays)
        assert_wave(inverse.read(tmp_path / "w"))


def test_phase_offsets(tmp_path):
    files = [table(tmp_path / f"p{k}.csv", "x,y,ux,uy", u) for k, u in enumerate(SNAPSHOTS)]
    assert_wave(*inverse.read_series(files, frequency=80))
    stacked = np.concatenate(SNAPSHOTS), np.repeat([0, 90, 180, 270], len(POINTS))
    long = table(tmp_path / "long.csv", "x,y,ux,uy,phase", *stacked, points=np.tile(POINTS, (4, 1)))
    assert_wave(found := inverse.read(long, frequency=80))
    assert inverse.Experiment.of(found).frequency == 80
    with pytest.raises(inverse.InputError, match="three real snapshots"):
        inverse.read(files[0], frequency=80)


def test_nifti(tmp_path):
    def read(values, **options):
        image = nibabel.Nifti1Image(values, np.diag([2.0, 2, 2, 1]))
        image.header.set_xyzt_units("mm")
        nibabel.save(image, tmp_path / "w.nii.gz")
        return inverse.read(tmp_path / "w.nii.gz", unit="m", **options)

    vectors, through = np.c_[WAVE, WAVE[:, 0]], np.c_[np.nan * WAVE, WAVE[:, 0]]
    assert_wave(read(1e3 * vectors.reshape(24, 24, 1, 3)), vectors)
    assert_wave(read(1e3 * WAVE[:, 0].reshape(24, 24)), through)
    phases = 1e3 * np.stack(SNAPSHOTS, axis=-1)[:, 0].reshape(24, 24, 1, 4)
    assert_wave(read(phases, frequency=80), through)


def test_from_a_file_to_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table(tmp_path / "w.csv", "x,y,uz_re,uz_im", WAVE[:, 0].real, WAVE[:, 0].imag)
    assert not main(["inspect", "w.csv", "--frequency", "80", "--case", "case.toml"])
    assert not main(["inspect", "case.toml"])
    assert "amplitude" in capsys.readouterr().out
    assert not main(["fit", "case.toml", "--out", "out", "--quiet"])
    result = inverse.load("out")
    assert np.median(result.mu) == pytest.approx(4e3, rel=0.02)
    assert np.median(result.loss_factor) == pytest.approx(0.2, abs=0.02)
    assert result.settings["modulus_unit"] == "Pa"
    assert np.iscomplexobj(result.experiments[0].fitted) and result.std["mu"].shape == (23, 23)
    assert json.loads((tmp_path / "out/summary.json").read_text())["settings"]["frequencies"] == [
        80
    ]
    assert "80 Hz" in (tmp_path / "out/report.html").read_text("utf-8")
    assert main(["fit", "w.csv", "--plane", "strain", "--density", "1000", "--out", "other"]) == 2
    assert "give its frequency" in capsys.readouterr().err
