"""Leaps outward, which follow a tail of the loss much faster than steps do, and recognise one."""

import numpy as np
from torch import Tensor

from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, dot, read, some
from .._termination import RUNNING, Progress
from ..spaces import Share
from ._escapes import Accept
from ._suspicions import has_failed_in_full_fall

# A leap multiplies what has grown by the first factor, and a look back by the second.
_LEAP, _LOOK_BACK = 2.0, 1 / 16
# A look back may raise a pair's condition by this factor.
_WORSE = 2
# Going back by this factor, an exponential emerges from the noise by less than so many times. Its
# slope, times the point, is then below so many times its value.
_STEP_BACK, _FAINT, _GENTLE = 0.85, 1000, 100
# Well inside a bowl or a hinge, that ratio is below this one.
_POWER = 4
# A leap that gains more than so many times its first slope may have crossed a ridge.
_FORESEEN = 10
# An exponential underflows before its slope outward is so many times its value. A loss that has
# all but reached a true zero is far steeper.
_LONGEST_DECAY = 1000
# Along a symmetry, the terms of a slope cancel to less than this share.
_UNCANCELLED = 0.1


def leap(at: Iterate, progress: Progress, accept: Accept, wanted: Mask) -> Mask:
    """Double what has grown, if the loss falls all the way and goes on falling.

    A problem is on a tail with no minimum if that fall is next to nothing, and the loss is higher
    further in. Returns the problems that moved.
    """
    moved, judged = np.zeros_like(wanted), progress.verdict != RUNNING
    leaps: list[tuple[Numbers, Share]] = [*progress.leaps(at)] if some(wanted) else []
    for growth, share in leaps:
        if not some(left := wanted & ~moved & growth.any(1)):
            continue
        trial = progress.within_bounds(at, _stretch(at, growth, share, _LEAP, left))
        terms = trial.egrad * trial.move.chord
        outward = ((terms <= 0) & (at.x.abs() > 1)).to(terms.dtype)
        sums = (dot(at.egrad, trial.move.chord), terms.sum(1), terms.abs().sum(1), outward.sum(1))
        first_slope, slope, gross, count = read(*sums)
        falls = slope < -_UNCANCELLED * gross
        rises = slope > np.maximum(_UNCANCELLED * gross, at.least_noise)
        lower = falls & (trial.change < -at.noise) & (trial.change >= _FORESEEN * first_slope)
        least, level = _least_rise(at, progress), left & judged & ~(lower | rises)
        level &= (-least < trial.change) & (trial.change <= at.noise)
        sloped = level & falls
        if isinstance(share, float) and share == 0:
            is_trifle = judged & (at.loss < at.problem.eps**0.5 * progress.first_loss)
            sloped |= (is_trifle | progress.has_vanished(at)) & _decays(at, trial, first_slope)
            # Entries that have a minimum may hide others that have none. Those go on alone.
            if some(mixed := left & judged & rises & (count > 0)):
                leaps.append((growth * mixed[:, None], at.x * outward))
        on_plateau = level & (gross == 0) & (trial.survey.length > 0)
        faint = np.maximum(at.noise, progress.nothing(at))  # a loss of 0 has no noise
        sloped |= _has_underflowed(at, growth, share, on_plateau, faint, is_exact=True)
        on_tail = _rises_inward(at, growth, share, level | sloped, sloped, least)
        overflows = left & ~np.isfinite(trial.loss)
        on_tail |= overflows & has_failed_in_full_fall(at, progress, first_slope)
        progress.find_tail(on_tail)
        wanted = wanted & ~on_tail
        if some(lower := lower & wanted):
            accept(trial, lower)
            moved |= lower
    return moved


def find_oblique_tail(at: Iterate, progress: Progress, part: Tensor, wanted: Mask) -> None:
    """Stretch only a part of x, as a tail that mixes the entries needs."""
    growth, least = progress.grown_pieces(at), _least_rise(at, progress)
    change = _stretch(at, growth, part, _LEAP, wanted).change
    level = wanted & (-least < change) & (change <= at.noise)
    sloped = level & (change < -at.noise)
    sloped |= _has_underflowed(at, growth, part, level & ~sloped, at.noise, is_exact=False)
    progress.find_tail(_rises_inward(at, growth, part, sloped, sloped, least))


def _least_rise(at: Iterate, progress: Progress) -> Numbers:
    return np.maximum(progress.precision.material * (progress.first_loss - at.loss), at.noise)


def _stretch(at: Iterate, growth: Numbers, share: Share, factor: float, wanted: Mask) -> Trial:
    return at.visit(at.space.stretch(at.x, growth, share, factor), wanted)


def _rises_inward(
    at: Iterate, growth: Numbers, share: Share, level: Mask, sloped: Mask, least: Numbers
) -> Mask:
    """Look back, as far as the start's size, for a rise by `least`. A symmetry has none.

    At a hinge the loss rises at once. A tail is `sloped` where it is level, or first rises faintly.
    """
    found, factor, condition = np.zeros_like(level), 1.0, at.space.condition(at.sizes)
    while some(level := level & (factor * growth.max(1) > 1)):
        factor *= _LOOK_BACK
        back = _stretch(at, growth, share, factor, level)
        # A more singular pair magnifies the error that is left in the point. Entries that were
        # picked by their own slopes may have no other way back.
        if isinstance(share, float):
            level = level & (at.space.condition(back.survey.sizes) <= _WORSE * condition)
        has_risen = back.change > np.maximum(least, 10 * at.noise)
        found |= level & sloped & has_risen
        sloped = sloped | (back.change > at.noise) & (back.change < np.sqrt(at.noise * least))
        level = level & ~has_risen
    return found


def _decays(at: Iterate, trial: Trial, first_slope: Numbers) -> Mask:
    """Whether the loss falls to zero as an exponential does, when whole pieces are doubled."""
    is_gone = (trial.change < 0) & (np.abs(trial.loss) < at.problem.eps**0.5 * at.loss)
    return is_gone & (np.abs(first_slope) < _LONGEST_DECAY * at.loss)


def _has_underflowed(
    at: Iterate, growth: Numbers, share: Share, flat: Mask, faint: Numbers, is_exact: bool
) -> Mask:
    """Walk back along a plateau. A tail rises from it gently, and a hinge steeply.

    An exact plateau ends where it has a slope, and another where the loss leaves the noise.
    """
    found, factor = np.zeros_like(flat), 1.0
    while some(flat := flat & (factor * growth.max(1) > 1)):
        factor *= min(_STEP_BACK, factor**0.25)  # the edge is mostly near
        change, rise = _look_back(at, growth, share, factor, flat)
        goes_on = (np.abs(change) <= at.noise) & ((rise == 0) | (not is_exact))
        gentle = (rise < _GENTLE * np.maximum(change, faint)) & (rise > 0)
        gentle &= flat & ~goes_on & (np.abs(change) <= _FAINT * faint)
        found |= gentle & (rise <= faint) & is_exact
        # A shallow bowl, or one hinge among many terms, is as faint, but not steep further in.
        if some(gentle := gentle & ~found):
            change, rise = _look_back(at, growth, share, factor / _LEAP, gentle)
            found |= gentle & (rise > _POWER * (change - at.noise))
        flat = flat & goes_on
    return found


def _look_back(
    at: Iterate, growth: Numbers, share: Share, factor: float, wanted: Mask
) -> tuple[Numbers, Numbers]:
    """The loss's change, and its slope inward times the point."""
    back = _stretch(at, growth, share, factor, wanted)
    return back.change, read(dot(back.egrad, back.move.chord))[0] * factor / (1 - factor)
