"""The evaluations of a second-order round that a limit has cut short.

Such a round may need more calls than any `step` allows, and cannot be suspended. So each `step`
runs it again from its beginning, and pays only for the calls that are not yet on record.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._rows import Numbers, read

# A model on record has as many products as fit into so many entries, and at least so many.
_MOST_ENTRIES, _FEW_PRODUCTS = 2**24, 40


class _Entry(NamedTuple):
    checksum: int  # of the point's bits
    loss: Numbers
    egrad: Tensor


class Journal:
    def __init__(self, work: np.ndarray, entries: list[_Entry] | None = None) -> None:
        """`work` is each problem's so far. It sets the round's budgets, so it has to stay fixed."""
        self.work, self._entries, self._place = work, entries or [], 0
        self.has_just_replayed = False

    def replay(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The loss and the gradient, if the round's next call on record was at x."""
        left = self._entries[self._place : self._place + 1]
        if not left or left[0].egrad.shape != x.shape or left[0].checksum != _checksum(x):
            del self._entries[self._place :]
            return None
        self._place, self.has_just_replayed = self._place + 1, True
        return torch.from_numpy(left[0].loss.copy()), left[0].egrad.to(x, copy=True)

    def record(self, x: Tensor, loss: Tensor, egrad: Tensor) -> None:
        self._entries.append(_Entry(_checksum(x), read(loss)[0], egrad.clone()))
        self._place, self.has_just_replayed = self._place + 1, False

    @staticmethod
    def most_products(x: Tensor) -> int:
        return max(_MOST_ENTRIES // x.numel(), _FEW_PRODUCTS)

    def dump(self) -> dict[str, Any]:
        calls = [[e.checksum, torch.from_numpy(e.loss), e.egrad] for e in self._entries]
        return {"work": torch.from_numpy(self.work), "calls": calls}

    @classmethod
    def loaded(cls, stored: dict[str, Any]) -> "Journal":
        calls = [_Entry(mark, read(loss)[0], egrad) for mark, loss, egrad in stored["calls"]]
        return cls(stored["work"].cpu().numpy(), calls)

    @staticmethod
    def is_sound(stored: dict[str, Any], problems: int) -> bool:
        """May also raise, if what was stored is no journal at all."""
        work, calls = stored["work"], stored["calls"]
        is_whole = work.shape == (problems,) and work.dtype == torch.int64 and type(calls) is list
        return is_whole and all(
            type(checksum) is int
            and (loss.shape, egrad.ndim) == (egrad.shape[:1], 2)
            and loss.is_floating_point()
            and egrad.is_floating_point()
            for checksum, loss, egrad in calls
        )


def _checksum(x: Tensor) -> int:
    return int(x.contiguous().view(torch.int32).sum())
