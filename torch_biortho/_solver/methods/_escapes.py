"""Moves that no local model proposes: back from a drift, and off a saddle."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._iterate import FIRST_STEP, Iterate, Trial
from .._noise import jitter
from .._rows import Mask, Numbers, choose, column, some
from .._termination import RUNNING, Progress
from ._hessian import Hessian, search_budget
from ._krylov import Krylov
from ._model import correction

# A negative curvature above this share of the stiffest is tried, however little it would gain.
_CLEARLY_NEGATIVE = 0.01
# A refused step off a saddle is cut to this share.
_SADDLE_CUT = 0.25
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


def _most_concave(
    at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask
) -> tuple[Tensor, Tensor, Numbers]:
    """A step along a negative curvature, its product with the Hessian, and the fall to expect.

    CG runs from a random vector. Its own directions can all be nearly level on a deep saddle, so
    the last one to be tried is the softest in their span.
    """
    budget = np.where(progress.iterations > 0, search_budget(at), np.inf)
    cg, least = Krylov(at, hessian, at.random_differential(), wanted), progress.material(at)
    vector, product = cg.p.new_zeros(2, *cg.p.shape)
    fall, stiffest = np.zeros((2, len(wanted)))

    def try_direction() -> Numbers:
        nonlocal vector, product, fall, stiffest
        pHp, speed = cg.probe()
        t = FIRST_STEP / speed
        along = -t * t * pHp / at.scale / 2
        stiffest = np.fmax(stiffest, -along)
        enough = np.minimum(least, _CLEARLY_NEGATIVE * stiffest)
        found = cg.going & (along > np.maximum(fall, enough))
        vector = choose(found, cg.p * column(t, vector), vector)
        product = choose(found, cg.product * column(t, vector), product)
        fall = np.where(found, along, fall)
        return pHp

    pivots, betas = [], []
    while some(cg.going) and cg.steps < hessian.most and not cg.is_exhausted:
        pHp = try_direction()
        if cg.steps == 0:
            hessian.verify(cg.p, cg.product, cg.going)
            cg.going &= ~hessian.failed
        pivots.append(np.where(cg.going, pHp / cg.rz, 0))
        betas.append(cg.advance(cg.rz / pHp, cg.going & np.isfinite(cg.rz / pHp)))
        cg.going &= (cg.steps < budget) & (cg.rz > at.problem.eps)
    if pivots:
        cg.turn_to_softest(np.array(pivots).T, np.array(betas).T)
        if some(cg.going):
            try_direction()
    return vector, product, fall


def leave_saddle(
    at: Iterate, progress: Progress, accept: Accept, hessian: Hessian, wanted: Mask
) -> Mask:
    """Step along a negative curvature, if one is found and the loss agrees."""
    vector, product, fall = _most_concave(at, progress, hessian, wanted)
    bend = torch.zeros_like(vector)
    t, searching, moved = np.ones(len(wanted)), fall > 0, np.zeros_like(wanted)
    bent = np.zeros_like(wanted)
    while some(searching):  # a refused step is bent, and if that fails too, shortened
        direction = torch.addcmul(vector, bend, column(t, bend))
        trial = progress.within_bounds(at, at.attempt(direction, t, searching, lazy=False))
        # A point that is small by chance gains nothing within its size, but its slope tells.
        foreseen = np.abs(trial.slope / (2 * trial.t * fall) + 1) < 0.5
        lower = searching & (trial.change < np.where(foreseen, at.noise, -at.noise))
        if some(bent := searching & ~lower & ~bent & np.isfinite(trial.slope)):
            more, bent = correction(at, hessian, product, FIRST_STEP, trial, bent)
            bend += more
        if some(lower):
            accept(trial, lower)
            moved |= lower
        t = np.where(bent, t, t * _SADDLE_CUT)
        searching &= ~lower & (t * t * fall > at.noise) & (t > at.problem.eps**0.5)
    return moved
