"""When no fixed metric suits a problem's cost, it learns one, which then competes with them."""

import abc
from collections.abc import Collection, Sequence

import numpy as np
from torch import Tensor

from .._rows import Mask, Numbers, dot, greatest, some, stored
from ._kronecker import Kronecker
from ._space import Move, Occasion, Space

LEARNT = "learnt"
# The score of a metric with c = 0.1. Above it, learning costs more time than it saves.
_POOR_SCORE = -5.75


class Learning(Space):
    """A space of matrices. It has no learnt metric, and no cost for one, until a problem needs it.

    That metric is then the last of `metrics`, with a score of −inf for the other problems.
    """

    learnt: Kronecker | None = stored(LEARNT)
    # 1 where a problem learns in X's entries, −1 in Y's, and otherwise 0. None stands for all 0.
    half: Numbers | None = stored("half")

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        self.learnt, self.half, self._zero = None, None, x.new_zeros(1, 1)

    def expect(self, keys: Collection[str]) -> None:
        """Add the optional fields that have these keys in a checkpoint."""
        if "learnt.left" in keys and self.learnt is None and self.has_choice:
            rows = len(self.scores)
            self.learnt = Kronecker(self._matrices(self._zero.repeat(rows, self.coordinates)))
            self.metrics, self.is_learning = [*self.metrics, LEARNT], True
            self.scores = np.column_stack([self.scores, np.full(rows, -np.inf)])
            self.softness = np.column_stack([self.softness, np.zeros(rows)])
        if "half" in keys and self.learnt is not None and self.half is None:
            self.half = np.zeros(len(self.scores))

    def align(self, states: Sequence["Learning"]) -> None:
        keys = {key for state in states for key, _, _ in state.stored_fields()}
        for state in states:
            state.expect(keys)

    def begin_learning(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Mask:
        best = greatest(self.scores)
        is_poor, half = self._is_poor(occasion, best), np.zeros(len(best))
        began = (is_poor | (in_half := self._may_learn_in_half(occasion, best))) & self.has_choice
        if not (some(began) and some(began := began & ~self._learners())):
            return began
        if some(in_half := began & in_half):
            own = occasion._replace(scored=in_half, first=in_half & occasion.first)
            half = self._half_to_learn_in(x, egrad, own)
        if some(began := began & (is_poor | (half != 0))):
            self.expect(["learnt.left"])
            self._set_score(began, best)
            if some(half != 0):
                self._learn_in(half)
        return began

    def _is_poor(self, occasion: Occasion, best: Numbers) -> Mask:
        """Where the best score of the fixed metrics calls for learning one."""
        return occasion.scored & (best < _POOR_SCORE)

    def _may_learn_in_half(self, occasion: Occasion, best: Numbers) -> Mask:
        return occasion.first

    @abc.abstractmethod
    def _half_to_learn_in(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Numbers:
        """A value for `half`. A problem with one learns at once, whatever its score."""

    def _learn_in(self, half: Numbers) -> None:
        """Have the problems with such a half learn their metric in its entries."""
        self.expect(["half"])
        assert self.half is not None
        self.half = np.where(half != 0, half, self.half)

    def stop_learning(self, wanted: Mask) -> Mask:
        if self.learnt is None:
            return np.zeros_like(wanted)
        self._set_score(wanted, -np.inf)
        return self.choose_metric(wanted & self._on_learnt_metric())

    def learn(self, x: Tensor, move: Move, moved: Mask) -> None:
        if self.learnt is not None and some(learning := moved & self._learners()):
            self._fit_factors(x, move, learning)

    def _fit_factors(self, x: Tensor, move: Move, wanted: Mask) -> None:
        assert self.learnt is not None
        self.learnt.learn(*self._secant(x, move), wanted)

    def fit(self, metric: str, x: Tensor, move: Move) -> tuple[Tensor, ...]:
        if metric != LEARNT:
            return super().fit(metric, x, move)
        assert self.learnt is not None
        s, y = (self.flat(v, len(x)) for v in self.learnt.whiten(*self._secant(x, move)))
        return dot(s, y), dot(s, s), dot(y, y)

    def _learnt_gradient(self, x: Tensor, e: Tensor) -> Tensor:
        assert self.learnt is not None
        a = self.learnt.gradient(self._matrices(self._without_normal(x, e)))
        return self._tangent_part(x, self.flat(a, len(x)))

    def _set_score(self, wanted: Mask, score: Numbers | float) -> None:
        last = np.where(wanted, score, self.scores[:, -1])
        self.scores = np.column_stack([self.scores[:, :-1], last])

    def _on_learnt_metric(self) -> Mask:
        return self.metric == self.metrics.index(LEARNT)

    def _learners(self) -> Mask:
        return (self.scores[:, -1] > -np.inf) & (self.learnt is not None)

    def _secant(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor]:
        y = self._without_normal(x, move.next_differential - move.differential)
        return self._matrices(move.step), self._matrices(y)

    def _matrices(self, flat: Tensor) -> Tensor:
        return self.shaped(flat, (len(flat), -1, *self.shape[-2:]))

    def _tangent_part(self, x: Tensor, a: Tensor) -> Tensor:
        """A projection, where not all coordinates are free."""
        return a

    def _without_normal(self, x: Tensor, e: Tensor) -> Tensor:
        """Its adjoint."""
        return e
