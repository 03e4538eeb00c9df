"""The product of all blocks' manifolds, on flat real vectors (rows, length)."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ._frames import Frame
from ._rows import Mask, Numbers, Rows, to_host


class Space(Rows):
    """Applies each method of :class:`Frame` to every block."""

    def __init__(self, frames: list[Frame]) -> None:
        self.frames = frames
        self.dtype = functools.reduce(torch.promote_types, (f.dtype.to_real() for f in frames))
        self.isometric = all(frame.isometric for frame in frames)
        self.separable = all(frame.separable for frame in frames)
        self._lengths = tuple(_length(f.shape, f.dtype) for f in frames)
        self._coordinate_lengths = tuple(_length(f.coordinate_shape, f.dtype) for f in frames)
        self.dimension = sum(self._coordinate_lengths)
        ends = itertools.accumulate(frame.pieces for frame in frames)
        self._spans = tuple(slice(end - frame.pieces, end) for frame, end in zip(frames, ends))

    def flatten(self, blocks: Sequence[Tensor], rows: int = 0) -> Tensor:
        rows = rows or len(blocks[0])
        flat = [
            (torch.view_as_real(b.resolve_conj()) if b.is_complex() else b).reshape(rows, -1)
            for b in blocks
        ]
        joined = flat[0] if len(flat) == 1 else torch.cat(flat, dim=1)
        return joined if joined.dtype == self.dtype else joined.to(self.dtype)

    def ambient(self, flat: Tensor) -> list[Tensor]:
        """Views of a point or an ambient vector, one for each block."""
        parts = _cut(flat, self._lengths)
        return [_shaped(part, f.shape, f.dtype) for f, part in zip(self.frames, parts)]

    def _coordinates(self, flat: Tensor) -> list[Tensor]:
        parts = _cut(flat, self._coordinate_lengths)
        return [_shaped(part, f.coordinate_shape, f.dtype) for f, part in zip(self.frames, parts)]

    def _map(self, method: str, x: Tensor, arguments: list[Tensor]) -> Tensor:
        blocks = zip(self.frames, self.ambient(x), arguments)
        return self.flatten([getattr(frame, method)(at, value) for frame, at, value in blocks])

    def allocate(self, x: Tensor) -> None:
        for frame, at in zip(self.frames, self.ambient(x)):
            frame.allocate(at)

    def refresh(self, x: Tensor, moved: Mask, reuse: float) -> None:
        for frame, at in zip(self.frames, self.ambient(x)):
            frame.refresh(at, moved, reuse)

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self._map("pull", x, self.ambient(ambient))

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self._map("project", x, self.ambient(ambient))

    def sharp(self, x: Tensor, e: Tensor) -> Tensor:
        return self._map("sharp", x, self._coordinates(e))

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        return self._map("push", x, self._coordinates(a))

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        return self._map("carry", x, self._coordinates(a))

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return self._map("retract", x, self._coordinates(a))

    def covector(self, x: Tensor, e: Tensor, gradient: Tensor) -> Tensor:
        """A differential in the ambient space, where two points' can be subtracted."""
        blocks = zip(self.frames, self.ambient(x), *map(self._coordinates, (e, gradient)))
        return self.flatten([f.push(at, g) if f.isometric else d for f, at, d, g in blocks])

    def ambient_sharp(self, x: Tensor, covector: Tensor) -> Tensor:
        """The inverse metric on sums of `covector`s, short of the final projection."""
        if self.isometric:
            return covector
        blocks = zip(self.frames, self.ambient(x), self.ambient(covector))
        return self.flatten([c if f.isometric else f.sharp(at, c) for f, at, c in blocks])

    def longest_step(self, x: Tensor, a: Tensor, wanted: Numbers) -> Numbers:
        for frame, at, along in zip(self.frames, self.ambient(x), self._coordinates(a)):
            wanted = frame.longest_step(at, along, wanted)
        return wanted

    def hessian(
        self, x: Tensor, egrad: Tensor, gradient: Tensor
    ) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        """The map from `a`, its Euclidean Hessian product and a short step to Hess[a]."""
        points = self.ambient(x)
        blocks = zip(self.frames, points, self.ambient(egrad), self._coordinates(gradient))
        bends = [frame.bend(at, *gradients) for frame, at, *gradients in blocks]

        def product(a: Tensor, euclidean: Tensor, h: Tensor) -> Tensor:
            terms = zip(bends, self._coordinates(a), self.ambient(euclidean))
            bent = [term if bend is None else term + bend(along, h) for bend, along, term in terms]
            return self._map("pull", x, bent)

        return product

    def sizes(self, ambient: Tensor) -> Numbers:
        """Norms (rows, pieces): one for each X, each Y and each other block."""
        norms = [
            torch.linalg.vector_norm(part.reshape(len(part), frame.pieces, -1), dim=-1)
            for frame, part in zip(self.frames, _cut(ambient, self._lengths))
        ]
        return to_host(norms[0] if len(norms) == 1 else torch.cat(norms, dim=1))

    def excess(self, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        return self._largest("excess", sizes, start_sizes)

    def growth(self, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        return self._largest("growth", sizes, start_sizes)

    def outward(self, x: Tensor, grown: Mask) -> Tensor:
        flags = torch.from_numpy(grown).to(x.device)
        return self._map("outward", x, [flags[:, span] for span in self._spans])

    def _largest(self, method: str, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        blocks = zip(self.frames, self._spans)
        each = (getattr(f, method)(sizes[:, span], start_sizes[:, span]) for f, span in blocks)
        return functools.reduce(np.maximum, each)


def _length(shape: tuple[int, ...], dtype: torch.dtype) -> int:
    return math.prod(shape) * (2 if dtype.is_complex else 1)


def _cut(flat: Tensor, lengths: tuple[int, ...]) -> Sequence[Tensor]:
    return (flat,) if len(lengths) == 1 else flat.split_with_sizes(lengths, dim=1)


def _shaped(part: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if dtype.is_complex:  # a copy, since a complex view needs an even offset and even strides
        part = torch.complex(part[:, 0::2], part[:, 1::2])
    return (part if part.dtype == dtype else part.to(dtype)).reshape(part.shape[0], *shape)
