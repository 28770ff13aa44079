"""A scanner's arrays: phase images at several offsets, directions and frequencies."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import ndimage

from inverse.errors import InputError
from inverse.readers.masks import read_image
from inverse.readers.options import Options


def as_frames(values: np.ndarray, ndim: int, options: Options, vectors: bool = False) -> np.ndarray:
    """From (*lattice, offsets, directions, frequencies) to (*lattice, frames, components).

    Axes may be missing, and a complex wave has no offsets. If `vectors`, the last is of directions.
    """
    lattice, count = values.shape[:ndim], np.size(options.frequency)
    sizes = [size for size in values.shape[ndim:] if size > 1]
    if count > 1 and sizes[-1:] != [count]:
        count = 1  # each file has one of them
    sizes = sizes[: len(sizes) - (count > 1)]
    lone = len(sizes) == 1 and sizes[0] <= 3 and (vectors or np.iscomplexobj(values))
    sizes = [1, *sizes] if lone else [*sizes, 1, 1][: max(len(sizes), 2)]
    if len(sizes) > 2 or min(sizes) > 3:
        raise InputError(
            f"An image of shape {values.shape} must be indexed by offset, then by direction, and "
            "last by frequency. List all of its frequencies, as in frequency = [30, 40, 50]."
        )
    values = values.reshape(*lattice, *sizes, count)
    if sizes[1] > 3:  # the directions come first
        values = values.swapaxes(-2, -3)
    return np.moveaxis(values, -1, -3).reshape(*lattice, -1, values.shape[-2])


def signal_weights(magnitude: np.ndarray | None, shape: tuple[int, ...], options: Options) -> dict:
    """The column of weights, if there is a magnitude. The noise of a phase is its inverse."""
    if options.magnitude:
        magnitude = read_image(Path(options.magnitude)).values
    if magnitude is None:
        return {}
    magnitude, lattice = np.squeeze(magnitude), tuple(size for size in shape if size > 1)
    if magnitude.shape[: len(lattice)] != lattice:
        raise InputError(f"The magnitude has shape {magnitude.shape}, but the phases {shape}.")
    signal = np.nan_to_num(np.abs(magnitude)).reshape(*shape, -1).mean(axis=-1, dtype=float)
    if not signal.any():
        raise InputError("The magnitude is zero everywhere. Leave it out.")
    tissue = np.median(signal[signal >= np.mean(signal)])
    inside = np.minimum(signal, ndimage.median_filter(signal, 3)) > tissue / 5
    return {"weight": inside * (signal / tissue) ** 2}


def named_frames(arrays: Mapping[str, np.ndarray], options: Options) -> list[dict[str, np.ndarray]]:
    """Per frame, arrays such as x, y, z, uz and weight, if one of these holds a whole scan."""
    named = lambda words: [x for n, x in arrays.items() if re.search(words, n, re.IGNORECASE)]
    stacks = [x for x in named("^$|ph(ase|i)|wave|^u$") if x.ndim > 2]
    lines = {axis: arrays[axis] for axis in "xyz" if axis in arrays and arrays[axis].ndim == 1}
    if not options.frequency or len(stacks) != 1 or named("^(u[xyz]|.*_(re|im|amp))"):
        return []
    (stack,), spacing = stacks, next(iter(named("^(voxel|spacing|resolution)")), None)
    if stack is arrays.get("u") and stack.ndim < 5:
        return []
    ndim = len(lines) or len(options.axes or "") or min(stack.ndim - 1, 3)
    if spacing is not None and not lines:
        order = options.axes or "xyz"[:ndim]
        lines = {a: spacing["xyz".index(a)] * np.arange(n) for a, n in zip(order, stack.shape)}
    magnitude = next(iter(named("^mag")), None)
    common = lines | signal_weights(magnitude, stack.shape[:ndim], options)
    frames = np.moveaxis(as_frames(stack, ndim, options), (-2, -1), (0, 1))
    return [common | dict(zip(component_names(len(frame)), frame)) for frame in frames]


def component_names(count: int) -> list[str]:
    """A single one is that through the slices."""
    return ["ux", "uy", "uz"][:count] if count > 1 else ["uz"]
