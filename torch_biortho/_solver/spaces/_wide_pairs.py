"""Pairs with r < n, where the metrics also differ in the path that a step takes."""

import numpy as np
from torch import Tensor

from ... import geometry
from .._rows import Mask, Numbers, choose, column, dot, greatest, read, rows_of, some, upload
from ._extent import Gradient, Retreats, Share
from ._pairs import Pairs
from ._space import Occasion, Survey

# A metric is a bad start if its steepest direction gains this many times less than the best one.
_BLIND = 30
# The score of a metric with c = 0.55. No fixed one undoes the data's correlations on the long side.
_FAIR_SCORE = -1.5
# Beyond so many columns, a factor that has little to learn follows chance, and costs steps.
_FEW_COLUMNS = 32


class WidePairs(Pairs):
    """r < n. A tangent vector is the ambient (U, V)."""

    table = geometry.WIDE_METRICS
    _pole, _newton = geometry.wide_pole, geometry.wide_newton

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self.flat(geometry.wide_pull(self._pairs(x), self._pairs(ambient)), len(x))

    def purified(self, x: Tensor, e: Tensor) -> Tensor:
        return self.pull(x, e)

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        return self.project(x, a)

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self._by_metric(
            lambda: self.gradient_in("euclidean", x, ambient), lambda: self._drop(x, ambient)
        )

    def _drop(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self.flat(geometry.wide_carry(self._pairs(x), self._pairs(ambient)), len(x))

    def choose_first_metric(self, x: Tensor, e: Tensor, sizes: Numbers) -> bool:
        """The Euclidean metric moves both halves equally far, however small one of them is.

        Where the loss is in the larger one, its steps gain little and make the pair oblique.
        """
        ratios = sizes[:, 0::2] / sizes[:, 1::2]
        lopsided = greatest(np.maximum(ratios, 1 / ratios)) > _BLIND
        if not (self.has_choice and some(lopsided)):
            return False
        part, index = self.take(rows := rows_of(lopsided)), upload(rows, x.device)
        x, e = x.index_select(0, index), e.index_select(0, index)
        gradient, blind = part.gradient(x, e), np.zeros_like(lopsided)
        slope, speed, reach = read(dot(e, gradient), part.speed(x, gradient), part.reach(x, e))
        blind[rows] = ~(_BLIND * slope > reach * speed)
        self.metric = np.where(blind, self.metrics.index("invariant"), self.metric)
        return some(blind)

    def _is_poor(self, occasion: Occasion, best: Numbers) -> Mask:
        """Sooner for a small pair, but not before a distance has shown."""
        is_poor = super()._is_poor(occasion, best)
        if self.shape[-1] > _FEW_COLUMNS:
            return is_poor
        return is_poor | occasion.scored & ~occasion.first & (best < _FAIR_SCORE)

    def swerve(self, x: Tensor, a: Tensor) -> Tensor | None:
        """The least change that cancels UV.

        The retraction alone cancels it by (UVX, YUV)/2, which suits the invariant metric. In the
        Euclidean one that is up to ‖X‖‖Y‖ times as long, and swamps the step.
        """
        if not some(chosen := self._is_euclidean()):
            return None
        U, Vh = self._pairs(a).unbind(1)
        normal = geometry.normal(self._pairs(x), self._factors().solve(U.bmm(Vh.mH).neg_()))
        return choose(chosen, self.flat(normal, len(x)), 0.0)

    def _multiplier(self, x: Tensor, egrad: Tensor) -> Tensor:
        """Where the path swerves, Λ is that of the gradient's orthogonal projection."""
        oblique = super()._multiplier(x, egrad)
        if not some(chosen := self._is_euclidean()):
            return oblique
        near = geometry.wide_multiplier(self._pairs(x), self._pairs(egrad))
        rest = geometry.defect(self._pairs(x), self._pairs(self.pull(x, egrad)))
        return choose(chosen.repeat(self.count), near + self._factors().solve(rest), oblique)

    def retreats(self, x: Tensor, egrad: Tensor, egrad_at: Gradient) -> Retreats:
        yield from super().retreats(x, egrad, egrad_at)
        even = next(geometry.balanced(self._pairs(x)))
        gradient = self._pairs(egrad_at(self.flat(even, len(x))))
        for pairs in geometry.idle_resets(self._pairs(x), even, gradient):
            yield self.flat(pairs, len(x)), True

    def stretch(self, x: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
        """Both halves can only grow together by making the projector YX more oblique."""
        new = super().stretch(x, growth, share, factor)
        if isinstance(share, Tensor) or not some(both := growth.reshape(-1, 2).min(1) > 0):
            return new
        factors = column(np.repeat(factor, self.count), x).view(-1, 1, 1, 1)
        oblique = geometry.more_oblique(self._pairs(x), factors)
        return self.flat(choose(both, oblique, self._pairs(new)), len(x))

    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        return self.flat(geometry.wide_lift(self._pairs(x), self._pairs(e)), len(x))

    def _tangent_part(self, x: Tensor, a: Tensor) -> Tensor:
        return self._drop(x, a)

    def _without_normal(self, x: Tensor, e: Tensor) -> Tensor:
        return self._lift(x, e)

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return self.flat(geometry.wide_retract(self._pairs(x), self._pairs(a)), len(x))

    def measure(self, x: Tensor, step: Tensor, egrad: Tensor, e: Tensor) -> list[Tensor]:
        return [self._norms(x), self._norms(step), (x * egrad).abs_().sum(1), self._norms(e)]

    def survey(self, sizes: Numbers, length: Numbers, rounding: Numbers, reach: Numbers) -> Survey:
        return Survey(sizes, greatest(length / sizes), rounding, (reach * sizes).sum(1))

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        """Any covector with these slopes gives a bound. The orthogonal one suits oblique pairs."""
        sizes = self._norms(x)
        reach = (self._norms(e) * sizes).sum(1)
        if not some(chosen := self._is_euclidean()):
            return reach
        orthogonal = (self._norms(self.gradient_in("euclidean", x, e)) * sizes).sum(1)
        return choose(chosen, reach.fmin(orthogonal), reach)
