"""What the report works out for itself: load curves, strain from points, and the material card."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from files import samples
from matplotlib.figure import Figure
from phantoms import lattice
from scipy.spatial.transform import Rotation

from inverse.outputs import pictures, report
from inverse.outputs.card import material_card
from inverse.outputs.curves import load_curves
from inverse.outputs.strains import local_strains
from inverse.result import Comparison, Constant, Sketch

POINTS = lattice((31, 11)) * [30, 10]
X, Y = POINTS.T
EDGE = POINTS[(X % 30 == 0) | (Y % 10 == 0)]
SETTINGS = {"law": "isotropic", "thickness": 2, "length_unit": "mm", "modulus_unit": "MPa"}


def strip(moved, totals, **settings):
    """30 by 10, loaded at x = 30 and held at x = 0."""
    holders = np.select([EDGE[:, 0] == 30, EDGE[:, 0] == 0], [1, 2], -1)
    sketch = Sketch(EDGE, holders, ("contact 1", "contact 2"), (totals, {}))
    compared = Comparison("strip", POINTS, moved, moved, X < 0, np.full(2, 1e-6), sketch=sketch)
    about = {"std": {}, "constants": {"E": Constant(7e4, 130)}, "correlation": np.eye(1)}
    return samples.result(experiments=(compared,), settings=SETTINGS | settings, **about)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_strip_gives_stress_against_strain_and_the_stages_that_were_used(sign):
    series = {"force": sign * np.array([0, 720, 1420, 1500]), "deformation": [0.1, 0.5, 1, 3]}
    stages = {"load_curves": [{"fx on contact 1": series}], "stages_used": [[2, 3]], "stages": [4]}
    result = strip(sign * POINTS * [1e-3, -3e-4], {"fx": sign * 1400}, **stages)
    (curve,) = load_curves(result)
    assert "εxx [%]" in curve.labels[0] and "stress [MPa]" in curve.labels[1]
    np.testing.assert_allclose(curve.deformation, [0.01, 0.05, 0.1, 0.3])
    np.testing.assert_allclose([curve.load, curve.fitted], [[0, 36, 71, 75], [8, 36, 71, 211]])
    assert curve.used.tolist() == [False, True, True, False]
    first_screen = report.report(result, b"").partition("</header>")[0]
    assert "70000 ± 130 MPa" in first_screen and "Stages used: 2 to 3, of 4" in first_screen


@pytest.mark.parametrize("deflection", [0.2 * X / 30, 0.1 * (X / 30) ** 2 * (3 - X / 30)])
def test_shear_and_bending_give_force_against_displacement_whatever_the_rigid_motion(deflection):
    moved = np.c_[0 * X, deflection] + 0.002 * np.c_[-Y, X] + 0.5
    (curve,) = load_curves(strip(moved, {"fy": 90}))
    assert curve.labels == ("displacement beside contact 1 [mm]", "force fy on contact 1")
    np.testing.assert_allclose([curve.deformation, curve.load], [[0, 0.2], [0, 90]], atol=1e-12)


def test_a_moment_is_drawn_against_the_rotation():
    (curve,) = load_curves(strip(np.c_[-X * (Y - 5), X**2 / 2] / 3000, {"mz": 90}))
    assert curve.labels == ("rotation beside contact 1 [°]", "moment mz on contact 1")
    np.testing.assert_allclose(curve.deformation, [0, np.degrees(0.01)])


def test_strain_from_points_is_the_stretch_whatever_the_turn():
    turn = Rotation.from_euler("z", 20, degrees=True).as_matrix()[:2, :2]
    strain = np.array([[1.5, 0.1], [0.1, -0.35]])
    (compared,) = strip(POINTS @ (np.eye(2) + strain) @ turn - POINTS, {}).experiments
    np.testing.assert_allclose(local_strains(compared, POINTS) - strain, 0, atol=1e-9)


def test_noisy_strain_is_averaged_until_it_shows():
    (compared,) = strip(POINTS * [1e-3, 0], {}).experiments
    noisy = compared.measured + np.random.default_rng(0).normal(0, 4e-4, POINTS.shape)
    compared = replace(compared, measured=noisy, noise=np.full(2, 4e-4))
    assert np.std(local_strains(compared, POINTS)[0, :, 0, 0]) < 7e-5


def test_a_clinics_report_has_the_means_by_region_and_hatches_what_is_unreliable():
    means = {"<liver>": {"G'": [2512.3, 81], "G''": [500, None], "speed": [1.5821, 0.025]}}
    wave = {"frequencies": [50], "reference_frequency": 50, "region_means": means}
    result = strip(np.exp(1j * POINTS), {}, **wave, length_unit="m", modulus_unit="Pa")
    fields = {"mu": result.mu, "loss_factor": 0.2 + 0 * result.mu}
    result = replace(result, fields=fields, std={"mu": result.mu / 9}, unreliable=result.mu > 6)
    page = re.sub("<.*?>", "|", report.report(result, b""))
    for words in ("&lt;liver&gt;", "G′ [Pa]||2512 ± 81", "not determined", "[m/s]||1.582 ± 0.025"):
        assert words in page
    pictures.draw_moduli(figure := Figure(), result)
    assert figure.axes[0].get_title() == "G′" and figure.axes[0].collections[-1].hatches == ["////"]


def uniform(law, lam, mu, /, **fields):
    """A fit of constants. `lam` and `mu` are the moduli at small strain."""
    nu = 0.5 / (1 + mu / lam)
    moduli = {"E": 2 * mu * (1 + nu), "nu": nu, "lam": lam, "mu": mu}
    maps = lambda values: {name: np.full((6, 4), float(x)) for name, x in values.items()}
    constants = {name: Constant(x, 1e-3) for name, x in fields.items()}
    about = {"std": {}, "constants": constants, "settings": {"law": law}}
    return samples.result(**maps(moduli), fields=maps(fields), **about)


def test_a_card_has_each_region_and_no_number_that_is_not_determined():
    result = uniform("isotropic", 1, 1, E=2.5, nu=0.25)
    result.E[:2] = result.fields["E"][:2] = 7
    constants = {"E[a weld]": Constant(7, np.inf), "E[background]": Constant(2.5, 0.1)}
    card = material_card(replace(result, constants=constants))
    assert "NAME=a_weld\n*ELASTIC\nE, 0.25\n" in card and "E is not determined" in card
    assert card.endswith("NAME=background\n*ELASTIC\n2.5, 0.25\n")
    assert not material_card(replace(result, relative=True))


CUBE = """*NODE, NSET=all
{nodes}
*ELEMENT, TYPE=C3D8, ELSET=all
1, 1, 2, 4, 3, 5, 6, 8, 7
*NSET, NSET=pulled
2, 4, 6, 8
{card}*SOLID SECTION, ELSET=all, MATERIAL=specimen
*STEP, NLGEOM, INC=999
*STATIC
0.05, 1
*BOUNDARY
{held}
pulled, 1, 1, {strain}
*NODE PRINT, NSET=pulled, TOTALS=ONLY
RF
*END STEP
"""
# Per law: its constants, a strain, and the nominal stress in tension by its closed form.
TENSION = {
    "isotropic": ((1, 1), {"lam": 1, "mu": 1}, 1e-4, 2.5e-4),
    "orthotropic": ((1, 1), {"E1": 120, "E2": 9, "G12": 4, "nu12": 0.3}, 1e-4, 120e-4),
    "neo-hookean": ((5e3, 0.8), {"lam": 5e3, "mu": 0.8}, 1, 1.75 * 0.8),
    "mooney-rivlin": ((5e3, 1), {"C10": 0.4, "C01": 0.1, "K": 5e3}, 1, 3.5 * (0.4 + 0.1 / 2)),
    "yeoh": ((5e3, 0.8), {"C10": 0.4, "C20": -0.02, "C30": 0.003, "K": 5e3}, 1, 3.5 * 0.356),
    "ogden": ((5e3, 0.8), {"mu": 0.8, "alpha": 4, "K": 5e3}, 1, 0.4 * (8 - 1 / 8)),
    "ramberg-osgood": (
        (1e5, 1e5),
        {"E": 2.5e5, "nu": 0.25, "yield_stress": 250, "n": 8},
        3e-3,
        250,
    ),
}


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX on PATH")
@pytest.mark.parametrize("law", TENSION)
def test_calculix_gets_the_laws_stress_from_the_card(tmp_path, law):
    moduli, constants, strain, stress = TENSION[law]
    corners = list(enumerate((corner[::-1] for corner in np.ndindex(2, 2, 2)), 1))
    nodes = "\n".join(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in corners)
    held = "\n".join(f"{n}, {a}, {a}" for n, at in corners for a in (1, 2, 3) if not at[a - 1])
    card = material_card(uniform(law, *moduli, **constants))
    (tmp_path / "cube.inp").write_text(
        CUBE.format(nodes=nodes, card=card, held=held, strain=strain)
    )
    subprocess.run(["ccx", "cube"], cwd=tmp_path, check=True, capture_output=True, timeout=60)
    force = float((tmp_path / "cube.dat").read_text().split()[-3])
    assert force == pytest.approx(stress, rel=0.005)
