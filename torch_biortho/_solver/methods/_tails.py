"""Leaps outward, which follow a tail of the loss much faster than steps do, and recognise one."""

import numpy as np

from .._growth import MILESTONE, RESOLVED, moved_out
from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, choose, dot, read, some
from .._termination import DIVERGED, Progress
from ._escapes import Accept
from ._hessian import HessianAt
from ._ray import LEAP, Ray
from ._suspicions import has_failed_in_full_fall, may_be_judged, may_hide_tail
from ._way_out import flat_ray

# A leap that gains more than so many times its first slope may have crossed a ridge.
_FORESEEN = 10
# Along a symmetry, the terms of a slope cancel to less than this share.
_UNCANCELLED = 0.1
# Two slopes within this share of each other show a symmetry, which a small term may break.
_SAME_SLOPE = 0.02
# A tail is recognised with a guess at the loss's scale that is off by this factor.
_DIFFERENT = 10
# Of that scale's digits, a slope far along a tail keeps this share.
_KEPT_DIGITS = 0.8


def leap(
    at: Iterate, progress: Progress, accept: Accept, hessian_at: HessianAt, wanted: Mask
) -> Mask:
    """`_follow` the rays that the point's growth suggests, and then its flat part's.

    Returns the problems that moved.
    """
    if not some(wanted):
        return wanted
    outlying = progress.outlying(at)
    grown, moved, rays = moved_out(outlying), np.zeros_like(wanted), _suggested(at, outlying)
    whole = progress.whole_fall(at)
    if some(suspect := wanted & may_hide_tail(at, progress)):
        grown = _felt(at, grown)
        whole = _depth(Ray(at, grown, 0.0), whole, suspect)
    for ray in rays:
        if not some(left := wanted & ~moved & ray.growth.any(1) & (progress.verdict != DIVERGED)):
            continue
        trial = ray.visit(LEAP, left)
        if ray.is_whole and some(has_risen := left & (trial.change > at.noise)):
            rays.append(_opposed(ray, trial, has_risen))
            if some(has_risen := has_risen & may_be_judged(at, progress)):
                rays += _falling_parts(ray, trial, has_risen)
        moved |= _follow(ray, trial, progress, whole, accept, left)
    if some(left := suspect & ~moved & (progress.verdict != DIVERGED)):
        ray, trial = flat_ray(at, hessian_at(at, left), grown, np.abs(whole), left)
        moved |= _follow(ray, trial, progress, whole, accept, left)
    return moved


def _suggested(at: Iterate, growth: Numbers) -> list[Ray]:
    """The rays of the large entries of the piece that grew most, of that piece, and of all."""
    most = moved_out(growth) * (growth == growth.max(1, keepdims=True))
    together = growth * (growth > MILESTONE)
    is_more = (most.any(1) & (together != most).any(1))[:, None]
    return [Ray(at, most, 0.5), Ray(at, most, 0.0), Ray(at, together * is_more, 0.0)]


def _felt(at: Iterate, grown: Numbers) -> Numbers:
    """Without the pieces that the loss ignores, unless no other has grown."""
    felt = grown * (read(at.space.sum_pieces(at.egrad.abs()))[0] > 0)
    return np.where(felt.any(1, keepdims=True), felt, grown)


def _depth(ray: Ray, whole: Numbers, wanted: Mask) -> Numbers:
    """How far the loss fell on the way out, which sets the scale of a tail's shape.

    The `whole` fall since the start is too small after a warm one, and too large after one high on
    an exponential. The loss's own size is another guess. Where they differ, a look back decides.
    """
    loss = np.abs(ray.at.loss)
    if not some(wanted := wanted & (np.maximum(whole / loss, loss / whole) > _DIFFERENT)):
        return whole
    back = ray.visit(1 / ray.growth.max(1), wanted)
    wanted &= back.change > RESOLVED * ray.noise(back)
    return np.where(wanted, np.median([whole, loss, back.change], axis=0), whole)


def _opposed(ray: Ray, trial: Trial, wanted: Mask) -> Ray:
    """The ray on which another piece shrinks as these grow, as when a scale undoes weight decay.

    If the loss mostly sees their product, both have the same slope in the log of their size.
    """
    at, along = ray.at, dot(trial.egrad, ray.tangent(LEAP, wanted))
    slope, slopes = read(along, at.space.sum_pieces(trial.egrad * trial.x))
    matches = (ray.growth == 0) & (np.abs(slopes / (LEAP * slope[:, None]) - 1) < _SAME_SLOPE)
    smallest = np.where(matches, at.sizes, np.inf).argmin(1, keepdims=True)
    growth = ray.growth - (np.arange(at.space.pieces) == smallest)
    return Ray(at, growth * (wanted & matches.any(1))[:, None], 0.0)


def _falling_parts(ray: Ray, trial: Trial, wanted: Mask) -> list[Ray]:
    """Entries or rows that have a minimum may hide others that have none. Those go on alone."""
    x, by_rows, slopes = ray.at.x, ray.at.space.sum_rows, trial.egrad * trial.move.chord
    entries = x * ((slopes <= 0) & (x.abs() > 1))
    rows = x * ((by_rows(slopes) <= 0) & (by_rows(x * x) > 1))
    sizes = read(dot(entries, entries), dot(rows, rows) * (rows != entries).any(1))
    parts = zip((entries, rows), sizes)
    return [Ray(ray.at, ray.growth * (wanted & (size > 0))[:, None], part) for part, size in parts]


def _follow(
    ray: Ray, trial: Trial, progress: Progress, whole: Numbers, accept: Accept, wanted: Mask
) -> Mask:
    """Take a leap if the loss falls all the way, and goes on falling. Returns who did.

    If it is level instead, the ray's shape may show a problem that `may_be_judged` to be on a tail.
    """
    at = ray.at
    trial, noise = progress.within_bounds(at, trial), ray.noise(trial)
    start = end = trial.move.chord
    if some(opposed := ray.growth.min(1) < 0):  # their chords cut across the valley
        start, end = (choose(opposed, ray.tangent(each, opposed), end) for each in (1.0, LEAP))
    terms = trial.egrad * end
    sums = dot(at.egrad, start), terms.sum(1), terms.abs().sum(1)
    first_slope, slope, gross = read(*sums)
    # The slope counts if it stands out from its terms, from the loss, or from a clear fall.
    clear_fall = np.maximum(-trial.change, RESOLVED * at.noise)
    lower = slope <= -_UNCANCELLED * np.fmin.reduce([gross, np.abs(trial.loss), clear_fall])
    lower &= wanted & (trial.change < -at.noise) & (trial.change >= _FORESEEN * first_slope)

    least = np.maximum(progress.precision.material * whole, at.noise)
    level = wanted & ~lower & may_be_judged(at, progress) & (trial.survey.length > 0)
    level &= (-least < trial.change) & (trial.change <= noise)
    if some(level):
        floor = np.minimum(trial.change, 0)
        # A loss near 0 and a slope are both sums of terms that may cancel, and keep their errors.
        unresolved = np.fmax.reduce([noise, at.problem.eps**_KEPT_DIGITS * whole, -floor])
        progress.find_tail(ray.is_tail(floor, unresolved, least, level))
    overflows = wanted & ~np.isfinite(trial.loss)
    progress.find_tail(overflows & has_failed_in_full_fall(at, progress, first_slope))
    if some(lower):
        accept(trial, lower)
    return lower
