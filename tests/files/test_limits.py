"""A small file that declares or unpacks to too much is refused without being held."""

import bz2
import gzip
import struct
import zlib

import h5py
import nibabel
import numpy as np
import pytest
from files.samples import assert_holds, field, little_memory
from files.writers import Structs, save_mat7, save_mat73

import inverse
from inverse import InputError, limits

BULK = np.zeros((5000, 6000), np.uint8)


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2 * 10**7)


def refused(path, message="the limit is"):
    with little_memory(), pytest.raises(InputError, match=message):
        inverse.read(path)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(array_class, shape, *parts, name=b""):
    head = element(6, struct.pack("<II", array_class, 0)) + element(5, struct.pack("<2i", *shape))
    return element(14, head + element(1, name) + b"".join(parts))


@pytest.mark.parametrize(
    "value", [{"a": {"u": BULK}}, [1, [BULK]], Structs([{"u": 1}, {"u": BULK}])], ids=type
)
def test_arrays_inside_structs_and_cells(tmp_path, value):
    save_mat7(tmp_path / "a", {"saved": value}, compress=True)
    refused(tmp_path / "a")


def test_objects_beside_the_arrays_are_passed_over(tmp_path):
    points, moved = field()
    save_mat7(tmp_path / "a", {"points": points, "displacement": moved})
    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    handle = matrix(13, (6, 1), element(6, bytes(24)))
    with (tmp_path / "a").open("ab") as file:
        file.write(2 * element(14, element(6, struct.pack("<II", 17, 0)) + names + handle))
    assert_holds(inverse.read(tmp_path / "a"), points, moved)
    save_mat73(
        tmp_path / "b", {"data": np.c_[points, moved], "label": "sheet", "none": np.empty(0)}
    )
    assert_holds(inverse.read(tmp_path / "b"), points, moved)


def test_hdf5_cells_and_loops(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        hollow = file.create_dataset("#refs#/a", (10**6, 10**6), float, chunks=(10, 10))
        file.create_dataset("u", data=[hollow.ref], dtype=h5py.ref_dtype)
        for name in "abcdefghij":
            file[name] = file
    refused(tmp_path / "a")


def test_narrow_integers_count_as_they_will_be_held(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", u=BULK[:500])
    refused(tmp_path / "a.npz")


META = "NDims = 2\nDimSize = {0} {0}\nElementNumberOfChannels = 2\nElementType = MET_FLOAT\n"
NRRD = "NRRD0004\ntype: float\ndimension: 3\nsizes: 2 {0} {0}\nendian: little\nencoding: {1}\n\n"


@pytest.mark.parametrize("pack", [zlib, gzip, bz2], ids=["MetaImage", "NRRD gzip", "NRRD bzip2"])
def test_compressed_images(tmp_path, pack):
    data, side = pack.compress(BULK, 1), 10**5
    header = NRRD.format(side, pack.__name__)
    if pack is zlib:
        header = META.format(side) + f"CompressedData = True\nCompressedDataSize = {len(data)}\n"
        header += "ElementDataFile = LOCAL\n"
    (tmp_path / "a").write_bytes(header.encode() + data)
    refused(tmp_path / "a")


@pytest.mark.parametrize(("side", "message"), [(1000, "the limit is"), (70, "damaged")])
def test_nifti(tmp_path, side, message):
    header = nibabel.Nifti1Header()
    header.set_data_shape((side, side, side, 3))
    (tmp_path / "a").write_bytes(gzip.compress(header.binaryblock + bytes(4)))
    refused(tmp_path / "a", message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("VARIABLES=x,y,u,v\nZONE I=9 F=BLOCK\n99999999999*0\n", "the limit is"),
        ("VARIABLES=x,y,u,v\nZONE I=9 F=BLOCK\n" + "9999*0\n" * 9999, "the limit is"),
        ("x,y,u,v" + ",e" * 2000 + "\n" + "1,2,3,4\n" * 10**5, "has 4 values"),
    ],
    ids=["one repeat", "many repeats", "empty columns"],
)
def test_text_that_stands_for_much_more(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    refused(tmp_path / "a", message)


@pytest.mark.parametrize(
    "text",
    [
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 999 999 999\n",
        '<VTKFile><Piece NumberOfPoints="20000000" NumberOfCells="0"/>',
        '<VTKFile><ImageData WholeExtent="0 999 0 999 0 99">',
    ],
    ids=["lattice", "points", "image"],
)
def test_vtk(tmp_path, text):
    (tmp_path / "a").write_text(text)
    refused(tmp_path / "a")
