"""Whatever a program's layout leaves open, its files give the field that was written."""

import numpy as np
import pytest
from files.writers import WRITERS
from scipy.spatial import KDTree

import inverse
from inverse import InputError


def assert_near(measurement, points, displacement):
    """The measurement is these points in any order, to the precision of float32."""
    assert measurement.points.shape == points.shape and measurement.quantity == "displacement"
    rows = KDTree(measurement.points).query(points)[1]
    np.testing.assert_allclose(measurement.points[rows], points, rtol=0, atol=1e-5)
    np.testing.assert_allclose(measurement.displacement[rows], displacement, rtol=0, atol=1e-6)


@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 50), marks=pytest.mark.slow)])
def test_every_frame_is_read_back(tmp_path, writer, seeds):
    path, (options, format) = tmp_path / "nameless", WRITERS[writer]
    for seed in seeds:
        points, frames = writer(path, np.random.default_rng(seed))
        stages = inverse.read_series(path, stage="all", **options)
        for stage, moved in zip(stages, frames, strict=True):
            assert_near(stage, points, moved)
            assert stage.format.startswith(format)
        if len(frames) > 1:
            assert_near(inverse.read(path, stage=2, **options), points, frames[1])
            with pytest.raises(InputError, match=f"{len(frames)} frames.*option stage"):
                inverse.read(path, **options)
