"""A wave's complex amplitude, from snapshots of its motion."""

import numpy as np

from inverse.errors import InputError


def first_harmonic(snapshots: np.ndarray) -> np.ndarray:
    """The u of Re(u exp(iωt)), from real values spread evenly over a period, on axis 0."""
    if np.iscomplexobj(snapshots):
        raise InputError("a complex wave has no stages; give each as an experiment of its own")
    if (count := len(snapshots)) < 3:
        raise InputError(
            "a wave needs complex displacement, such as the columns uy_re and uy_im, or at least "
            "three real snapshots spread evenly over one period"
        )
    return np.tensordot(2 / count * np.exp(-2j * np.pi * np.arange(count) / count), snapshots, 1)
