"""Tell a minimum from a loss that keeps falling as X turns singular.

On the way to a singular X, the gradient vanishes and the steps shrink, just as near a minimum. So
a pair that has grown is pushed further out before it may stop. If the loss does not object, the
push is kept and repeated, until the pair counts as diverged or the loss turns.
"""

import numpy as np

from ._iterate import Iterate
from ._report import Status
from ._rows import Mask, Rows, dot, some

_SUSPECT_GROWTH = 4
_ABSURD_GROWTH = 1e7
# Crawling problems are pushed this often, in iterations.
_PERIOD = 200
# About doubles the largest singular value.
_PUSH = 0.7
_RUNNING, _CONVERGED, _DIVERGED = map(int, (Status.RUNNING, Status.CONVERGED, Status.DIVERGED))


class Runaway(Rows):
    def __init__(self, rows: int) -> None:
        self.suspect = np.zeros(rows, dtype=bool)
        self.deferred = np.zeros(rows, dtype=np.int64)  # the status, unless a push succeeds

    def review(
        self, at: Iterate, status: np.ndarray, running: Mask, iterations: np.ndarray, moved: Mask
    ) -> np.ndarray:
        """The statuses after a round, with those that need a push first set back to running."""
        stopped = running & (status != _RUNNING)
        due = stopped | moved & (iterations % _PERIOD == 0)
        if not some(due):
            return status
        growth = at.space.growth(at.sizes, at.start_sizes)
        # Far out, rounding defeats the search before the pair reaches the limit.
        defeated = (status != _CONVERGED) | ~moved & (growth > _ABSURD_GROWTH)
        lost = stopped & defeated & _is_far_out(at)
        status = np.where(lost, _DIVERGED, status)
        self.suspect = due & (growth > _SUSPECT_GROWTH) & (status != _DIVERGED)
        self.deferred = status
        return np.where(self.suspect, _RUNNING, status)

    def probe(self, at: Iterate, probed: Mask) -> tuple[Mask, np.ndarray]:
        """Push once. Returns the problems that moved, and the probed ones' statuses."""
        outward = at.space.outward(at.x, at.sizes > _SUSPECT_GROWTH * at.start_sizes)
        trial = at.attempt(outward, np.full(len(probed), _PUSH), probed)
        harmless = trial.change <= at.noise
        moved = harmless & (trial.slope < 0) & (dot(at.differential, outward) < 0)
        # Far out, a loss that no longer tells one point from the next has no minimum there.
        lost = harmless & ~moved & _is_far_out(at) | moved & (trial.excess > 1)
        status = np.where(lost, _DIVERGED, np.where(moved, _RUNNING, self.deferred))
        if some(moved):
            at.accept(trial, moved, reuse=0)
        self.suspect, self.deferred = moved & (status == _RUNNING), status
        return moved, status


def _is_far_out(at: Iterate) -> Mask:
    return at.space.growth(at.sizes, at.start_sizes) > at.problem.eps**-0.25
