"""Fields on the lattice of an image, as registration gives them: NIfTI, MetaImage, NRRD, ITK."""

import gzip
import math
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from inverse.data.phases import unwrapped
from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.names import known_unit
from inverse.readers.options import Options
from inverse.readers.programs.registration import Vectors, nifti_vectors
from inverse.readers.scans import as_frames, component_names, signal_weights
from inverse.readers.table import Table, library

_SIGNS = {"ras": (1, 1, 1), "lps": (-1, -1, 1), "las": (-1, 1, 1)}
_NRRD_VECTORS = ("vector", "covariant-vector", "2-vector", "3-vector")


@dataclass(frozen=True)
class _Lattice:
    """The point of index i is at origin + axes @ i, in the frame `space`."""

    axes: np.ndarray
    origin: np.ndarray
    space: str | None
    unit: str | None = None


def read_nifti(path: Path, options: Options) -> list[Table]:
    """A NIfTI volume of vectors, at the world positions that its affine gives."""
    nibabel = library("nibabel", "NIfTI")
    with path.open("rb") as raw:
        packed = raw.read(2) == b"\x1f\x8b"
    with gzip.open(path) if packed else path.open("rb") as file:
        second = file.read(8)[4:7] == b"n+2"
        file.seek(0)
        image = (nibabel.Nifti2Image if second else nibabel.Nifti1Image).from_stream(file)
        shape, header = image.shape, image.header
        is_complex = header.get_data_dtype().kind == "c"
        wave = is_complex or bool(options.frequency)
        if not wave and (len(shape) not in (4, 5) or shape[-1] not in (2, 3)):
            raise InputError(
                f"An image of shape {shape} is not a displacement field, which has shape "
                "(nx, ny, nz, 3) or (nx, ny, nz, frames, 3). If it is a wave, give its frequency."
            )
        check_file_size(16 * math.prod(shape))
        if math.prod(shape) > path.stat().st_size * (1100 if packed else 1):  # gzip's best ratio
            raise EOFError("the header declares more than the file holds")
        stored = image.get_fdata(dtype=complex if is_complex else float)
        file.read(2**20)  # gzip checks its sum only at the end
    placed = header["sform_code"] or header["qform_code"]
    affine = image.affine if placed else np.diag([*header["pixdim"][1:4], 1.0])
    lattice = _Lattice(affine[:3, :3], affine[:3, 3], "ras", known_unit(header.get_xyzt_units()[0]))
    said = options.vectors or {1006: "ras", 1007: "lps"}.get(int(header["intent_code"]))
    if wave:
        vectors = bool(said) or shape[3:] == (1, 3)
        stored = as_frames(stored.reshape(*(*shape, 1)[:3], *shape[3:]), 3, options, vectors)
    else:
        stored = stored.reshape(*shape[:3], -1, shape[-1])
    steps = np.diag(lattice.axes)
    aligned = np.allclose(lattice.axes, np.diag(steps)) and (said or steps.min() > 0)
    if wave and not (aligned and stored.shape[-1] == 3):
        tables = _in_own_axes(stored, lattice, said, options)
    else:
        tables = _frames(stored, lattice, nifti_vectors(header, lattice.axes, options), options)
    weights = signal_weights(None, stored.shape[:3], options)
    for table in tables:
        for name, column in weights.items():
            table.add(name, column)
        if stored.shape[2] == 1:
            table.stated["slice thickness"] = float(np.linalg.norm(lattice.axes[:, 2]))
    return tables


def _in_own_axes(stored: np.ndarray, lattice: _Lattice, said: Any, options: Options) -> list[Table]:
    """A wave (nx, ny, nz, frames, components), so that its voxels and slices stay what they are."""
    steps, to_ras = np.linalg.norm(lattice.axes, axis=0), np.eye(4)
    to_ras[:3] = np.c_[lattice.axes / steps, lattice.origin]
    frames = np.moveaxis(stored, (-1, -2), (0, 1))
    if said in _SIGNS and len(frames) == 3:
        smooth = frames if np.iscomplexobj(frames) else [unwrapped(x.squeeze()) for x in frames]
        turn = np.linalg.inv(to_ras[:3, :3]) * np.array([_SIGNS[said]])
        frames = np.tensordot(turn, smooth, 1).reshape(frames.shape)
    unit, tables = _unit(lattice, options), []
    places = dict(zip("xyz", map(np.multiply, np.indices(stored.shape[:3]), steps)))
    for frame in frames.swapaxes(0, 1):
        names = component_names(len(frame))
        note = f"The coordinates, and {', '.join(names)}, are along the image's own axes."
        tables.append(table := Table("NIfTI", [], [], notes=[note], to_ras=to_ras))
        for name, column in (places | dict(zip(names, frame))).items():
            table.add(name + unit, column)
    return tables


