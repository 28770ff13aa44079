"""What else a registration program stores in the files that hold its displacement."""

import gzip

import nibabel
import numpy as np
import pytest
import SimpleITK
from files import writers
from files.samples import assert_holds, field
from scipy.spatial.transform import Rotation

import inverse
from inverse import InputError

POINTS, MOVED = field((5, 4, 3))
SPACING = np.array([1.25, 2.25, 3.25])


def save(path, vectors, compress=False):
    values = vectors.reshape(5, 4, 3, -1).transpose(2, 1, 0, 3)
    image = SimpleITK.GetImageFromArray(values, isVector=True)
    image.SetSpacing(SPACING)
    image.SetOrigin([0.5] * 3)
    SimpleITK.WriteImage(image, path, compress)
    return path


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.nii"])
@pytest.mark.parametrize("frame", [None, "voxel"])
def test_positions_are_not_taken_for_displacement(tmp_path, name, frame):
    stored = (POINTS + MOVED - 0.5) / SPACING if frame else POINTS + MOVED
    path, signs = save(tmp_path / name, stored), [-1, -1, 1] if name == "a.nii" else 1
    with pytest.raises(InputError, match="option positions"):
        inverse.read(path)
    assert_holds(inverse.read(path, positions=True, vectors=frame), POINTS * signs, MOVED * signs)
    assert_holds(inverse.read(path, positions=False), POINTS * signs, stored * signs)


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd"])
def test_the_option_vectors(tmp_path, name):
    measurement = inverse.read(save(tmp_path / name, MOVED * [-1, -1, 1]), vectors="ras")
    assert_holds(measurement, POINTS, MOVED)
    assert measurement.frame == "LPS"


@pytest.mark.parametrize("kind", range(2, 7))
def test_niftyreg_splines_and_velocities_are_refused(tmp_path, kind):
    writers.niftyreg(tmp_path / "a", np.random.default_rng(0), kind)
    with pytest.raises(InputError, match="reg_transform -disp"):
        inverse.read(tmp_path / "a", vectors="ras")


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd"])
@pytest.mark.parametrize(
    "values", [MOVED[:, 0], np.c_[MOVED, MOVED], np.uint8(POINTS)], ids=["grey", "tensor", "colour"]
)
def test_other_images_are_refused(tmp_path, name, values):
    with pytest.raises(InputError, match="not a displacement field"):
        inverse.read(save(tmp_path / name, values))


@pytest.mark.parametrize("name", ["a.mhd", "a.nhdr"])
def test_missing_data_are_named(tmp_path, name):
    save(tmp_path / name, MOVED)
    (tmp_path / "a.raw").unlink()
    with pytest.raises(InputError, match="'a.raw', which is missing"):
        inverse.read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.nii.gz"])
def test_damaged_compressed_data_are_never_made_up(tmp_path, name):
    path = save(tmp_path / name, MOVED, compress=True)
    whole = path.read_bytes()
    for place in range(-200, -10, 20):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(InputError):
            inverse.read(path)


def test_a_nifti_volume_that_is_not_placed_starts_at_zero(tmp_path):
    image = nibabel.Nifti1Image(MOVED.reshape(5, 4, 3, 3), None)
    image.header.set_zooms([*SPACING, 1])
    (tmp_path / "a").write_bytes(gzip.compress(image.to_bytes()))
    assert_holds(inverse.read(tmp_path / "a"), POINTS - 0.5, MOVED)


def test_a_big_endian_metaimage_with_frames(tmp_path):
    header = (
        "NDims = 4\nDimSize = 5 4 3 2\nPosition = 0.5 0.5 0.5 0\n"
        "ElementSpacing = 1.25 2.25 3.25 1\n"
        "ElementByteOrderMSB = True\nElementNumberOfChannels = 3\nElementType = MET_DOUBLE\n"
        "ElementDataFile = LOCAL\n"
    )
    frame = MOVED.reshape(5, 4, 3, 3).transpose(2, 1, 0, 3)
    (tmp_path / "a").write_bytes(header.encode() + np.array([frame, 2 * frame], ">f8").tobytes())
    assert_holds(inverse.read(tmp_path / "a", stage=2), POINTS, 2 * MOVED)


def test_a_nrrd_with_spacings_alone(tmp_path):
    header = (
        "NRRD0001\ntype: double\ndimension: 4\nsizes: 3 5 4 3\nspacings: nan 1.25 2.25 3.25\n"
        'axis mins: nan 0.5 0.5 0.5\nunits: "" "um" "um" "um"\nendian: little\nencoding: raw\n\n'
    )
    data = MOVED.reshape(5, 4, 3, 3).transpose(2, 1, 0, 3).astype("<f8").tobytes()
    (tmp_path / "a").write_bytes(header.encode() + data)
    measurement = inverse.read(tmp_path / "a")
    assert_holds(measurement, POINTS, MOVED)
    assert measurement.unit == "µm"


def test_an_itk_transform_with_an_affine_part_is_refused(tmp_path):
    image = SimpleITK.ReadImage(save(tmp_path / "a.mha", MOVED))
    parts = [SimpleITK.AffineTransform(3), SimpleITK.DisplacementFieldTransform(image)]
    SimpleITK.WriteTransform(SimpleITK.CompositeTransform(parts), str(tmp_path / "a.h5"))
    with pytest.raises(InputError, match="AffineTransform and DisplacementFieldTransform"):
        inverse.read(tmp_path / "a.h5")


def in_ras(measurement):
    """Where the points lie in the scan."""
    points = np.pad(measurement.points, [(0, 0), (0, 3 - measurement.points.shape[1])])
    return nibabel.affines.apply_affine(measurement.to_ras, points)


@pytest.mark.parametrize("suffix", [".nii", ".mha", ".nrrd"])
@pytest.mark.parametrize("options", [{}, {"scale": 0.2, "flip_y": True, "rotate": 25}])
def test_points_lead_back_to_an_oblique_scan(tmp_path, suffix, options):
    for seed in range(4):  # planes and volumes
        image, lps, _ = writers.itk_field(np.random.default_rng(seed))
        SimpleITK.WriteImage(image, path := tmp_path / f"a{suffix}")
        ras = np.pad(lps, [(0, 0), (0, 3 - lps.shape[1])]) * [-1, -1, 1]
        measurement = inverse.read(path, **options)
        if (suffix, lps.shape[1]) == (".nrrd", 2):  # such a file names no space
            assert measurement.to_ras is None
        else:
            np.testing.assert_allclose(in_ras(measurement), ras, atol=1e-5)


@pytest.mark.parametrize(("tilt", "components"), [(0, 2), (0, 3), (20, 3), (80, 3)])
def test_a_slice_leads_back_to_its_place_in_the_scan(tmp_path, tilt, components):
    turn = Rotation.from_euler("zx", [30, tilt], degrees=True).as_matrix()
    affine = nibabel.affines.from_matvec(turn * SPACING[None], [3, -4, 5])
    vectors = np.c_[field((5, 4))[1], np.zeros(20)][:, :components]
    image = nibabel.Nifti1Image(vectors.reshape(5, 4, 1, 1, -1), affine)
    image.header.set_xyzt_units("mm")
    image.to_filename(tmp_path / "a.nii")
    measurement = inverse.read(tmp_path / "a.nii", vectors="ras", unit="m", flatten=True)
    ras = nibabel.affines.apply_affine(affine, np.indices((5, 4, 1)).reshape(3, -1).T)
    assert measurement.points.shape == (20, 2)
    np.testing.assert_allclose(in_ras(measurement), ras, atol=1e-5)
