"""Wide pairs whose loss depends far more on one half than on the other.

A fixed metric splits each correction of XY = I between both halves. That disturbs the stiff half,
in a way that no learnt metric can undo. With a learnt one, the other half takes all of it.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from ... import geometry
from .._rows import Mask, choose, column, some, stored
from ._space import Move
from ._wide_pairs import WidePairs

# A half leads if its gradient changes e³ = 20 times as much, and from e¹⁰ the other is ignored.
# One step counts for at most e²⁰.
LEAD, ALONE, MOST_LEAD = 3.0, 10.0, 20.0
# The share of the running mean that a step replaces.
LEAD_RATE = 0.1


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
            self.lead = self._next_lead(x, move, self.lead, moved & self._learners())

    def _next_lead(self, x: Tensor, move: Move, lead: Tensor, wanted: Mask) -> Tensor:
        logs = (self._norms(move.next_egrad - move.egrad) * self._norms(x)).log_()
        now = (logs[:, 0::2] - logs[:, 1::2]).nan_to_num_().clamp_(-MOST_LEAD, MOST_LEAD)
        return choose(wanted, lead.lerp(now, LEAD_RATE), lead)

    def _sides(self) -> Tensor | None:
        """1 where X leads, 2 where Y is ignored, and their negatives. None stands for all 0."""
        if self.lead is None or not some(uses := self._on_learnt_metric()):
            return None
        lead, metric, sides = self._last_sides
        if lead is not self.lead or metric is not self.metric:  # a round asks about ten times
            lead = (self.lead * column(uses, self.lead)).view(-1, 1, 1, 1)
            sides = lead.sign() * (lead.abs() > LEAD) * (1 + (lead.abs() > ALONE))
            sides = None if sides.is_cpu and not sides.any() else sides
            self._last_sides = self.lead, self.metric, sides
        return sides

    def _takers(self, x: Tensor, undecided: float = 0.5) -> Tensor | None:
        """The (A, B) by which (CA, BC) cancels a defect C. None stands for (X, Y)/2.

        Where X leads that is (0, Y), which keeps Y's span. An ignored Y would then grow without
        bound as X turns away from that span, so it takes the least change, by (0, X⁺).
        """
        if (sides := self._sides()) is None:
            return None
        pairs, alone = self._pairs(x), sides.abs() > 1
        if not alone.is_cpu or alone.any():
            pairs = torch.where(alone, geometry.pseudo_inverses(pairs), pairs)
        shares = torch.cat([sides < 0, sides > 0], 1).to(x.dtype)
        return pairs * shares.masked_fill_(sides == 0, undecided)

    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        if (takers := self._takers(x)) is None:
            return super()._lift(x, e)
        multiplier = geometry.spread_adjoint(takers, self._pairs(e))
        return e - self.flat(geometry.normal(self._pairs(x), multiplier), len(x))

    def _drop(self, x: Tensor, ambient: Tensor) -> Tensor:
        if (takers := self._takers(x)) is None:
            return super()._drop(x, ambient)
        defect = geometry.defect(self._pairs(x), self._pairs(ambient))
        return ambient - self.flat(geometry.spread(takers, defect), len(x))

    def swerve(self, x: Tensor, a: Tensor) -> Tensor | None:
        aside = super().swerve(x, a)
        if (takers := self._takers(x, undecided=0)) is None:
            return aside
        U, Vh = self._pairs(a).unbind(1)
        own = self.flat(geometry.spread(takers, -U.bmm(Vh.mH)), len(x))
        return own if aside is None else own + aside

    def _multiplier(self, x: Tensor, egrad: Tensor) -> Tensor:
        multiplier = super()._multiplier(x, egrad)
        if (takers := self._takers(x)) is None:
            return multiplier
        return multiplier + geometry.spread_adjoint(takers - self._pairs(x) / 2, self._pairs(egrad))
