"""PLY: a text header that describes tables, followed by those tables in text or binary."""

from __future__ import annotations

import re

import numpy as np

from .polygons import Floats, Ints, check_size, triangulate, truncated
from .records import ByteStream, Field, Table, WordStream
from .text import Words, check_last_index, clean

_TYPES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "e": "half float16",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_END_HEADER = re.compile(rb"(?i)(\r\n|\n|\r)[ \t]*end_header[ \t]*(\r*\n|\r|\Z)")

_Element = tuple[str, int, list[Field]]


def read(data: bytes) -> tuple[Floats, Ints]:
    """Return the vertices (n, 3) and triangles (m, 3) of a PLY file."""
    end = _END_HEADER.search(data)
    if end is None:
        raise truncated("its header has no 'end_header' line")
    # Where lines end in a lone CR, an LF after it is the first byte of binary data.
    start = end.start(2) + 1 if end[1] == b"\r" and end[2] else end.end()
    header = clean(data[:start])
    order, elements = _parse_header(header)
    counts = {name: count for name, count, _ in elements}
    check_size(counts.get("vertex", 0), counts.get("face", 0), "the header declares")
    if counts.get("tristrips"):
        raise ValueError("triangle strips are not supported. Export the mesh with plain faces.")

    stream: WordStream | ByteStream
    if order:
        stream = ByteStream(data, order)
    else:
        # Blank lines stand in for the header, so that errors give the file's line numbers.
        stream = WordStream(Words(b"\n" * header.count(b"\n") + clean(data[start:])))
        start = 0
    tables = {}
    for name, count, fields in elements:
        tables[name] = Table(stream, start, name, count, fields)
        start = tables[name].end
    if data[start:].strip() if order else start < stream.end:
        raise ValueError(
            "the file holds more data than its header declares. "
            "Correct the counts and properties in the header, or export the file again."
        )

    vertices = _vertices(tables.get("vertex"))
    faces = _faces(tables.get("face"), len(vertices))
    if isinstance(stream, WordStream):
        check_last_index(stream.words, faces)
    return vertices, faces


def _parse_header(header: bytes) -> tuple[str, list[_Element]]:
    """Return the byte order, which is empty for text, and the elements in file order."""
    order = None
    elements: list[_Element] = []
    for number, line in enumerate(header.lower().split(b"\n"), 1):
        match [word.decode(errors="replace") for word in line.split()]:
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, count] if re.fullmatch("[0-9]{1,100}", count) and all(
                name != other for other, _, _ in elements
            ):
                elements.append((name, int(count), []))
            case ["property", item, name] if elements and item in _TYPES:
                elements[-1][2].append(Field(name, _TYPES[item]))
            case ["property", "list", length, item, name] if (
                elements and length in _TYPES and item in _TYPES
            ):
                elements[-1][2].append(Field(name, _TYPES[item], _TYPES[length]))
            case ["format" | "element" | "property", *_]:
                shown = line.strip()[:80].decode(errors="replace")
                raise ValueError(f"line {number}: {shown!r} is not valid here. Correct the header.")
            # Anything else is a remark: some writers leave out the word "comment".
    if order is None:
        raise ValueError("the header has no 'format' line. Add one, such as 'format ascii 1.0'.")
    return order, elements


def _vertices(table: Table | None) -> Floats:
    if table is None or not {"x", "y", "z"} <= {f.name for f in table.fields if not f.length_type}:
        raise ValueError(
            "the header has no 'vertex' element with the properties x, y and z. "
            "Export the mesh again."
        )
    vertices = np.empty((table.count, 3))
    with np.errstate(invalid="ignore"):  # a signalling NaN is reported with its vertex
        for axis, name in enumerate("xyz"):
            vertices[:, axis] = table.column(name)[0]
    return vertices


def _faces(table: Table | None, n: int) -> Ints:
    if table is None or table.count == 0:
        return np.empty((0, 3), np.int64)
    lists = [field for field in table.fields if field.length_type]
    named = [field for field in lists if field.name in ("vertex_indices", "vertex_index")]
    candidates = named or [field for field in lists if field.type not in "efd"]
    if len(candidates) != 1:
        raise ValueError(
            "the 'face' element needs one list named 'vertex_indices'. Correct the header."
        )
    return triangulate(*table.column(candidates[0].name), n)
