"""Newton's steps on a loss that is exactly a distance, which need no call of that loss.

One gradient and the two curvatures give the distance's target. So a step that would fail costs no
evaluation, and a round may take all the steps, which on small pairs cost less than its other work.
"""

import time
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._iterate import Iterate, Trial
from .._jump import Jump
from .._rows import Mask, Numbers, Rows, cached, choose, dot, pick, read, some
from ..spaces import Space

# A step may be so many times as long as the last one should have been. More overshoots in a valley.
WIDENING = 1.4
# What a step should have been, as a multiple of what it was, is kept within these.
_LEAST_MULTIPLE, _MOST_MULTIPLE = 0.2, 4.0
# The share of its residual that a step may leave is a tenth of the last one's length, within these.
_LEAST_LEFT, _MOST_LEFT = 1e-4, 0.03
# The path ends where its next step would be shorter than this, or than rounding. That is well
# within the default tolerance, since one problem that falls short costs its whole batch a round.
_NEEDLESS = 1e-11
# Most paths end within so many trials. A round takes no more, so that a limit loses little.
USUAL_PATH = 50
# A longer one is in a curved valley, unless rounding changes the loss so many times as much as a
# step's slope does.
_ROUNDING = 10
# The dual's answer is within its squared error of the global minimum. One with more than this may
# be near a saddle instead, and has lost the nudge that would lead off it.
_MOST_ERROR = 1e-4
# Rescaling may raise ‖X‖‖Y‖ by this factor. An ill-conditioned pair is slow to turn its vectors.
# The target's must be within it too, or each direction would go to X or to Y before it has turned.
_MOST_GROWTH = 2.0
# A start keeps this share of a trial that rose, which is far enough to reveal a saddle.
_LEAST_SHARE = 0.01


class Start(NamedTuple):
    """Where a path goes on from, which it may overwrite, and the way there from the iterate."""

    x: Tensor
    egrad: Tensor  # at the iterate
    sums: Numbers  # (2, rows): the loss's change, and its linear part


