"""The folder of files that a fit leaves. Only what a fit has written there is ever replaced."""

import importlib.util
import io
import os
import tempfile
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.outputs import store
from inverse.outputs.atomic import replacing, write_bytes, write_text
from inverse.outputs.card import material_card
from inverse.result import Result

FILES = ("result.npz", "result.vtr", "maps.csv", "moduli.png", "report.html", "summary.json")
CARD = "material.inp"


def save(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    length_unit: str | None = None,
    modulus_unit: str | None = None,
) -> None:
    """Write result.npz, result.vtr, maps.csv, moduli.png, report.html and summary.json.

    Constants also give material.inp, and data from a scan a NIfTI file for each map. Each file
    appears whole or not at all, and summary.json comes last.

    Args:
        result: what `fit` or `load` returned.
        folder: made if it does not exist.
        overwrite: whether to replace an earlier result there. If not, that is an InputError, as
            is always a file in the way that no fit has written.
        length_unit, modulus_unit: labels for the pictures, such as "mm" and "kPa".
    """
    if not overwrite:
        refuse_existing(Path(folder), store.written_in(Path(folder)), "pass overwrite=True")
    units = {"length_unit": length_unit, "modulus_unit": modulus_unit}
    settings = result.settings | {name: unit for name, unit in units.items() if unit}
    write(replace(result, settings=settings), Path(folder))


def write(result: Result, folder: Path, inputs: Collection[Path] = ()) -> None:
    """Put a result in the place of any earlier one, and leave the fit's `inputs` alone."""
    from inverse.outputs import maps, pictures, report, vtr

    # A scan in another format is read without nibabel.
    optional = maps.scans(result) if importlib.util.find_spec("nibabel") else {}
    if card := material_card(result):
        optional[CARD] = card.encode()
    names = [FILES[0], *optional, *FILES[1:]]
    earlier = replaceable(folder, names, inputs)
    make_writable(folder)
    for name in reversed(earlier):  # never leave an old picture beside new numbers
        if name != "result.npz":
            (folder / name).unlink(missing_ok=True)

    # The numbers go first: the rest can be made again from them.
    with replacing(folder / "result.npz") as file:
        np.savez(file, allow_pickle=False, **store.arrays(result, names))
    write_bytes(folder / "result.vtr", vtr.vtr(result))
    write_text(folder / "maps.csv", _table(result))
    for name, content in optional.items():
        write_bytes(folder / name, content)
    write_bytes(folder / "moduli.png", moduli := pictures.png(pictures.draw_moduli, result))
    write_text(folder / "report.html", report.report(result, moduli))
    write_text(folder / "summary.json", store.summary(result, names))


def replaceable(folder: Path, needed: Iterable[str], inputs: Collection[Path]) -> list[str]:
    """What an earlier fit wrote and this one does not read. Other files in the way are refused."""
    ours = [name for name in store.written_in(folder) if (folder / name).resolve() not in inputs]
    for path in (folder / name for name in needed if name not in ours):
        if os.path.lexists(path):
            cause = "is an input of this fit" if path.resolve() in inputs else "is not from a fit"
            raise InputError(f"{path} {cause}, and would be lost. Move it, or write elsewhere.")
    return ours


def refuse_existing(folder: Path, names: Iterable[str], remedy: str) -> None:
    """Raise InputError if the folder holds any of these files."""
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists. Write elsewhere, or {remedy} to replace it.")


def make_writable(folder: Path) -> None:
    """Make a folder, and find out before the work and not after it whether it takes files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write into {folder}: {cause}. Choose another folder.") from None


def _table(result: Result) -> str:
    """One row per solid cell: its centre, every map, and the standard deviations."""
    centres = np.meshgrid(*[(x[1:] + x[:-1]) / 2 for x in result.nodes], indexing="ij")
    columns, text = dict(zip("xyz", centres)) | result._columns(), io.StringIO()
    rows = np.stack(list(columns.values()), axis=-1)[~np.isnan(result.E)]
    np.savetxt(text, rows, "%.8g", ",", header=",".join(columns), comments="")
    return text.getvalue()
