"""What a problem's own history makes a material fall, a loss of zero, and a flat stretch."""

from typing import NamedTuple

import numpy as np

from ._growth import GROWN, MOVED_OUT, RESOLVED, Growth
from ._iterate import Iterate, Trial
from ._rows import Mask, Numbers, greatest, pick, some, stored


class Precision(NamedTuple):
    tolerance: float  # the default `tolerance_change`
    material: float  # the share of the loss that matters
    zero: float  # a loss this far below its own scale is as good as 0


SINGLE, _DOUBLE = Precision(1e-5, 3e-5, 1e-12), Precision(1e-8, 1e-6, 1e-17)
# However noisy the loss, a fall by this share of it is material.
_ALWAYS_MATERIAL = 5e-4
# At the loss's floor, a promise up to so many material falls is put down to noise in the gradient.
_UNREALISED = 10
# A point that has grown by this factor was not yet at a zero.
_ONWARD = 1.05


class Yardsticks(Growth):
    first_loss: Numbers = stored("first_loss")
    largest_reach: Numbers = stored("largest_reach")
    softest: Numbers = stored("softest")  # the least curvature met, times the point's squared size

    def __init__(self, at: Iterate, tolerance_change: float | None) -> None:
        super().__init__(at)
        self.precision = SINGLE if at.problem.eps > 1e-10 else _DOUBLE
        tolerance = self.precision.tolerance if tolerance_change is None else tolerance_change
        # A looser tolerance than the default asks for short steps, and not for a minimum.
        self.strict = tolerance <= self.precision.tolerance
        self.tolerance = max(tolerance, at.lost_step)
        self.first_loss, self.largest_reach = at.loss, at.reach
        self.softest = np.full(len(at.loss), np.inf)

    def note_scale(self, at: Iterate, trial: Trial, moved: Mask) -> None:
        length = trial.survey.length
        curvature = trial.t * (trial.slope - trial.first_slope) / (length * length)
        if some(softer := curvature < self.softest):
            self.softest = pick(moved & softer & (curvature > 0.0), curvature, self.softest)
        self.largest_reach = np.maximum(self.largest_reach, at.reach)

    def take_scale_from(self, other: "Yardsticks", rows: np.ndarray) -> None:
        self.first_loss, self.largest_reach = other.first_loss[rows], other.largest_reach[rows]
        self.softest = other.softest[rows]

    def whole_fall(self, at: Iterate) -> Numbers:
        """Of the loss, since the start."""
        return self.first_loss - at.loss

    def material(self, at: Iterate) -> Numbers:
        """The least fall of the loss that matters. Neither scaling nor shifting changes it."""
        loss = np.abs(at.loss)
        scale = np.minimum(loss, np.maximum(self.whole_fall(at), self.softest))
        share = self.precision.material * scale
        # A point that runs off has as much left to gain as its last growth brought.
        if some(grown := self.growth > GROWN):
            share = np.where(grown, np.minimum(share, self.last_fall(at) / 100), share)
        noise = np.minimum(at.noise, _ALWAYS_MATERIAL * loss)
        return np.maximum(share, noise)

    def unreal(self, at: Iterate) -> Numbers:
        """The most that a model may promise in vain, and still confirm a minimum."""
        return np.minimum(_UNREALISED * self.material(at), _ALWAYS_MATERIAL * np.abs(at.loss))

    def is_zero(self, at: Iterate, stuck: bool = False) -> Mask:
        """No share of a loss is material when its minimum is 0, but then the loss itself tells."""
        share = SINGLE.zero if stuck else self.precision.zero
        rounding = 2 * at.problem.eps * at.sensitivity * (at.loss > 0)  # moving x by it reaches 0
        if some(is_singular := self.has_lost_digits(at)):
            rounding *= ~(is_singular & self.may_have_faded(at))
        scale = np.minimum(self.softest, np.abs(self.first_loss))
        # A point that closes in on the origin takes its size, and so that scale, along.
        vanished = (self.growth < self.tolerance) * self.nothing(at)
        return np.abs(at.loss) <= np.maximum(share * scale, rounding) + vanished

    def may_have_faded(self, at: Iterate) -> Mask:
        """Rounding also reaches a loss that is no zero, in a valley that narrows on its way out."""
        # After a retreat, only the way out since then is on record.
        went_on = np.isinf(self.last_fall(at)) & (self.extent(at) > _ONWARD * self.milestones[:, 0])
        fall = np.where(went_on, self.latest_fall(at), self.last_fall(at))
        fall = np.minimum(np.abs(self.first_loss), fall)
        return (self.growth > MOVED_OUT) & ~(np.abs(at.loss) <= _ALWAYS_MATERIAL * fall)

    def has_vanished(self, at: Iterate) -> Mask:
        """Whether a grown point's loss is nothing beside the first one, with no zero at hand."""
        has_zero = at.loss <= self.precision.tolerance * at.reach
        return (at.loss <= self.nothing(at)) & (self.growth > MOVED_OUT) & ~has_zero

    def nothing(self, at: Iterate) -> Numbers:
        """What rounding alone leaves of a sum of squares that began as large as this loss."""
        return at.problem.eps**2 * np.abs(self.first_loss)

    def has_met_flat(self, at: Iterate) -> Mask:
        """Whether a step was long for what it gained, as those along a tail are."""
        eps = at.problem.eps
        slight = np.maximum(eps**0.25 * self.loss_scale(at), RESOLVED * eps * self.whole_fall(at))
        return self.softest < slight

    def loss_scale(self, at: Iterate) -> Numbers:
        """What the loss does within the point's size, but no more than the loss itself."""
        return np.minimum(np.maximum(self.whole_fall(at), self.largest_reach), np.abs(at.loss))

    def outlying(self, at: Iterate) -> Numbers:
        """Each piece's growth. After a flat step, a large start may itself have lain on a tail."""
        if not some(is_flat := self.has_met_flat(at)):
            return self.of_pieces(at.sizes)
        usual = np.minimum(self.start_sizes, at.space.unit_sizes()).clip(1.0)
        return np.where(is_flat[:, None], at.sizes / usual, self.of_pieces(at.sizes))

    def is_far_out(self, at: Iterate) -> Mask:
        return greatest(self.outlying(at)) > MOVED_OUT
