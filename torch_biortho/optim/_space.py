"""The product of all blocks' manifolds, on real vectors with one row for each problem."""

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
    """Applies each method of :class:`Frame` to every block.

    A vector joins its blocks as (rows, length). One real block keeps its own shape instead, which
    saves a third of the tensor operations in an iteration.
    """

    def __init__(self, frames: list[Frame]) -> None:
        self.frames = frames
        self.dtype = functools.reduce(torch.promote_types, (f.dtype.to_real() for f in frames))
        self.separable = all(frame.separable for frame in frames)
        self.newtonian = all(frame.newtonian for frame in frames)
        self._plain = len(frames) == 1 and not frames[0].dtype.is_complex
        self._lengths = tuple(_length(f.shape, f.dtype) for f in frames)
        self._coordinate_lengths = tuple(_length(f.coordinate_shape, f.dtype) for f in frames)
        self.dimension = sum(self._coordinate_lengths)
        self.coordinate_shape = frames[0].coordinate_shape if self._plain else (self.dimension,)
        ends = itertools.accumulate(frame.pieces for frame in frames)
        self._spans = tuple(slice(end - frame.pieces, end) for frame, end in zip(frames, ends))

    def flatten(self, blocks: Sequence[Tensor], rows: int = 0) -> Tensor:
        if self._plain:
            return _shaped(blocks[0], self.frames[0].shape, self.dtype, rows) if rows else blocks[0]
        rows = rows or len(blocks[0])
        flat = [
            (torch.view_as_real(b.resolve_conj()) if b.is_complex() else b).reshape(rows, -1)
            for b in blocks
        ]
        joined = flat[0] if len(flat) == 1 else torch.cat(flat, dim=1)
        return joined if joined.dtype == self.dtype else joined.to(self.dtype)

    def ambient(self, flat: Tensor) -> list[Tensor]:
        """Views of a point or an ambient vector, one for each block."""
        if self._plain:
            return [flat]
        parts = flat.split_with_sizes(self._lengths, dim=1)
        return [_block(part, f.shape, f.dtype) for f, part in zip(self.frames, parts)]

    def _coordinates(self, flat: Tensor) -> list[Tensor]:
        if self._plain:
            return [flat]
        parts = flat.split_with_sizes(self._coordinate_lengths, dim=1)
        return [_block(part, f.coordinate_shape, f.dtype) for f, part in zip(self.frames, parts)]

    def _map(self, method: str, x: Tensor, arguments: list[Tensor]) -> Tensor:
        if self._plain:
            return getattr(self.frames[0], method)(x, arguments[0])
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
        blocks = zip(self.frames, self.ambient(x), *map(self._coordinates, (e, gradient)))
        return self.flatten([frame.covector(*arguments) for frame, *arguments in blocks])

    def ambient_sharp(self, x: Tensor, covector: Tensor) -> Tensor:
        return self._map("ambient_sharp", x, self.ambient(covector))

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
        if self._plain:
            norms = self.frames[0].sizes(ambient)
            return to_host(norms).reshape(norms.shape[0], -1)
        blocks = zip(self.frames, self.ambient(ambient))
        return to_host(torch.cat([f.sizes(b).reshape(len(b), -1) for f, b in blocks], dim=1))

    def sensitivity(self, x: Tensor, egrad: Tensor, sizes: Numbers) -> Numbers:
        blocks = zip(self.frames, self.ambient(x), self.ambient(egrad), self._spans)
        each = (f.sensitivity(at, g, sizes[:, span]) for f, at, g, span in blocks)
        return functools.reduce(np.add, each)

    def excess(self, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        return self._largest("excess", sizes, start_sizes)

    def growth(self, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        return self._largest("growth", sizes, start_sizes)

    def outward(self, x: Tensor, grown: Mask) -> Tensor:
        flags = torch.from_numpy(grown).to(x.device)
        return self._map("outward", x, [flags[:, span] for span in self._spans])

    def _largest(self, method: str, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        if self._plain:
            return getattr(self.frames[0], method)(sizes, start_sizes)
        blocks = zip(self.frames, self._spans)
        each = (getattr(f, method)(sizes[:, span], start_sizes[:, span]) for f, span in blocks)
        return functools.reduce(np.maximum, each)


def _length(shape: tuple[int, ...], dtype: torch.dtype) -> int:
    return math.prod(shape) * (2 if dtype.is_complex else 1)


def _block(part: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if dtype.is_complex:  # a copy, since a complex view needs an even offset and even strides
        part = torch.complex(part[:, 0::2], part[:, 1::2])
    return _shaped(part, shape, dtype, part.shape[0])


def _shaped(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, rows: int) -> Tensor:
    return (tensor if tensor.dtype == dtype else tensor.to(dtype)).reshape(rows, *shape)