class Path(Rows):
    """Each problem's way to its target, in the units of the scaled loss.

    It is steered by its own steps alone, so it is the same however many of them the rounds see.
    """

    goes_on: Mask = cached()
    space: Space = cached()  # for factors of its own
    curvatures: Numbers = cached()  # (rows, 2)
    room: Numbers = cached()
    length: Numbers = cached()  # of the last trial
    distortion: Numbers = cached()  # by all trials since the factors were renewed
    trials: np.ndarray = cached()

    def __init__(self, at: Iterate, trial: Trial, wanted: Mask, seen: float) -> None:
        """For the distances that this trial shows. The loss gets to see the first `seen` trials."""
        assert trial.secants is not None
        self.goes_on, self.space = wanted, at.space.with_own_factors()
        self.curvatures, self._seen = trial.secants[:2].T, seen
        self.distortion = np.full(len(wanted), np.inf)
        self.room = _next_room(trial.secants[2], trial.change, trial.t * trial.first_slope)
        self.length, self.trials = np.ones(len(wanted)), np.zeros(len(wanted), np.int64)

    def start_along(self, at: Iterate, trial: Trial, wanted: Mask) -> Start:
        """The trial, or if that rose, a point on the way there, which keeps the step's nudge."""
        egrad, sums = trial.move.egrad, np.array([trial.change, trial.t * trial.first_slope])
        if not some(rose := wanted & (trial.change >= 0)):
            return Start(trial.x.clone(), egrad, sums * at.scale)
        share = np.maximum(0.5 / (1 - sums[0] / sums[1]), _LEAST_SHARE)
        x = choose(rose, at.space.advance(at.x, trial.move.step, share, rose)[1], trial.x, True)
        return Start(x, egrad, self._sums_to(x, at, egrad))

    def _sums_to(self, x: Tensor, at: Iterate, egrad: Tensor) -> Numbers:
        halves = (chord := x - at.x).view(len(x), 2, -1)
        slope, squares = read(dot(chord, egrad), dot(halves, halves))
        return np.array([slope + (self.curvatures * squares).sum(1) / 2, slope])

    def follow(self, at: Iterate, start: Start, wanted: Mask) -> Jump:
        """To the next point that the loss is to see, which is no higher than the iterate."""
        assert self.space.kernels is not None
        x, egrad, sums = start
        target = self.space.kernels.target(at.x, egrad, *self._weights())
        noise, needless = at.noise * at.scale, max(_NEEDLESS, at.problem.eps)
        going, moved = wanted, np.zeros(len(wanted), bool)
        if some(fresh := wanted & (self.trials == 0)):
            if self.space.has_nearest:
                moved, table = self._leap(x, target, fresh, noise, needless)
                sums, going = sums + table, going & (~moved if self._seen else self.goes_on)
            elif self.space.can_rescale:
                moved, table = self._rescale(x, target, fresh, noise)
                sums = sums + table
        # Time must be left to evaluate the point. Ranks see every step, since their clocks differ.
        pause = at.problem.halfway_to_deadline() if self._seen < np.inf else np.inf
        for _ in range(USUAL_PATH):
            if not some(going) or time.monotonic() >= pause:
                break
            fell, table = self._step(x, target, going, noise, needless)
            moved, sums, going = moved | fell, sums + table, going & self.goes_on
            if self._seen:
                going = going & ~(fell & (sums[0] <= noise) & (self.trials <= self._seen))
        if some(began_higher := moved & (start.sums[0] > 0)):  # so the steps' changes cancel
            sums = np.where(began_higher, self._sums_to(x, at, egrad), sums)
        change, slope = sums[0] / at.scale, sums[1] / at.scale
        kinds = ~self.goes_on, self.goes_on & (self.trials < USUAL_PATH)
        return Jump(moved & (sums[0] <= noise), x, change, slope, *kinds, self.curvatures)

    def _weights(self) -> tuple[Numbers, Numbers]:
        return self.curvatures[:, 0], self.curvatures[:, 1]  # unpacking an array is slow

    def _leap(
        self, x: Tensor, target: Tensor, going: Mask, noise: Numbers, needless: float
    ) -> tuple[Mask, Numbers]:
        """As `_step`, straight to the nearest pair of all, where the dual problem gives it."""
        assert self.space.kernels is not None
        given = (x, target, *self._weights(), noise, going, _MOST_ERROR)
        change, _, error = table = self.space.kernels.nearest(*given)
        fell = going & (change <= noise) & (error <= _MOST_ERROR)
        self.goes_on = self.goes_on & ~(fell & (error <= needless))
        self.trials = self.trials + going
        return fell, pick(fell, table[:2], 0.0)

    def _rescale(
        self, x: Tensor, target: Tensor, going: Mask, noise: Numbers
    ) -> tuple[Mask, Numbers]:
        """As `_step`, to the best singular values for the vectors that X has."""
        table = self.space.rescale(x, target, *self._weights(), noise, going, _MOST_GROWTH)
        fell = going & (table[0] <= noise) & (table[2] <= _MOST_GROWTH)
        self.distortion = np.where(going, 0.0, self.distortion)
        return fell, pick(fell, table[:2], 0.0)

    def _step(
        self, x: Tensor, target: Tensor, going: Mask, noise: Numbers, needless: float
    ) -> tuple[Mask, Numbers]:
        """Moves x in place. Returns who moved, and the change and the slope of each move."""
        left = np.minimum(np.maximum(self.length / 10.0, _LEAST_LEFT), _MOST_LEFT)
        stale = self.distortion >= self.space.patience
        given = (stale, *self._weights(), self.room, left, noise, going)
        table = self.space.approach(x, target, *given)
        change, slope, used, length, distortion = table[0], table[1], table[2], table[3], table[4]
        # These masks mostly hold for all, since an ended path has only zeros, and no state to keep.
        is_sound, is_due = change <= noise, going | ~self.goes_on
        rate = np.maximum(np.square(length / self.length), left)
        distortion = pick(stale, distortion, self.distortion + distortion)
        self.room = pick(is_due, _next_room(used, change, slope), self.room)
        self.length, self.trials = pick(is_due, length, self.length), self.trials + going
        self.distortion = pick(is_due, distortion, self.distortion)
        goes_on = length * rate > needless
        if some(is_long := self.trials >= USUAL_PATH):
            goes_on &= ~(is_long & (-slope <= np.minimum(noise, np.abs(change) / _ROUNDING)))
        self.goes_on = pick(is_due, goes_on, self.goes_on)
        return going & is_sound, pick(is_sound, table[:2], 0.0)


def _next_room(used: Numbers, change: Numbers, slope: Numbers) -> Numbers:
    """A step should have ended at the minimum of the parabola with its slope and change."""
    bend = np.fmin(np.maximum(1.0 - change / slope, 0.5 / _MOST_MULTIPLE), 0.5 / _LEAST_MULTIPLE)
    return used * np.square(WIDENING / 2 / bend)
