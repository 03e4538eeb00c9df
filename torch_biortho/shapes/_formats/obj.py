"""OBJ: only `v` and `f` lines are read, so materials and seams cannot split or move a vertex."""

from __future__ import annotations

import re

import numpy as np

from .polygons import Floats, Ints, check_size, runs, triangulate, truncated
from .text import Words, check_last_index, clean

# A name or folder may also end in a backslash, and must not swallow the record after it.
_CONTINUATION = re.compile(rb"\\[ \t]*\n(?![ \t]*[vf][ \t])")


def read(data: bytes) -> tuple[Floats, Ints]:
    """Return the vertices (n, 3) and triangles (m, 3) of an OBJ file."""
    words = Words(_CONTINUATION.sub(b"\r", clean(data)))
    is_vertex, is_face = _classify(words)
    n = int(is_vertex.sum())
    if n == 0:
        raise ValueError(
            "there are no vertices and no faces: the file is truncated or is not OBJ. "
            "Export or download it again."
        )
    check_size(n, int(is_face.sum()))
    vertices = words.points(words.rows[is_vertex] + 1, words.widths[is_vertex] - 1)

    rows, sizes = words.rows[is_face], words.widths[is_face] - 1
    if (short := sizes < 3).any():
        face = short.argmax()
        raise words.error(rows[face], f"a face needs at least 3 corners but has {sizes[face]}")
    corners = runs(rows + 1, sizes)
    written = _vertex_indices(words, corners)
    # A negative index counts back from the latest vertex, not from the end of the file.
    indices = np.where(
        written < 0, written + np.repeat(np.cumsum(is_vertex)[is_face], sizes), written - 1
    )
    if (outside := (indices < 0) | (indices >= n)).any():
        corner = outside.argmax()
        raise ValueError(
            f"{words.where(corners[corner])}: vertex index {written[corner]:.15g} is out of range "
            f"for {n:,} vertices. Correct the face: OBJ counts from 1, or back from -1."
        )
    faces = triangulate(indices, sizes, n, lambda face: words.where(rows[face]))
    if is_face[-1] and b"\n" not in words.data[words.ends[-1] :]:
        _check_last_line(words, faces, n)
    return vertices, faces


def _classify(words: Words) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that are vertices and those that are faces."""
    starts = words.starts[words.rows]
    first, second = words.bytes[starts], words.bytes[starts + 1]
    lower = first | 0x20
    is_v, is_f, alone = lower == ord("v"), lower == ord("f"), second <= ord(" ")
    # Skipping a mistyped vertex such as "v1 2 3" would renumber all those after it.
    numeric = np.frombuffer(b"0123456789+-.,;", np.uint8)
    joined = (is_v | is_f) & (np.isin(second, numeric) | (second > 127))
    stray = joined | np.isin(first, numeric[:-2]) | (first > 127)
    if stray.any() and (is_v & alone).any():
        word = words.rows[stray.argmax()]
        shown = words[word][:40].decode(errors="replace")
        remedy = "Correct that line, or begin it with # if it is a comment."
        raise words.error(word, f"{shown!r} is not an OBJ keyword", remedy)
    return is_v & alone, is_f & alone


def _vertex_indices(words: Words, corners: Ints) -> Floats:
    """Read the first number of each corner: v, v/vt, v//vn or v/vt/vn."""
    if b"/" not in words.data:
        return words.numbers(corners)
    slashes = np.append(np.flatnonzero(words.bytes == ord("/")), len(words.data))
    following = slashes[np.searchsorted(slashes, words.starts[corners])]
    return words.numbers(corners, np.minimum(following, words.ends[corners]))


def _check_last_line(words: Words, faces: Ints, n: int) -> None:
    """Look for signs of a cut in a file that ends on a face with no line break.

    OBJ declares no counts, so these signs are all there is to go by.
    """
    before, last = words[-2], words[-1]
    if last.count(b"/") < before.count(b"/") or last.endswith(b"/") > before.endswith(b"/"):
        raise truncated(f"the last corner on {words.where(-1)} is incomplete")
    check_last_index(words, faces, base=1)
    unused = n - np.count_nonzero(np.bincount(faces.ravel()))
    if unused > max(100, n // 10):
        raise truncated(
            f"it stops within {words.where(-1)}, with {unused:,} vertices not yet in any face "
            "(if it is whole, end it with a line break)"
        )
