"""Checks and conversions of what callers pass in."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ._mesh import Mesh
from ._surface import Floats, Indices


def to_numpy(values: Any) -> NDArray:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def as_matrix(name: str, values: Any) -> Floats:
    matrix = to_numpy(values)
    if matrix.ndim != 2 or not matrix.size or matrix.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real matrix, not {matrix.dtype} {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has a NaN or infinite entry.")
    return matrix.astype(np.float64)


def as_vertices(name: str, values: Any, mesh: Mesh) -> Indices:
    """Indices of vertices of the mesh. Whole floats pass, as `np.loadtxt` returns them."""
    index, count = to_numpy(values), len(mesh.vertices)
    if index.dtype.kind not in "iuf" or (index != index.round()).any():
        raise ValueError(f"{mesh.name}: each {name} must be a whole number, the index of a vertex.")
    outside = (index < 0) | (index >= count)
    if outside.any():
        raise ValueError(
            f"{mesh.name}: {name} {index[outside][0]} is out of range. The vertices are numbered "
            f"0 to {count - 1}."
        )
    return index.astype(np.int64)
