"""The modes of torch and NumPy in which the solver runs, and in which it calls the user."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry import autocast_is_on, without_autocast


class Modes:
    """Switches between the solver's modes of torch and NumPy, and those that its caller set."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self.device = device = _common_device(parameters)
        self._autocast = torch.get_autocast_dtype(device.type) if autocast_is_on(device) else None
        self._errors, self._with_grad = np.geterr(), torch.enable_grad()

    @contextlib.contextmanager
    def solver(self) -> Iterator[None]:
        # Masked rows compute NaN on purpose.
        with torch.no_grad(), without_autocast(self.device), np.errstate(all="ignore"):
            yield

    def as_user(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._with_grad, np.errstate(**self._errors):
            if self._autocast is None:
                return function(*arguments)
            torch.clear_autocast_cache()  # it holds casts of the parameters' old values
            with torch.autocast(self.device.type, self._autocast):
                return function(*arguments)


def _common_device(parameters: list[Tensor]) -> Any:
    devices = {parameter.device for parameter in parameters}
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices, {sorted(map(str, devices))}, but one line "
            "search moves them together. Move them to one device."
        )
    return devices.pop()
