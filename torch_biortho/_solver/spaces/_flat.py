"""Plain parameters."""

from typing import Any

import torch
from torch import Tensor

from ...geometry import Kernels, norm
from .._rows import Mask, Numbers, dot, stored
from ._extent import Gradient, Retreats, Share, stretched
from ._space import Move, Space, Survey, unless_whole

# Each gives the inverse metric's diagonal, from the entries' magnitudes.
_METRICS = {"euclidean": None, "entrywise": torch.square}
# A step of many times the point's size can land on a plateau, where no gradient leads back.
LONGEST_STEP = 2.0
# A change of so many rounding errors is too small to steer by.
_LOST = 100


class Flat(Space):
    """Each entry counts by its own magnitude, so that a large one does not hide the others.

    That is also the second metric on offer, which suits parameters in different units.
    """

    # Stands in for the magnitude of an entry that is at zero, or on its way there.
    typical: Tensor = stored("typical")

    own_metric = "euclidean"

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, metric: str | None) -> None:
        super().__init__(shape, dtype)
        self.metrics = list(_METRICS) if metric == "auto" else [self.own_metric]

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        largest = x.abs().amax(1, keepdim=True)
        typical = torch.where(x != 0, x.abs(), largest.where(largest > 0, 1)).clamp_max(1)
        # In a large tensor, the smallest tenth of the entries are small by chance.
        self.typical = typical.maximum(typical.kthvalue(self.size // 10 + 1, keepdim=True)[0])

    def safe_share(self, x: Tensor, a: Tensor) -> Tensor:
        return LONGEST_STEP / self.speed(x, a).clamp_min_(LONGEST_STEP)

    def note_start(self, x: Tensor, egrad: Tensor, loss: Tensor) -> None:
        """A zero says nothing of its scale, nor does an entry lost in both 1 and the loss."""
        lost, whole = _LOST * torch.finfo(x.dtype).eps, loss / egrad.abs()
        unknown = (self.typical < lost) & (self.typical < lost * whole)
        self.typical = whole.clamp_max(1).where(unknown, self.typical)
        self.typical = self._by_effect(x, egrad, loss).where(x == 0, self.typical)

    def note_scales(self, x: Tensor, egrad: Tensor, loss: Tensor) -> None:
        self.typical = self._by_effect(x, egrad, loss)

    def _by_effect(self, x: Tensor, egrad: Tensor, loss: Tensor) -> Tensor:
        """An entry is typically smaller than what would change the loss by its whole size."""
        whole = loss + (x * egrad).abs_().sum(1, keepdim=True)
        return self.typical.fmin((whole / egrad.abs()).where(whole > 0, self.typical))

    def unit_sizes(self) -> list[float]:
        return [1.0]

    def retreats(self, x: Tensor, egrad: Tensor, egrad_at: Gradient) -> Retreats:
        yield x / norm(x, 1, keepdim=True).clamp_min_(1), True

    def stretch(self, x: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
        return stretched(x, growth, share, factor)

    def unbound(self, x: Tensor, egrad: Tensor) -> tuple[Tensor, Mask]:
        return self._magnitudes(x), super().unbound(x, egrad)[1]

    def _magnitudes(self, x: Tensor) -> Tensor:
        return torch.maximum(x.abs(), self.typical)

    def gradient_in(self, metric: str, x: Tensor, e: Tensor) -> Tensor:
        diagonal = _METRICS[metric]
        return e if diagonal is None else e * diagonal(self._magnitudes(x))

    def squared_norm_in(self, metric: str, x: Tensor, a: Tensor) -> Tensor:
        diagonal = _METRICS[metric]
        return dot(a, a if diagonal is None else a / diagonal(self._magnitudes(x)))

    def measure(self, x: Tensor, step: Tensor, egrad: Tensor, e: Tensor) -> list[Tensor]:
        sizes = torch.maximum(norm(x, 1, keepdim=True), self.typical.amax(1, keepdim=True))
        return [sizes, self.speed(x, step), (x * egrad).abs_().sum(1), self.reach(x, e)]

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        return norm(a / self._magnitudes(x), 1) / self.size**0.5

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        return norm(e * self._magnitudes(x), 1)


class CompiledFlat(Flat):
    """With kernels for the operations of a first-order round."""

    is_compiled, tables = True, 1

    def __init__(self, kernels: Kernels, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._kernels = kernels

    def gradient(self, x: Tensor, e: Tensor) -> Tensor:
        return self._kernels.flat_gradient(x, self.typical, self.metric, e)

    def advance(self, x: Tensor, direction: Tensor, t: Numbers, active: Mask) -> tuple[Any, ...]:
        given = (x, self.typical, direction, t, active, LONGEST_STEP)
        step, moved, share = self._kernels.flat_advance(*given)
        return step, moved, unless_whole(share), direction

    def examine(self, x: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor, list[Any]]:
        chord, table = self._kernels.flat_examine(x, self.typical, *vectors)
        return vectors[0], chord, [table]

    def findings(self, *numbers: Numbers) -> tuple[Numbers, Numbers, Survey]:
        (table,) = numbers
        return table[0], table[1], Survey(table[2:3].T, table[3], table[4], table[5])

    def compare(self, x: Tensor, move: Move) -> Any:
        return self._kernels.flat_compare(x, self.typical, *move[:3])[: 3 * len(self.metrics)].T
