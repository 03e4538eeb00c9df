"""Moves off a stationary point that is no minimum: a saddle, or an inflection."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._iterate import FIRST_STEP, ROUNDINGS, Iterate
from .._rows import Mask, Numbers, choose, column, read, some
from .._termination import RUNNING, Progress
from ._escapes import Accept
from ._hessian import Hessian, search_budget
from ._krylov import Krylov
from ._model import ABOVE_GRADIENT, correction

# A negative curvature above this share of the stiffest is tried, however little it would gain.
_CLEARLY_NEGATIVE = 0.01
# A refused step is cut to this share.
_CUT = 0.25
# An inflection is suspected whenever the log of the least curvature passes a multiple of this.
_FADING = np.log(4)
# So many lengths are tried past an inflection. A minimum that is nearer still is not much lower.
_STRIDES = 3


def _most_concave(
    at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask
) -> tuple[Tensor, Tensor, Numbers]:
    """A step along a negative curvature, its product with the Hessian, and the fall to expect.

    CG runs from a random vector. Its own directions can all be nearly level on a deep saddle, so
    the last one to be tried is the softest in their span.
    """
    budget = np.where(progress.iterations > 0, search_budget(at), np.inf)
    probe, noise = at.alias(), at.random_differential()
    probe.space = at.space.for_any_direction(at.x, noise, partial(hessian, wanted=wanted))
    cg, least = Krylov(probe, hessian, noise, wanted), progress.material(at)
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
    """Step along a negative curvature, if one is found and the loss agrees.

    Where the point is small by chance, or its valley so curved that only a very short step misses
    the walls, the loss shows no gain. Its slope still tells.
    """
    vector, product, fall = _most_concave(at, progress, hessian, wanted)
    bend, t, searching = torch.zeros_like(vector), np.ones(len(wanted)), fall > 0
    moved, bent, meets_wall = np.zeros((3, len(wanted)), bool)
    # Beside a valley's floor, the gradient alone gives a symmetry some negative curvature.
    is_believed = 2 * fall / FIRST_STEP**2 > ABOVE_GRADIENT * at.reach
    shows_in_loss, wall = searching, t * np.inf
    while some(searching):  # a refused step is bent, and if that fails too, shortened
        direction = torch.addcmul(vector, bend, column(t, bend))
        trial = progress.within_bounds(at, at.attempt(direction, t, searching, lazy=False))
        rise = trial.slope - trial.first_slope
        foreseen = (rise < -trial.t * fall) & (trial.change < at.noise)
        lower = searching & (foreseen | shows_in_loss & (trial.change < -at.noise))
        # A wall's slope falls with the cube of the step, and a positive curvature's with the step.
        meets_wall = np.where(bent, meets_wall, ~(rise / trial.t**2 > wall))
        wall = np.where(bent, wall, rise / trial.t**2)
        if some(bent := searching & ~lower & ~bent & np.isfinite(trial.slope)):
            more, bent = correction(at, hessian, product, FIRST_STEP, trial, bent)
            bend += more
        if some(lower):
            accept(trial, lower)
            moved |= lower
        t = np.where(bent, t, t * _CUT)
        shows_in_loss = (t == 1) | (t * t * fall > at.noise)
        shows_in_slope = is_believed & meets_wall & (t * fall > at.noise / ROUNDINGS)
        searching = searching & ~lower & (shows_in_loss | shows_in_slope) & (t * t > at.problem.eps)
    return moved


def may_near_inflection(at: Iterate, progress: Progress, earlier_softest: Numbers) -> Mask:
    """Whether the curvature is vanishing along short steps, as it does for x³ and for x⁴.

    Such steps never get past the point where it is zero, and only a long one tells the two apart.
    """
    softest = progress.softest
    if not some(softer := (softest < earlier_softest) & ~progress.is_far()):
        return softer
    now, before = np.log(np.array([softest, earlier_softest]) / progress.largest_reach) // _FADING
    return softer & (now < before) & (softest < progress.loss_scale(at)) & progress.strict


def stride(at: Iterate, progress: Progress, accept: Accept, step: Tensor, wanted: Mask) -> Mask:
    """Go on far beyond a short step that was just taken, if the loss is lower there."""
    direction, moved = at.space.carry(at.x, step), np.zeros_like(wanted)
    t = FIRST_STEP / read(at.space.speed(at.x, direction))[0]
    for _ in range(_STRIDES):
        if not some(left := wanted & ~moved & (progress.status == RUNNING)):
            break
        trial = progress.within_bounds(at, at.attempt(direction, np.where(left, t, 0), left))
        if some(lower := left & (trial.change < -at.noise)):
            accept(trial, lower)
        moved, t = moved | lower, t * _CUT
    return moved
