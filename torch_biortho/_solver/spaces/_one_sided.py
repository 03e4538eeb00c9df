"""Square pairs whose loss is a quadratic of one half, and whose metric is learnt in its entries.

Least squares is then as quadratic for L-BFGS as it is without the constraint. A metric that is
learnt for A instead stretches whatever direction X has shrunk in, since the loss hardly changes
there, and so leads ever faster to a singular pair.
"""

import numpy as np
import torch
from torch import Tensor

from .._rows import Numbers, choose, column, some
from ._space import Move, Occasion
from ._straight import StraightPairs


class OneSidedPairs(StraightPairs):
    def _half_to_learn_in(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Numbers:
        """Other losses would be lured from the relative metric, or led into a singular pair."""
        half = super()._half_to_learn_in(x, egrad, occasion)
        return half * occasion.is_quadratic(half != 0)

    def _halves(self) -> Numbers | None:
        """`half`, for the problems that use the learnt metric. None stands for all 0."""
        if self.half is None:
            return None
        return halves if some((halves := self.half * self._on_learnt_metric()) != 0) else None

    def _weighted(self, ambient: Tensor) -> Tensor:
        """Twice the half that is used, and none of the other."""
        if (halves := self._halves()) is None:
            return ambient
        weights = column(1 + np.outer(halves.repeat(self.count), [1, -1]), ambient)
        return (ambient.view(len(weights), -1) * weights).view_as(ambient)

    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        return self._weighted(super()._lift(x, e))

    def _drop(self, x: Tensor, ambient: Tensor) -> Tensor:
        return super()._drop(x, self._weighted(ambient))

    def _without_normal(self, x: Tensor, e: Tensor) -> Tensor:
        return e if self._halves() is None else self._in_half(self._lift(x, e), e)

    def _tangent_part(self, x: Tensor, a: Tensor) -> Tensor:
        if (halves := self._halves()) is None:
            return a
        twice = self.flat(torch.stack([self._tangents(a)] * 2, 1), len(x))
        return choose(halves != 0, self._drop(x, twice), a)

    def _secant(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor]:
        s, old, new = self._lesson(move)
        return self._matrices(s), self._matrices(new - old)

    def _lesson(self, move: Move) -> tuple[Tensor, ...]:
        return move[:3] if self.half is None else tuple(map(self._in_half, move[3:], move[:3]))

    def _in_half(self, ambient: Tensor, otherwise: Tensor) -> Tensor:
        assert self.half is not None
        of_X, of_Y = ambient.view(len(ambient), self.count, 2, -1).unbind(2)
        own = choose(self.half >= 0, of_X, of_Y).reshape(otherwise.shape)
        return choose(self.half != 0, own, otherwise)
