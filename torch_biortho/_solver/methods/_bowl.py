"""The proof that a point far out is in a bowl, however shallow, and not on a tail."""

import numpy as np
import torch
from torch import Tensor

from .._iterate import Iterate
from .._rows import Mask, Numbers, column, read, some
from .._termination import Progress
from ._hessian import Hessian
from ._krylov import Krylov

# The way out is sought until its squared residual falls to the first share. Rounding along a
# symmetry may stop that early, and then the second will do.
_SOLVED, _NEARLY_SOLVED = 1e-8, 1e-3
# A step of this share of the point's size must show the model's curvature within this factor.
_PROBE, _AGREEMENT = 0.1, 4
# The last growth covered a third of the point's size, so a bowl's curvature is at most 18 times its
# gain. This allows for rounding.
_STEEPEST = 30


def is_in_bowl(at: Iterate, progress: Progress, hessian: Hessian, wanted: Mask) -> Mask:
    """Whether the loss rises as its model says, along the cheapest way to enlarge what has grown.

    That way is H⁻¹ times the differential of those pieces' log sizes. On a tail, the loss is
    concave along it, or goes on falling, or leaves the model for the wall of a narrow valley.
    """
    way, curvature, wanted = _cheapest_way_out(at, hessian, progress.grown_pieces(at), wanted)
    (speed,) = read(at.space.speed(at.x, way))
    depth = curvature / speed**2
    wanted = wanted & (at.least_noise < depth) & (depth < _STEEPEST * progress.last_fall(at))
    if not some(wanted):
        return wanted
    trial = at.attempt(way, np.where(wanted, _PROBE / speed, 0), wanted, lazy=False)
    ratio = (trial.slope - trial.first_slope) / (trial.t * curvature)
    return wanted & (trial.slope > 0) & (ratio > 1 / _AGREEMENT) & (ratio < _AGREEMENT)


def _cheapest_way_out(
    at: Iterate, hessian: Hessian, grown: Mask, wanted: Mask
) -> tuple[Tensor, Numbers, Mask]:
    """Also returns the loss's curvature along it, and the problems for which CG found it."""
    inward = at.space.pull(at.x, at.space.scale_pieces(at.x, grown / -np.square(at.sizes)))
    cg, way = Krylov(at, hessian, inward, wanted), torch.zeros_like(inward)
    curvature, left = np.zeros(len(wanted)), np.ones(len(wanted))
    while some(cg.going) and cg.steps < hessian.most and not cg.is_exhausted:
        alpha = cg.rz / cg.probe()[0]
        going = cg.going & (alpha > 0) & (alpha < np.inf)
        way.addcmul_(cg.p, column(np.where(going, alpha, 0), way))
        curvature += np.where(going, alpha * cg.rz, 0)
        cg.advance(alpha, going)
        left = np.where(going, cg.rz, left)
        cg.going &= cg.rz > _SOLVED
    return way, curvature / at.scale, wanted & (left < _NEARLY_SOLVED)
