"""The cheapest way to enlarge a grown point, which shows a bowl, or the part that may be a tail."""

import numpy as np
import torch
from torch import Tensor

from .._iterate import Iterate
from .._rows import Mask, Numbers, column, dot, read, some
from .._termination import Progress
from ._hessian import Hessian
from ._krylov import Krylov

# The way out is sought until its squared residual falls to the first share. Rounding along a
# symmetry may stop that early, and then the second will do.
_SOLVED, _NEARLY_SOLVED = 1e-8, 1e-3
# A step of the first share of the point's size must show the model's curvature within this factor.
# Noise may hide a bottom that lies further out. The second looks for it, and must meet no wall.
_PROBES, _AGREEMENT = (0.1, 0.3), 4
# The last growth covered a third of the point's size, so a bowl's curvature is at most 18 times its
# gain. This allows for rounding.
_STEEPEST = 30


def is_in_bowl(at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask) -> Mask:
    """Whether the loss rises as its model says, along the cheapest way to enlarge what has grown.

    On a tail, it is concave there, or goes on falling, or meets the wall of a narrow valley.
    """
    way, curvature, wanted = _cheapest_way_out(at, progress, hessian, wanted)
    (speed,) = read(at.space.speed(at.x, way))
    depth = curvature / speed**2
    wanted = wanted & (at.least_noise < depth) & (depth < _STEEPEST * progress.last_fall(at))
    found, most = np.zeros_like(wanted), np.full(len(wanted), _AGREEMENT)
    for share in _PROBES:
        if not some(wanted):
            break
        trial = at.attempt(way, np.where(wanted, share / speed, 0), wanted, lazy=False)
        ratio = (trial.slope - trial.first_slope) / (trial.t * curvature)
        agrees = wanted & (ratio > 1 / _AGREEMENT) & (ratio < most)
        found, wanted, most = found | agrees & (trial.slope > 0), agrees & (trial.slope <= 0), ratio
    return found


def flat_part(at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask) -> Tensor:
    """The ambient part of the grown pieces that lies in directions with next to no curvature.

    The damping gives those equal weights. What it lets in of the others changes the loss by noise.
    """
    damping = np.sqrt(at.noise * np.abs(progress.first_loss - at.loss))
    way = _cheapest_way_out(at, progress, hessian, wanted, damping)[0]
    way = at.space.scale_pieces(at.space.push(at.x, way), progress.grown_pieces(at) > 0)
    way = way / way.abs().amax(1, keepdim=True)
    return (way * (dot(way, at.x) / dot(way, way)).unsqueeze(1)).nan_to_num_(0, 0, 0)


def _cheapest_way_out(
    at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask, damping: Numbers | None = None
) -> tuple[Tensor, Numbers, Mask]:
    """H⁻¹ times the differential of the grown pieces' log sizes.

    Also returns the loss's curvature along it, and the problems for which CG found it. `damping` is
    added to the curvature over the size of each of those pieces.
    """
    space, weights = at.space, (progress.grown_pieces(at) > 0) / np.square(at.sizes)
    inward = space.pull(at.x, space.scale_pieces(at.x, -weights))
    cg, way = Krylov(at, hessian, inward, wanted), torch.zeros_like(inward)
    curvature, left = np.zeros(len(wanted)), np.ones(len(wanted))
    while some(cg.going) and cg.steps < hessian.most and not cg.is_exhausted:
        pHp = cg.probe()[0]
        if damping is not None:
            factors = weights * (damping * at.scale)[:, None]
            added = space.pull(at.x, space.scale_pieces(space.push(at.x, cg.p), factors))
            cg.product, pHp = cg.product + added, pHp + read(dot(cg.p, added))[0]
        alpha = cg.rz / pHp
        going = cg.going & (alpha > 0) & (alpha < np.inf)
        way.addcmul_(cg.p, column(np.where(going, alpha, 0), way))
        curvature += np.where(going, alpha * cg.rz, 0)
        cg.advance(alpha, going)
        left = np.where(going, cg.rz, left)
        cg.going &= cg.rz > _SOLVED
    return way, curvature / at.scale, wanted & (left < _NEARLY_SOLVED)
