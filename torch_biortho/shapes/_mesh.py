"""The mesh type, and `load`, the one way in from files, arrays and trimesh objects."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from . import _formats
from ._formats.polygons import Floats, Ints, check_size, triangulate


class Mesh:
    """A triangle mesh that cannot be changed, compared and hashed by identity.

    Args:
        vertices: (n, 3) finite coordinates, as an array, tensor or list. They are copied.
        faces: (m, 3) vertex indices counted from 0, or polygons, which are split into triangles.
        name: what error messages call this mesh.

    Raises:
        ValueError: if the arrays are not a mesh; the message gives the cause and the remedy.

    >>> square = Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]], "square")
    >>> square
    <Mesh 'square': 4 vertices, 2 faces>
    >>> square.faces.tolist()
    [[0, 1, 2], [0, 2, 3]]
    """

    __module__ = "torch_biortho.shapes"

    def __init__(self, vertices: Any, faces: Any, name: str = "mesh from arrays") -> None:
        self._name = name
        try:
            self._vertices = _as_vertices(vertices)
            self._faces = _as_triangles(faces, len(self._vertices))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        # Bases and descriptors are cached per mesh, and an edit would leave them stale.
        self._vertices.flags.writeable = self._faces.flags.writeable = False

    @property
    def vertices(self) -> Floats:
        """The (n, 3) float64 coordinates, read-only, in the order of the source."""
        return self._vertices

    @property
    def faces(self) -> Ints:
        """The (m, 3) int64 vertex indices of the triangles, read-only."""
        return self._faces

    @property
    def name(self) -> str:
        """The path of the file as it was given, or a description of the source."""
        return self._name

    def __repr__(self) -> str:
        return f"<Mesh {self.name!r}: {len(self.vertices)} vertices, {len(self.faces)} faces>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because unpickled arrays are writeable.
        return type(self), (self.vertices, self.faces, self.name)


def load(source: Any, faces: Any = None) -> Mesh:
    """Read a mesh, never reordering, merging or dropping a vertex.

    STL alone has no vertices of its own: equal corners become one, in order of first appearance.

    The content decides the format, so the extension may be upper-case, wrong or missing. Only
    TOSCA's tables, and an OFF file without its keyword, need theirs. Text may have a byte-order
    mark, UTF-16 or UTF-32, comments in a legacy code page, any line ends, tabs, blank lines and
    `#` comments.

    OFF:
        Reads COFF, NOFF and STOFF, counts joined to the keyword, no keyword, and records that
        share or span lines if they have no colours or normals. Ignores colours, normals, and
        faces of one or two vertices. Refuses binary OFF, 4OFF and nOFF.
    OBJ:
        Reads `v` and `f`, corners such as 1/2, 1//3 and 1/2/3, negative indices, and lines
        continued with a backslash. Ignores colours, weights, normals, textures, groups,
        materials, lines and curves. Refuses faces of one or two vertices.
    PLY:
        Reads ASCII and both byte orders, any number types and order of elements, and mixed
        polygons. Ignores other properties and elements, and faces of one or two vertices.
        Refuses triangle strips.
    STL:
        Reads ASCII and binary, and several solids. Ignores normals, colours and names.
    GLB:
        Reads the triangles and strips of the default scene, where its nodes put them. A mesh
        that is placed twice comes twice, ordered by where it is put: by x, then y, then z.
        Ignores materials, points, lines, skins, morph targets and animation. Refuses Draco,
        meshopt, quantised or sparse geometry, triangle fans, and data in another file.
    TOSCA's .mat:
        Reads TRIV with X, Y and Z or with VERT, as variables or in one struct of any name, and
        ignores the rest. Refuses MATLAB's formats 4 and 7.3, and several meshes.
    TOSCA's .vert and .tri:
        Pass either file. The other must lie beside it.

    Two kinds of cut can go unnoticed, because they leave a valid file. OBJ, .vert and .tri declare
    no counts, so a cut after a face, or inside the last coordinate of a .vert file, looks whole.
    And a cut inside the last index of a text file is caught only when the longer index would close
    a hole in the surface. If a whole file is taken for a cut one, end it with a line break.

    Args:
        source: the path of an OFF, OBJ, PLY, STL or GLB file, or of TOSCA's .mat, .vert or .tri;
            a `(vertices, faces)` pair; a `trimesh.Trimesh`; a `Mesh`, which is returned as it is;
            or (n, 3) vertices.
        faces: (m, 3) vertex indices or polygons, when `source` is the vertices.

    Returns:
        A `Mesh` with `.vertices` (n, 3) and `.faces` (m, 3). A polygon (a, b, c, d, ...) becomes
        the triangles (a, b, c), (a, c, d), ... at its place among the faces. Those of a
        non-convex polygon may overlap.

    Raises:
        ValueError: if the file is empty, truncated or malformed, a coordinate is not finite, an
            index is out of range, there are no faces, or the size is past 50 million vertices,
            100 million faces or 4 GiB. The message names the file and the cause. A header's
            counts are checked against these limits and the file's length before anything is
            allocated for them.
        OSError: if the file cannot be opened.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "triangle.obj")
    ...     _ = path.write_text("v 9 9 9\\nv 0 0 0\\nv 1 0 0\\nv 0 1 0\\nf 2 3 4\\n")
    ...     mesh = load(path)
    >>> mesh.vertices.shape, mesh.faces.tolist()
    ((4, 3), [[1, 2, 3]])
    >>> load(mesh.vertices, [[0, 1, 2]])
    <Mesh 'mesh from arrays': 4 vertices, 1 faces>
    """
    is_path = isinstance(source, (str, os.PathLike))
    is_object = hasattr(source, "vertices")
    if faces is not None:
        if is_path or is_object:
            raise TypeError("load reads one mesh: pass `faces` only with an array of vertices.")
        return Mesh(source, faces)
    if isinstance(source, Mesh):
        return source
    if is_path:
        path = os.fsdecode(source)
        try:
            vertices, faces = _formats.read(path)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return Mesh(vertices, faces, path)
    if is_object:
        name = f"mesh from a {type(source).__name__}"
        return Mesh(source.vertices, getattr(source, "faces", []), name)
    if isinstance(source, (tuple, list)) and len(source) == 2:
        return Mesh(*source)
    raise TypeError(
        f"cannot load a mesh from this {type(source).__name__}. Pass a path, vertices and faces, "
        "or one trimesh.Trimesh (for a trimesh.Scene, one of its `geometry` values)."
    )


def _as_array(values: Any, what: str) -> NDArray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        # NumPy has no bfloat16.
        values = (values.float() if values.dtype == torch.bfloat16 else values).resolve_conj()
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"the rows of {what} differ in length. Pass 3 numbers in each.") from None
    if array.dtype == object and array.ndim:
        array = np.asarray(array.tolist())
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{what} have dtype {array.dtype}. Pass real numbers.")
    return array


def _as_vertices(values: Any) -> Floats:
    array = _as_array(values, "vertices")
    if array.size == 0:
        raise ValueError("the mesh is empty, with no vertices and no faces. Export it again.")
    if array.ndim != 2 or array.shape[1] != 3:
        raise ValueError(f"vertices have shape {array.shape}. Pass shape (n, 3).")
    check_size(len(array), 0)
    vertices = np.array(array, dtype=np.float64, order="C")
    if not np.isfinite(vertices).all():
        bad = np.flatnonzero(~np.isfinite(vertices).all(axis=1))
        raise ValueError(
            f"vertex {bad[0]} (counting from 0) has a NaN or infinite coordinate, "
            f"{vertices[bad[0]].tolist()}; {len(bad):,} in all. Repair or remove such vertices."
        )
    return vertices


def _as_triangles(values: Any, count: int) -> Ints:
    corners, sizes = _as_polygons(values)
    triangles = triangulate(corners, sizes, count)
    if len(triangles) == 0:
        raise ValueError(
            "there are no faces. If this is a point cloud, reconstruct a surface from it first; "
            "if it is a truncated file, copy it again."
        )
    return np.array(triangles, order="C")


def _as_polygons(values: Any) -> tuple[NDArray, Ints]:
    """Return the corners of all faces end to end, and the number of corners of each."""
    if isinstance(values, np.ndarray) and values.dtype == object:
        values = values.tolist()
    if isinstance(values, (list, tuple)) and all(np.iterable(face) for face in values):
        sizes = np.array([len(face) for face in values], np.int64)
        if len(np.unique(sizes)) > 1:
            corners = _as_array([corner for face in values for corner in face], "faces")
            if corners.ndim != 1 or sizes.min() < 3:
                raise ValueError("a face is not a polygon. Give each at least 3 vertex indices.")
            return corners, sizes
    array = _as_array([] if values is None else values, "faces")
    if array.size == 0:
        return array.ravel(), np.empty(0, np.int64)
    # Three very long rows are transposed triangles, not three polygons.
    if array.ndim != 2 or array.shape[1] < 3 or (len(array) == 3 and array.shape[1] > 8):
        raise ValueError(f"faces have shape {array.shape}. Pass shape (m, 3), one face a row.")
    check_size(0, len(array) * (array.shape[1] - 2))
    return array.ravel(), np.full(len(array), array.shape[1])
