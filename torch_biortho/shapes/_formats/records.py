"""Tables whose records hold scalars and counted lists, stored as words or as bytes."""

from __future__ import annotations

import struct
from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .polygons import Ints, runs, truncated
from .text import Words


class Field(NamedTuple):
    """A column. Types are `struct` codes, and only a list has a `length_type`."""

    name: str
    type: str
    length_type: str | None = None


class WordStream:
    """Text, in which a position is the number of a word and every type is one word long."""

    def __init__(self, words: Words) -> None:
        self.words, self.end = words, len(words)

    def size(self, type: str) -> int:
        return 1

    def one(self, type: str, position: int) -> float:
        try:
            return float(self.words[position])
        except ValueError:
            return self.many(type, np.array([position]))[0]  # raises, naming the line

    def many(self, type: str, positions: Ints) -> NDArray:
        return self.words.numbers(positions)


class ByteStream:
    """Binary data in the byte order "<" or ">", in which a position is an offset."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data, self.order, self.end = data, order, len(data)

    def size(self, type: str) -> int:
        return struct.calcsize(self.order + type)

    def one(self, type: str, position: int) -> float:
        return struct.unpack_from(self.order + type, self.data, position)[0]

    def many(self, type: str, positions: Ints) -> NDArray:
        # A view with one value starting at every byte, since records are not aligned.
        count = max(self.end - self.size(type) + 1, 0)
        return np.ndarray(count, self.order + type, self.data, strides=(1,))[positions]


class Table:
    """`count` records at `start` in a stream, located but not yet read. They stop at `.end`."""

    def __init__(
        self,
        stream: WordStream | ByteStream,
        start: int,
        name: str,
        count: int,
        fields: list[Field],
    ) -> None:
        self.stream, self.name, self.count, self.fields = stream, name, count, fields
        # Each list as (space for scalars before it, type and size of its length, size of an item).
        self._lists: list[tuple[int, str, int, int]] = []
        self._tail = 0
        for field in fields:
            if field.length_type is None:
                self._tail += stream.size(field.type)
            else:
                sizes = stream.size(field.length_type), stream.size(field.type)
                self._lists.append((self._tail, field.length_type, *sizes))
                self._tail = 0
        least = self._tail + sum(gap + size for gap, _, size, _ in self._lists)
        if start + count * least > stream.end:
            raise self._cut()
        self.starts, self.end = np.empty(0, np.int64), start
        if count and fields:
            self.starts, self.end = self._evenly(start) or self._walk(start, count)

    def _cut(self) -> ValueError:
        return truncated(
            f"it ends before the {self.count:,} '{self.name}' records that its header declares"
        )

    def _evenly(self, start: int) -> tuple[Ints, int] | None:
        """Locate all records at once, if their lists are as long as those of the first."""
        stride = self._walk(start, 1)[1] - start
        end = start + self.count * stride
        if end > self.stream.end:
            return None
        starts = np.arange(start, end, stride)
        offset = 0
        for gap, type, size, item in self._lists:
            lengths = self.stream.many(type, starts + offset + gap)
            if (lengths != lengths[0]).any():
                return None
            offset += gap + size + item * int(lengths[0])
        return starts, end

    def _walk(self, position: int, count: int) -> tuple[Ints, int]:
        starts, one, end = array("q"), self.stream.one, self.stream.end
        for record in range(count):
            starts.append(position)
            for gap, type, size, item in self._lists:
                position += gap + size
                if position > end:
                    raise self._cut()
                length = one(type, position - size)
                if length < 0 or length % 1 != 0:
                    raise ValueError(
                        f"{self.name} {record} has a list of length {length}, so the data does "
                        "not match the header. Correct the header, or export the file again."
                    )
                position += item * int(length)
            position += self._tail
            if position > end:
                raise self._cut()
        return np.array(starts, np.int64), position

    def column(self, name: str) -> tuple[NDArray, Ints]:
        """Read one field: its values end to end, and how many belong to each record."""
        stream, positions = self.stream, self.starts
        for field in self.fields:
            lengths = np.ones(self.count, np.int64)
            if field.length_type is not None:
                lengths = stream.many(field.length_type, positions).astype(np.int64)
                positions = positions + stream.size(field.length_type)
            size = stream.size(field.type)
            if field.name == name:
                items = runs(positions, lengths, size) if field.length_type else positions
                return stream.many(field.type, items), lengths
            positions = positions + size * lengths
        raise KeyError(name)
