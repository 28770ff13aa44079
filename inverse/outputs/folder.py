"""The folder of files that a fit leaves."""

import importlib.util
import os
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.outputs import store
from inverse.outputs.atomic import replacing, write_text
from inverse.outputs.vtr import write_vtr
from inverse.result import Result

FILES = ("result.npz", "result.vtr", "maps.csv", "moduli.png", "report.html", "summary.json")
SCANS = "map-*.nii.gz"


def save(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    length_unit: str | None = None,
    modulus_unit: str | None = None,
) -> None:
    """Write result.npz, result.vtr, maps.csv, moduli.png, report.html and summary.json.

    Data from a scan also give a NIfTI file for each map. Each file appears whole or not at all,
    and summary.json comes last.

    Args:
        result: what `fit` or `load` returned.
        folder: made if it does not exist.
        overwrite: whether to replace an earlier result there. If not, that is an InputError.
        length_unit, modulus_unit: labels for the pictures, such as "mm" and "kPa".
    """
    folder = Path(folder)
    if not overwrite:
        refuse_existing(folder, outputs_in(folder), "pass overwrite=True")
    make_writable(folder)
    units = {"length_unit": length_unit, "modulus_unit": modulus_unit}
    result = replace(result, settings=result.settings | {k: v for k, v in units.items() if v})

    # The numbers go first: the rest can be made again from them.
    with replacing(folder / "result.npz") as file:
        np.savez(file, allow_pickle=False, **store.arrays(result))
    for name in reversed(outputs_in(folder)[1:]):  # never leave an old picture beside new numbers
        (folder / name).unlink(missing_ok=True)
    from inverse.outputs import maps, pictures, report

    with replacing(folder / "result.vtr") as file:
        write_vtr(file, result)
    with replacing(folder / "maps.csv") as file:
        maps.write_csv(file, result)
    if importlib.util.find_spec("nibabel"):  # a scan in another format is read without it
        for name, content in maps.scans(result).items():
            with replacing(folder / name) as file:
                file.write(content)
    with replacing(folder / "moduli.png") as file:
        file.write(moduli := pictures.png(pictures.draw_moduli, result))
    write_text(folder / "report.html", report.report(result, moduli))
    write_text(folder / "summary.json", store.summary(result))


def outputs_in(folder: Path) -> list[str]:
    """The names that saving a result there would replace."""
    return [FILES[0], *sorted(path.name for path in folder.glob(SCANS)), *FILES[1:]]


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
