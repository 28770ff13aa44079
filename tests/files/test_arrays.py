"""Binary formats, each written by its own library."""

import sys
import zipfile

import h5py
import nibabel
import numpy as np
import pytest
from files.samples import assert_holds, field, write
from files.writers import save_mat73
from scipy.io import savemat

import inverse
from inverse import InputError, limits

POINTS, MOVED = field()
X, Y, U, V = np.c_[POINTS, MOVED].T.reshape(4, 7, 5)
VOLUME, VOLUME_MOVED = field((5, 4, 3))
LAYOUTS = {
    "columns": {
        "x": X.ravel(),
        "y": Y.ravel(),
        "ux": U.ravel(),
        "uy": V.ravel(),
        "load": np.array(3.0),
    },
    "vectors": {"points": POINTS, "displacement": MOVED},
    "vectors first": {"X": POINTS.T, "u": MOVED.T},
    "meshes": {"X": X.T, "Y": Y.T, "U": U.T, "V": V.T, "image": np.ones((9, 9))},
    "axes": {"x": X[:, 0], "y": Y[0], "ux": U, "uy": V},
    "image axes": {"x": X[:, 0], "y": Y[0], "u": np.stack([U.T, V.T], axis=-1)},
    "matrix": {"data": np.c_[POINTS, MOVED]},
}


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_struct73(path, arrays):
    save_mat73(path, {"result": arrays})


WRITERS = [save_npz, savemat, lambda path, arrays: savemat(path, {"dic": arrays}), save_struct73]


