"""Readers for OFF, OBJ and PLY files.

They are our own because trimesh's depend on materials and texture seams for the vertex order,
split quads and larger polygons by different rules, and accept some truncated files.
Their errors give the cause and the remedy; `load` adds the name of the file.
"""

from __future__ import annotations

import os
import re
import stat

from . import obj, off, ply
from .polygons import Floats, Ints
from .text import clean, recode

MAX_BYTES = 4 * 2**30
_HEAD = 2**16


def read(path: str) -> tuple[Floats, Ints]:
    """Return the vertices (n, 3) and triangles (m, 3) of a mesh file."""
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("this is a folder, pipe or device. Pass the path of a mesh file.")
    if status.st_size > MAX_BYTES:
        raise ValueError(
            f"the file is too large: {status.st_size:,} bytes, and the limit is {MAX_BYTES:,}. "
            "Decimate the mesh, or save it as binary PLY."
        )
    with open(path, "rb") as file:
        # Judged on the head alone, so that a large file of another kind is refused unread.
        kind = _identify(recode(file.read(_HEAD)), path, whole=status.st_size <= _HEAD)
        file.seek(0)
        data = recode(file.read())
    return {"off": off.read, "obj": obj.read, "ply": ply.read}[kind](data)


def _identify(head: bytes, path: str, whole: bool) -> str:
    """Name the format: a keyword in the file outranks the extension."""
    text = clean(head).lstrip()
    extension = os.path.splitext(path)[1][1:].lower()
    if not text and whole:
        raise ValueError("the file is empty, with no vertices or faces. Export or copy it again.")
    if re.match(rb"(?i)ply\s", text):
        return "ply"
    if off.KEYWORD.match(text):
        return "off"
    if b"\0" not in text[:256].rstrip(b"\0") and not text.startswith(b"\0"):
        if re.search(rb"(?m)^[ \t]*v[ \t]+[-+.\d]", text):
            return "obj"
        # OBJ has no keyword, and that of OFF is optional.
        if extension == "obj" or (extension == "off" and (text[:1].isdigit() or not text)):
            return extension
    if extension in ("off", "obj", "ply"):
        raise ValueError(
            f"the file is truncated or is not {extension.upper()}: it begins with "
            f"{text[:32]!r}. Unpack, export or download it again."
        )
    raise ValueError(
        "unsupported format: the file is not OFF, OBJ or PLY. Convert it, or pass "
        'trimesh.load(path, force="mesh") in place of the path.'
    )
