"""The structs that correlation programs written in MATLAB save."""

from typing import Any

import numpy as np

from inverse.errors import InputError
from inverse.readers.programs.program import Program
from inverse.readers.table import Table


def _ncorr_frames(saved: dict[str, Any]) -> list[Table]:
    """Only the formatted fields are sure to be measured from the first image, and on it."""
    tables = []
    for frame in _each(saved["displacements"]):
        u, v = (frame.get(f"plot_{component}_ref_formatted") for component in "uv")
        if np.ndim(u) != 2:
            raise InputError("Ncorr has not formatted its displacements. Do so there, and save.")
        info = saved["dispinfo"]
        step, unit = (info["spacing"] + 1) * info["pixtounits"], info["units"]
        y, x = step * np.indices(u.shape)
        # Its subsets are discs, which smooth as much as squares of √3 times their radius.
        table = Table("Ncorr", [], [], window=3**0.5 * info.get("radius", 0) * info["pixtounits"])
        for name, values in zip("xyuv", (x, y, u, v)):
            table.add(f"{name} [{unit}]", values)
        tables.append(table)
    return tables


def _aldic_frames(saved: dict[str, Any]) -> list[Table]:
    """U holds the components node by node, in the image's frame, unlike the arrays named World."""
    frames = _each(saved["ResultDisp"])
    settings = {k.lower(): v for k, v in (saved.get("DICpara") or saved.get("DVCpara", {})).items()}
    modes = (settings.get(key) for key in ("referencemode", "trackingmode"))
    incremental = any(str(mode).lower().startswith("inc") for mode in modes)
    direct = 1 if incremental else settings.get("imgseqincunit", len(frames))
    if "ResultFEMeshEachFrame" in saved:
        meshes = _each(saved["ResultFEMeshEachFrame"])
    else:
        first = saved.get("ResultFEMesh") or saved.get("DICmesh") or saved["DVCmesh"]
        meshes = _each(first)[:1] * len(frames)

    tables = [Table("ALDIC", [], []) for _ in frames]
    for number, (table, frame) in enumerate(zip(tables, frames)):
        if not isinstance(frame, dict):
            table.fault = "ALDIC has not solved it."
        elif number >= direct:
            table.fault = (
                "ALDIC measured it from a later image than the first. Choose an earlier frame, or "
                "run ALDIC in its accumulative mode."
            )
        else:
            points = meshes[number]["coordinatesFEM"]
            flat, table.window = points.shape[1] == 2, np.mean(settings.get("winsize", 0))
            table.frame, unit = ("y down", "pixel") if flat else ("image axes", "voxel")
            for names, vectors in (("xyz", points), ("uvw", frame["U"].reshape(points.shape))):
                for name, values in zip(names, vectors.T):
                    table.add(f"{name} [{unit}]", values)
    return tables


def _each(value: Any) -> list[Any]:
    """MATLAB does not tell one struct from an array of one."""
    return value if isinstance(value, list) else [value]


PROGRAMS = (
    Program(
        "Ncorr", "dispinfo displacements", frame="y down", drop_zeros=True, unpack=_ncorr_frames
    ),
    Program("ALDIC", "ResultDisp", unpack=_aldic_frames),
)
