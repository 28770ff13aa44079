"""Each case file in docs/recipes.md, fitted to simulated data, gives what that page promises."""

import re
from pathlib import Path

import gels
import laboratory
import matplotlib.image
import matplotlib.path
import nibabel
import numpy as np
import pytest
import slices
from phantoms import lattice, noisy, smeared
from shaped import centres

import inverse
import jaxmac as jm
from inverse.cli import main

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", PAGE, re.DOTALL | re.MULTILINE))


def write_table(name, points, values, header="x [mm],y [mm],ux [mm],uy [mm]"):
    np.savetxt(name, np.c_[points, values], delimiter=",", header=header, comments="")


def write_scan(name, values, step, origin):
    image = nibabel.Nifti1Image(values, nibabel.affines.from_matvec(step * np.eye(3), origin))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, name)


def read_map(name):
    """The values of a fitted scan, and where a viewer would put them."""
    image = nibabel.load(f"results/map-{name}.nii.gz")
    voxels = np.moveaxis(np.indices(image.shape), 0, -1)
    return image.get_fdata(), nibabel.affines.apply_affine(image.affine, voxels)


def constants(fit, name, test, *allowed):
    write_table(name, test.experiment.points, test.experiment.displacement)
    found = fit(*allowed).constants
    return {"E": found["E"].value, "ν": found["nu"].value}


def tension(fit):
    test = laboratory.dog_bone(modulus=laboratory.weld)
    write_table("tension.csv", test.experiment.points, test.experiment.displacement)
    pixels = lattice((2000, 600)) * [99.95, 29.95] - [49.975, 14.975]
    inside = matplotlib.path.Path(test.specimen["outline"]).contains_points(pixels)
    matplotlib.image.imsave("outline.png", inside.reshape(2000, 600).T[::-1], cmap="gray")
    result = fit()
    true = laboratory.weld(*centres(result))
    assert np.nanmean(np.abs(result.E / true - 1)) < 0.03
    return {
        "E of the base material": np.nanmedian(result.E[true == laboratory.E]),
        "E of the weld": np.nanmedian(result.E[true < laboratory.E]),
    }


def rubber(fit):
    """An incompressible strip in uniaxial stress narrows by the root of its stretch."""
    points = lattice((15, 7)) * [21, 9] + 1.5
    for percent in (30, 80):
        stretch = 1 + percent / 100
        values = noisy(points * [stretch - 1, stretch**-0.5 - 1], 0.002, percent)
        write_table(f"stretch-{percent}.csv", points, values)
    return {name: constant.value for name, constant in fit().constants.items()}


def ultrasound(fit):
    """The middle slice of a block of 60 mm, solved in 3D."""
    values = smeared(slices.middle_slice("a narrow probe", 56), 0.001, 3)
    write_table("ultrasound.csv", 60 * slices.POINTS, 60 * values[:, 1], "x [mm],y [mm],uy [mm]")
    always = "moduli are relative", "no gradual change"
    result = fit(*always, "are outliers")
    assert all(words in " ".join(result.warnings) for words in always)
    assert result.experiments[0].outliers.mean() < 0.06
    (x, y), (_, (a, b), radius, true) = centres(result), slices.BLOCKS["a narrow probe"]
    distance = np.hypot(x / 60 - a, y / 60 - b) / radius
    contrast = np.median(result.E[distance < 0.8]) / np.median(result.E[distance > 1.3])
    assert contrast < true
    return {
        "lesion over background": contrast,
        "deep over shallow background": np.median(result.E[:, :8]) / np.median(result.E[:, -8:]),
    }


def mr_scan(fit):
    points = lattice((49, 49), 0.012, 0.108)
    wave = gels.noisy(gels.shaken(gels.gel, 60, 60, through=True)(points), 0.03)
    wave[np.hypot(*(points - 0.06).T) > 0.049] = np.nan
    phases = 1e3 * (wave * 1j ** np.arange(4)).real
    write_scan("wave.nii.gz", phases.reshape(49, 49, 1, 4), 2.0, [12, 12, 0])
    loss = fit().constants["loss_factor"].value
    (mu, places), (*centre, radius) = read_map("mu"), 1e3 * np.array(gels.DISCS[0])
    inside = np.linalg.norm(places[..., :2] - centre, axis=-1) < radius
    return {
        "G′ of the background": np.nanmedian(mu[~inside]),
        "G′ of the largest inclusion": np.nanmedian(mu[inside]),
        "loss factor": loss,
    }


def ct_volume(fit):
    """Solved on a grid three times as fine as the fit's."""
    grid = jm.Grid.uniform((36, 36, 36), (12.0, 12.0, 12.0), (-6.0, -6.0, 0.0))
    x, y, z = map(np.asarray, grid.cell_points())
    share = lambda depth: np.clip(0.5 + 3 * depth, 0, 1)
    depth = lambda x, y, z: 3 - np.sqrt((x - 1) ** 2 + y**2 + (z - 6.5) ** 2)
    material = jm.Material.from_young(200 * 3 ** share(depth(x, y, z)), 0.3)
    platens = {"z-": jm.Clamped(), "z+": jm.Displacement(0.0, 0.0, -0.1)}
    solution = jm.solve(grid, material, platens, fraction=share(6 - np.hypot(x, y)))
    points = lattice((12, 12, 12), -5.5, 5.5) + [0, 0, 6]
    values = np.asarray(solution.displacement_at(points)) * -200 / float(solution.reaction("z+")[2])
    values += np.random.default_rng(0).normal(0, 4e-4, values.shape)
    values[np.hypot(*points.T[:2]) > 5.7] = np.nan
    write_scan("displacement.nii.gz", values.reshape(12, 12, 12, 3), 1.0, points[0])
    fit("are outliers")
    E, places = read_map("E")
    inside = depth(*np.moveaxis(places, -1, 0)) > 0
    return {"E of the matrix": np.nanmedian(E[~inside]), "E of the inclusion": np.median(E[inside])}


RECIPES = {
    "Tension": tension,
    "Bending": lambda fit: constants(fit, "bending.csv", laboratory.bending()),
    "A disc": lambda fit: constants(fit, "disc.csv", laboratory.disc()),
    "A cracked plate": lambda fit: constants(
        fit, "crack.csv", laboratory.cracked(), "are outliers", "times the noise"
    ),
    "Rubber": rubber,
    "An ultrasound slice": ultrasound,
    "An MR scan": mr_scan,
    "A CT volume": ct_volume,
}


def promised(section):
    """The rows of a recipe's table, as values with their tolerances."""
    rows = re.findall(r"^\| (.+?) \| ([\d.]+).*? \| ([\d.]+)( %)? \|$", section, re.MULTILINE)
    return {
        name: pytest.approx(float(true), abs=float(within) * (float(true) / 100 if percent else 1))
        for name, true, within, percent in rows
    }


@pytest.mark.slow
@pytest.mark.parametrize("title", SECTIONS)
def test_recipe(title, tmp_path, monkeypatch):
    def fit(*allowed):
        case = re.search("```toml\n(.*?)```", SECTIONS[title], re.DOTALL)[1]
        Path("case.toml").write_text(case, "utf-8")
        for command in re.findall("^jaxmac ([^#]*)", PAGE, re.MULTILINE):
            assert main(command.split()) == 0
        result = inverse.load("results")
        assert result.converged
        assert [w for w in result.warnings if not any(words in w for words in allowed)] == []
        return result

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    found = RECIPES[title](fit)
    print(found)
    assert found == promised(SECTIONS[title])
