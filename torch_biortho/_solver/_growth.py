"""How far each point has moved out, and whether its loss there shows a tail with no minimum."""

import numpy as np

from ._iterate import Iterate, Trial
from ._rows import Mask, Numbers, Rows, some, stored

# A point that has grown by the first factor has its verdict checked, and by the second may be
# running off. Its loss is noted at each `_MILESTONE`.
MOVED_OUT, GROWN, _MILESTONE = 3.0, 8.0, 1.5
# Far out, a fall is resolved if it is so many times the noise, and clear at so many times the bound
# on the noise or on the fall that is left. It is slight below this share of the whole fall.
_RESOLVED, _CLEAR, _SLIGHT = 100, 1000, 1e-3
# On a tail, the gradient shows within this factor what the last growth gained.
_TAIL_SLACK = 10
# A trial may go this far past the point where a problem counts as diverged, so that it gets there.
_PAST_DIVERGENCE = 4
FIRST_MILESTONES = np.array([[1.0, np.inf, np.inf, 0.0, 0.0, np.inf, np.inf, np.inf]])


class Growth(Rows):
    start_sizes: Numbers = stored("start_sizes")
    growth: Numbers = stored("growth")  # of the point since the start
    # (rows, 8): the extent at the last milestone, the loss and the condition at the last two, and
    # the loss's fall over each of the three stretches before those.
    milestones: Numbers = stored("milestones")

    def __init__(self, at: Iterate) -> None:
        self.start_sizes, self.milestones = at.sizes, FIRST_MILESTONES.repeat(len(at.loss), 0)
        self.growth = self.milestones[:, 0]

    def note_growth(self, at: Iterate, moved: Mask) -> None:
        self.growth = self._growth_to(at.sizes)
        if some(passed := self.extent(at) > _MILESTONE * self.milestones[:, 0]):
            at.reweigh(passed := moved & passed)
            self._set_milestone(at, passed, self.milestones)

    def _set_milestone(self, at: Iterate, wanted: Mask, earlier: Numbers) -> None:
        _, loss, loss_before, condition, _, *falls = earlier.T
        falls = [np.fmin(loss_before - loss, np.inf), *falls[:-1]]
        columns = self.extent(at), at.loss, loss, at.space.condition(at.sizes), condition, *falls
        latest = np.stack(np.broadcast_arrays(*columns), axis=1)
        self.milestones = np.where(wanted[:, None], latest, self.milestones)

    def within_bounds(self, at: Iterate, trial: Trial) -> Trial:
        """The trial, refused where it lies so far out that the pair has lost its precision."""
        if some(trial.survey.sizes > MOVED_OUT * self.start_sizes):
            excess = at.space.excess(trial.survey.sizes, self.start_sizes, at.problem.eps)
            trial.change[excess > _PAST_DIVERGENCE] = np.nan
        return trial

    def forget_growth(self, at: Iterate, retreated: Mask) -> None:
        """A flat stretch was only a drift, unless it raised a condition that is still as high."""
        last, earlier = self.milestones[:, 3:5].T
        is_high = self._has_lost_digits(at) | (at.space.condition(at.sizes) > last)
        explained = ~(is_high & (last >= _MILESTONE**0.5 * earlier))
        self._set_milestone(at, retreated & explained, FIRST_MILESTONES)

    def has_levelled_off(self, at: Iterate) -> Mask:
        """Whether a grown point's last growth gained nothing, which is enough to judge it by."""
        return (self.growth > GROWN) & (self._last_fall(at) <= at.least_noise)

    def is_retreat(self, at: Iterate, sizes: Numbers) -> Mask:
        """Whether a point of these sizes is much smaller, or much further from singular."""
        excess = at.space.excess(sizes, self.start_sizes, at.problem.eps)
        return (self._growth_to(sizes) < self.growth / 2) | (excess < self._excess(at) / 2)

    def leaps(self, at: Iterate) -> list[tuple[Numbers, float]]:
        """What may be running off, for `Space.stretch`.

        These are the large entries of the piece that grew most, that piece, and all that grew.
        """
        growth = self._of_pieces(at.sizes)
        grown = growth * (growth > MOVED_OUT)
        most = grown * (grown == grown.max(1, keepdims=True))
        return [(most, 0.5), (most, 0.0), (grown * (grown != most).any(1, keepdims=True), 0.0)]

    def _has_no_minimum(
        self,
        at: Iterate,
        whole: Numbers,
        promise: Numbers | float,
        share: float,
        failed: Mask,
        long_step: Mask,
    ) -> Mask:
        """Whether a point that has grown ended on a flat tail, or was defeated there by rounding.

        `whole` is the fall since the start, `promise` the one that a model still sees, and `share`
        the share of a loss that matters.
        """
        fall, eps, lost_digits = self._last_fall(at), at.problem.eps, self._has_lost_digits(at)
        trifle = np.maximum(share * np.minimum(np.abs(at.loss), whole), at.noise)
        # On a tail each growth gains less than those before it, unlike on the way to a minimum.
        slight = np.minimum(_SLIGHT * whole, np.maximum(self.milestones[:, 5:].min(1), trifle))
        # Beside a singular pair a model is easily fooled, so only the slope shows what is left.
        left = np.where(failed | lost_digits, at.reach, np.fmin(at.reach, promise))
        # A gain far above the noise would have been taken, so more slope only shows stiffness.
        left = np.minimum(left, _CLEAR * at.noise)

        # Flat: the last growth gained less than noise and the remaining gradient can resolve. Any
        # trifle will do beside a singular pair, or with neither slope nor model's minimum left.
        any_trifle = lost_digits | (at.reach <= at.least_noise) & np.isinf(promise)
        blurred = np.where(any_trifle, trifle, np.minimum(trifle, _CLEAR * at.noise))
        unresolved = np.maximum(_RESOLVED * at.least_noise, left / _TAIL_SLACK).clip(blurred)
        flat = fall <= np.minimum(unresolved, slight) + eps**2 * whole
        # Short steps, and a slope that has all but vanished since a clear fall: a shallow minimum.
        flat &= long_step | lost_digits | ~(fall > np.maximum(at.noise, _CLEAR * left))

        # Defeated: the pair is nearly singular, or the valley so narrow that the rounding of x
        # decides the loss. A model then still promises a fair share of the last fall.
        steep, far = fall <= _TAIL_SLACK * left, self.growth > eps**-0.25
        is_blind = at.rounding > _SLIGHT * np.maximum(whole, np.abs(at.loss))
        defeated = failed & (lost_digits | is_blind) & (far | steep)
        defeated |= far & (fall <= slight) & (failed | steep)
        return flat | defeated & ~(fall > np.maximum(_CLEAR * promise, trifle))

    def _of_pieces(self, sizes: Numbers) -> Numbers:
        return np.divide(sizes, np.maximum(self.start_sizes, 1.0), order="F")

    def _growth_to(self, sizes: Numbers) -> Numbers:
        return np.maximum.reduce(self._of_pieces(sizes), 1)

    def extent(self, at: Iterate) -> Numbers:
        """The growth times that of the second piece, which may run on after the first stops."""
        if at.space.pieces == 1 or not some(self.growth > MOVED_OUT):
            return self.growth
        growths = np.sort(self._of_pieces(at.sizes))
        return self.growth * np.maximum(growths[:, -2] / MOVED_OUT, 1.0)

    def _has_lost_digits(self, at: Iterate) -> Mask:
        """Whether a pair is ill-conditioned, or a plain parameter is close to its limit."""
        return self._excess(at) > at.problem.eps**0.25

    def _last_fall(self, at: Iterate) -> Numbers:
        return self.milestones[:, 2] - at.loss

    def _excess(self, at: Iterate) -> Numbers:
        return at.space.excess(at.sizes, self.start_sizes, at.problem.eps)
