"""The stiffness of a CT volume of bone, and of a piece of it as its voxels are divided.

Usage: python benchmarks/bone.py path/to/tibia/data.npz
"""

import sys

import jax
import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import jaxmac as jm

jax.config.update("jax_enable_x64", True)
E, NU = 8748.0, 0.3
PIECE = np.s_[30:46, 50:66, 32:48]


def staggered(solid: np.ndarray, voxel: float) -> float:
    """The force per displacement between plates that are bonded to both z sides."""
    grid = jm.Grid.uniform(solid.shape, np.multiply(solid.shape, voxel))
    plates = {"z-": jm.Clamped(), "z+": jm.Displacement(0.0, 0.0, 1.0)}
    solution = jm.solve(grid, jm.Material.from_young(E, NU), plates, solid=solid, rtol=1e-5)
    return float(solution.reaction("z+")[2])


def trilinear(solid: np.ndarray, voxel: float) -> float:
    """The same with one trilinear element per voxel."""
    cube = skfem.Basis(skfem.MeshHex(), skfem.ElementVector(skfem.ElementHex1()))
    element = voxel * linear_elasticity(*lame_parameters(E, NU)).assemble(cube).toarray()
    corners = np.argwhere(solid)[:, None] + cube.mesh.p.T.astype(int)
    nodes, index = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    dofs = (3 * index.reshape(-1, 8, 1) + np.arange(3)).reshape(-1, 24).astype(np.int32)
    entries = np.tile(element.ravel(), len(dofs))
    K = scipy.sparse.csr_array((entries, (dofs.repeat(24), np.tile(dofs, 24).ravel())))
    height = nodes[:, 2] / solid.shape[2]
    u, free = np.outer(height, [0, 0, 1]).ravel(), np.repeat((height > 0) & (height < 1), 3)
    inner = K[free][:, free]
    jacobi = scipy.sparse.diags_array(1 / inner.diagonal())
    change, failed = scipy.sparse.linalg.cg(inner, -(K @ u)[free], M=jacobi, rtol=1e-4)
    assert not failed
    u[free] += change
    return float(u @ K @ u)


data = np.load(sys.argv[1])
bone, size = data["solid"], float(np.ravel(data["voxel_size"])[0])
labels, _ = scipy.ndimage.label(bone[PIECE])
piece = labels == np.bincount(labels[labels > 0]).argmax()
print("| cells per voxel and axis | jaxmac | trilinear |\n|---|---|---|")
for parts in (1, 2, 4):
    divided = np.kron(piece, np.ones((parts,) * 3, bool))
    values = (f"{method(divided, size / parts):.1f}" for method in (staggered, trilinear))
    print(f"| {parts} |", " | ".join(values), "|", flush=True)
print(f"\nThe whole volume: {staggered(bone, size):.0f} N/mm")
