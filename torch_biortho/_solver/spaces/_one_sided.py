"""Square pairs whose metric is learnt in the entries of one half.

Least squares in X is then as quadratic for L-BFGS as it is without the constraint, and a loss of
both halves is often close to that. A metric that is learnt for A instead stretches whatever
direction X has shrunk in, if the loss hardly changes there, and so leads to a singular pair.
"""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from .._rows import Mask, Numbers, choose, column, greatest, pick, read, some, stored
from ._choice import SWITCHING_LEAD
from ._space import Move, Occasion
from ._straight import StraightPairs

# Any loss but a quadratic of one half leaves those entries once the pair's condition has grown so
# much. It may have a barrier, as a likelihood does, which the relative metric follows far better.
_TOLERATED = 4.0
# It also leaves them if their score is this far behind the best, which spares it the learning.
_LAG = 1.5


class OneSidedPairs(StraightPairs):
    # The condition at which a problem gives up its `half`. None stands for all infinite.
    ceiling: Numbers | None = stored("ceiling")

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        self.ceiling = None

    def expect(self, keys: Collection[str]) -> None:
        super().expect(keys)
        if "ceiling" in keys and self.ceiling is None:
            self.ceiling = np.full(len(self.scores), np.inf)

    def _may_learn_in_half(self, occasion: Occasion, best: Numbers) -> Mask:
        """Also once for any loss, as soon as the best score leaves room for a rival to lead."""
        has_room = best < -SWITCHING_LEAD
        if self.ceiling is not None:
            has_room &= np.isinf(self.ceiling)
        return occasion.scored & (occasion.first | has_room)

    def _half_to_learn_in(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Numbers:
        """After a first step the half that is alone, and later the one that moves the loss more."""
        half = np.zeros(len(x))
        if some(occasion.first):
            half = super()._half_to_learn_in(x, egrad, occasion)
        is_firm = occasion.is_quadratic(half != 0)
        if some(later := occasion.scored & ~occasion.first):
            (effects,) = read(self._norms(egrad) * self._norms(x))
            of_X, of_Y = effects.reshape(len(x), -1, 2).sum(1).T
            half = np.where(later, np.where(of_X >= of_Y, 1, -1), half)
        if some(on_trial := (half != 0) & ~is_firm):
            self.expect(["ceiling"])
            self._lower_ceiling(on_trial, np.finfo(float).max)  # the review gives it a value
        return half

    def review_learning(self, sizes: Numbers, moved: Mask) -> Mask:
        if self.ceiling is None or self.half is None or self.learnt is None:
            return super().review_learning(sizes, moved)
        if not some(watched := moved & (self.half != 0) & (self.ceiling < np.inf)):
            return watched
        self._lower_ceiling(watched, _TOLERATED * (condition := self.condition(sizes)))
        lags = self.scores[:, -1] < greatest(self.scores) - _LAG
        if some(leaves := watched & (lags | (condition > self.ceiling))):
            self.half = self.half * ~leaves
            self.learnt.forget(leaves)
            self._set_score(leaves, -np.inf)
        return leaves

    def _lower_ceiling(self, wanted: Mask, ceiling: Numbers | float) -> None:
        assert self.ceiling is not None
        self.ceiling = pick(wanted, np.fmin(self.ceiling, ceiling), self.ceiling)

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
        s, y = move.step, move.next_differential - move.differential
        if self.half is not None:
            change = self._total(x + move.chord, move.next_egrad) - self._total(x, move.egrad)
            s, y = self._in_half(move.chord, s), self._in_half(change, y)
        return self._matrices(s), self._matrices(y)

    def _total(self, x: Tensor, egrad: Tensor) -> Tensor:
        """Each half's gradient if the other follows it, as Φ − YᴴΨYᴴ for X."""
        partners, gradients = self._pairs(x).flip(1), self._pairs(egrad)
        return egrad - self.flat(partners @ gradients.flip(1).mH @ partners, len(x))

    def _in_half(self, ambient: Tensor, otherwise: Tensor) -> Tensor:
        assert self.half is not None
        of_X, of_Y = ambient.view(len(ambient), self.count, 2, -1).unbind(2)
        own = choose(self.half >= 0, of_X, of_Y).reshape(otherwise.shape)
        return choose(self.half != 0, own, otherwise)
