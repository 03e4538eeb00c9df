"""State with one row for each problem of a batch, and its passage between device and host.

Vectors are real tensors (rows, length) on the problems' device. The numbers that steer a solver
(step sizes, slopes, counters) are NumPy arrays (rows, ...) on the host: many tiny operations cost
less there than as kernels, and float64 gives them range. Fields of a state may share memory, so
they are replaced and not changed in place.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

Numbers = np.ndarray
Mask = np.ndarray

R = TypeVar("R", bound="Rows")

# Comparing so many one by one is faster than setting up a reduction.
_FEW_COLUMNS = 4


def read(*tensors: Any) -> list[Numbers]:
    """Tensors (rows, ...) as float64 arrays, in one wait for the device. A scalar is one row."""
    arrays, remote = list(tensors), []
    for place, tensor in enumerate(tensors):
        if type(tensor) is np.ndarray:
            continue
        if not tensor.is_cpu:
            remote.append(place)
        else:
            arrays[place] = np.array(tensor.numpy() if tensor.ndim else [tensor.item()], np.float64)
    if remote:
        table = torch.cat([tensors[place].reshape(-1) for place in remote]).cpu()
        for place, part in zip(remote, table.split([tensors[place].numel() for place in remote])):
            (arrays[place],) = read(part.view(tensors[place].shape))
    return arrays


def upload(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """An array on a device, without a wait. CUDA copies so only from pinned memory."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(values)
    if device.type == "cpu":
        return tensor
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype is dtype else tensor.to(dtype)  # `to` is slow to do nothing


def column(numbers: Numbers, like: Tensor) -> Tensor:
    """One number for each row of `like`, ready to multiply it."""
    dtype = np.float64 if like.dtype in (torch.float64, torch.complex128) else np.float32
    return upload(numbers.astype(dtype).reshape((-1,) + (1,) * (like.ndim - 1)), like.device)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)


def every(mask: Mask) -> bool:
    return 0 not in mask.tobytes()  # ten times as fast as mask.all() on a small batch


def some(mask: Mask) -> bool:
    return 1 in mask.tobytes()


def rows_of(mask: Mask) -> np.ndarray:
    return mask.nonzero()[0]  # `np.flatnonzero` takes four times as long


def greatest(table: Numbers) -> Numbers:
    """Of each row. `max(1)` takes ten times as long on many short rows."""
    if (columns := table.shape[1]) > _FEW_COLUMNS:
        return np.maximum.reduce(np.asfortranarray(table), 1)
    most = table[:, 0]
    for number in range(1, columns):
        most = np.maximum(most, table[:, number])
    return most


def pick(mask: Mask, new: np.ndarray, old: np.ndarray | float) -> np.ndarray:
    """`np.where`, at a tenth of its cost where the mask holds for all. May return `new` itself."""
    return np.where(mask, new, old) if 0 in mask.tobytes() else new


def choose(mask: Mask, new: Tensor, old: Tensor | float, reuse: bool = False) -> Tensor:
    """The rows of `new` where the mask holds, and of `old` elsewhere. May `reuse` new's memory."""
    if every(mask):
        return new
    if new.is_cpu and isinstance(old, Tensor):  # copying rows beats `torch.where` there
        new, others = new if reuse else new.clone(), rows_of(~mask)
        new.numpy()[others] = old.numpy()[others]
        return new
    return torch.where(upload(mask.reshape((-1,) + (1,) * (new.ndim - 1)), new.device), new, old)


class _Field(NamedTuple):
    key: str | None


def stored(key: str) -> Any:
    """Declare a field of a checkpoint. `key` is its name there, whatever the attribute's is."""
    return _Field(key)


def cached() -> Any:
    """Declare a field that a checkpoint leaves out, since the stored ones determine it."""
    return _Field(None)


class Rows:
    """A state. Each declared field is a tensor, an array, another state, a list of states or None.

    Other attributes describe all problems alike.
    """

    _keys: ClassVar[dict[str, str | None]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: field.key for name, field in vars(cls).items() if isinstance(field, _Field)}
        inherited = (vars(base).get("_keys", {}) for base in reversed(cls.__mro__))
        cls._keys = {name: key for keys in (*inherited, own) for name, key in keys.items()}
        for name in own:  # Python is slow to find an attribute whose name the class has too
            delattr(cls, name)

    def alias(self: R) -> R:
        """A copy that shares its fields. `copy.copy` takes several times as long."""
        other = object.__new__(type(self))
        other.__dict__ = vars(self).copy()
        return other

    def take(self: R, index: np.ndarray) -> R:
        """A copy that holds only these problems."""
        return _taken(self, index, {})

    def put(self: R, index: np.ndarray, part: R) -> R:
        """A copy in which `part` replaces these problems."""
        return _combine([self, part], lambda old, new: _put(old, index, new))

    def merged(self: R, wanted: Mask, other: R) -> R:
        """A copy that has these problems from another state of the same batch."""
        return self.put(rows := rows_of(wanted), other.take(rows))

    @staticmethod
    def joined(parts: Sequence[R]) -> R:
        """The problems of all the parts, in their order."""
        return parts[0] if len(parts) == 1 else _combine(parts, _join)

    def align(self: R, states: Sequence[R]) -> None:
        """Give states that are about to be joined the same optional fields."""

    def stored_fields(self, prefix: str = "") -> Iterator[tuple[str, "Rows", str]]:
        """The key, the owner and the attribute of each tensor and array that a checkpoint holds."""
        for name, key in self._keys.items():
            value = getattr(self, name)
            if key is None or value is None:
                continue
            if isinstance(value, Rows):
                yield from value.stored_fields(f"{prefix}{key}.")
            elif isinstance(value, list):
                for number, item in enumerate(value):
                    yield from item.stored_fields(f"{prefix}{number}.")
            else:
                yield prefix + key, self, name


def _combine(states: Sequence[Any], function: Any) -> Any:
    first = states[0]
    if first is None:
        return None
    if isinstance(first, list):
        return [_combine(items, function) for items in zip(*states)]
    if not isinstance(first, Rows):
        return function(*states)
    first.align(states)
    result = first.alias()
    for name in first._keys:
        setattr(result, name, _combine([getattr(state, name) for state in states], function))
    return result


def _taken(state: Any, index: np.ndarray, sent: dict[torch.device, Tensor]) -> Any:
    """Apart from `_combine`, since a batch shrinks often. `sent` holds the index on its device."""
    fields = vars(result := state.alias())
    for name in state._keys:
        if type(value := fields[name]) is np.ndarray:
            fields[name] = value.take(index, 0)
        elif isinstance(value, Tensor):
            if (device := value.device) not in sent:
                sent[device] = upload(index, device)
            fields[name] = value.index_select(0, sent[device])
        elif isinstance(value, list):
            fields[name] = [_taken(item, index, sent) for item in value]
        elif value is not None:
            fields[name] = _taken(value, index, sent)
    return result


def _put(old: Any, index: np.ndarray, new: Any) -> Any:
    if isinstance(old, Tensor):
        return old.index_copy(0, upload(index, old.device), new)
    merged = old.copy()
    merged[index] = new
    return merged


def _join(*values: Any) -> Any:
    return torch.cat(values) if isinstance(values[0], Tensor) else np.concatenate(values)
