"""Files that the programs themselves wrote, against NumPy's plain reading of them."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import inverse

pytestmark = [pytest.mark.shared, pytest.mark.filterwarnings("ignore:.*(velocity|curved)")]

MATCHID, VIC2D = "matchid_columns/Img_Simu_0001.bmp 1.csv", "vic2d_mat/Img_Simu_0001.mat"


@pytest.mark.parametrize(
    ("name", "format", "shape", "separator", "skip", "columns"),
    [
        ("crackpy_nodemap/File*", "CrackPy nodemap", (12757, 2), ";", 1, (1, 2, 4, 5)),
        ("davis8_txt/test*", "DaVis", (60000, 2), None, 1, range(4)),
        ("davis_piv_txt/B*", "DaVis", (1566, 2), None, 1, range(4)),
        ("dice_txt/full*", "DICe", (972, 2), ",", 21, range(1, 5)),
        ("dice_txt/stereo*", "DICe", (119, 2), ",", 1, (1, 2, 5, 6)),
        ("idvc_disp/*.disp", "iDVC", (5, 3), None, 1, (1, 2, 3, 6, 7, 8)),
        (MATCHID, "MatchID", (9310, 2), ";", 1, range(4)),
        ("opencorr_dvc/al*", "OpenCorr", (5733, 3), ",", 1, range(6)),
        ("openpiv_txt/exp*", "OpenPIV", (660, 2), None, 0, range(4)),
        ("openpiv_txt/inter*", "OpenPIV", (565, 2), None, 1, range(4)),
        ("vic3d_csv/def*", "VIC-3D", (3317, 3), ",", 1, range(6)),
    ],
)
def test_text_exports(shared, name, format, shape, separator, skip, columns):
    (path,) = (shared / "exports").glob(name)
    measurement = inverse.read(path)
    assert (measurement.format, measurement.points.shape) == (format, shape)
    lines = path.read_text().replace(",", "." if separator is None else ",").splitlines()[skip:]
    rows = np.loadtxt(lines, delimiter=separator, usecols=columns)
    assert set(map(tuple, np.c_[measurement.points, measurement.displacement])) <= set(
        map(tuple, rows)
    )
    assert format.startswith("CrackPy") or measurement.displacement.any(axis=1).all()
    assert (measurement.quantity == "velocity") == ("piv_txt/B" in name)
    assert any("curved" in note for note in measurement.notes) == (format == "VIC-3D")


def test_point_lists(shared):
    first, last = sorted((shared / "exports/gom_points_csv").glob("*.csv"))
    a, b = (np.loadtxt(path, delimiter=",", skiprows=4) for path in (first, last))
    _, i, j = np.intersect1d(a[:, 0], b[:, 0], return_indices=True)
    measurement = inverse.read(last, reference=first)
    np.testing.assert_array_equal(measurement.points, a[i, 1:])
    np.testing.assert_array_equal(measurement.displacement, b[j, 1:] - a[i, 1:])


def test_matchid_and_vic2d_see_the_same_strain(shared):
    matchid = inverse.read(shared / "exports" / MATCHID)
    vic = inverse.read(shared / "exports" / VIC2D, scale=1 / 40, unit="mm")
    assert (len(vic.points), vic.frame) == (8945, matchid.frame)

    def strain(measurement):
        """From planes fitted, with Gaussian weights, around each of VIC's points."""
        distance, near = KDTree(measurement.points).query(vic.points, 80)
        weight = np.exp(-((distance / 0.35) ** 2))[..., None]
        design = weight * np.insert(measurement.points[near] - vic.points[:, None], 2, 1, axis=2)
        slopes = np.linalg.pinv(design) @ (weight * measurement.displacement[near])
        return np.c_[slopes[:, 0, 0], slopes[:, 1, 1], (slopes[:, 0, 1] + slopes[:, 1, 0]) / 2]

    a, b = strain(matchid), strain(vic)
    difference = np.linalg.norm(a - b, axis=0) / np.linalg.norm(a, axis=0)
    print(f"exx, eyy and exy differ by {difference}")
    assert (difference < 0.1).all()