@pytest.mark.parametrize("save", WRITERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_named_arrays(tmp_path, save, layout):
    save(tmp_path / "a", LAYOUTS[layout])
    assert_holds(inverse.read(tmp_path / "a"), POINTS, MOVED)


@pytest.mark.parametrize("save", WRITERS)
def test_square_fields_need_the_order_of_their_axes(tmp_path, save):
    save(tmp_path / "a", {"x": X[:5, 0], "y": Y[0], "u": U[:5].T, "v": V[:5].T})
    with pytest.raises(InputError, match="option axes"):
        inverse.read(tmp_path / "a")
    assert_holds(inverse.read(tmp_path / "a", axes="yx"), POINTS[:25], MOVED[:25])


def test_a_volume_three_points_thick_is_not_taken_for_vectors(tmp_path):
    names = ["x", "y", "z", "u", "v", "w"]
    save_npz(tmp_path / "a", dict(zip(names, np.c_[VOLUME, VOLUME_MOVED].T.reshape(6, 5, 4, 3))))
    assert_holds(inverse.read(tmp_path / "a"), VOLUME, VOLUME_MOVED)


@pytest.mark.parametrize("u", [np.stack([U] * 4, axis=1), U[1:]], ids=["stages", "cropped"])
@pytest.mark.parametrize("v", ["alike", "whole"])
def test_fields_that_do_not_match_are_refused(tmp_path, u, v):
    save_npz(tmp_path / "a", {"x": X, "y": Y, "u": u, "v": u if v == "alike" else V})
    with pytest.raises(InputError, match="shape"):
        inverse.read(tmp_path / "a", axes="xyz"[: u.ndim])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_not_loaded_and_complex_coordinates_are_refused(tmp_path):
    save_npz(tmp_path / "a", LAYOUTS["vectors"] | {"meta": np.array([Trap(tmp_path / "sprung")])})
    assert_holds(inverse.read(tmp_path / "a"), POINTS, MOVED)
    assert not (tmp_path / "sprung").exists()
    save_npz(tmp_path / "a", {"points": POINTS * (1 + 1j), "displacement": MOVED})
    with pytest.raises(InputError, match="complex"):
        inverse.read(tmp_path / "a")


def nifti(path, vectors, signs=(1, 1, 1), intent="none", qform=0, shape=(5, 4, 3, 1, 3)):
    affine = np.diag([1.25, 2.25, 3.25, 1])
    affine[:3, 3] = 0.5
    image = nibabel.Nifti1Image(vectors.reshape(shape), np.diag([*signs, 1]) @ affine)
    image.header.set_intent(intent)
    image.header.set_xyzt_units("mm")
    image.set_qform(image.affine, qform)
    image.to_filename(path)
    return path


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("shape", [(5, 4, 3, 3), (5, 4, 3, 1, 3)])
def test_nifti(tmp_path, name, shape):
    path = nifti(tmp_path / name, VOLUME_MOVED, shape=shape).rename(tmp_path / "nameless")
    measurement = inverse.read(path)
    assert_holds(measurement, VOLUME, VOLUME_MOVED)
    assert measurement.unit == "mm"


def test_nifti_vector_frames(tmp_path):
    mirror = np.array([-1, -1, 1])
    itk = nifti(tmp_path / "itk.nii", VOLUME_MOVED, mirror, "vector", qform=1)
    assert_holds(inverse.read(itk), VOLUME * mirror, VOLUME_MOVED * mirror)
    sform_only = nifti(tmp_path / "sform.nii", VOLUME_MOVED, intent="vector")
    assert_holds(inverse.read(sform_only), VOLUME, VOLUME_MOVED * mirror)
    unsaid = nifti(tmp_path / "a.nii", VOLUME_MOVED / [1.25, 2.25, 3.25], mirror)
    with pytest.raises(InputError, match="option vectors"):
        inverse.read(unsaid)
    assert_holds(inverse.read(unsaid, vectors="voxel"), VOLUME * mirror, VOLUME_MOVED * mirror)
    with pytest.raises(InputError, match="not a displacement field"):
        inverse.read(nifti(tmp_path / "b.nii", VOLUME[:, 0], shape=(5, 4, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["vtkDataSetWriter", "vtkXMLDataSetWriter"])
@pytest.mark.parametrize("kind", ["image", "cells", "unstructured", "rectilinear"])
def test_vtk(tmp_path, writer, kind):
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    steps, per_cell = np.array([1.25, 2.25, 3.25]), kind == "cells"
    data = vtk.vtkImageData()
    data.SetDimensions(5 + per_cell, 4 + per_cell, 3 + per_cell)
    data.SetSpacing(*steps)
    data.SetOrigin(*(0.5 - per_cell * steps / 2))
    vectors = numpy_to_vtk(VOLUME_MOVED.reshape(5, 4, 3, 3).transpose(2, 1, 0, 3).reshape(-1, 3), 1)
    vectors.SetName("Displacement" if kind == "image" else "warp")
    (data.GetCellData() if per_cell else data.GetPointData()).SetVectors(vectors)
    if kind == "unstructured":
        data = vtk.vtkAppendFilter()(data)
    if kind == "rectilinear":
        data = vtk.vtkRectilinearGrid()
        data.SetDimensions(5, 4, 3)
        for axis, values in zip("XYZ", VOLUME.T):
            getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.unique(values), 1))
        data.GetPointData().AddArray(vectors)
    output = getattr(vtk, writer)()
    output.SetFileName(str(tmp_path / "a"))
    output.SetInputData(data)
    output.Write()
    assert_holds(inverse.read(tmp_path / "a"), VOLUME, VOLUME_MOVED)

    whole = (tmp_path / "a").read_bytes()
    (tmp_path / "a").write_bytes(whole[: 3 * len(whole) // 4])
    with pytest.raises(InputError):
        inverse.read(tmp_path / "a")


@pytest.mark.parametrize("save", [*WRITERS, lambda path, _: nifti(path, VOLUME_MOVED)])
def test_truncated_files_are_refused(tmp_path, save):
    path = tmp_path / "a.nii"
    save(path, LAYOUTS["meshes"])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="damaged"):
        inverse.read(path)


def test_what_is_no_data_file_is_refused(tmp_path):
    (tmp_path / "picture").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    for name, message in (("picture", "binary"), ("absent", "No such file"), (".", "not a file")):
        with pytest.raises(InputError, match=message):
            inverse.read(tmp_path / name)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    path = nifti(tmp_path / "a.nii", VOLUME_MOVED)
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InputError, match="pip install nibabel"):
        inverse.read(path)


def test_size_is_refused_before_it_is_read_or_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**5)
    write(tmp_path / "long", "x,y,u,v", *field((100, 100)))
    with zipfile.ZipFile(tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.npy", bytes(10**6))
    with h5py.File(tmp_path / "hollow", "w") as file:
        file.create_dataset("x", (10**6, 10**6), float, chunks=(10, 10))
    for name in ("long", "packed", "hollow"):
        with pytest.raises(InputError, match="the limit is"):
            inverse.read(tmp_path / name)


def test_grids_beyond_the_limit_or_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "_memory", lambda: 16 * 2**30)
    limits.check_fit_size((1024, 1024))
    limits.check_fit_size((512, 512, 512), processes=64)
    with pytest.raises(InputError, match="memory"):
        limits.check_fit_size((512, 512, 512))
    with pytest.raises(InputError, match="over the limit"):
        limits.check_fit_size((10**7, 10**7, 10**7), processes=10**15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*velocity")
def test_the_only_vectors_of_a_vtk_file_need_not_be_displacement(tmp_path):
    def named(name):
        above = "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
        above += (
            f"DIMENSIONS 5 4 3\nORIGIN 0 0 0\nSPACING 1 1 1\nPOINT_DATA 60\nVECTORS {name} float"
        )
        return write(tmp_path / "a", above, VOLUME_MOVED, separator=" ")

    assert inverse.read(named("velocity_vectors")).quantity == "velocity"
    with pytest.raises(InputError, match="no displacement"):
        inverse.read(named("Normals"))


@pytest.mark.parametrize("size", [512, 4096])
def test_a_user_block_does_not_make_a_file_matlabs(tmp_path, size):
    with h5py.File(tmp_path / "a", "w", userblock_size=size) as file:
        file.update({"x": X[:5, 0], "y": Y[0], "u": U[:5], "v": V[:5]})
    measurement = inverse.read(tmp_path / "a", axes="xy")
    assert_holds(measurement, POINTS[:25], MOVED[:25])
    assert measurement.format == "HDF5"


def test_masks_and_units_in_the_groups_of_anyones_hdf5(tmp_path):
    good = np.arange(35) % 6 != 1
    with h5py.File(tmp_path / "a", "w") as file:
        file.update({"grid/points": POINTS, "grid/mask": np.ones(35)})
        file.update({"dic/uv": np.where(good[:, None], 1e3 * MOVED, 7), "dic/mask": good})
        file["grid/points"].attrs["Unit"], file["dic/uv"].attrs["units"] = "mm", b"um"
    with pytest.raises(InputError, match="valid=dic/mask"):
        inverse.read(tmp_path / "a")
    measurement = inverse.read(tmp_path / "a", columns={"valid": "dic/mask"})
    assert_holds(measurement, POINTS[good], MOVED[good])
    assert measurement.unit == "mm"


def test_arrays_are_not_dices_by_their_names_alone(tmp_path):
    names = [f"{kind}_{axis}" for kind in ("coordinate", "displacement") for axis in "xy"]
    save_npz(tmp_path / "a", dict(zip(names, (X, Y, U, V))))
    measurement = inverse.read(tmp_path / "a")
    assert (measurement.format, measurement.unit, measurement.frame) == ("NPZ", None, None)


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["vtkDataSetWriter", "vtkXMLDataSetWriter"])
@pytest.mark.parametrize("per_cell", [False, True])
def test_what_vtk_has_blanked_is_left_out(tmp_path, writer, per_cell):
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk

    steps, good = np.array([1.25, 2.25]), np.arange(35) % 6 != 1
    data = vtk.vtkImageData()
    data.SetDimensions(7 + per_cell, 5 + per_cell, 1)
    data.SetSpacing(*steps, 1)
    data.SetOrigin(*(0.5 - per_cell * steps / 2), 0)
    ghosts = np.uint8(np.where(good, np.arange(35) % 2, 32 if per_cell else 2))  # 1 is a duplicate
    for name, values in (("displacement", np.c_[MOVED, 0 * good]), ("vtkGhostType", ghosts)):
        array = numpy_to_vtk(values[np.arange(35).reshape(7, 5).T.ravel()], 1)
        array.SetName(name)
        (data.GetCellData() if per_cell else data.GetPointData()).AddArray(array)
    output = getattr(vtk, writer)()
    output.SetFileName(str(tmp_path / "a"))
    output.SetInputData(data)
    output.Write()
    vtk.vtkLogger.SetStderrVerbosity(vtk.vtkLogger.VERBOSITY_WARNING)
    measurement = inverse.read(tmp_path / "a")
    assert_holds(measurement, POINTS[good], MOVED[good])
    assert measurement.dropped == {"blanked": 6}
    assert vtk.vtkLogger.GetCurrentVerbosityCutoff() == vtk.vtkLogger.VERBOSITY_WARNING


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["POLYDATA", "UNSTRUCTURED_GRID"])
def test_a_vtk_mesh_with_scalars_for_its_points_a_gap_and_a_lost_facet(tmp_path, kind):
    values = np.r_[np.c_[POINTS, MOVED], [[0, 0, 0, 0], [20, 20, np.nan, np.nan]]]
    lines = ["# vtk DataFile Version 2.0\n\nASCII", f"DATASET {kind}", "POINTS 37 float"]
    lines += [f"{x} {y} 0" for x, y in values[:, :2]]
    lines += [
        "POLYGONS 1 4\n3 0 1 5" if kind == "POLYDATA" else "CELLS 1 4\n3 0 1 5\nCELL_TYPES 1\n5"
    ]
    lines += ["POINT_DATA 37"]
    for name, column in zip(["x", "y", "u_x", "u_y"], values.T):
        lines += [f"SCALARS {name}%20[mm] float\nLOOKUP_TABLE default", *map(str, column)]
    (tmp_path / "a").write_text("\n".join([*lines, ""]))
    measurement = inverse.read(tmp_path / "a", drop_zeros=False)
    assert_holds(measurement, POINTS, MOVED)
    assert measurement.unit == "mm"
