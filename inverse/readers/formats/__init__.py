"""From a file, recognised by its content, to one table for each of its frames."""

import gzip
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from inverse.errors import InputError
from inverse.limits import check_file_size
from inverse.readers.formats import (
    arrays,
    images,
    matrices,
    netcdf,
    reports,
    structs,
    tecplot,
    text,
    vtk,
)
from inverse.readers.formats.header import Sought
from inverse.readers.formats.lines import opened
from inverse.readers.options import Options
from inverse.readers.table import Layout, Table

Reader = Callable[[Path, Options], list[Table]]

_NIFTI = rb"(?s).{344}n\+1\0|.{4}n\+2\0"
# By how a file begins: its reader, or else what it is.
_BINARY: dict[bytes, Reader | str] = {
    _NIFTI: images.read_nifti,
    rb"\x93NUMPY": arrays.read_npy,
    rb"CDF[\1\2]": netcdf.read_classic,
    rb"(?s)# vtk DataFile|.*<VTKFile": vtk.read_vtk,
    rb"(?s).{124}(\0\x01IM|\x01\0MI)": structs.read_mat,
    # Version 4 has no magic number, but opens with a small type code and a 0 or 1 for complex.
    rb"(?s)[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.{5}|\0\0[\3\4].{9}\0\0\0.{6}": structs.read_mat,
    rb"NRRD000": images.read_nrrd,
    rb"(\s*\w+ *=.*\n)*?\s*NDims *=": images.read_metaimage,
    rb"\xd0\xcf\x11\xe0": "an old or locked Excel workbook. Save it as xlsx or CSV",
    rb"BEF\0": "FEBio's plot file. Log node_data with x;y;z;ux;uy;uz to a file, or export VTK",
    rb"CDF\x05": "netCDF with 64-bit data. Convert it, as nccopy -k nc4 does",
    rb"#!TDV|#!SZPLT": "a binary Tecplot file. Export it as text",
}
_TEXT: dict[str, Reader | str] = {
    r"\A\s*1C.*\n\s*(1U|1P|2C)": reports.read_frd,
    r"\0": "a binary file of no known format. Export the field as a table",
    r'\A(\s*\(Transform "|#Insight Transform)': "the parameters of a transform. Write its "
    "displacement field, as transformix -def all does",
    r"(?is)\A(\s|#[^\n]*\n)*((TITLE|FILETYPE)\s*=.*?\b)?VARIABLES\s*=": tecplot.read_tecplot,
    r"(?s)\A[\s*]*Field Output Report.*@Loc": reports.read_abaqus,
    r"\A\s*Point\s+\d+\s*; InputIndex": reports.read_transformix,
    r'\A[\s"]*\*Step\s*=.*\n\s*"?\*Time\s*=': reports.read_febio,
    r'(?im)^"?#\W*Index_x\W+Index_y.*\(x\W+y\W+z\)': reports.read_aramis,
    r'(?m)^[ "]*%(\s*Version\W+COMSOL|.*\) @ [\w: ]+=)': reports.read_comsol,
    r"(?m)^ *displacements \(vx,vy,vz\) for set": "CalculiX's .dat, which has no coordinates. "
    "Read the .frd of the same run, with U under *NODE FILE",
}


def load(path: Path, options: Options, like: Layout | None = None) -> list[Table]:
    """The frames of a file, which in a series is probably written `like` the one before."""
    with _checked(path):
        if matrices.members(path, options):
            return matrices.read_matrices(path, options)
        return (like and text.read_like(path, options, like)) or _reader(path)(path, options)


def load_table(path: Path, options: Options, sought: Sought) -> Table:
    """A table of something other than points, such as a load log."""
    with _checked(path):
        workbook = _reader(path) is text.read_workbook
        return (text.read_workbook if workbook else text.read_text)(path, options, sought)[0]


@contextmanager
def _checked(path: Path) -> Iterator[None]:
    """Whatever is wrong with a file's content raises InputError."""
    check_file_size(path.stat().st_size)
    if not path.is_file():
        raise InputError("This is not a file.")
    try:
        yield
    except (InputError, PermissionError):
        raise
    except FileNotFoundError as error:
        name = Path(error.filename).name
        raise InputError(f"Its data are in {name!r:.80}, which is missing. Put it there.") from None
    except MemoryError:
        raise InputError("It declares more data than memory holds. Export fewer points.") from None
    except Exception as error:  # each library has its own ways to say that a file is damaged
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"It is damaged or cut short ({cause:.200}). Export it again.") from error


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        if not (start := file.read(1024)):
            raise InputError("The file is empty.")
        # HDF5 may begin with a user block of 512 bytes, or twice or four times that and so on.
        for offset in (0, *(2**power for power in range(9, 25))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return structs.read_hdf5
    if start.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        return _archive_reader(path, zipped=start.startswith(b"PK"))
    found = next((kind for form, kind in _BINARY.items() if re.match(form, start)), None)
    if found is None:
        with opened(path) as lines:
            head = lines.read(2**14).rstrip("\0")
        found = next(
            (kind for form, kind in _TEXT.items() if re.search(form, head)), text.read_text
        )
    if isinstance(found, str):
        raise InputError(f"This is {found}.")
    return found


def _archive_reader(path: Path, zipped: bool) -> Reader:
    if zipped:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            check_file_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in members:
            return text.read_workbook
        if any(member.endswith(".npy") for member in members):
            return arrays.read_npz
    else:
        with gzip.open(path) as file:
            if re.match(_NIFTI, file.read(348)):
                return images.read_nifti
    raise InputError("This is a compressed file, but not NIfTI, NPZ or xlsx. Unpack it first.")
