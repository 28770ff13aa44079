"""Exports with one text matrix to a file: X, Y, U and V apart."""

import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers import paths
from inverse.readers.formats.lines import lines, separator_in, split
from inverse.readers.formats.numbers import decimal_mark, is_number, number
from inverse.readers.options import VECTOR_ROLES, Options
from inverse.readers.table import Table

_WORD = re.compile(r"(?<![^\W\d_])(u_?[xyz]|[xyzuvw])(?![^\W\d_])", re.IGNORECASE)


def members(path: Path, options: Options) -> dict[str, Path]:
    """The file for each of x, y, z, ux, uy and uz, if `path` is one of such a set."""
    path = path.absolute()
    given = {r: paths.locate(name, path.parent) for r, name in (options.matrices or {}).items()}
    found = max(_namesakes(path), key=len, default={})
    if given:
        return found | given
    moving = [role for role in found if role.startswith("u")]
    whole = len(moving) > 1 or (moving and {"x", "y"} <= found.keys())
    return found if whole and not options.columns and _starts_with_numbers(path) else {}


def one_per_set(files: list[Path], options: Options) -> list[Path]:
    """The files, less those that belong to the set of an earlier one."""
    kept, seen = [], set()
    for path in files:
        found = frozenset(members(path, options).values())
        if path.absolute() not in found or found not in seen:
            kept.append(path)
        seen.add(found)
    return kept


def read_matrices(path: Path, options: Options) -> list[Table]:
    """The set that a file belongs to."""
    files = members(path, options)
    if path.resolve() not in map(Path.resolve, files.values()):
        raise InputError("Its name does not say what it holds. Add it to the option matrices.")
    if not {"x", "y"} <= files.keys():
        raise InputError(
            "It is one matrix of several, and those of the coordinates were not found. Name them "
            "with the option matrices, such as x=X.csv,y=Y.csv."
        )
    roles = [role for role in VECTOR_ROLES if role in files]
    rows = {role: _rows(files[role]) for role in roles}
    # Whole numbers, as of pixels, do not show the decimal mark: it is that of the set.
    mark = options.decimal or decimal_mark((row for role in roles for _, row in rows[role]), 1)
    matrices = {role: _matrix(files[role], rows[role], mark) for role in roles}
    # Separators at the end of a line or of a file leave gaps beyond the matrix.
    height, width = np.min([matrix.shape for matrix in matrices.values()], axis=0)
    width -= all(np.isnan(matrix[:, width - 1]).all() for matrix in matrices.values())
    if not all(
        np.isnan(np.r_[m[height:].flat, m[:, width:].flat]).all() for m in matrices.values()
    ):
        sizes = ", ".join(f"{files[r].name} {len(m)} x {m.shape[1]}" for r, m in matrices.items())
        raise InputError(f"The matrices differ in size: {sizes}. Export them alike.")
    listing = ", ".join(f"{role} from {files[role].name}" for role in roles)
    table = Table("text matrices", roles, [m[:height, :width].ravel() for m in matrices.values()])
    table.notes.append(f"The matrices were taken for {listing}.")
    if "z" in files and np.nan_to_num(matrices["z"]).any() and options.deformed is None:
        raise InputError(
            "Stereo programs differ on whether such X, Y and Z move with the load. Set the option "
            "deformed to true if they do, as MatchID's, and to false if they do not."
        )
    return [table]


def _namesakes(path: Path) -> Iterator[dict[str, Path]]:
    """For each x, u or the like in a name: the files whose names have another one there."""
    for match in _WORD.finditer(path.stem):
        word, found = match[0], {}
        before, after = path.name[: match.start()], path.name[match.end() :]
        for role, letter in zip(VECTOR_ROLES, "xyzuvw"):
            forms = [letter, *([role, f"u_{role[1]}"] if role.startswith("u") else [])]
            for form in (s for f in forms for s in (f, f.upper(), f.capitalize())):
                folders = [path.parent]
                if path.parent.name.lower() == word.lower():  # each has a folder of its own
                    folders += [path.parent.with_name(s) for s in (form.lower(), form.upper())]
                for file in (folder / (before + form + after) for folder in folders):
                    # Where both cases exist, as for pixels and lengths, one's own is meant.
                    alike = form.islower() == word.islower()
                    if os.path.isfile(file) and (alike or role not in found):
                        found[role] = file
        yield found


def _starts_with_numbers(path: Path) -> bool:
    try:
        return all(map(is_number, _rows(path, 1)[0][1]))
    except (InputError, OSError):
        return False


def _rows(path: Path, count: int | None = None) -> list[tuple[int, list[str]]]:
    """The cells of each line that is not blank, with its number."""
    if not os.path.isfile(path):
        raise InputError(f"The option matrices names {path}, which is no file.")
    check_file_size(path.stat().st_size * (1 if count else 16))
    filled = list(islice(((n, s) for n, s in enumerate(lines(path), 1) if s.strip(" \n")), count))
    if not filled:
        raise InputError(f"{path.name} is empty. Export it again.")
    separator = separator_in(max((line for _, line in filled), key=len))
    return [(n, split(line, separator)) for n, line in filled]


def _matrix(path: Path, rows: list[tuple[int, list[str]]], mark: str) -> np.ndarray:
    values = []
    for line, row in rows:
        values.append([number(cell, mark) for cell in row])
        if len(row) != len(values[0]) or None in values[-1]:
            raise InputError(
                f"Line {line} of {path.name} is not a row of {len(values[0])} numbers with the "
                f"set's decimal mark, {mark!r}. Remove any header, and write nan for gaps."
            )
    return np.array(values)
