"""Newton's steps on a loss that is exactly a distance, which need no call of that loss.

One gradient and the two curvatures give the distance's target. So a step that would fail costs no
evaluation, and a round may take all the steps, which on small pairs cost less than its other work.
"""

import numpy as np
from torch import Tensor

from .._iterate import Iterate
from .._rows import Mask, Numbers, Rows, cached, pick, rows_of, some
from ..spaces import Distance, Space
from ._jump import Jump

# A step may be so many times as long as the last one should have been. More overshoots in a valley.
WIDENING = 1.4
# What a step should have been, as a multiple of what it was, is kept within these.
_LEAST_MULTIPLE, _MOST_MULTIPLE = 0.2, 4.0
# The share of its residual that a step may leave is a tenth of the last one's length, within these.
_LEAST_LEFT, _MOST_LEFT = 1e-4, 0.03
# The path ends where its next step would be shorter than this, or than rounding. That is well
# within the default tolerance, since one problem that falls short costs its whole batch a round.
_NEEDLESS = 1e-11
# It also ends after so many trials.
LONGEST_PATH = 50
# The dual's answer is within its squared error of the global minimum. One with more than this may
# be near a saddle instead, and has lost the nudge that would lead off it.
_MOST_ERROR = 1e-4
# Rescaling may raise ‖X‖‖Y‖ by this factor. An ill-conditioned pair is slow to turn its vectors.
_MOST_GROWTH = 2.0


class Path(Rows):
    """Each problem's way to its target, in the units of the scaled loss.

    It is steered by its own steps alone, so it is the same however many of them the rounds see.
    """

    goes_on: Mask = cached()
    space: Space = cached()  # for factors of its own
    curvatures: Numbers = cached()  # (rows, 2)
    room: Numbers = cached()
    length: Numbers = cached()  # of the last step
    unfactorised: Numbers = cached()  # the same, or 0 if a trial has failed since
    trials: np.ndarray = cached()

    def __init__(self, at: Iterate, model: Distance, wanted: Mask) -> None:
        rows = len(wanted)
        self.goes_on, self.space = wanted, at.space.with_own_factors()
        self.curvatures, self.room = model.curvatures.T, model.room
        self.length, self.unfactorised = np.ones(rows), np.zeros(rows)
        self.trials = np.zeros(rows, np.int64)

    def joined_by(self, other: "Path") -> "Path":
        rows = rows_of(other.goes_on)
        return self.put(rows, other.take(rows))

    def follow(self, at: Iterate, egrad: Tensor, wanted: Mask, to_end: bool) -> Jump:
        """From the iterate, which has this gradient, to the path's end or else for one step."""
        assert self.space.kernels is not None
        x, target = at.x.clone(), self.space.kernels.target(at.x, egrad, *self.curvatures.T)
        noise, needless = at.noise * at.scale, max(_NEEDLESS, at.problem.eps)
        going, moved, sums = wanted, np.zeros(len(wanted), bool), np.zeros((2, len(wanted)))
        if self.space.has_nearest and some(fresh := wanted & (self.trials == 0)):
            moved, sums = self._leap(x, target, fresh, noise, needless)
            going = going & (self.goes_on if to_end else ~moved)
        if self.space.can_rescale and some(fresh := wanted & (self.trials == 0)):
            moved, sums = self._rescale(x, target, fresh, noise)
        while some(going):
            at.problem.check_time()
            fell, table = self._step(x, target, going, noise, needless)
            moved, sums = moved | fell, sums + table
            going = going & self.goes_on if to_end else going & self.goes_on & ~fell
        change, slope = sums / at.scale
        return Jump(moved, x, change, slope, ~self.goes_on, self.curvatures / at.scale[:, None])

    def _leap(
        self, x: Tensor, target: Tensor, going: Mask, noise: Numbers, needless: float
    ) -> tuple[Mask, Numbers]:
        """As `_step`, straight to the nearest pair of all, where the dual problem gives it."""
        assert self.space.kernels is not None
        given = (x, target, *self.curvatures.T, noise, going, _MOST_ERROR)
        change, _, error = table = self.space.kernels.nearest(*given)
        fell = going & (change <= noise) & (error <= _MOST_ERROR)
        self.goes_on = self.goes_on & ~(fell & (error <= needless))
        self.unfactorised, self.trials = np.where(fell, 1.0, self.unfactorised), self.trials + going
        return fell, pick(fell, table[:2], 0.0)

    def _rescale(
        self, x: Tensor, target: Tensor, going: Mask, noise: Numbers
    ) -> tuple[Mask, Numbers]:
        """As `_step`, to the best singular values for the vectors that X has."""
        table = self.space.rescale(x, target, *self.curvatures.T, noise, going, _MOST_GROWTH)
        fell = going & (table[0] <= noise) & (table[2] <= _MOST_GROWTH)
        return fell, pick(fell, table[:2], 0.0)

    def _step(
        self, x: Tensor, target: Tensor, going: Mask, noise: Numbers, needless: float
    ) -> tuple[Mask, Numbers]:
        """Moves x in place. Returns who moved, and the change and the slope of each move."""
        left = np.minimum(np.maximum(self.length / 10, _LEAST_LEFT), _MOST_LEFT)
        given = (self.unfactorised, *self.curvatures.T, self.room, left, noise, going)
        change, slope, used, length = table = self.space.approach(x, target, *given)
        # These masks mostly hold for all, since an ended path has only zeros, and no state to keep.
        is_sound, is_due = change <= noise, going | ~self.goes_on
        # The step should have ended at the minimum of the parabola with that slope and change.
        best = np.fmax(0.5 / np.maximum(1 - change / slope, 0.5 / _MOST_MULTIPLE), _LEAST_MULTIPLE)
        rate = np.minimum(np.maximum(np.square(length / self.length), left), 1.0)
        self.room = pick(is_due, used * np.square(WIDENING * best), self.room)
        self.length, self.trials = pick(is_due & is_sound, length, self.length), self.trials + going
        self.unfactorised = pick(is_due, pick(is_sound, length, 0.0), self.unfactorised)
        is_worthwhile = pick(is_sound, length * rate, length) > needless
        self.goes_on = pick(is_due, is_worthwhile & (self.trials < LONGEST_PATH), self.goes_on)
        return going & is_sound, pick(is_sound, table[:2], 0.0)
