"""Masks from arrays and files, placed in the data's coordinates."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from inverse.checks import choose, interval
from inverse.data.lattice import make_lattice
from inverse.data.shapes import Mask
from inverse.data.sides import AXES
from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.table import library

_FROM_RAS = {"LPS": (-1, -1, 1), "LAS": (-1, 1, 1)}


def placed(what: str, given: Any, points: np.ndarray, frame: str | None) -> Any:
    """A `Mask` if a shape is one, alone or as {"mask": ..., "x": [low, high], ...}."""
    table = dict(given) if isinstance(given, Mapping) and "mask" in given else {"mask": given}
    source, ndim = table.pop("mask"), points.shape[1]
    is_file = isinstance(source, str | os.PathLike)
    is_array = isinstance(source, np.ndarray) and (source.dtype == bool or source.shape[-1:] > (3,))
    if not (is_file or is_array or table):
        return given
    for key in table:
        choose(f"key beside the mask of {what}", key, AXES[:ndim])
    values, affine, is_picture = (
        _read(Path(source)) if is_file else (np.asarray(source), None, False)
    )
    values = values.reshape(values.shape[:ndim]) if set(values.shape[ndim:]) <= {1} else values
    if values.ndim != ndim or values.dtype.kind not in "biuf" or not (values > 0).any():
        raise InputError(f"the mask of {what} must be {ndim}D, and above zero somewhere")
    values = values > 0
    if affine is not None and not table:
        signs = np.array(_FROM_RAS.get(frame or "", (1, 1, 1)))[:ndim]
        return Mask(values, signs[:, None] * affine[:ndim, :ndim], signs * affine[:ndim, 3])
    # A picture's rows run down. Where the data do not say which way y points, both are tried.
    ways = {"y down": [values], "y up": [values[:, ::-1]]}.get(
        frame or "", [values[:, ::-1], values]
    )
    masks = [
        Mask(way, np.diag(spacing), origin)
        for way in (ways if is_picture else [values])
        for spacing, origin in _lattices(what, values.shape, table, points)
    ]
    return max(masks, key=lambda mask: mask.shape().contains(points).sum())


def _lattices(
    what: str, shape: tuple[int, ...], ranges: Mapping[str, Any], points: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The spacing and the first centre of a mask's pixels."""
    axes, data = AXES[: len(shape)], make_lattice([points])
    if ranges:
        ends = np.array([interval(f"{a} of the mask of {what}", ranges.get(a)) for a in axes])
        spacing = np.ptp(ends, axis=1) / shape
        return [(spacing, ends[:, 0] + spacing / 2)]
    if shape == data.shape:
        return [(data.spacing, data.corner)]
    if shape == tuple(np.subtract(data.shape, 1)):
        return [(data.spacing, data.corner + data.spacing / 2)]
    within = (points.min(axis=0) >= -0.5) & (points.max(axis=0) <= shape)
    if within.all() and data.spacing.min() > 0.99:  # the data are in its pixels
        return [(np.ones(len(shape)), np.zeros(len(shape)))]
    raise InputError(
        f"the mask of {what} has shape {shape}, which is neither the data's {data.shape} nor in "
        'their unit. Say what it covers, as in { mask = "m.png", x = [0, 40], y = [0, 30] }'
    )


def _read(path: Path) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The values, indexed [x, y, z]; an affine to RAS, if any; and whether it is a picture."""
    try:
        check_file_size(path.stat().st_size)
        if path.suffix.lower() == ".npy":
            return np.array(np.lib.format.open_memmap(path, mode="r")), None, False
        if path.name.lower().endswith((".nii", ".nii.gz")):
            image = library("nibabel", "NIfTI").load(path)
            check_file_size(8 * int(np.prod(image.shape)))
            return image.get_fdata(), image.affine, False
        from PIL import Image  # Matplotlib brings it

        with Image.open(path) as picture:
            grey = np.asarray(picture.convert("F" if picture.mode[0] in "IF" else "L")).T
        return grey > grey.max() / 2, None, True
    except InputError:
        raise
    except Exception as error:  # each library has its own
        raise InputError(
            f"{path}: not a mask in NumPy's, NIfTI's or a picture's format ({error})"
        ) from None
