"""The quadratic model within a radius, solved by Steihaug's truncated CG.

Nocedal and Wright, Numerical Optimization, algorithm 7.2, in the norm of the chosen metric.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._iterate import FIRST_STEP, Iterate, Trial
from .._rows import Mask, Numbers, choose, column, dot, read, some
from .._termination import Model, Progress
from ._hessian import Hessian
from ._krylov import Krylov

# A model is solved at least until its gradient is this share of the loss's.
_FORCING = 0.1
# A curvature is believed if it is so many times the gradient, and so many times a difference's
# bias. Otherwise the slope alone bounds the gain.
ABOVE_GRADIENT, _ABOVE_BIAS = 10, 1000
# That bias is a bound. It does not apply where the loss has shown it to be below this share, or
# where a longer difference agrees.
_SMALL_BIAS = 0.003
# A leg is minor if it adds less than this share to the fall, as in Nash and Sofer (1990).
_MINOR = 0.1
# In a fair metric, the steepest direction gains within this factor of what the best one does.
_METRIC_SLACK = 100
# CG meets the stiffest directions first. So many products lead back to a valley's floor.
STIFF_PRODUCTS = 2


class Step(NamedTuple):
    vector: Tensor  # η
    product: Tensor  # Hη
    slope: Numbers  # ⟨g, η⟩ and ⟨η, Hη⟩, in the loss's units
    curvature: Numbers
    norm: Numbers  # in the metric
    length: Numbers  # as a share of the point's size


def solve_model(
    at: Iterate, progress: Progress, hessian: Hessian, radius: Numbers, active: Mask
) -> tuple[Step, Model]:
    """Follow CG to the radius, to a negative curvature, or until little is left to gain.

    Where the radius is infinite, each leg of the path is held to `FIRST_STEP`.
    """
    cg, material = Krylov(at, hessian, at.differential, active), progress.material(at)
    needs_proof = progress.needs_proof(at)
    radius, to_loss = radius / cg.norm, cg.norm**2 / at.scale
    # This gives convergence of order 1.75. Asking for more would chase rounding errors.
    forcing = ((at.reach / progress.largest_reach) ** 0.75).clip(
        at.problem.eps ** (1 / 3), _FORCING
    )
    eta, product = torch.zeros_like(cg.p), torch.zeros_like(cg.p)
    interior, solved = active.copy(), np.zeros_like(active)
    ee, ep, fall, doubt, curvature, first_leg, stiffness = np.zeros((7, len(active)))
    pp = cg.rz  # with ee and ep, the products of η and p in the metric
    going = cg.going
    while some(cg.going & ~solved) and cg.steps < hessian.most:
        going = cg.going = cg.going & ~solved
        pHp, speed = cg.probe()
        pHp = np.where(going & np.isfinite(pHp), pHp, 0)  # past a wall, a linear model must do
        to_near = FIRST_STEP / (speed * cg.norm)
        to_radius = (np.sqrt(ep * ep + pp * (radius * radius - ee)) - ep) / pp
        to_edge = np.where(np.isinf(radius), to_near, to_radius)
        inside = going & (pHp > 0) & (cg.rz / pHp < to_edge)
        alpha = np.where(inside, cg.rz / pHp, to_edge)
        # Off the floor of a curved valley, the gradient adds to the curvature along the valley.
        along = np.abs(pHp) / speed**2 / at.scale
        off_floor = along < ABOVE_GRADIENT * at.reach
        # Close to a minimum that valley is likely a symmetry. More legs would only drift along it.
        if some(minor := going & off_floor & (cg.rz <= _FORCING**2)):
            minor &= alpha * cg.rz < _MINOR * fall
            minor &= progress.is_slight_but_clear(at, fall * to_loss)
            going, inside = going & ~minor, inside & ~minor
        alpha = np.where(going, alpha, 0)
        eta.addcmul_(cg.p, column(alpha, eta))
        product += (cg.product * column(alpha, eta)).nan_to_num_(0, 0, 0)
        ee = ee + alpha * (2 * ep + alpha * pp)
        fall, curvature = fall + np.where(going, alpha * cg.rz, 0), curvature + alpha**2 * pHp

        if cg.steps == 0:
            first_leg, stiffness = alpha * speed * cg.norm, along
        bias = np.where(hessian.bias < _SMALL_BIAS, 0, stiffness * hessian.step**2)
        biased = along < _ABOVE_BIAS * bias
        # While steps still gain, the doubt also keeps a model beside the floor from confirming.
        if some(decisive := inside & biased & ~off_floor & (progress.idle > 0)):
            biased &= ~hessian.holds_further_out(cg.p, pHp, decisive)
        doubt += np.where(inside & (off_floor | biased), cg.rz * to_near, 0)
        # A leg that the radius ends speaks for all that is left only if the metric can see that.
        left = at.reach if cg.steps == 0 else cg.reach
        doubt += np.where(going & ~inside, left / to_loss / _METRIC_SLACK, 0)

        interior, solved = interior & (inside | ~going), solved | going & ~inside
        if not some(inside):
            break
        beta = cg.advance(alpha, inside)
        ep, pp = beta * (ep + alpha * pp), cg.rz + beta * beta * pp
        # A model with a real gain is good enough to step by. Any other must be certain.
        enough = (cg.rz <= forcing**2) & ((cg.reach <= material) | (fall * to_loss > needs_proof))
        at_rounding = cg.reach <= at.problem.eps * at.sensitivity
        solved |= inside & (enough | at_rounding | cg.is_exhausted)

    norm = column(np.where(active & (cg.norm < np.inf), cg.norm, 0), eta)
    eta, product = eta * norm, product * norm
    slope, length = read(dot(at.differential, eta), at.space.speed(at.x, eta))
    slope /= at.scale
    promise = np.fmax(np.abs(slope), fall * to_loss)
    promise *= (onward := np.where(interior, 1, np.maximum(FIRST_STEP / length, 1)))
    # Across a kink, a difference finds the minimum within its own step, wherever it starts.
    smooth = (hessian.step == 0) | (first_leg < hessian.step / 10)
    # In a metric that is blind to some directions, CG uses up its steps and leaves their slope.
    left = cg.reach
    if cg.is_exhausted:  # its own residual is then 0, however poorly its directions span the space
        residual = read(at.space.reach(at.x, at.differential + product))[0] / at.scale
        left = np.where(going, residual, left)
    unseen = interior & ~(left <= np.maximum(material, at.reach / 2))
    trusted = solved & ~unseen & smooth | (at.reach <= material)
    step = Step(eta, product, slope, curvature * to_loss, np.sqrt(ee) * cg.norm, length)
    promise = np.fmax(promise, doubt * to_loss)
    concavity = -step.curvature * onward**2 / 2
    length, is_blind = np.where(interior, length, np.inf), unseen & going & cg.is_exhausted
    return step, Model(promise, concavity, length, trusted, stiffness, is_blind)


def correction(
    at: Iterate,
    hessian: Hessian,
    product: Tensor,
    length: Numbers | float,
    trial: Trial,
    wanted: Mask,
) -> tuple[Tensor, Mask]:
    """The c for which tη + t²c follows a curved valley, and the problems that have one.

    It cancels what the model did not foresee of the trial's gradient (their section 15.6).
    `product` and `length` are those of η.
    """
    surprise = trial.differential - at.differential - product * column(trial.t, product)
    cg = Krylov(at, hessian, choose(wanted, surprise, 0.0), wanted)
    c, found, room = torch.zeros_like(surprise), np.zeros_like(wanted), trial.t * length / 2
    while some(cg.going) and cg.steps < STIFF_PRODUCTS:
        pHp, speed = cg.probe()
        alpha = cg.rz / pHp
        room = room - alpha * speed * cg.norm
        going = cg.going & (pHp > 0) & (room > 0)
        c.addcmul_(cg.p, column(np.where(going, alpha * cg.norm / trial.t**2, 0), c))
        found |= going
        cg.advance(alpha, going)
    return c, found
