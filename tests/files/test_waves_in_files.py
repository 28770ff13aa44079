"""Waves from the file to the report."""

import json

import matplotlib.image
import nibabel
import numpy as np
import pytest
import scipy.io
from gels import noisy, plane_waves
from phantoms import lattice

import inverse
from inverse.case import build_case
from inverse.cli import main
from inverse.data.phases import first_harmonic
from inverse.outputs.maps import scans
from inverse.readers.masks import placed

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


def snapshots(count, periods=1, wave=WAVE):
    return np.real(np.multiply.outer(np.exp(2j * np.pi * periods * np.arange(count) / count), wave))


@pytest.mark.parametrize(("count", "periods"), [(3, 1), (24, 3), (9, 9 / 8), (4, 4 / 3), (20, 1.7)])
def test_the_period_is_found_from_the_frames(count, periods):
    found, _ = first_harmonic(POINTS, snapshots(count, periods) + 1e-4)
    assert np.abs(found - WAVE).max() < 1e-3 * np.abs(WAVE).max()


@pytest.mark.parametrize(
    "frames",
    [
        np.multiply.outer(np.arange(6), WAVE.real),
        [plane_waves(POINTS, 4e3, f).real for f in range(40, 200, 20)],
        snapshots(3, 1.5),
    ],
    ids=["a load series", "a sweep", "two phases"],
)
def test_frames_without_a_period_are_refused(frames):
    with pytest.raises(inverse.InputError, match=r"no period|three phases"):
        inverse.Experiment(POINTS, frames, frequency=80)


def test_a_sweep_gives_the_frequency_that_is_asked_for(tmp_path):
    waves, frequencies = np.r_[WAVE, 2 * WAVE, 3 * WAVE], np.repeat([40, 60, 80], len(POINTS))
    columns, points = (waves.real, waves.imag, frequencies), np.tile(POINTS, (3, 1))
    path = table(tmp_path / "w.csv", "x,y,ux_re,uy_re,ux_im,uy_im,freq", *columns, points=points)
    assert_wave(inverse.read(path, frequency=60), 2 * WAVE)
    with pytest.raises(inverse.InputError, match="frequencies are 40, 60, 80"):
        inverse.read(path, frequency=50)


def save(path, values, affine, unit="mm"):
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


@pytest.mark.parametrize("kind", ["nii.gz", "mat"])
def test_a_scanners_wrapped_phases(tmp_path, kind):
    """Whole numbers at four offsets, in three directions and at two frequencies, in noisy air."""
    random, points = np.random.default_rng(0), lattice((20, 18, 5), 0, 1) * [0.038, 0.034, 0.008]
    waves = [2 * plane_waves(points, 4e3 * (1 + 0.1j), f) for f in (40, 60)]
    phases = np.stack([snapshots(4, wave=u).swapaxes(0, 1) for u in waves], axis=-1)
    organ = np.hypot(*(points[:, :2] - [0.019, 0.017]).T) < 0.016
    phases += 90 * points[:, :1, None, None]  # the magnet's own
    phases[~organ] = random.uniform(0, 2 * np.pi, phases[~organ].shape)
    phases = (phases / (2 * np.pi) % 1 * 4096).astype("i2").reshape(20, 18, 5, 4, 3, 2)
    magnitude = (organ * (1 + 20 * points[:, 0]) + 0.1 * random.random(len(organ))).reshape(
        20, 18, 5
    )
    entry = {"data": f"phase.{kind}", "frequency": [40, 60], "unit": "mm"}
    if kind == "mat":
        arrays = {"phase": phases, "magnitude": magnitude, "voxel_size": [2.0, 2, 2]}
        scipy.io.savemat(tmp_path / "phase.mat", arrays)
    else:
        turned = np.array([[0, 1.2, 1.6, 5], [-2, 0, 0, 9], [0, -1.6, 1.2, 1], [0, 0, 0, 1]])
        save(tmp_path / "phase.nii.gz", phases, turned)
        save(tmp_path / "mag.nii.gz", magnitude, turned)
        entry["magnitude"] = "mag.nii.gz"
    case = build_case({"material": {"density": 1000}, "experiment": [entry]}, tmp_path)
    assert [experiment.frequency for experiment in case.experiments] == [40, 60]
    for experiment, wave in zip(case.experiments, waves):
        rows = np.ravel_multi_index(np.rint(experiment.points / 2).astype(int).T, (20, 18, 5))
        assert organ[rows].all() and len(rows) > 0.9 * organ.sum()
        error = experiment.displacement * 2 * np.pi / 4096 - wave[rows]
        assert np.nanmax(abs(error - np.nanmean(error, axis=0))) < 0.02
        assert np.isfinite(error).mean() > 0.95
        assert np.corrcoef(experiment.weights[:, 0], magnitude.ravel()[rows] ** 2)[0, 1] > 0.999


