"""State with one row for each problem of a batch.

Vectors are real tensors (rows, ...) on the problems' device. Numbers that steer a solver (step
sizes, slopes, counters) are NumPy arrays (rows,) on the host: hundreds of tiny operations an
iteration cost less there than as kernels, and float64 gives them range.
"""

import copy
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Numbers = np.ndarray
Mask = np.ndarray

R = TypeVar("R", bound="Rows")

# From this size, copying rows beats `torch.where` on the CPU.
_MANY_ENTRIES = 10_000


def to_host(tensor: Tensor) -> Numbers:
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy().astype(np.float64)


def dot(a: Tensor, b: Tensor) -> Numbers:
    return to_host((a * b).sum(tuple(range(1, a.ndim))))


def column(numbers: Numbers, like: Tensor) -> Tensor:
    """One number for each row of `like`, ready to multiply it."""
    return _along_rows(numbers, like).to(like.device, like.dtype)


def _along_rows(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values.reshape((-1,) + (1,) * (like.ndim - 1)))


def every(mask: Mask) -> bool:
    return 0 not in mask.tobytes()  # ten times as fast as mask.all() on a small batch


def some(mask: Mask) -> bool:
    return 1 in mask.tobytes()


def choose(mask: Mask, new: Tensor, old: Tensor | float) -> Tensor:
    """The rows of `new` where the mask holds, and of `old` elsewhere."""
    if every(mask):
        return new
    if new.is_cpu and isinstance(old, Tensor) and new.numel() > _MANY_ENTRIES:
        others = indices(np.flatnonzero(~mask), new)
        return new.index_copy(0, others, old.index_select(0, others))
    return torch.where(_along_rows(mask, new).to(new.device), new, old)


def indices(index: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(index).to(like.device)


class Rows:
    """An object whose tensors, arrays and nested `Rows` all have one row for each problem."""

    def take(self: R, index: np.ndarray) -> R:
        """A copy that holds only these problems."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(part, name, value.index_select(0, indices(index, value)))
            elif isinstance(value, np.ndarray):
                setattr(part, name, value[index])
            elif isinstance(value, Rows):
                setattr(part, name, value.take(index))
            elif isinstance(value, list):
                setattr(part, name, [item.take(index) for item in value])
        return part

    def put(self: R, index: np.ndarray, part: R, in_place: bool = False) -> None:
        """Replace these problems. Fields may share memory until one call that is not in place."""
        for name, value in vars(self).items():
            new = getattr(part, name)
            if isinstance(value, Tensor):
                target = value if in_place else value.clone()
                setattr(self, name, target.index_copy_(0, indices(index, value), new))
            elif isinstance(value, np.ndarray):
                setattr(self, name, merged := value.copy())
                merged[index] = new
            elif isinstance(value, Rows):
                value.put(index, new, in_place)
            elif isinstance(value, list):
                for item, new_item in zip(value, new):
                    item.put(index, new_item, in_place)

    def dump(self) -> dict[str, Tensor]:
        """Plain tensors by name, which `torch.load(weights_only=True)` accepts."""
        values = {path: getattr(owner, name) for path, owner, name in self._fields("")}
        return {
            path: value if isinstance(value, Tensor) else torch.from_numpy(value)
            for path, value in values.items()
        }

    def load(self, stored: dict[str, Tensor]) -> None:
        """Copy in what `dump` gave, onto this object's devices."""
        for path, owner, name in self._fields(""):
            value = getattr(owner, name)
            if isinstance(value, Tensor):
                setattr(owner, name, stored[path].to(value.device, value.dtype, copy=True))
            else:
                setattr(owner, name, stored[path].cpu().numpy().astype(value.dtype))

    def _fields(self, prefix: str) -> Iterator[tuple[str, Any, str]]:
        for name, value in vars(self).items():
            if isinstance(value, Tensor | np.ndarray):
                yield prefix + name, self, name
            elif isinstance(value, Rows):
                yield from value._fields(f"{prefix}{name}.")
            elif isinstance(value, list):
                for i, item in enumerate(value):
                    yield from item._fields(f"{prefix}{name}.{i}.")
