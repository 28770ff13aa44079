"""Masks from arrays and files, placed in the data's coordinates."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from inverse.checks import choose, interval
from inverse.data.lattice import make_lattice
from inverse.data.shapes import AXES, Mask
from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.names import METRES, known_unit
from inverse.readers.paths import naming
from inverse.readers.table import library

_FROM_RAS = {"LPS": (-1, -1, 1), "LAS": (-1, 1, 1)}


class Image(NamedTuple):
    values: np.ndarray  # indexed [x, y, z]
    affine: np.ndarray | None = None  # to RAS
    unit: str | None = None
    is_picture: bool = False


def placed(what: str, given: Any, points: np.ndarray, axes: Mapping[str, Any]) -> Any:
    """A `Mask` if a shape is one, alone or as {"mask": ..., "x": [low, high], ...}.

    `axes` holds what is known of the data's: their frame, length_unit and to_ras.
    """
    table = dict(given) if isinstance(given, Mapping) and "mask" in given else {"mask": given}
    source, ndim = table.pop("mask"), points.shape[1]
    is_file = isinstance(source, str | os.PathLike)
    is_array = isinstance(source, np.ndarray) and (source.dtype == bool or source.shape[-1:] > (3,))
    if not (is_file or is_array or table):
        return given
    for key in table:
        choose(f"key beside the mask of {what}", key, [*AXES[:ndim], "frame"])
    frame = table.pop("frame", None)
    if frame is not None:
        choose(f"frame of the mask of {what}", frame, ["y up", "y down"])
    image = read_image(Path(source)) if is_file else Image(np.asarray(source))
    values = image.values
    values = values.reshape(values.shape[:ndim]) if set(values.shape[ndim:]) <= {1} else values
    if values.ndim != ndim or values.dtype.kind not in "biuf" or not (values > 0).any():
        raise InputError(f"the mask of {what} must be {ndim}D, and above zero somewhere")
    values = values > 0
    if image.affine is not None and not table:
        to_data = _from_ras(image.unit, axes) @ image.affine
        return Mask(values, to_data[:ndim, :ndim], to_data[:ndim, 3])
    spacing, origin = _lattice(what, values.shape, table, points)
    down, up = (Mask(way, np.diag(spacing), origin) for way in (values, values[:, ::-1]))
    frame = (
        frame or axes.get("frame") if image.is_picture else "y down"
    )  # a picture's rows run down
    return {"y down": down, "y up": up}.get(frame or "") or _plausible(what, down, up, points)


def _from_ras(unit: str | None, axes: Mapping[str, Any]) -> np.ndarray:
    """The affine from the world of a mask, which is in this unit, to the data's coordinates."""
    ratio = METRES.get(unit or "", np.nan) / METRES.get(axes.get("length_unit") or "", np.nan)
    if "to_ras" not in axes:
        signs = _FROM_RAS.get(axes.get("frame") or "", (1, 1, 1))
        return np.diag([*np.multiply(signs, np.nan_to_num(ratio, nan=1)), 1])
    to_ras = np.array(axes["to_ras"])
    factor = np.nan_to_num(ratio * np.linalg.norm(to_ras[:3, 0]), nan=1)
    return np.linalg.inv(to_ras) @ np.diag([factor] * 3 + [1])


def _plausible(what: str, down: Mask, up: Mask, points: np.ndarray) -> Mask:
    """The way up that the points prove: they lie within an outline, and not in a hole."""
    if np.mean(down.values != up.values) <= 0.002 * down.values.mean():
        return up
    inside = np.array([mask.shape().contains(points).mean() for mask in (down, up)])
    astray = 1 - inside if what == "the outline" else inside * what.startswith("hole")
    if astray.min() < 0.005 and astray.max() > 0.02:
        return (down, up)[astray.argmin()]
    raise InputError(
        f"the picture of {what} may lie either way up, since the data do not say which way y "
        'points. Give { mask = "FILE", frame = "y down" } if y grows down the picture, as in most '
        'correlation programs, or frame = "y up"'
    )


def _lattice(
    what: str, shape: tuple[int, ...], ranges: Mapping[str, Any], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spacing and the first centre of a mask's pixels."""
    axes, data = AXES[: len(shape)], make_lattice([points])
    if ranges:
        ends = np.array([interval(f"{a} of the mask of {what}", ranges.get(a)) for a in axes])
        spacing = np.ptp(ends, axis=1) / shape
        return spacing, ends[:, 0] + spacing / 2
    if shape == data.shape:
        return data.spacing, data.corner
    if shape == tuple(np.subtract(data.shape, 1)):
        return data.spacing, data.corner + data.spacing / 2
    within = (points.min(axis=0) >= -0.5) & (points.max(axis=0) <= shape)
    if within.all() and data.spacing.min() > 0.99:  # the data are in its pixels
        return np.ones(len(shape)), np.zeros(len(shape))
    raise InputError(
        f"the mask of {what} has shape {shape}, which is neither the data's {data.shape} nor in "
        'their unit. Say what it covers, as in { mask = "m.png", x = [0, 40], y = [0, 30] }'
    )


def read_image(path: Path) -> Image:
    """One number per pixel or voxel."""
    with naming(path):
        check_file_size(path.stat().st_size)
    try:
        if path.suffix.lower() == ".npy":
            return Image(np.array(np.lib.format.open_memmap(path, mode="r")))
        if path.name.lower().endswith((".nii", ".nii.gz")):
            image = library("nibabel", "NIfTI").load(path)
            check_file_size(8 * int(np.prod(image.shape)))
            return Image(
                image.get_fdata(), image.affine, known_unit(image.header.get_xyzt_units()[0])
            )
        if path.suffix.lower() == ".mat":
            from scipy.io import loadmat

            return Image(max(loadmat(path).values(), key=np.size))
        import PIL.Image  # Matplotlib brings it

        with PIL.Image.open(path) as picture:
            grey = np.asarray(picture.convert("F" if picture.mode[0] in "IF" else "L")).T
        return Image(grey > grey.max() / 2, is_picture=True)
    except InputError:
        raise
    except Exception as error:  # each library has its own
        raise InputError(
            f"{path}: not an image in NumPy's, NIfTI's, MATLAB's or a picture's format ({error})"
        ) from None