def test_an_image_without_a_unit_is_converted_from_mm(tmp_path):
    save(tmp_path / "w.nii", WAVE[:, 0].reshape(24, 24, 1), np.diag([2.0, 2, 2, 1]), "unknown")
    assert inverse.read(tmp_path / "w.nii", unit="m").points.max() == pytest.approx(0.046)


@pytest.mark.parametrize("unit", ["m", "mm"])
def test_a_scans_masks_and_maps_lie_in_its_world(tmp_path, unit):
    affine = np.array([[-2.0, 0, 0, 16], [0, 2, 0, -21], [0, 0, 5, 30], [0, 0, 0, 1]])
    save(tmp_path / "w.nii", WAVE[:, 0].reshape(24, 24, 1), affine)
    save(tmp_path / "m.nii", np.uint8(POINTS[:, 0] < 0.037).reshape(24, 24, 1), affine)
    save(tmp_path / "r.nii", np.uint8(POINTS[:, 1] < 0.021).reshape(24, 24, 1), affine)
    document = {"plane": "strain", "modulus_unit": "kPa", "specimen": {"outline": "m.nii"}}
    document["material"] = {"density": 1000, "regions": {"lobe": "r.nii"}}
    document["experiment"] = [{"data": "w.nii", "frequency": 80, "unit": unit}]
    case = build_case(document, tmp_path)
    result = case.describe(inverse.fit(case.experiments, **case.arguments, progress=False))
    means = result.settings["region_means"]
    assert means["lobe"]["G'"][0] == pytest.approx(4, rel=0.02) and "background" in means
    assert means["lobe"]["speed"][0] == pytest.approx({"m": 2.03, "mm": 2030}[unit], rel=0.02)
    assert np.isfinite(result.mu[:18]).all() and np.isnan(result.mu[19:]).all()
    (tmp_path / "map.nii.gz").write_bytes(scans(result)["map-mu.nii.gz"])
    image = nibabel.load(tmp_path / "map.nii.gz")
    affine[:2, 3] += [-1, 1]
    assert np.allclose(image.affine, affine) and image.header.get_xyzt_units()[0] == "mm"
    assert image.header["descrip"] == b"mu kPa"


def test_a_picture_is_never_turned_over_by_a_guess(tmp_path):
    x, y = POINTS.T
    matplotlib.image.imsave(tmp_path / "m.png", (y < x + 0.01).reshape(24, 24).T, cmap="gray")
    holds = lambda what, points, **said: (
        placed(
            what, {"mask": tmp_path / "m.png", "x": [0, 0.046], "y": [0, 0.046]} | said, points, {}
        )
        .shape()
        .contains(np.array([[0.002, 0.002]]))
    )
    with pytest.raises(inverse.InputError, match='frame = "y down"'):
        holds("the outline", POINTS)
    assert holds("the outline", POINTS, frame="y down") and not holds(
        "hole 1", POINTS, frame="y up"
    )
    assert holds("the outline", POINTS[y < x]) and holds("hole 1", POINTS[y > x + 0.02])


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
