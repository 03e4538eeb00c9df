"""The nearest orthogonal matrices and rotations."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ._surface import Floats

NEWTON_STEPS = 5
# Newton's steps reach rounding from any matrix of unit norm with a determinant above this.
LEAST_DETERMINANT = 1e-3


def polar(matrices: Floats) -> Floats:
    """The nearest orthogonal matrices (..., k, k)."""
    try:
        U, _, Vh = np.linalg.svd(matrices)
    except np.linalg.LinAlgError:  # LAPACK's faster driver can fail on clustered singular values
        if matrices.ndim > 2:
            return np.stack([polar(matrix) for matrix in matrices])
        U, _, Vh = scipy.linalg.svd(matrices, lapack_driver="gesvd")
    return U @ Vh


def nearest_rotations(matrices: Floats) -> Floats:
    """(s, 3, 3), by X ← (X + X⁻ᵀ) / 2, which is several times as fast as s small SVDs."""
    X = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    X = X / np.sqrt((X**2).sum(axis=(0, 1))).clip(1e-300)
    hard = (X[0] * _cofactors(X)[0]).sum(axis=0) < LEAST_DETERMINANT
    X[..., hard] = np.eye(3)[..., None]
    for _ in range(NEWTON_STEPS):
        cofactors = _cofactors(X)
        scale = np.cbrt((X[0] * cofactors[0]).sum(axis=0))
        X = (X / scale + cofactors / scale**2) / 2
    rotations = np.ascontiguousarray(X.transpose(2, 0, 1))
    U, _, Vh = np.linalg.svd(matrices[hard])
    U[..., 2] *= np.sign(np.linalg.det(U @ Vh))[:, None]
    rotations[hard] = U @ Vh
    return rotations


def _cofactors(X: Floats) -> Floats:
    wrapped = X[[1, 2, 0, 1]][:, [1, 2, 0, 1]]
    return wrapped[:3, :3] * wrapped[1:, 1:] - wrapped[:3, 1:] * wrapped[1:, :3]
