"""The error in the stiffness of pixel images of two phases, with one cell per pixel.

The reference is the mean of jaxmac and of bilinear elements at six cells per pixel and axis, which
converge from opposite sides. Each range covers the three modes of strain and three volume shares.
"""

from itertools import product

import jax
import numpy as np
import scipy.ndimage
import scripts

import jaxmac as jm

jax.config.update("jax_enable_x64", True)
PIXELS, REFINED = 20, 6
MODES = np.array([[1, 1, 0], [1, -1, 0], [0, 0, 1]])


def stiffnesses(mu: np.ndarray) -> np.ndarray:
    """Ours, and that of bilinear elements, in each mode."""
    ours = jm.homogenise(jm.Grid.uniform(mu.shape), jm.Material(1.5 * mu, mu))
    theirs = scripts.periodic_stiffness(mu.shape, scripts.hooke(1.5, 1))(mu)
    return np.einsum("mi,kij,mj->km", MODES, np.array([ours, theirs]), MODES)


print("| noise, smoothed over | contrast | jaxmac | bilinear elements | the reference |")
print("|---" * 5 + "|")
for width, contrast in product((0.8, 1.6), (10.0, 100.0)):
    noise = np.random.default_rng(0).normal(size=(PIXELS, PIXELS))
    smooth, errors, doubts = scipy.ndimage.gaussian_filter(noise, width, mode="wrap"), [], []
    for share in (0.3, 0.5, 0.7):
        mu = np.where(smooth > np.quantile(smooth, 1 - share), contrast, 1.0)
        fine = stiffnesses(np.kron(mu, np.ones((REFINED, REFINED))))
        errors.append(100 * (stiffnesses(mu) / fine.mean(axis=0) - 1))
        doubts.append(100 * np.abs(fine / fine.mean(axis=0) - 1).max())
    ranges = [f"{e.min():+.0f} to {e.max():+.0f} %" for e in np.swapaxes(errors, 0, 1)]
    cells = [f"{width} pixels", f"{contrast:g}", *ranges, f"± {max(doubts):.0f} %"]
    print("|", " | ".join(cells), "|", flush=True)
