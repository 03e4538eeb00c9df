"""The mesh type, and `load`, the one way in from files, arrays and trimesh objects."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Mesh:
    """A triangle mesh: `vertices` (n, 3) float64, `faces` (m, 3) int64 and a `name`."""

    def __init__(self, vertices: Any, faces: Any, name: str = "mesh from arrays") -> None:
        self.name = name
        self.vertices: NDArray[np.float64] = np.array(np.asarray(vertices), dtype=np.float64)
        self.faces: NDArray[np.int64] = np.array(np.asarray(faces), dtype=np.int64)
        self.vertices.flags.writeable = self.faces.flags.writeable = False
        if not np.isfinite(self.vertices).all():
            raise ValueError(f"{name}: a coordinate is NaN or infinite.")
        if not len(self.faces):
            raise ValueError(f"{name}: no faces.")
        if self.faces.min() < 0 or self.faces.max() >= len(self.vertices):
            raise ValueError(f"{name}: a vertex index is out of range.")


def load(source: Any, faces: Any = None) -> Mesh:
    """Read a mesh from a file, arrays or a trimesh object, keeping every vertex in order."""
    if faces is not None:
        return Mesh(source, faces)
    if isinstance(source, Mesh):
        return source
    if isinstance(source, (str, os.PathLike)):
        import trimesh

        read: Any = trimesh.load(source, force="mesh", process=False, maintain_order=True)
        return Mesh(read.vertices, read.faces, os.fspath(source))
    if isinstance(source, tuple):
        return Mesh(*source)
    return Mesh(source.vertices, source.faces)
