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


STRIP = lattice((15, 7)) * [21, 9] + 1.5


def recorded(fit, along, across, stress, noise):
    """A strip's frames, each with some drift, and its log."""
    rng = np.random.default_rng(0)
    Path("frames").mkdir()
    for k, strains in enumerate(zip(along, across), 1):
        values = STRIP * strains + rng.normal(0, 0.01, 2) + rng.normal(0, noise, STRIP.shape)
        write_table(f"frames/frame-{k}.csv", STRIP, values)
    forces = 24 * stress * rng.normal(1, 1e-3, len(stress))
    write_table("log.csv", 0.5 * np.arange(len(forces)), forces, "Time [s],Force [N]")
    return fit()


def whole_test(fit):
    strain = np.r_[np.zeros(5), np.linspace(0, 0.02, 150), 0.016, 0.016]
    stress = np.minimum(7e4 * strain, 265 + 1200 * strain)
    stress[-2:] = 0
    result = recorded(fit, strain, 0.17 * stress / 7e4 - strain / 2, stress, 5e-5)
    assert result.constants["E"].std < 0.005 * 7e4
    (used,) = result.settings["stages_used"]
    assert len(used) > 20 and min(used) > 6 and strain[max(used) - 1] < 0.004
    return {"E": result.constants["E"].value, "ν": result.constants["nu"].value}


def rubber(fit):
    """An incompressible strip in uniaxial stress narrows by the root of its stretch."""
    stretch = np.linspace(1, 2.5, 31)[1:]
    stress = 2 * (stretch - stretch**-2) * (0.4 + 0.1 / stretch)
    result = recorded(fit, stretch - 1, stretch**-0.5 - 1, stress, 0.003)
    (curve,) = result.settings["load_curves"][0].values()
    assert curve["fitted"] == pytest.approx(curve["force"], abs=0.015 * max(curve["force"]))
    return {name: constant.value for name, constant in result.constants.items()}


def coupons(_):
    section = SECTIONS["Composite coupons"]
    compliance = np.array([[1, -0.3, 0], [-0.3, 120 / 9, 0], [0, 0, 120 / 4.5]]) / 120e3
    for angle in (0, 45, 90):
        c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        turn = np.array(
            [[c * c, s * s, 2 * c * s], [s * s, c * c, -2 * c * s], [-c * s, c * s, c * c - s * s]]
        )
        along, across, shear = 800 / 24 * (turn.T @ compliance @ turn)[0]
        values = noisy(STRIP @ [[along, 0], [shear, across]], 0.003, angle)
        write_table(f"at{angle}.csv", STRIP, values)
        Path(f"at{angle}.toml").write_text(case_of(section).replace("45", str(angle)), "utf-8")
    assert main(re.search("`jaxmac (.*?)`", section)[1].split()) == 0
    result = inverse.load("results")
    assert len(result.experiments) == 3 and not result.warnings
    assert all(constant.std < 0.02 * constant.value for constant in result.constants.values())
    return {name: constant.value for name, constant in result.constants.items()}


def ultrasound(fit):
    """The middle slice of a block of 60 mm, solved in 3D."""
    values = smeared(slices.middle_slice("a narrow probe", 56), 0.001, 3)
    write_table("ultrasound.csv", 60 * slices.POINTS, 60 * values[:, 1], "x [mm],y [mm],uy [mm]")
    always = "moduli are relative", "no gradual change"
    result = fit(*always, "are outliers")
    assert all(words in " ".join(result.warnings) for words in always)
    assert result.experiments[0].outliers.mean() < 0.06
    (x, y), (_, (a, b), radius, true, _) = centres(result), slices.BLOCKS["a narrow probe"]
    distance = np.hypot(x / 60 - a, y / 60 - b) / radius
    contrast = np.median(result.E[distance < 0.8]) / np.median(result.E[distance > 1.3])
    assert contrast < true
    return {
        "lesion over background": contrast,
        "deep over shallow background": np.median(result.E[:, :8]) / np.median(result.E[:, -8:]),
    }


def mr_scan(fit):
    points = lattice((49, 49), 0.012, 0.108)
    wave, organ = gels.shaken(gels.gel, 60, 60, through=True)(points), np.hypot(*(points - 0.06).T)
    phases = (3 * wave / np.sqrt(np.mean(abs(wave) ** 2)) * 1j ** np.arange(4)).real
    noise = np.random.default_rng(0).normal(0, 0.07, (*phases.shape, 2)) @ [1, 1j]
    images = ((organ < 0.049)[:, None] * np.exp(1j * phases) + noise).reshape(49, 49, 1, 4)
    write_scan("phase.nii.gz", np.angle(images), 2.0, [12, 12, 0])
    write_scan("mag.nii.gz", np.abs(images), 2.0, [12, 12, 0])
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
    "A whole tensile test": whole_test,
    "A weld": tension,
    "Bending": lambda fit: constants(fit, "bending.csv", laboratory.bending()),
    "A cracked plate": lambda fit: constants(
        fit, "crack.csv", laboratory.cracked(), "are outliers", "times the noise"
    ),
    "Composite coupons": coupons,
    "Rubber": rubber,
    "An ultrasound slice": ultrasound,
    "An MR scan": mr_scan,
    "A CT volume": ct_volume,
}


def case_of(section):
    return re.search("```toml\n(.*?)```", section, re.DOTALL)[1]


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
        Path("case.toml").write_text(case_of(SECTIONS[title]), "utf-8")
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
