"""What every source of a mesh shares: the size limits, and the way from polygons to triangles."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

MAX_VERTICES = 50_000_000
MAX_FACES = 100_000_000


def check_size(vertices: int, faces: int, subject: str = "the mesh has") -> None:
    """Refuse counts past the limits, before anything of that size is allocated."""
    for count, limit, what in (vertices, MAX_VERTICES, "vertices"), (faces, MAX_FACES, "faces"):
        if count > limit:
            raise ValueError(
                f"too large: {subject} {count:,} {what}, and the limit is {limit:,}. "
                "If that count is right, decimate the mesh."
            )


def truncated(detail: str) -> ValueError:
    """The error for a file that holds less than it should."""
    return ValueError(f"the file looks truncated: {detail}. Export or copy it again.")


def runs(starts: Ints, sizes: Ints, step: int = 1) -> Ints:
    """Concatenate, for each i, the `sizes[i]` numbers `starts[i]`, `starts[i] + step`, ..."""
    before = np.cumsum(sizes) - sizes
    return np.repeat(starts - step * before, sizes) + step * np.arange(sizes.sum())


def triangulate(
    corners: NDArray, sizes: Ints, count: int, where: Callable[[int], str] = "face {}".format
) -> Ints:
    """Check polygons against `count` vertices, and split each into a fan at its first corner.

    `corners` holds the vertex indices of all polygons end to end, and `sizes` their lengths.
    Points and edges give no triangle. `where(i)` says where polygon i is, for errors.
    """
    ends = np.cumsum(sizes)
    valid = (corners >= 0) & (corners < count)
    if corners.dtype.kind == "f":
        valid &= corners == np.floor(corners)
    if not valid.all():
        first = int(valid.argmin())
        place = where(int(np.searchsorted(ends, first, side="right")))
        index = float(corners[first])
        if not index.is_integer():
            raise ValueError(f"{place}: vertex index {index} is not an integer. Correct the face.")
        one_based = corners.min() == 1 and corners.max() == count
        raise ValueError(
            f"{place}: vertex index {index:.15g} is out of range for {count:,} vertices. "
            + ("Indices start at 0: subtract 1 from each." if one_based else "Correct the face.")
        )
    indices = corners.astype(np.int64, copy=False)
    if (sizes == 3).all():
        return indices.reshape(-1, 3)
    triangles = np.maximum(sizes - 2, 0)
    check_size(count, int(triangles.sum()))
    apex = ends - sizes
    second = runs(apex + 1, triangles)
    return np.stack([indices[np.repeat(apex, triangles)], indices[second], indices[second + 1]], 1)