def _unit(lattice: _Lattice, options: Options) -> str:
    """As the end of a column's name. Where it matters, an image that states none is in mm."""
    matters = (options.unit or options.frequency) and not options.scale
    return f" [{lattice.unit or 'mm'}]" if lattice.unit or matters else ""


def read_metaimage(path: Path, options: Options) -> list[Table]:
    """A .mha file, or a .mhd header with its data beside it."""
    itk = library("SimpleITK", "MetaImage")
    reader = itk.ImageFileReader()
    reader.SetImageIO("MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    rank, channels = reader.GetDimension(), reader.GetNumberOfComponents()
    kind = itk.GetPixelIDValueAsString(reader.GetPixelID())
    if rank > 4 or channels not in (2, 3) or "unsigned" in kind:
        raise InputError(
            f"An image of size {reader.GetSize()} with {channels} channels of {kind} is not a "
            "displacement field, which has 2 or 3 channels of signed numbers."
        )
    check_file_size(16 * channels * math.prod(reader.GetSize()))
    # ITK makes up what damaged compressed data fail to give, so zlib tests their checksum.
    header, name, data = re.split(rb"ElementDataFile\s*=(.*)\n?", path.read_bytes(), maxsplit=1)
    if name.strip().upper() != b"LOCAL":
        data = (path.parent / name.strip().decode()).read_bytes()
    if re.search(rb"CompressedData\s*=\s*[Tt1]", header):
        zlib.decompress(data, 32 + zlib.MAX_WBITS)
    image = reader.Execute()
    ndim = min(rank, 3)  # a fourth axis counts frames
    axes = np.reshape(image.GetDirection(), (rank, rank)) * np.array([image.GetSpacing()])
    stored = np.moveaxis(itk.GetArrayFromImage(image).T, 0, -1)
    lattice = _Lattice(axes[:ndim, :ndim], np.array(image.GetOrigin()[:ndim]), "lps")
    stored = stored.reshape(*stored.shape[:ndim], -1, stored.shape[-1])
    return _frames(stored, lattice, Vectors("MetaImage", "lps"), options)


def itk_transform(group: dict[str, Any], options: Options) -> list[Table]:
    """The transforms of an .h5 file, if they are one displacement field."""
    kinds = {name: np.ravel(member["TransformType"])[0].decode() for name, member in group.items()}
    kinds = {name: kind.split("_")[0] for name, kind in kinds.items() if "Composite" not in kind}
    if len(kinds) != 1 or "DisplacementField" not in "".join(kinds.values()):
        raise InputError(
            f"It holds ITK's {' and '.join(kinds.values()):.200}, not one displacement field. "
            "Write that field, as TransformToDisplacementField or antsApplyTransforms does."
        )
    (name,) = kinds
    # Early versions of ITK misspell these names.
    saved = {key.replace("Tranform", "Transform"): value for key, value in group[name].items()}
    fixed = saved["TransformFixedParameters"]
    ndim = {10: 2, 18: 3}[len(fixed)]
    size, origin, spacing = fixed[: 3 * ndim].reshape(3, ndim)
    axes = fixed[3 * ndim :].reshape(ndim, ndim) * spacing[None]
    stored = saved["TransformParameters"].reshape(*size[::-1].astype(int), ndim)
    stored = np.moveaxis(stored.T, 0, -1)[..., None, :]
    said = Vectors("ITK transform", "lps", False)
    return _frames(stored, _Lattice(axes, origin, "lps"), said, options)


def read_nrrd(path: Path, options: Options) -> list[Table]:
    """A .nrrd file, or a .nhdr header with its data beside it."""
    nrrd = library("nrrd", "NRRD", "pynrrd")
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        check_file_size(16 * math.prod(map(int, header["sizes"])))
        stored = nrrd.read_data(header, file, str(path))

    kinds = header.get("kinds", [""] * stored.ndim)
    if "space directions" in header:
        steps = [np.array(np.nan if s is None else s, float) for s in header["space directions"]]
        along = [axis for axis, step in enumerate(steps) if np.isfinite(step).all()]
        axes = np.transpose([steps[axis] for axis in along])
        origin = header.get("space origin", np.zeros(len(axes)))
    else:
        spacings = header.get("spacings", np.where(np.isin(kinds, ("domain", "space")), 1, np.nan))
        along = [
            i
            for i, s in enumerate(spacings)
            if np.isfinite(s) and kinds[i] in ("", "domain", "space")
        ]
        axes = np.diag(spacings[along])
        origin = np.nan_to_num(header.get("axis mins", 0 * spacings)[along])
        origin += (np.array(header.get("centers", kinds))[along] == "cell") * spacings[along] / 2
    others = [axis for axis in range(stored.ndim) if axis not in along]
    others.sort(key=lambda axis: kinds[axis] in _NRRD_VECTORS)  # frames, then components
    if (
        len(axes) not in (2, 3)
        or not others
        or kinds[others[-1]] not in (*_NRRD_VECTORS, *("", "list", "point") * (len(others) == 1))
        or stored.shape[others[-1]] not in (2, 3)
        or stored.dtype.kind == "u"
    ):
        raise InputError(
            f"An image of size {list(stored.shape)} and kinds {kinds} is not a displacement field, "
            "which has an axis of kind vector with 2 or 3 signed numbers."
        )
    stored = stored.transpose(*along, *others)
    stored = stored.reshape(*stored.shape[: len(along)], -1, stored.shape[-1])
    if "measurement frame" in header and not options.vectors:
        stored = stored @ header["measurement frame"]
    name = header.get("space", "").lower()
    space = "".join(word[:1] for word in name.split("-")) if "-" in name else name
    units = map(known_unit, header.get("space units", header.get("units", [])))
    unit = next(filter(None, units), None)
    lattice = _Lattice(axes, origin, space if space in _SIGNS else None, unit)
    vectors = Vectors("NRRD", lattice.space or "", kinds[others[-1]] == "point" or None)
    return _frames(stored, lattice, vectors, options)


def _frames(stored: np.ndarray, lattice: _Lattice, said: Vectors, options: Options) -> list[Table]:
    """One table for each frame of `stored` (*indices, frames, components)."""
    shape, ndim = stored.shape[:-2], stored.shape[-1]
    axes, origin = np.eye(3), np.zeros(3)
    axes[: len(lattice.axes), : len(shape)] = lattice.axes
    origin[: len(lattice.axes)] = lattice.origin
    spanned = np.flatnonzero(np.greater(shape, 1))
    if not np.isfinite(axes).all() or np.linalg.matrix_rank(axes[:, spanned]) < max(
        2, len(spanned)
    ):
        raise InputError("Its lattice does not span a plane or a volume. Correct its spacing.")
    if ndim == 2 and (2 in spanned or abs(axes[2, :2]).max() > 1e-6 * abs(axes[:2, :2]).max()):
        raise InputError(
            "It has two components but does not lie in the plane of x and y, so it is not a "
            "displacement field that can be placed. Save all three."
        )
    indices = np.indices(shape).reshape(len(shape), -1)
    points = axes[:ndim, : len(shape)] @ indices + origin[:ndim, None]
    frame, own = options.vectors or said.frame, lattice.space or "lps"
    if frame == "voxel":
        to_world = axes[:ndim, :ndim]
    else:
        to_world = np.diag(np.multiply(_SIGNS[frame or own], _SIGNS[own])[:ndim])
    positions = said.positions if options.positions is None else options.positions
    if np.iscomplexobj(stored) or options.frequency:
        positions = False

    to_ras = None
    if lattice.space:
        to_ras = np.diag([*_SIGNS[lattice.space], 1.0])
        to_ras[2, 3] = origin[2] if ndim == 2 else 0

    tables = []
    for vectors in np.moveaxis(stored.reshape(indices.shape[1], -1, ndim), 1, 0):
        if positions is None and _look_like_positions(vectors, indices[spanned], axes[:, spanned]):
            raise InputError(
                "Its vectors grow across the image as positions do. Set the option positions to "
                "true if they are the points' deformed positions, and to false for displacement."
            )
        table = Table(
            said.format, [], [], frame=lattice.space and lattice.space.upper(), to_ras=to_ras
        )
        # Mixing components only where the frame does keeps an unmeasured one from spoiling others.
        moved = [vectors[:, row != 0] @ row[row != 0].astype(float) for row in to_world]
        if positions and frame == "voxel":
            moved = [component + start for component, start in zip(moved, origin)]
        for prefix, columns in (("", points), ("u", moved)):
            for axis, values in zip("xyz", columns):
                table.add(prefix + axis + _unit(lattice, options), values)
        table.positions = bool(positions)
        if not options.vectors:
            table.notes.append(
                f"The vectors were taken to be lengths in the {frame.upper() or 'image'} frame. "
                "If they are not, give the option vectors (ITK, ANTs and elastix write lps)."
            )
        tables.append(table)
    return tables


def _look_like_positions(vectors: np.ndarray, indices: np.ndarray, axes: np.ndarray) -> bool:
    """Whether vectors (N, d) would strain by over a half in all directions, or count voxels."""
    rows = np.flatnonzero(np.isfinite(vectors).all(axis=1) & vectors.any(axis=1))
    if len(rows) <= len(indices):
        return False
    rows = np.random.default_rng(0).choice(rows, 1000)
    design = np.c_[indices.T[rows], np.ones(len(rows))]
    per_step = np.linalg.lstsq(design, vectors[rows].astype(float))[0][:-1].T
    strains = np.linalg.svd(per_step @ np.linalg.pinv(axes), compute_uv=False)[: len(indices)]
    counting = abs(np.linalg.svd(per_step, compute_uv=False) - 1).max() < 0.2
    return bool(strains.min() > 0.5 or counting)
