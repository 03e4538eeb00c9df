"""Wide pairs whose loss ignores one half.

That half would drift, until the pair is so oblique that steps crawl and models lose their digits.
So it is kept the pseudo-inverse, and the other moves in straight lines, as a plain matrix would.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import geometry
from .._rows import Mask, Numbers, choose, column, read, some, upload
from ._flat import LONGEST_STEP
from ._leading import MOST_LEAD, LeadingPairs
from ._space import Occasion, if_finite


class AlonePairs(LeadingPairs):
    """A problem with a `half` uses the learnt metric, in which that half leads alone."""

    def _half_to_learn_in(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Numbers:
        """0 for a loss of that half's span alone, whose rows would fall onto each other."""
        if not some((half := super()._half_to_learn_in(x, egrad, occasion)) != 0):
            return half
        within = geometry.spread_adjoint(self._pairs(x), self._pairs(egrad)).reshape(len(x), -1)
        usual = (self._norms(x) * self._norms(egrad)).sum(1) / self.shape[-1] ** 0.5
        (share,) = read(geometry.norm(within, 1) / usual)
        return half * (share > torch.finfo(x.dtype).eps ** (1 / 3))

    def _learn_in(self, half: Numbers) -> None:
        super()._learn_in(half)
        self.expect(["lead"])
        assert self.lead is not None
        self.lead = self.lead.lerp(column(half * MOST_LEAD, self.lead), column(half**2, self.lead))

    def choose_metric(self, wanted: Mask) -> Mask:
        if self.half is None:
            return super().choose_metric(wanted)
        joins = wanted & (self.half != 0) & ~self._on_learnt_metric()
        self.metric = np.where(joins, len(self.metrics) - 1, self.metric)
        return joins | super().choose_metric(wanted & (self.half == 0))

    def stop_learning(self, wanted: Mask) -> Mask:
        """The fixed metric of a half that is alone is that of its entries."""
        if self.half is None or self.learnt is None:
            return super().stop_learning(wanted)
        if some(reset := wanted & (self.half != 0) & self._learners()):
            self.learnt.forget(reset)
        return reset | super().stop_learning(wanted)

    def has_own_path(self) -> bool:
        return self.half is not None and some(self.half != 0)

    def ignored_gradient(self, egrad: Tensor) -> Any:
        return (self._norms(egrad) * self._leads_alone(egrad).flip(1).view(len(egrad), -1)).sum(1)

    def leave_own_path(self, wanted: Mask) -> None:
        self.half = None if self.half is None else self.half * ~wanted

    def _leads_alone(self, like: Tensor) -> Tensor:
        """A mask (rows · pairs, 2)."""
        assert self.half is not None
        return upload(np.outer(self.half.repeat(self.count), [1, -1]) > 0, like.device)

    def advance(self, x: Tensor, direction: Tensor, t: Numbers, active: Mask) -> tuple[Any, ...]:
        if self.half is None or not some(alone := active & (self.half != 0)):
            return self._advance_both(x, direction, t, active)
        step, end, share = self._advance_alone(x, direction, t, alone)
        found = step, end, share, self.project(end, direction)
        if not some(others := active & ~alone):
            return found

        def as_tensors(step: Tensor, end: Tensor, share: Any, heading: Tensor) -> tuple[Any, ...]:
            whole = x.new_ones(len(x))
            return step, end, whole if share is None else torch.as_tensor(share).to(x), heading

        both = zip(as_tensors(*found), as_tensors(*self._advance_both(x, direction, t, others)))
        return tuple(choose(alone, *each) for each in both)

    def _advance_alone(self, x: Tensor, direction: Tensor, t: Numbers, alone: Mask) -> Any:
        """The step, its end and the share of t."""
        leads, step = self._leads_alone(x), direction * column(t * alone, x)
        speed = (self._norms(step) / self._norms(x) * leads.view(len(x), -1)).amax(1)
        share = LONGEST_STEP / speed.clamp_min_(LONGEST_STEP)
        step *= share.unsqueeze(1)
        end = self.flat(geometry.with_least_partner(self._pairs(x + step), leads), len(x))
        return step, *if_finite(choose(alone, end, x, reuse=True), x, share)

    def _advance_both(self, x: Tensor, *along: Any) -> tuple[Any, ...]:
        return super().advance(x, *along)
