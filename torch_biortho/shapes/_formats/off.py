"""OFF: a keyword, the counts, then a line for each vertex and for each face."""

from __future__ import annotations

import re

import numpy as np

from .polygons import Floats, Ints, check_size, runs, triangulate, truncated
from .records import Field, Table, WordStream
from .text import Words, check_last_index, clean

KEYWORD = re.compile(rb"\s*((?:ST|UV|C|N|4){0,5})OFF(?![a-z])([ \t]+BINARY)?", re.IGNORECASE)


def read(data: bytes) -> tuple[Floats, Ints]:
    """Return the vertices (n, 3) and triangles (m, 3) of an OFF file."""
    words = Words(_without_keyword(clean(data)))
    n, m, first = _counts(words)
    body = words.rows >= first
    rows, widths = words.rows[body], words.widths[body]
    wrapped = None if len(rows) == n + m else _read_wrapped(words, first, n, m)
    vertices, faces = wrapped or _read_lines(words, rows, widths, n, m)
    check_last_index(words, faces)
    return vertices, faces


def _without_keyword(text: bytes) -> bytes:
    keyword = KEYWORD.match(text)
    if keyword is None:
        return text
    # "nOFF" announces a dimension, whereas "NOFF" announces normals.
    if keyword[2] or b"4" in keyword[1] or b"nOFF" in keyword[0]:
        raise ValueError(
            f"{keyword[0].strip().decode()} is not supported. "
            "Export the mesh as three-dimensional text OFF, or as OBJ or PLY."
        )
    return b"\n" * keyword[0].count(b"\n") + text[keyword.end() :]


def _counts(words: Words) -> tuple[int, int, int]:
    """Return the numbers of vertices and of faces, and the first word after the header."""
    if len(words) < 2:
        raise truncated("it ends before the vertex and face counts")
    for word in 0, 1:
        if not re.fullmatch(rb"\+?\d{1,100}", words[word]):
            shown = words[word][:40].decode(errors="replace")
            raise words.error(word, f"the header needs vertex and face counts but has {shown!r}")
    n, m = int(words[0]), int(words[1])
    check_size(n, m, "the header declares")
    # The edge count is unused, and some writers leave it out.
    return n, m, 2 if words.widths[0] == 2 else 3


def _read_lines(words: Words, rows: Ints, widths: Ints, n: int, m: int) -> tuple[Floats, Ints]:
    """Read one record from each line, ignoring the normals and colours that follow it."""
    declared = f"the header declares {n:,} vertices and {m:,} faces"
    if len(rows) < n + m:
        raise truncated(f"{declared}, but only {len(rows):,} lines follow")
    # Edges or a closing remark may follow the faces, but one more face means wrong counts.
    if len(rows) > n + m and widths[n + m] > 3 and words[rows[n + m]].isdigit():
        raise ValueError(f"{declared}, but {len(rows):,} lines follow. Correct the counts.")
    vertices = words.points(rows[:n], widths[:n])
    rows, widths = rows[n : n + m], widths[n : n + m]
    sizes = words.numbers(rows)
    valid = (sizes >= 0) & (sizes < widths) & (sizes == np.floor(sizes))
    if not valid.all():
        face = valid.argmin()
        cause = f"a face declares {sizes[face]:g} corners and lists {widths[face] - 1}"
        raise words.error(rows[face], cause, "Correct that line or the counts in the header.")
    lengths = sizes.astype(np.int64)
    corners = words.numbers(runs(rows + 1, lengths))
    return vertices, triangulate(corners, lengths, n, lambda face: words.where(rows[face]))


def _read_wrapped(words: Words, first: int, n: int, m: int) -> tuple[Floats, Ints] | None:
    """Read records that share or span lines, if they account for every word of the file."""
    start = first + 3 * n
    if start + 4 * m > len(words):
        return None
    try:
        table = Table(WordStream(words), start, "face", m, [Field("corners", "i", "i")])
    except ValueError:
        return None
    if table.end != len(words):
        return None
    corners, sizes = table.column("corners")
    if (sizes < 3).any():
        return None
    return words.numbers(np.arange(first, start)).reshape(-1, 3), triangulate(corners, sizes, n)
