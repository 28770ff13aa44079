"""Which rows of a table are not measurements."""

import re
from collections.abc import Iterator

import numpy as np

from inverse.errors import InputError
from inverse.readers.names import parse
from inverse.readers.programs.program import Program
from inverse.readers.table import Table

_VALID = ("valid", "isvalid", "validity", "ok", "good", "converged", "vtkvalidpointmask")
_INVALID = ("invalid", "isinvalid", "masked", "outlier", "bad", "failed")
_EITHER = ("mask", "flag", "flags", "status", "vectortype", "typevector", "chc")
_FOLDERS = re.compile(r"^[^\[(]*/")  # the groups above a member of a MAT or HDF5 file
_FILLERS = (-99999, -9999, -999, 9999, 99999)


def marked_invalid(
    table: Table, program: Program, roles: dict[str, int], displacement: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """For each column that marks failures: the reason to give, and the rows (N,) that it marks."""
    chosen = [role for role in ("valid", "invalid") if role in roles]
    for role in chosen:
        flags = table.column(roles[role])
        bad = ~(flags > 0) if role == "valid" else np.nan_to_num(flags) != 0
        yield f"marked invalid by {table.label(roles[role])}", bad
    empty = blank(displacement)
    for index, name in enumerate(table.names):
        key, reason = parse(_FOLDERS.sub("", name)).key, f"marked invalid by {name}"
        if index in roles.values():
            continue
        if key in program.invalid:
            yield reason, program.invalid[key](table.column(index))
        elif key in ("sigma", "match") and empty[failed := table.columns[index] == -1].all():
            yield reason, failed  # VIC's or DICe's mark, in a table that was cut down
        elif chosen:
            continue
        elif key in _VALID:
            yield reason, ~(table.column(index) > 0)
        elif key in _INVALID:
            yield reason, np.nan_to_num(table.column(index)) != 0
        elif key in _EITHER and index not in table.unreadable:
            yield reason, _flagged(name, np.nan_to_num(table.column(index)), empty)


def blank(displacement: np.ndarray) -> np.ndarray:
    """The rows (N,) that hold nothing but zeros and gaps."""
    return ~np.any(abs(displacement) > 0, axis=1)


def _flagged(name: str, flags: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Programs disagree on whether 1 is good or bad; the side that holds no data settles it."""
    if np.all(flags == flags[0]):
        return np.zeros(len(flags), bool)
    for bad in (flags < 0, flags <= 0, flags != 0):
        if bad.any() and empty[bad].all() and len(np.unique(flags[~bad] > 0)) == 1:
            return bad
    raise InputError(
        f"The column {name!r} seems to mark points, but not which are the good ones. Give the "
        f"option columns: valid={name} if they are positive, or invalid={name} if they are zero."
    )


def without_fillers(displacement: np.ndarray) -> np.ndarray:
    """Turn infinities, and numbers such as -9999 that stand for a gap, into NaN."""
    if not (abs(displacement) >= 999).any():
        return displacement
    filler = ~(abs(displacement) < 1e9)
    suspect = np.isin(displacement, _FILLERS)
    if suspect.any() and abs(displacement[~suspect & ~filler]).max(initial=0) < 900:
        filler |= suspect
    return np.where(filler, np.nan, displacement)


def placeholder_zeros(points: np.ndarray, displacement: np.ndarray) -> np.ndarray:
    """The zero vectors (N,) that the field jumps to, as at a mask, and not nears, as at a clamp."""
    zero = blank(displacement)
    if not zero.any() or (~zero).sum() < 9:
        return np.zeros(len(points), bool)
    from scipy.spatial import KDTree

    measured, tree = np.nan_to_num(displacement[~zero]), KDTree(points[~zero], balanced_tree=False)
    gap, nearest = tree.query(points[zero])
    rim, which = np.unique(nearest, return_inverse=True)
    reach, around = tree.query(tree.data[rim], 9)
    change = np.linalg.norm(measured[around] - measured[rim, None], axis=2).max(axis=1)
    beside = gap <= 1.5 * reach[which, -1]
    jumps = beside & (np.linalg.norm(measured[rim], axis=1) > 3 * change)[which]
    if jumps.sum() < 0.25 * beside.sum() or not beside.any():
        zero[zero] = jumps | ~beside & jumps.any()
    return zero


def repeats(points: np.ndarray, displacement: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows (N,) that repeat an earlier one, and how many others share a position."""
    # Sorting one hash of each position is far quicker, and usually shows that nothing is repeated.
    hashes = np.zeros(len(points), np.uint64)
    for coordinate in points.T:
        hashes ^= (coordinate + 0.0).view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    ordered = np.sort(hashes)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    repeated = np.zeros(len(points), bool)
    if not len(twice):
        return repeated, 0
    shared = np.flatnonzero(np.isin(hashes, twice, kind="sort"))  # NumPy 2.0's table overflows
    rows = np.c_[points[shared], np.nan_to_num(displacement[shared], nan=np.inf)] + 0.0
    _, first = np.unique(rows, axis=0, return_index=True)
    repeated[np.delete(shared, first)] = True
    return repeated, len(first) - len(np.unique(rows[first, : points.shape[1]], axis=0))
