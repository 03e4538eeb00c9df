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
# Crawling problems are pushed this often, in iterations.
_PERIOD = 50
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
        lost = stopped & (status != _CONVERGED) & (growth > at.problem.eps**-0.25)
        status = np.where(lost, _DIVERGED, status)
        self.suspect = due & (growth > _SUSPECT_GROWTH) & (status != _DIVERGED)
        self.deferred = status
        return np.where(self.suspect, _RUNNING, status)

    def probe(self, at: Iterate, probed: Mask) -> tuple[Mask, np.ndarray]:
        """Push once. Returns the problems that moved, and the probed ones' statuses."""
        outward = at.space.outward(at.x, at.sizes > _SUSPECT_GROWTH * at.start_sizes)
        moved = probed & (dot(at.differential, outward) < 0)
        status = self.deferred
        if some(moved):
            trial = at.attempt(outward, np.full(len(probed), _PUSH), moved)
            moved &= (trial.change <= at.noise) & (trial.slope < 0)
            if some(moved):
                at.accept(trial, moved, reuse=0)
                status = np.where(moved, np.where(trial.excess > 1, _DIVERGED, _RUNNING), status)
        self.suspect, self.deferred = moved & (status == _RUNNING), status
        return moved, status
