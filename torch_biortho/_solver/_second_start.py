"""A second start for an ill-conditioned pair that fails or crawls, from the same pair made even.

Steps can drift along whatever a cost ignores, until rounding defeats them, and no list of
symmetries holds all that a cost may ignore. If a far better conditioned pair gets the loss as low
again, it was such a drift, and the solve goes on from there. On a tail none does.
"""

import numpy as np

from ._growth import GROWN
from ._iterate import Iterate
from ._report import Status
from ._rows import Mask, read, rows_of, some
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


def start_again(run: Run, settings: Settings, held: Mask) -> Mask:
    """Returns the problems that go on from their second start. The others are as they were."""
    rows, moved = rows_of(held | (not run.at.space.separable)), np.zeros_like(held)
    second = _begun(first := run.part(rows), settings, held[rows])
    moved[rows] = _catches_up(second, first, held[rows])

    progress = run.progress
    failed = held & (progress.verdict != _CRAWLS)
    progress.status = np.where(failed, progress.verdict, progress.status)
    progress.verdict, progress.second_order = progress.verdict * ~held, progress.second_order | held
    if some(moved):
        second.progress.iterations = first.progress.iterations + 1
        # The even pair's loss may have been higher by any factor.
        second.progress.take_scale_from(first.progress)
        run.replace(rows_of(moved), second.part(rows_of(moved[rows])))
        if run.search is not None:
            run.search.restart(run.at, moved)
    return moved


def _begun(first: Run, settings: Settings, wanted: Mask) -> Run:
    problem, x = first.at.problem, first.at.space.evened(first.at.x)
    loss, egrad = problem.evaluate(x, first.at.index, wanted)
    at = Iterate(problem, problem.new_space(), x, read(loss)[0], egrad)
    at.index = first.at.index
    second = Run.begun(at, settings)
    # Other variables stay where they were, which may be on a tail.
    second.progress.start_sizes = first.progress.start_sizes
    second.progress.first_loss = np.fmax(first.progress.first_loss, at.loss)
    return second


def _catches_up(second: Run, first: Run, wanted: Mask) -> Mask:
    """Descend until the loss is materially lower than before, or the descent has ended."""
    at, progress, material = second.at, second.progress, first.progress.material(first.at)
    ceiling, journal = at.space.condition(first.at.sizes) / GROWN, at.problem.journal
    while True:
        is_even = wanted & (at.space.condition(at.sizes) < ceiling)
        going = is_even & (progress.status == RUNNING) & (progress.verdict == RUNNING)
        going &= at.loss >= first.at.loss - material
        going &= progress.iterations < _PATIENCE * first.progress.iterations
        if not some(going) or (journal is not None and journal.is_full(at.x)):
            return is_even & (at.loss <= first.at.loss + material)
        if second.search is not None and some(first_order := going & ~progress.second_order):
            second.search.advance(at, progress, first_order)
        else:
            second.region.advance(at, progress, going)
