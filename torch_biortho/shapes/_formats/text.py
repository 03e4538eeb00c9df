"""Text as people save it, split into words and numbers without a Python loop over lines."""

from __future__ import annotations

import codecs
import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .polygons import Floats, Ints, truncated

# The UTF-32 LE mark begins with that of UTF-16 LE, so it is tried first.
_WIDE = {
    "utf-32-le": rb"\xff\xfe\0\0|[^\0]\0\0\0",
    "utf-32-be": rb"\0\0\xfe\xff|\0\0\0[^\0]",
    "utf-16-le": rb"\xff\xfe|[^\0]\0",
    "utf-16-be": rb"\xfe\xff|\0[^\0]",
}
# Windows prints NaN as 1.#QNAN, which must not pass for the number 1 and a comment.
_COMMENT = re.compile(rb"#(?!(?<=1\.#)(?:[QS]NAN|IN[DF]))[^\n]*")
# Byte-order marks of concatenated files, and the spaces that come with pasted text.
_SPACES = re.compile(rb"\xef\xbb\xbf|\xe2\x80[\x80-\x8b\xaf]|\xe3\x80\x80|\xc2?\xa0")
_LONGEST_NUMBER = 400  # "%f" prints the largest double in 316 characters
_BLOCK = 2**15


def recode(data: bytes) -> bytes:
    """Turn UTF-16 and UTF-32 into UTF-8, and drop the byte-order mark.

    Other code pages need no decoding: they agree with ASCII on everything but names and comments.
    """
    for encoding, start in _WIDE.items():
        if re.match(start, data):
            data = data.decode(encoding, errors="replace").encode()
            break
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    return data


def clean(data: bytes) -> bytes:
    """Unify line ends and spaces, and blank out comments. Lines keep their numbers."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"#" in data:
        data = _COMMENT.sub(b" ", data)
    return data if data.isascii() else _SPACES.sub(b" ", data)


class Words:
    """The words of cleaned text, in which a carriage return marks a continued line.

    Word i is `data[starts[i]:ends[i]]`. Row j, the j-th line that is not blank, has `widths[j]`
    words, beginning with word `rows[j]`.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data
        # C programs sometimes write their string's terminator; any other NUL is lost data.
        if (nul := data.find(b"\0", 0, len(data) - 1)) >= 0:
            raise truncated(f"line {self._line(nul)} holds NUL bytes in place of text")
        self.bytes = np.frombuffer(data + b" " * _LONGEST_NUMBER, np.uint8)
        edges = np.flatnonzero(np.diff(self.bytes > ord(" "), prepend=False))
        self.starts, self.ends = edges[0::2], edges[1::2]
        breaks = np.searchsorted(self.starts, np.flatnonzero(self.bytes == ord("\n")))
        bounds = np.concatenate([[0], breaks, [len(self)]])
        widths = np.diff(bounds)
        self.rows, self.widths = bounds[:-1][widths > 0], widths[widths > 0]
        self.ends_in_word = data[-1:] > b" "

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, word: int) -> bytes:
        return self.data[self.starts[word] : self.ends[word]]

    def _line(self, offset: int) -> int:
        return 1 + self.data.count(b"\n", 0, offset) + self.data.count(b"\r", 0, offset)

    def where(self, word: int) -> str:
        """Say which line of the file a word is on."""
        return f"line {self._line(self.starts[word])}"

    def error(self, word: int, cause: str, remedy: str = "Correct that line.") -> ValueError:
        """The error for a fault at a word. On the last line, the likely cause is a cut."""
        if word >= self.rows[-1]:
            cause, remedy = f"{cause}, so the file may be truncated", f"{remedy} Or copy it again."
        return ValueError(f"{self.where(word)}: {cause}. {remedy}")

    def numbers(self, words: Ints, ends: Ints | None = None) -> Floats:
        """Parse words as numbers, each up to the offset in `ends` if that is given."""
        starts = self.starts[words]
        lengths = (self.ends[words] if ends is None else ends) - starts
        values = np.empty(len(words))
        for first in range(0, len(words), _BLOCK):
            block = slice(first, first + _BLOCK)
            try:
                values[block] = self._parse(starts[block], lengths[block])
            except ValueError:
                for word, length in zip(words[block], lengths[block]):
                    self._check_number(word, length)
                raise
        return values

    def _parse(self, starts: Ints, lengths: Ints) -> Floats:
        width = int(lengths.max())
        if width > _LONGEST_NUMBER or lengths.min() == 0:
            raise ValueError("a word is not a number.")
        letters = sliding_window_view(self.bytes, width)[starts]
        if width <= 15:
            # Most words are indices, which Horner's rule reads several times as fast.
            values = np.zeros(len(starts))
            for column in range(width):
                digits, inside = letters[:, column] - np.uint8(ord("0")), column < lengths
                if (inside & (digits > 9)).any():
                    break
                values = np.where(inside, 10 * values + digits, values)
            else:
                return values
        letters *= np.arange(width) < lengths[:, None]
        with np.errstate(over="ignore"):  # the infinity is reported with its vertex
            return letters.view(f"S{width}")[:, 0].astype(np.float64)

    def _check_number(self, word: int, length: int) -> None:
        text = self[word]
        try:
            float(text[:length] if length <= _LONGEST_NUMBER else b"")
        except ValueError:
            shown = repr(text[:40].decode(errors="replace"))
            if re.search(rb"(?i)nan|#in[df]", text):
                raise self.error(word, f"{shown} is NaN or infinite") from None
            remedy = "Write numbers like -1.5e3, with a decimal point and spaces between them."
            raise self.error(word, f"{shown} is not a number", remedy) from None

    def points(self, first: Ints, widths: Ints) -> Floats:
        """Read x, y, z from each word in `first`, whose line has `widths` words from there on."""
        if (short := widths < 3).any():
            row = short.argmax()
            # With no coordinate at all, `first` is already on the next line.
            word = first[row] - (widths[row] == 0)
            raise self.error(word, f"a vertex needs 3 coordinates but has {widths[row]}")
        return self.numbers((first[:, None] + np.arange(3)).ravel()).reshape(-1, 3)


def check_last_index(words: Words, faces: Ints, base: int = 0) -> None:
    """Catch a cut inside the file's last number, which leaves a valid but wrong face.

    Many whole files also lack the final line break, so more evidence is needed: the last corner
    is joined to nothing nearby, and with more digits it would close a hole in the surface.
    """
    if not words.ends_in_word or len(faces) < 2:
        return
    (a, b, c), rest = faces[-1], faces[:-1]
    written = str(c + base)
    if words[-1] != written.encode():
        return
    at_a, at_b = (rest[(rest == corner).any(axis=1)] for corner in (a, b))
    if c not in (a, b) and c in at_a and c in at_b:
        return
    rims = []
    for around in at_a, at_b:
        neighbours, uses = np.unique(around, return_counts=True)
        rims.append(neighbours[uses == 1])
    taken = at_a[(at_a == b).any(axis=1)]
    for vertex in np.setdiff1d(np.intersect1d(*rims), [a, b, c, *taken.ravel()]):
        if str(vertex + base).startswith(written):
            raise truncated(
                f"it ends with the index {written} where the surface calls for {vertex + base} "
                "(if it is whole, end it with a line break)"
            )
