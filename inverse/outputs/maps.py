"""The maps for a viewer of scans."""

import gzip

import numpy as np

from inverse.gauges import at_points
from inverse.readers.names import METRES
from inverse.readers.table import library
from inverse.result import Result, modulus_unit

_MOST_VOXELS = 2048  # per axis
_UNITS = {"meter": 1, "mm": 1e-3, "micron": 1e-6}


def scans(result: Result) -> dict[str, bytes]:
    """By file name, each fitted map as NIfTI in the world of the image that the data came from."""
    if (to_ras := result.settings.get("to_ras")) is None:
        return {}
    nibabel, ndim = library("nibabel", "NIfTI"), len(result.nodes)
    # NIfTI's voxels are all alike, so a graded grid is sampled as finely as its finest cells.
    counts = [min(round(np.ptp(x) / np.diff(x).min()), _MOST_VOXELS) for x in result.nodes]
    steps = [np.ptp(x) / n for x, n in zip(result.nodes, counts)]
    lines = [x[0] + h * (np.arange(n) + 0.5) for x, h, n in zip(result.nodes, steps, counts)]
    centres, to_data = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), np.eye(4)
    to_data[range(ndim), range(ndim)], to_data[:ndim, 3] = steps, [line[0] for line in lines]
    fitted = [name for name in result.fields if result.settings.get(name) != "known"]
    maps = {name: result.fields[name] for name in fitted}
    maps |= {f"{name}_std": std for name, std in result.std.items()}
    metres = METRES.get(result.settings.get("length_unit") or "", 0) / np.linalg.norm(
        to_ras, axis=0
    )
    units, files = [n for n, size in _UNITS.items() if np.isclose(metres[0], size, 1e-3, 0)], {}
    for name, cells in maps.items():
        voxels = np.atleast_3d(at_points(result.nodes, cells, centres).astype(np.float32))
        image = nibabel.Nifti1Image(voxels, np.array(to_ras) @ to_data)
        image.set_qform(image.affine, "aligned")  # ITK reads this one, and most others the sform
        image.header.set_xyzt_units(*units or ["unknown"])
        image.header["descrip"] = (
            f"{name} {modulus_unit(result, name.removesuffix('_std'))}".encode()
        )
        files[f"map-{name}.nii.gz"] = gzip.compress(image.to_bytes(), 1)
    return files
