"""The fitted constants as a material card, which Abaqus and CalculiX both read."""

import re
from collections.abc import Iterator

import numpy as np

from inverse.result import Result, modulus_unit

# By law: its keyword, and its entries in order. What a sheet does not show is filled in.
_CARDS = {
    "isotropic": ("ELASTIC", "E nu"),
    "orthotropic": ("ELASTIC, TYPE=ENGINEERING CONSTANTS", "E1 E2 E2 nu12 0 0 G12 G12 G12"),
    "neo-hookean": ("HYPERELASTIC, NEO HOOKE", "C10 D1"),
    "mooney-rivlin": ("HYPERELASTIC, MOONEY-RIVLIN", "C10 C01 D1"),
    "yeoh": ("HYPERELASTIC, YEOH", "C10 C20 C30 D1 D2 D2"),
    "ogden": ("HYPERELASTIC, OGDEN, N=1", "mu alpha D1"),
    "ramberg-osgood": ("DEFORMATION PLASTICITY", "E nu yield_stress n offset"),
}
_REMARKS = {
    "orthotropic": "E3, nu13, nu23, G13 and G23 are not measured. Axis 1 needs an *ORIENTATION.",
    "neo-hookean": "The same at small strain, or if the volume is kept; else only close.",
}


def material_card(result: Result) -> str:
    """One material, or one per region. Empty for a map, a wave, or moduli without a scale."""
    law = result.settings.get("law")
    if law not in _CARDS or result.std or result.relative or "frequencies" in result.settings:
        return ""
    regions = {"specimen": ~np.isnan(result.E)}
    regional = {name: constant for name, constant in result.constants.items() if "[" in name}
    if regional:
        regions = {name.partition("[")[2][:-1]: result._cells_of(name) for name in regional}
    return "".join(line + "\n" for each in regions.items() for line in _lines(result, law, *each))


def _lines(result: Result, law: str, region: str, cells: np.ndarray) -> Iterator[str]:
    maps = {name: x[cells] for name, x in result.moduli.items()}
    if not cells.any() or any(np.any(x != x[0]) for x in maps.values()):  # a known map
        return
    unknown = [name for name in result.fields if np.isinf(result._std_of(name)[cells]).any()]
    values = {name: x[0] for name, x in maps.items()}
    values |= dict.fromkeys(unknown, np.nan)
    if {"lam", "mu", "E", "nu"} & {*unknown} and law in ("isotropic", "neo-hookean"):
        values |= {name: np.nan for name in ("E", "nu", "lam", "mu") if name not in result.fields}
    compliance = 2 / values.get("K", values["lam"] + 2 * values["mu"] / 3)
    derived = {"0": 0.0, "C10": values["mu"] / 2, "D1": compliance}
    derived["D2"] = 1e30 if compliance else 0.0  # CalculiX puts a value of its own for a zero
    derived["offset"] = 0.002 * values["E"] / values.get("yield_stress", np.nan)
    keyword, names = _CARDS[law]
    values = derived | values
    # A word in the place of a number stops the solver until the user has filled it in.
    entries = [name if np.isnan(values[name]) else f"{values[name]:.7g}" for name in names.split()]

    yield f"** Fitted by jaxmac. Stresses in {' '.join(modulus_unit(result, 'E').split())}."
    yield from (f"** {name} is not determined: fill it in." for name in unknown)
    if law in _REMARKS:
        yield f"** {_REMARKS[law]}"
    if not compliance:
        yield "** Incompressible: Abaqus needs hybrid elements, and CalculiX a little give."
    if not result.converged:
        yield "** The fit did not converge."
    yield f"*MATERIAL, NAME={re.sub(r'[^A-Za-z0-9_]', '_', region)}"
    yield f"*{keyword}"
    yield from (", ".join(entries[start : start + 8]) for start in range(0, len(entries), 8))
