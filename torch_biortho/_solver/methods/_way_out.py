"""The cheapest way to enlarge a grown point, which shows a bowl, or the part that may be a tail."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._growth import RESOLVED, moved_out
from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, choose, column, dot, read, some
from .._termination import Progress
from ._hessian import Hessian, search_budget
from ._krylov import Krylov
from ._ray import LEAP, Ray

# The way out is sought until its squared residual falls to the first share. Rounding along a
# symmetry may stop that early, and then the second will do.
_SOLVED, _NEARLY_SOLVED = 1e-8, 1e-3
# A step of this share of the point's size must show the model's curvature within this factor.
_PROBE, _AGREEMENT = 0.1, 4
# Noise may hide a bottom that lies further out. A longer step looks for it, and must meet no wall.
_LONG_PROBE = 0.3
# A curved bowl's wall spares a shorter one, which is still too short to reach a tail's bottom.
_SHORT_PROBE = 0.01
# A tail is about 30 decay lengths long, so a difference's error over its length is so many times
# the difference's step, as a share of the loss's fall.
_ABOVE_ERROR = 300
# A ray is refined if its leap costs less than the first share of that fall, and again if that left
# less than the second share of the cost: so many times at most.
_NEARLY_FLAT, _LEFT_BY_REFINING, _REFINEMENTS = 0.1, 0.25, 3


def is_in_bowl(at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask) -> Mask:
    """Whether the loss rises as its model says, along the cheapest way to enlarge what has grown.

    On a tail, it is concave there, or goes on falling, or meets the wall of a narrow valley.
    """
    growth = moved_out(progress.outlying(at))
    way, curvature, wanted = _solve(at, hessian, _inward(at, growth), wanted)
    (speed,) = read(at.space.speed(at.x, way))
    depth = curvature / speed**2

    def probe(share: float, wanted: Mask) -> tuple[Numbers, Mask]:
        """The curvature as a multiple of the model's, or NaN, and whether the loss rises."""
        if not some(wanted):
            return np.full(len(wanted), np.nan), wanted
        trial = at.attempt(way, np.where(wanted, share / speed, 0), wanted, lazy=False)
        ratio = (trial.slope - trial.first_slope) / (trial.t * curvature)
        return np.where(wanted & (ratio > 1 / _AGREEMENT), ratio, np.nan), trial.slope > 0

    ratio, rises = probe(_PROBE, wanted & (depth > at.least_noise))
    agrees = ratio < _AGREEMENT
    further, rises_further = probe(_LONG_PROBE, agrees & ~rises)
    is_clear = _SHORT_PROBE * depth > RESOLVED * at.noise
    nearer, rises_nearer = probe(_SHORT_PROBE, (ratio >= _AGREEMENT) & is_clear)
    return agrees & rises | (further < ratio) & rises_further | (nearer < _AGREEMENT) & rises_nearer


def flat_ray(
    at: Iterate, hessian: Hessian, growth: Numbers, whole: Numbers, wanted: Mask
) -> tuple[Ray, Trial]:
    """The ray of the grown pieces' part in directions with next to no curvature, and a leap on it.

    The damping gives those directions equal weights. It must exceed the products' errors, and so
    lets in some of the others. The leap's own gradient shows how much, and that is taken out again.
    """
    space = at.space
    share = np.maximum(_ABOVE_ERROR * hessian.step, at.problem.eps**0.5)
    damping = _weights(at, growth) * np.fmax(np.sqrt(at.noise * whole), share * whole)[:, None]
    solve = partial(_solve, at, hessian, damping=damping, most=search_budget(at))
    way = solve(_inward(at, growth), wanted)[0]
    refined, limit = wanted, _NEARLY_FLAT * whole
    ray = Ray(at, growth, part := _part_along(at, growth, space.push(at.x, way)))
    trial = ray.visit(LEAP, wanted)
    for _ in range(_REFINEMENTS):
        refined = refined & (ray.noise(trial) < trial.change) & (trial.change < limit)
        if not some(refined):
            break
        surprise = space.pull(at.x, trial.move.next_egrad - trial.move.egrad)
        back = solve(choose(refined, surprise, 0.0), refined)[0]
        part = choose(refined, _part_along(at, growth, part + space.push(at.x, back)), part)
        ray = Ray(at, growth, part)
        trial, limit = ray.visit(LEAP, wanted), _LEFT_BY_REFINING * trial.change
    return ray, trial


def _weights(at: Iterate, growth: Numbers) -> Numbers:
    return (growth > 0) / np.square(at.sizes)


def _inward(at: Iterate, growth: Numbers) -> Tensor:
    """The differential of minus the grown pieces' log sizes."""
    return at.space.pull(at.x, at.space.scale_pieces(at.x, -_weights(at, growth)))


def _part_along(at: Iterate, growth: Numbers, ambient: Tensor) -> Tensor:
    """The projection of x on a vector's grown pieces."""
    way = at.space.scale_pieces(ambient, growth > 0)
    way = way / way.abs().amax(1, keepdim=True)
    return (way * (dot(way, at.x) / dot(way, way)).unsqueeze(1)).nan_to_num_(0, 0, 0)


def _solve(
    at: Iterate,
    hessian: Hessian,
    b: Tensor,
    wanted: Mask,
    damping: Numbers | None = None,
    most: Numbers | float = np.inf,
) -> tuple[Tensor, Numbers, Mask]:
    """−H⁻¹b, the loss's curvature along it, and the problems for which CG found it.

    `damping` (rows, pieces) is added to the curvature of each piece's entries.
    """
    space, cg, step = at.space, Krylov(at, hessian, b, wanted), torch.zeros_like(b)
    curvature, left = np.zeros(len(wanted)), np.ones(len(wanted))
    while some(cg.going) and cg.steps < hessian.most and not cg.is_exhausted:
        pHp = cg.probe()[0]
        if damping is not None:
            factors = damping * at.scale[:, None]
            added = space.pull(at.x, space.scale_pieces(space.push(at.x, cg.p), factors))
            cg.product, pHp = cg.product + added, pHp + read(dot(cg.p, added))[0]
        alpha = cg.rz / pHp
        going = cg.going & (alpha > 0) & (alpha < np.inf)
        step.addcmul_(cg.p, column(np.where(going, alpha * cg.norm, 0), step))
        curvature += np.where(going, alpha * cg.rz * cg.norm**2, 0)
        cg.advance(alpha, going)
        left = np.where(going, cg.rz, left)
        cg.going &= (cg.rz > _SOLVED) & (cg.steps < most)
    return step, curvature / at.scale, wanted & (left < _NEARLY_SOLVED)
