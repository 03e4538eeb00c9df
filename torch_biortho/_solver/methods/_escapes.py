"""Moves back from a drift, which no local model proposes."""

from collections.abc import Callable

import numpy as np

from .._iterate import Iterate, Trial
from .._noise import jitter
from .._rows import Mask, some
from .._termination import RUNNING, Progress

# A symmetry may change the loss by so many times its noise.
_LEVEL = 10
# A retreat may seem to lose so many times what another rounding of the far point does.
_ROUNDINGS_LOST = 2

# Moves these problems to the trial. Each function here returns the problems that it moved.
Accept = Callable[[Trial, Mask], None]


def retreat(at: Iterate, progress: Progress, accept: Accept, wanted: Mask) -> Mask:
    """Go to a much smaller point, if the loss is lower there, or the same by a symmetry."""
    moved = np.zeros_like(wanted)
    slack = np.minimum(_LEVEL * at.noise, progress.whole_fall(at) / 1000)
    # Descent picks the low samples of a noisy loss, and a nearly singular pair's can be very noisy.
    if some(failed := wanted & (progress.verdict != RUNNING) & progress.has_lost_digits(at)):
        slack = np.where(failed, np.fmax(slack, _ROUNDINGS_LOST * jitter(at, failed)), slack)
    retreats = at.space.retreats(at.x, at.egrad, lambda x: at.visit(x, wanted & ~moved).egrad)
    while some(left := wanted & ~moved) and (found := next(retreats, None)):
        x, is_symmetry = found
        trial = at.visit(x, left)
        smaller = progress.is_retreat(at, trial.survey.sizes)
        most = (slack + progress.material(at)) * (1 if is_symmetry else -1)
        if some(same := left & smaller & (trial.change <= most)):
            moved |= fall_back(at, progress, accept, trial, same)
    return moved


def without_drift(at: Iterate, progress: Progress, wanted: Mask) -> Iterate:
    """A copy, at the smallest point that a usual symmetry leads to. It costs only evaluations."""
    least = at.take(np.arange(len(wanted)))
    ceiling = at.loss + progress.material(at) + _LEVEL * at.noise
    for x, is_symmetry in at.space.retreats(at.x, at.egrad, lambda x: at.visit(x, wanted).egrad):
        if is_symmetry:
            trial = least.visit(x, wanted)
            is_smaller = np.log(trial.survey.sizes / least.sizes).sum(1) < 0
            if some(same := wanted & is_smaller & (trial.loss <= ceiling)):
                least.accept(trial, same)
    return least


def fall_back(at: Iterate, progress: Progress, accept: Accept, trial: Trial, wanted: Mask) -> Mask:
    """The noise that was measured further out may have been that of a nearly singular pair."""
    accept(trial, wanted)
    progress.forget_growth(at, wanted)
    at.note_noise(at.measured_noise * ~wanted)
    return wanted
