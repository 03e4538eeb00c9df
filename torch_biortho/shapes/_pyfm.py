"""Conversion to and from pyFM, whose maps act on columns and whose bases have other signs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._arguments import as_matrix
from ._match import Match, from_maps, on_vertices, point_maps
from ._mesh import Mesh, load
from ._spectrum import laplacian
from ._surface import Floats, surface_of
from ._terms import fit


def to_pyfm(match: Match, *, eigenvectors: tuple[Any, Any] | None = None) -> Floats:
    """The match as pyFM's `FM_12`, with the source as `mesh1` and the target as `mesh2`.

    pyFM's `p2p_21` is `match.target_to_source` as it stands.

    Args:
        match: the correspondence.
        eigenvectors: pyFM's bases of the two meshes, (n, k1) and (m, k2), to express the map in.
            Without them the map is `C1.T`, which holds only in the bases that `basis` returns.

    Returns:
        (k2, k1), which takes a column of coefficients on the source to one on the target.

    >>> import trimesh
    >>> sphere = trimesh.creation.icosphere(2)
    >>> to_pyfm(from_maps(sphere, sphere, [[1, 2], [0, 1]])).tolist()
    [[1.0, 0.0], [2.0, 1.0]]
    """
    if eigenvectors is None:
        return match.C1.T.copy()
    X, Y = _check_bases(eigenvectors, match.source, match.target)
    target = surface_of(match.target)
    root, rows = np.sqrt(laplacian(target)[1])[:, None], target.vertex_of
    return np.linalg.lstsq(root * Y[rows], root * X[match.target_to_source[rows]], rcond=None)[0]


def from_pyfm(
    source: Mesh | Any,
    target: Mesh | Any,
    FM_12: Any,
    *,
    eigenvectors: tuple[Any, Any] | None = None,
) -> Match:
    """The `Match` for pyFM's `FM_12`, with the source as `mesh1` and the target as `mesh2`.

    Args:
        source, target: meshes, or anything `load` takes.
        FM_12: (k2, k1), as from `to_pyfm`.
        eigenvectors: pyFM's bases of the two meshes, with at least k1 and k2 columns. The point
            maps are found in them, and `C1` and `C2`, of size min(k1, k2), are fitted to those.
            Without them `FM_12` must be square and in the bases that `basis` returns.

    >>> import trimesh
    >>> sphere = trimesh.creation.icosphere(2)
    >>> from_pyfm(sphere, sphere, [[1, 0], [2, 1]]).C1.tolist()
    [[1.0, 2.0], [0.0, 1.0]]
    """
    source, target = load(source), load(target)
    C1 = as_matrix("FM_12", FM_12).T
    if eigenvectors is None:
        return from_maps(source, target, C1)
    X, Y = _check_bases(eigenvectors, source, target)
    k1, k2 = C1.shape
    if X.shape[1] < k1 or Y.shape[1] < k2:
        raise ValueError(
            f"FM_12 needs {k1} and {k2} eigenvectors, but got {X.shape[1]} and {Y.shape[1]}."
        )
    a, b = surface_of(source), surface_of(target)
    # pyFM leaves meshes in their own units; the point maps want bases of the same scale.
    X, Y = X[a.vertex_of, :k1], Y[b.vertex_of, :k2]
    scale_x, scale_y = (np.sqrt(laplacian(s)[1] @ Z**2).mean() for s, Z in ((a, X), (b, Y)))
    C1 = C1 * scale_y / scale_x
    maps = point_maps(a, b, X / scale_x, Y / scale_y, C1, C1.T)
    return on_vertices(source, target, *maps, *fit(a, b, *maps, min(k1, k2)))


def _check_bases(eigenvectors: tuple[Any, Any], source: Mesh, target: Mesh) -> list[Floats]:
    if len(eigenvectors) != 2:
        raise ValueError("eigenvectors must be a pair: the source's and the target's.")
    bases = [as_matrix("eigenvectors", vectors) for vectors in eigenvectors]
    for vectors, mesh in zip(bases, (source, target)):
        if len(vectors) != len(mesh.vertices):
            raise ValueError(
                f"{mesh.name}: its eigenvectors have shape {vectors.shape}. Pass one row for each "
                f"of its {len(mesh.vertices)} vertices."
            )
    return bases
