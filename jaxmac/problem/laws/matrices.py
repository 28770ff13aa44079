"""Small matrices as lists of rows. Each entry is a whole field, so the compiler fuses the work."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmac.grid import total
from jaxmac.storing import apart

Matrix = Sequence[Sequence[Any]]

VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def entries(matrices: Array) -> Matrix:
    """From an array with the matrices on its last two axes."""
    size = range(matrices.shape[-1])
    return apart([[matrices[..., i, j] for j in size] for i in size])


def stacked(A: Matrix) -> Array:
    """The inverse of `entries`."""
    shape = jnp.broadcast_shapes(*(jnp.shape(entry) for row in A for entry in row))
    rows = [jnp.stack([jnp.broadcast_to(entry, shape) for entry in row], -1) for row in apart(A)]
    return jnp.stack(rows, -2)


def transposed(A: Matrix) -> Matrix:
    return list(zip(*A))


def product(A: Matrix, B: Matrix) -> Matrix:
    return [[total(a * b for a, b in zip(row, column)) for column in zip(*B)] for row in A]


def det(A: Matrix) -> Array:
    if len(A) == 1:
        return A[0][0]
    return total(entry * _cofactor(A, 0, j) for j, entry in enumerate(A[0]))


def inverse(A: Matrix) -> Matrix:
    size, determinant = range(len(A)), det(A)
    return [[_cofactor(A, j, i) / determinant for j in size] for i in size]


def is_positive(A: Matrix) -> Array:
    """Whether a symmetric matrix is positive definite: every pivot of its elimination is."""
    (pivot, *top), *rows = A
    rest = [[a - first * b / pivot for a, b in zip(row, top)] for first, *row in rows]
    return (pivot > 0) & is_positive(rest) if rest else pivot > 0


def _cofactor(A: Matrix, i: int, j: int) -> Array:
    minor = det([[*row[:j], *row[j + 1 :]] for row in [*A[:i], *A[i + 1 :]]])
    return -minor if (i + j) % 2 else minor
