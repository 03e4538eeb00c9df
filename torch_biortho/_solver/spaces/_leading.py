"""Wide pairs whose loss depends far more on one half than on the other.

A fixed metric splits each correction of XY = I between both halves. That disturbs the stiff half,
in a way that no learnt metric can undo. With a learnt one, the other half takes all of it.
"""

from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from ... import geometry
from .._rows import Mask, choose, column, some, stored
from ._space import Move
from ._wide_pairs import WidePairs

# A half leads if its gradient changes e³ = 20 times as much. One step counts for at most e²⁰.
_LEAD, _MOST_LEAD = 3.0, 20.0
# The share of the running mean that a step replaces.
_RATE = 0.1


class LeadingPairs(WidePairs):
    # (rows, pairs): the mean log of ‖ΔΦ‖‖X‖ / ‖ΔΨ‖‖Y‖, or None before any problem has learnt.
    lead: Tensor | None = stored("lead")

    _last_sides: tuple[object, object, Tensor | None] = None, None, None

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        self.lead = None

    def expect(self, keys: Collection[str]) -> None:
        super().expect(keys)
        if "lead" in keys and self.learnt is not None and self.lead is None:
            self.lead = self.weights.new_zeros(len(self.weights), self.count)

    def learn(self, x: Tensor, move: Move, moved: Mask) -> None:
        super().learn(x, move, moved)
        if self.learnt is not None:
            self.expect(["lead"])
            assert self.lead is not None
            logs = (self._norms(move.next_egrad - move.egrad) * self._norms(x)).log_()
            lead = (logs[:, 0::2] - logs[:, 1::2]).nan_to_num_().clamp_(-_MOST_LEAD, _MOST_LEAD)
            self.lead = choose(moved & self._learners(), self.lead.lerp(lead, _RATE), self.lead)

    def _sides(self) -> Tensor | None:
        """1 where X leads, −1 where Y does, and 0 elsewhere. None stands for all 0."""
        if self.lead is None or not some(uses := self._on_learnt_metric()):
            return None
        lead, metric, sides = self._last_sides
        if lead is not self.lead or metric is not self.metric:  # a round asks about ten times
            sides = hardshrink(self.lead * column(uses, self.lead), _LEAD).sign_().view(-1, 1, 1, 1)
            sides = None if sides.is_cpu and not sides.any() else sides
            self._last_sides = self.lead, self.metric, sides
        return sides

    def _shares(self) -> Tensor | None:
        """Of a correction, for X and for Y. None stands for half each."""
        sides = self._sides()
        return None if sides is None else torch.cat([1 - sides, 1 + sides], 1) / 2

    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        if (shares := self._shares()) is None:
            return super()._lift(x, e)
        multiplier = geometry.spread_adjoint(self._pairs(x), self._pairs(e) * shares)
        return e - self.flat(geometry.normal(self._pairs(x), multiplier), len(x))

    def _drop(self, x: Tensor, ambient: Tensor) -> Tensor:
        if (shares := self._shares()) is None:
            return super()._drop(x, ambient)
        defect = geometry.defect(self._pairs(x), self._pairs(ambient))
        return ambient - self.flat(geometry.spread(self._pairs(x), defect) * shares, len(x))

    def swerve(self, x: Tensor, a: Tensor) -> Tensor | None:
        aside = super().swerve(x, a)
        if (shares := self._shares()) is None:
            return aside
        U, Vh = self._pairs(a).unbind(1)
        own = self.flat(geometry.spread(self._pairs(x), -U.bmm(Vh.mH)) * shares.floor(), len(x))
        return own if aside is None else own + aside

    def _multiplier(self, x: Tensor, egrad: Tensor) -> Tensor:
        multiplier = super()._multiplier(x, egrad)
        if (shares := self._shares()) is None:
            return multiplier
        uneven = self._pairs(egrad) * (shares - 0.5)
        return multiplier + geometry.spread_adjoint(self._pairs(x), uneven)
