"""A second start for an ill-conditioned pair that fails or crawls, from the same pair made even.

Steps can drift along whatever a cost ignores, until rounding defeats them, and no list of
symmetries holds all that a cost may ignore. If a far better conditioned pair gets the loss as low
again, it was such a drift, and the solve goes on from there. On a tail none does.
"""

import numpy as np

from ._growth import GROWN
from ._iterate import Iterate
from ._report import Status
from ._rows import Mask, Numbers, read, rows_of, some
from ._run import Run
from ._settings import Settings
from ._termination import RUNNING, Progress

_FAILURES = (Status.STALLED, Status.NO_DESCENT, Status.DIVERGED)
# The verdict of a problem that only crawls, and goes on whatever its second start shows.
_CRAWLS = Status.MAX_ITER
# That is suspected at this iteration, and whenever the count has doubled.
_FIRST_CRAWL = 128
# Above this condition, there is room for a pair that is `GROWN` times better and still no even one.
_ILL_CONDITIONED = 50
# A second start gets so many times the iterations that came before it.
_PATIENCE = 2


def hold_back(at: Iterate, progress: Progress, active: Mask, moved: Mask) -> None:
    """After a second-order round, have the problems wait for which a second start is due."""
    if not some(active := active & (at.space.condition(at.sizes) > _ILL_CONDITIONED)):
        return
    count, failed = progress.iterations, active & np.isin(progress.status, _FAILURES)
    crawls = active & moved & (count >= _FIRST_CRAWL) & (count & (count - 1) == 0)
    crawls &= (progress.status == RUNNING) & (progress.verdict == RUNNING)
    progress.verdict = np.select([failed, crawls], [progress.status, _CRAWLS], progress.verdict)
    progress.status = np.where(failed, RUNNING, progress.status)
    progress.second_order = progress.second_order & ~(failed | crawls)


def is_held_back(progress: Progress) -> Mask:
    """Any other verdict waits for the trust region's checks."""
    return (progress.verdict != RUNNING) & ~progress.second_order


class SecondStart:
    """A descent of some problems beside their first run, which waits for its outcome."""

    def __init__(self, run: Run) -> None:
        self.run = run

    @classmethod
    def begun(cls, first: Run, settings: Settings, held: Mask) -> "SecondStart":
        first = first.part(rows := rows_of(held | (not first.at.space.separable)))
        problem, x = first.at.problem, first.at.space.evened(first.at.x)
        loss, egrad = problem.evaluate(x, first.at.index, held[rows])
        at = Iterate(problem, problem.new_space(), x, read(loss)[0], egrad)
        at.index = first.at.index
        run = Run.begun(at, settings)
        # Other variables stay where they were, which may be on a tail.
        run.progress.start_sizes = first.progress.start_sizes
        run.progress.first_loss = np.fmax(first.progress.first_loss, at.loss)
        return cls(run)

    def belongs_to(self, first: Run) -> bool:
        return bool(np.isin(self.run.at.index, first.at.index).all())

    def going(self, first: Run, held: Mask) -> Mask:
        """Its problems whose descent has neither ended nor got materially lower than before."""
        rows, progress = self._rows(first), self.run.progress
        is_even, lead, material = self._compared(first, rows)
        going = held[rows] & is_even & (progress.status == RUNNING) & (progress.verdict == RUNNING)
        going &= progress.iterations < _PATIENCE * first.progress.iterations[rows]
        return going & (lead <= material)

    def hand_back(self, first: Run, held: Mask) -> Mask:
        """Returns the problems that go on from here. The others are as they were."""
        rows, progress, own = self._rows(first), first.progress, self.run.progress
        is_even, lead, material = self._compared(first, rows)
        ended, moved = np.zeros((2, len(held)), bool)
        ended[rows], moved[rows] = held[rows], held[rows] & is_even & (-lead <= material)
        failed = ended & (progress.verdict != _CRAWLS)
        progress.status = np.where(failed, progress.verdict, progress.status)
        progress.verdict = progress.verdict * ~ended
        progress.second_order = progress.second_order | ended
        if some(moved):
            own.iterations = progress.iterations[rows] + 1
            own.take_scale_from(progress, rows)  # an even pair's loss may be higher by far
            first.replace(rows_of(moved), self.run.part(rows_of(moved[rows])))
            if first.search is not None:
                first.search.restart(first.at, moved)
        return moved

    def _compared(self, first: Run, rows: np.ndarray) -> tuple[Mask, Numbers, Numbers]:
        """Who is far better conditioned than before, how much lower, and what is material."""
        at, before = self.run.at, first.at
        ceiling = at.space.condition(before.sizes[rows]) / GROWN
        is_even = np.less(at.space.condition(at.sizes), ceiling)
        return is_even, before.loss[rows] - at.loss, first.progress.material(before)[rows]

    def _rows(self, first: Run) -> np.ndarray:
        return np.searchsorted(first.at.index, self.run.at.index)
