"""When a point that has moved out is worth the evaluations of a jump or a further check."""

import numpy as np

from .._growth import GROWN, MOVED_OUT
from .._iterate import Iterate
from .._rows import Mask, Numbers, greatest
from .._termination import CONVERGED, CRAWL_WINDOW, DIVERGED, RUNNING, Progress
from ._hessian import AFFORDABLE


def is_outbound(at: Iterate, progress: Progress) -> Mask:
    """Whether a point may be crawling far out, so that a leap or a retreat is due."""
    at_window, grown = progress.iterations % CRAWL_WINDOW == 0, progress.growth > GROWN
    due = grown & (at_window | (progress.extent(at) == progress.milestones[:, 0]))
    due |= at_window & (at.space.condition(at.sizes) > GROWN)  # it may have started far out
    return due & (progress.iterations >= CRAWL_WINDOW) | progress.has_vanished(at)


def may_be_jammed(at: Iterate, progress: Progress) -> Mask:
    """Whether a nearly singular pair has ended, or has taken another window of steps."""
    due = (progress.verdict != RUNNING) | (progress.iterations % CRAWL_WINDOW == 0)
    return due & progress.has_lost_digits(at)


def may_be_blind(at: Iterate) -> Mask:
    """Whether the Euclidean metric's own range, the pair's squared condition, exceeds precision."""
    return np.square(at.space.condition(at.sizes)) * at.problem.eps > 1


def is_gaining(at: Iterate, progress: Progress) -> Mask:
    """On a flat stretch, retreats would only put off the verdict."""
    return progress.latest_fall(at) > progress.material(at)


def has_failed_in_full_fall(at: Iterate, progress: Progress, outward_slope: Numbers) -> Mask:
    """Whether a grown point was stopped while its loss fell outward as fast as ever."""
    failed = ~np.isin(progress.verdict, (RUNNING, CONVERGED)) & (progress.growth > GROWN)
    return failed & (-outward_slope > progress.last_fall(at)) & (progress.last_fall(at) > at.noise)


def may_be_on_tail(at: Iterate, progress: Progress) -> Mask:
    whole, failed = progress.whole_fall(at), progress.verdict != CONVERGED
    is_open = ~np.isin(progress.verdict, (RUNNING, DIVERGED))
    # A random pair often starts ill-conditioned, which leaves it less room to grow.
    began_out = progress.has_lost_digits(at) & (greatest(progress.outlying(at)) > GROWN)
    is_open &= progress.growth > np.where(began_out & ~failed, MOVED_OUT, GROWN)
    return is_open & progress.seems_endless(at, whole, failed, progress.is_far())


def may_be_judged(at: Iterate, progress: Progress) -> Mask:
    """Whether a point has a verdict, or its last growth or its slope shows no material fall."""
    is_spent = _is_immaterial(at, progress, np.minimum(progress.last_fall(at), at.reach))
    return (progress.verdict != RUNNING) | is_spent & (progress.growth > GROWN)


def crawls_in_vain(at: Iterate, progress: Progress) -> Mask:
    """Whether a pair that has turned singular has used another window for no material fall."""
    due = (progress.iterations % CRAWL_WINDOW == 0) & (progress.status == RUNNING)
    is_spent = _is_immaterial(at, progress, progress.last_fall(at))
    return due & is_spent & progress.has_turned_singular(at)


def _is_immaterial(at: Iterate, progress: Progress, fall: Numbers) -> Mask:
    scale = np.minimum(progress.whole_fall(at), np.abs(at.loss))
    return fall <= progress.precision.material * scale


def may_hide_tail(at: Iterate, progress: Progress) -> Mask:
    """Whether a part of the point may have run off, beside others that have a minimum."""
    is_open = may_be_judged(at, progress) & (progress.verdict != DIVERGED)
    is_open &= progress.is_far_out(at)
    # The last fall says nothing after a retreat, a failure, or long steps that were cut short.
    is_unknown = np.isinf(progress.last_fall(at)) | progress.is_far()
    is_unknown |= progress.verdict != CONVERGED
    # Others may have gained while a part ran off in short steps. A long solve can afford to look.
    is_unknown |= progress.iterations >= AFFORDABLE
    gained_little = progress.gained_little(at, progress.whole_fall(at))
    return is_open & (is_unknown | progress.has_met_flat(at) | gained_little)
