"""What the user passes beside the pair, and the way to NumPy and back."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ._solver import Data
from .geometry import as_tensor, require_finite, require_supported

_NUMPY_HINT = (
    "The start is a NumPy array, but your function was given torch tensors. If it is written in "
    "NumPy, pass numpy=True and `gradient`."
)


def checked_free(free: Sequence[Any] | None, point: Tensor) -> list[Tensor]:
    """Copies of the unconstrained variables. Plain numbers take the pair's precision."""
    if free is None:
        return []
    _require_tuple(free, "free")
    checked = []
    for number, value in enumerate(free):
        name = f"free[{number}]"
        if not isinstance(getattr(value, "manifold", None), geoopt.Euclidean | None):
            raise TypeError(
                f"{name} lies on a manifold, which `free` would ignore. Pass it to one of "
                "torch_biortho.optim's solvers, or pass a plain tensor."
            )
        tensor = as_tensor(value, name)
        if not isinstance(value, Tensor | np.ndarray | np.generic):
            real = point.dtype.to_real()
            tensor = torch.tensor(value, dtype=real.to_complex() if tensor.is_complex() else real)
        require_supported(tensor.dtype, name)
        require_finite(tensor, name)
        tensor = tensor.detach().as_subclass(Tensor).to(point.device)
        checked.append(tensor.clone(memory_format=torch.contiguous_format))
    return checked


def checked_data(data: Sequence[Any] | None, point: Tensor) -> Data | None:
    """The user's data, as tensors that autograd can use. Other objects pass as they are."""
    if data is None:
        return None
    _require_tuple(data, "data")
    batch, checked = tuple(point.shape[:-3]), []
    for number, value in enumerate(data):
        if isinstance(value, np.ndarray):
            value = as_tensor(value, f"data[{number}]").to(point.device)
        if isinstance(value, Tensor):
            if value.shape[: len(batch)] != batch:
                raise ValueError(
                    f"data[{number}] has shape {tuple(value.shape)}, but must begin with X0's "
                    f"batch shape {batch}. Expand it, or let f close over what all problems share."
                )
            value = value.clone() if value.is_inference() else value.detach()
        if batch:
            _require_cuttable(value, f"data[{number}]", batch)
        checked.append(value)
    return tuple(checked)


def _require_cuttable(value: Any, name: str, batch: tuple[int, ...]) -> None:
    """Data that stayed whole as the batch shrinks would be matched with the wrong problems."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided and not (value.is_sparse and len(batch) == 1):
            raise TypeError(
                f"{name} has the layout {value.layout}, from which finished problems cannot be "
                "removed. Pass it dense, or as a COO tensor with one batch dimension."
            )
    elif _may_differ_between_problems(value, batch[0]):
        raise TypeError(
            f"{name} is a {type(value).__name__}, from which finished problems cannot be removed. "
            "Pass each tensor as an entry of `data`, stacked and if need be padded, and let f "
            "close over what all problems share. Without `data`, f always gets the whole batch."
        )


def _may_differ_between_problems(value: Any, problems: int) -> bool:
    if isinstance(value, str | bytes) or not isinstance(value, Sequence | Mapping):
        return isinstance(value, Tensor | np.ndarray)
    if isinstance(value, Mapping):
        return any(_may_differ_between_problems(item, problems) for item in value.values())
    return len(value) == problems or any(_may_differ_between_problems(v, problems) for v in value)


def _require_tuple(values: Any, name: str) -> None:
    if not isinstance(values, tuple | list):
        raise TypeError(f"{name} is a {type(values).__name__}. Pass a tuple, such as {name}=(A,).")


def to_numpy(value: Any) -> Any:
    return value.cpu().numpy(force=True) if isinstance(value, Tensor) else value


def list_as_array(value: Any, like: Any = None) -> Any:
    """A nested list as a floating-point array, in NumPy's precision or that of the array `like`."""
    if not isinstance(value, list | tuple):
        return value
    try:
        array = np.asarray(value)
        dtype = like.dtype if isinstance(like, np.ndarray) else np.result_type(array, 1.0)
        return array.astype(dtype, casting="same_kind")
    except (TypeError, ValueError, RuntimeError):
        return value  # the check of the start says what is wrong with it


def suggesting_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, whose error names numpy=True if it has never yet worked on tensors."""
    has_worked = False

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal has_worked
        try:
            value = function(*arguments)
        except Exception as error:
            if not has_worked:
                _append_hint(error, _NUMPY_HINT)
            raise
        has_worked = True
        return value

    return call


def _append_hint(error: Exception, hint: str) -> None:
    if len(error.args) == 1 and isinstance(error.args[0], str) and error.args[0] == str(error):
        error.args = (f"{error}\n{hint}",)
    else:  # its arguments are data, as a KeyError's are
        vars(error).setdefault("__notes__", []).append(hint)


def on_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, given NumPy arrays in place of tensors."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        value = function(*map(to_numpy, arguments))
        return np.asarray(value) if isinstance(value, np.generic) else value  # keeps its dtype

    return call
