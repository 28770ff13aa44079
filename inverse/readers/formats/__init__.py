"""From a file, recognised by its content, to one table for each of its frames."""

import gzip
import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.formats import (
    arrays,
    calculix,
    comsol,
    images,
    matrices,
    netcdf,
    reports,
    structs,
    tecplot,
    text,
    vtk,
)
from inverse.readers.options import Options
from inverse.readers.table import Table

Reader = Callable[[Path, Options], list[Table]]


def _refuse_calculix_dat(path: Path, options: Options) -> list[Table]:
    raise InputError(
        "This is CalculiX's .dat, which has no coordinates. Read the .frd of the same run, with U "
        "under *NODE FILE."
    )


_TEXT_FORMATS: dict[str, Reader] = {
    r"(?is)(\s|#[^\n]*+)*+((TITLE|FILETYPE)\s*=.*?\b)?VARIABLES\s*=": tecplot.read_tecplot,
    r"(?s)[\s*]*+Field Output Report.*@Loc": reports.read_abaqus,
    r"\s*Point\s+\d+\s*; InputIndex": reports.read_transformix,
    r'[\s"]*+\*Step\s*=.*+\s++"?\*Time\s*=': reports.read_febio,
    r'(?im)(.*+\n)*?"?#\W*+Index_x\W++Index_y.*\(x\W+y\W+z\)': reports.read_aramis,
    r'(.*+\n)*?[ "]*+%(\s*+Version\W++COMSOL|.*\) @ [\w: ]++=)': comsol.read_comsol,
    r"(?m)(.*+\n)*? *displacements \(vx,vy,vz\) for set": _refuse_calculix_dat,
}
_FRD = r"\s*+1C[^\r\n]*+\s++(1U|1P|2C)"
_OTHER_FILES = {
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook. Save it as xlsx or CSV",
    rb"BEF\0": "FEBio's plot file. Log node_data with x;y;z;ux;uy;uz to a file, or export VTK",
    rb"CDF\x05": "netCDF with 64-bit data. Convert it, as nccopy -k nc4 does",
    rb"#!TDV|#!SZPLT": "a binary Tecplot file. Export it as text",
    rb'\s*\(Transform "|#Insight Transform': "the parameters of a transform. Write its "
    "displacement field, as transformix -def all does",
}


def load(path: Path, options: Options) -> list[Table]:
    """The frames of a file. Whatever is wrong with its content raises InputError."""
    if path.exists() and not path.is_file():
        raise InputError("This is not a file.")
    check_file_size(path.stat().st_size)
    try:
        reader = matrices.read_matrices if matrices.members(path, options) else _reader(path)
        return reader(path, options)
    except (InputError, PermissionError):
        raise
    except MemoryError:
        raise InputError("It declares more data than memory holds. Export fewer points.") from None
    except Exception as error:  # each library has its own ways to say that a file is damaged
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"It is damaged or cut short ({cause:.200}). Export it again.") from error


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(2**14)
    start = head[:1024]
    if not start:
        raise InputError("The file is empty.")
    if start.startswith(b"\x1f\x8b"):
        return _packed_reader(path)
    if _is_nifti(start):
        return images.read_nifti
    if start.startswith(b"PK\x03\x04"):
        return _archive_reader(path)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy
    if _is_hdf5(path):
        return structs.read_hdf5
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf.read_classic
    if start.startswith(b"# vtk DataFile") or b"<VTKFile" in start:
        return vtk.read_vtk
    if start[124:128] in (b"\0\x01IM", b"\x01\0MI") or _is_mat4(start):
        return structs.read_mat
    if start.startswith(b"NRRD000"):
        return images.read_nrrd
    if re.match(rb"(\s*+\w++ *+=.*+\n)*?\s*+NDims *=", start):
        return images.read_metaimage
    if re.match(_FRD, start.decode(text.encoding(start), "replace")):
        return calculix.read_frd
    for pattern, what in _OTHER_FILES.items():
        if re.match(pattern, start):
            raise InputError(f"This is {what}.")
    if "\0" in start.decode(text.encoding(start), "replace"):
        raise InputError("This is a binary file of no known format. Export the field as a table.")
    words = head.decode(text.encoding(head), "replace").replace("\r", "\n")
    return next((r for form, r in _TEXT_FORMATS.items() if re.match(form, words)), text.read_text)


def _is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def _is_hdf5(path: Path) -> bool:
    """A user block of 512 bytes, or twice or four times that and so on, may come first."""
    with path.open("rb") as file:
        for offset in (0, *(2**power for power in range(9, 25))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _is_mat4(start: bytes) -> bool:
    """Version 4 has no magic number, but opens with a small type code and a 0 or 1 for complex."""
    little = start[1:4] == start[13:16] == b"\0\0\0" and start[0] <= 52
    big = start[:2] == b"\0\0" and start[2:3] in b"\3\4" and start[12:15] == b"\0\0\0"
    return len(start) > 20 and (little and start[12] <= 1 or big)


def _packed_reader(path: Path) -> Reader:
    with gzip.open(path) as file:
        if _is_nifti(file.read(348)):
            return images.read_nifti
    raise InputError("This is a compressed file. Unpack it first.")


def _archive_reader(path: Path) -> Reader:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return text.read_workbook
    if any(member.endswith(".npy") for member in members):
        return arrays.read_npz
    raise InputError("This is an archive, but not NPZ or xlsx. Unpack it, or save it as CSV.")
