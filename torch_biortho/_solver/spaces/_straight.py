"""Square pairs whose loss has a valley that is straight in X, or in Y.

The retraction bends both halves equally, and so leaves such a valley, as that of a matrix and its
bias on data that is not centred. The trust region's trials show whether to keep one half straight.
"""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from ... import geometry
from .._rows import Numbers, column, dot, stored
from ._square_pairs import SquarePairs

# A trial casts at most one vote. A half goes straight with a lead above the first number, and
# keeps a lead of at most the second, so that it can be outvoted soon.
_LEAD, _MOST_LEAD = 0.9, 2.5


class StraightPairs(SquarePairs):
    # (rows, pairs): the votes for X less those for Y, or None before the first.
    lead: Tensor | None = stored("lead")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.lead = None

    def expect(self, keys: Collection[str]) -> None:
        super().expect(keys)
        if "lead" in keys and self.lead is None:
            self.lead = self.weights.new_zeros(len(self.weights), self.count)

    def learn_path(self, a: Tensor, e: Tensor, gain: Numbers) -> None:
        """The vote is the share of the gain that a straight X would have added, by the slope."""
        self.expect(["lead"])
        assert self.lead is not None
        A, shape = self._tangents(a), (len(a), self.count, -1)
        slopes = dot(self.flat(A.bmm(A), len(a)).view(shape), e.view(shape))
        votes = (slopes / column(2 * gain, slopes)).nan_to_num_(0, 0, 0).clamp_(-1, 1)
        self.lead = (self.lead + votes).clamp_(-_MOST_LEAD, _MOST_LEAD)

    def _sides(self) -> Tensor | None:
        """1 where X goes straight, −1 where Y does, and 0 elsewhere. None stands for all 0."""
        if self.lead is None:
            return None
        sides = hardshrink(self.lead, _LEAD).sign_().view(-1, 1, 1)
        return None if sides.is_cpu and not sides.any() else sides

    def swerve(self, x: Tensor, a: Tensor) -> Tensor | None:
        """The retraction takes (I + A/2)⁻¹A to X + AX, and (I − A/2)⁻¹A to Y − YA."""
        if (sides := self._sides()) is None:
            return None
        A = self._tangents(a)
        half = A * (sides / 2)
        return self.flat(geometry.solve(half + geometry.identity(A), half.bmm(A)).neg_(), len(x))

    def safe_share(self, x: Tensor, a: Tensor) -> Tensor | None:
        """A straight path meets a singular pair half as far out."""
        if (sides := self._sides()) is not None:
            a = self.flat(self._tangents(a) * (1 + sides.abs()), len(x))
        return super().safe_share(x, a)

    def _multiplier(self, x: Tensor, egrad: Tensor) -> Tensor:
        if (sides := self._sides()) is None:
            return super()._multiplier(x, egrad)
        shares = torch.stack([1 - sides, 1 + sides], 1) / 2
        return geometry.spread_adjoint(self._pairs(x), self._pairs(egrad) * shares)
