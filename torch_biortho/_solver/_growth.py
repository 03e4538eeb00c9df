"""How far each point has moved out, and whether its loss there shows a tail with no minimum."""

import numpy as np
from torch import Tensor

from ._iterate import Iterate, Trial
from ._rows import Mask, Numbers, Rows, greatest, pick, some, stored

# A point that has grown by the first factor has its verdict checked, and by the second may be
# running off. Its loss is noted at each `MILESTONE`.
MOVED_OUT, GROWN, MILESTONE = 3.0, 8.0, 1.5
# A fall is slight below this share of the loss and of its whole fall. It is resolved at so many
# times the noise, and clear at so many times the noise's bound, or the slope's promise.
_SLIGHT, RESOLVED, _CLEAR = 1e-3, 100, 1000
# A tail's last growth gained at most so many times the fall that its slope still promises.
_TAIL_SLACK = 16
# A trial may go this far past the point where a problem counts as diverged, so that it gets there.
_PAST_DIVERGENCE = 4
FIRST_MILESTONES = np.array([[1.0, np.inf, np.inf, 0.0, 0.0]])


def moved_out(growth: Numbers) -> Numbers:
    """The growth of each piece that has moved out, and 0 for the others."""
    return growth * (growth > MOVED_OUT)


class Growth(Rows):
    start_sizes: Numbers = stored("start_sizes")
    growth: Numbers = stored("growth")  # of the point since the start
    # (rows, 5): the extent at the last milestone, and the loss and the condition at the last two.
    milestones: Numbers = stored("milestones")

    def __init__(self, at: Iterate) -> None:
        self.start_sizes, self.milestones = at.sizes, FIRST_MILESTONES.repeat(len(at.loss), 0)
        self.growth = self.milestones[:, 0]

    def note_growth(self, at: Iterate, moved: Mask) -> None:
        self.growth = self._growth_to(at.sizes)
        if some(passed := self.extent(at) > MILESTONE * self.milestones[:, 0]):
            at.reweigh(passed := moved & passed)
            self._set_milestone(at, passed, self.milestones)

    def begin_growth_anew(self, at: Iterate, wanted: Mask) -> None:
        self.start_sizes = pick(wanted[:, None], at.sizes, self.start_sizes)

    def _set_milestone(self, at: Iterate, wanted: Mask, earlier: Numbers) -> None:
        _, loss, _, condition, _ = earlier.T
        columns = self.extent(at), at.loss, loss, at.space.condition(at.sizes), condition
        latest = np.stack(np.broadcast_arrays(*columns), axis=1)
        self.milestones = np.where(wanted[:, None], latest, self.milestones)

    def has_moved_out(self, sizes: Numbers) -> bool:
        """Whether any piece has. Sizes lie in memory piece by piece, hence the transpose."""
        return some((sizes > MOVED_OUT * self.start_sizes).T)

    def within_bounds(self, at: Iterate, trial: Trial) -> Trial:
        """The trial, refused where it lies so far out that the pair has lost its precision."""
        if self.has_moved_out(trial.survey.sizes):
            trial.change[self._exceeds(at, trial.x, trial.survey.sizes, _PAST_DIVERGENCE)] = np.nan
        return trial

    def _exceeds(self, at: Iterate, x: Tensor, sizes: Numbers, limit: float) -> Mask:
        """Whether a point is so many times too far out for its precision, in any units."""
        space, start, eps = at.space, self.start_sizes, at.problem.eps
        if not some(beyond := space.excess(sizes, start, eps) > limit):
            return beyond
        return beyond & (space.excess(space.sizes_in_best_units(x, sizes), start, eps) > limit)

    def forget_growth(self, at: Iterate, retreated: Mask) -> None:
        """A flat stretch was only a drift, unless it raised a condition that is still as high."""
        last, earlier = self.milestones[:, 3:].T
        is_high = self.has_lost_digits(at) | (at.space.condition(at.sizes) > last)
        explained = ~(is_high & (last >= MILESTONE**0.5 * earlier))
        self._set_milestone(at, retreated & explained, FIRST_MILESTONES)

    def has_levelled_off(self, at: Iterate) -> Mask:
        """Whether a grown point's last growth gained nothing, which is enough to judge it by."""
        return (self.growth > GROWN) & (self.last_fall(at) <= at.least_noise)

    def is_retreat(self, at: Iterate, sizes: Numbers) -> Mask:
        """Whether a point of these sizes is much smaller, or much further from singular."""
        excess = at.space.excess(sizes, self.start_sizes, at.problem.eps)
        return (self._growth_to(sizes) < self.growth / 2) | (excess < self._excess(at) / 2)

    def gained_little(self, at: Iterate, whole: Numbers) -> Mask:
        """By the last growth. `whole` is the loss's fall since the start."""
        return self.last_fall(at) <= _SLIGHT * np.minimum(whole, np.abs(at.loss))

    def is_slight_but_clear(self, at: Iterate, fall: Numbers) -> Mask:
        return (_CLEAR * at.noise < fall) & (fall < _SLIGHT * np.abs(at.loss))

    def seems_endless(self, at: Iterate, whole: Numbers, failed: Mask, long_step: Mask) -> Mask:
        """Whether the last growth gained next to nothing, or rounding defeated it."""
        # Once a model has confirmed the point, a slope far above the noise shows only stiffness.
        confirmed = np.minimum(_TAIL_SLACK * at.reach, _CLEAR * at.noise)
        by_slope = np.where(failed, _CLEAR * at.reach, confirmed)
        # A clear fall that leaves no slope has reached a minimum. Long steps make that less likely.
        unresolved = np.minimum(at.noise, RESOLVED * at.least_noise)
        unclear = np.maximum(by_slope, np.where(long_step, _CLEAR * at.noise, unresolved))
        singular = self.has_turned_singular(at)
        flat = self.gained_little(at, whole) & (singular | (self.last_fall(at) <= unclear))
        fall = np.minimum(whole, self.last_fall(at))
        too_narrow = at.rounding > _SLIGHT * np.maximum(fall, np.abs(at.loss))
        return flat | failed & (singular | too_narrow)

    def of_pieces(self, sizes: Numbers) -> Numbers:
        return np.divide(sizes, np.maximum(self.start_sizes, 1.0), order="F")

    def _growth_to(self, sizes: Numbers) -> Numbers:
        return greatest(self.of_pieces(sizes))

    def extent(self, at: Iterate) -> Numbers:
        """The growth times that of the second piece, which may run on after the first stops."""
        if at.space.pieces == 1 or not some(self.growth > MOVED_OUT):
            return self.growth
        growths = np.sort(self.of_pieces(at.sizes))
        return self.growth * np.maximum(growths[:, -2] / MOVED_OUT, 1.0)

    def has_lost_digits(self, at: Iterate) -> Mask:
        """Whether a pair is ill-conditioned, or a plain parameter is close to its limit."""
        return self._excess(at) > at.problem.eps**0.25

    def has_turned_singular(self, at: Iterate) -> Mask:
        return self.has_lost_digits(at) & (self.extent(at) > at.problem.eps**-0.25)

    def last_fall(self, at: Iterate) -> Numbers:
        """Of the loss, since the milestone before the last."""
        return self.milestones[:, 2] - at.loss

    def latest_fall(self, at: Iterate) -> Numbers:
        """Since the last milestone itself."""
        return self.milestones[:, 1] - at.loss

    def _excess(self, at: Iterate) -> Numbers:
        return at.space.excess(at.sizes, self.start_sizes, at.problem.eps)
