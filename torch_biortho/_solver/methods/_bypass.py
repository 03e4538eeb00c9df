"""A jump past the singular pairs that stand between a cost of one half and its minimum.

Such a cost is finite on them, so descent can press a pair against them and hold it there.
"""

import numpy as np
import torch
from torch import Tensor

from .._iterate import Iterate
from .._rows import Mask, Numbers, column, read, some
from .._termination import Progress
from ..spaces import Unbound
from ._escapes import Accept, fall_back
from ._hessian import Hessian, HessianAt
from ._krylov import Krylov
from ._suspicions import may_be_jammed

# Newton's step is cut to the point's size, or the start's if it has shrunk, beyond which it may
# land on a plateau. These shares of that are tried in turn.
_SHARES = (1, 1 / 4, 1 / 16)


class _UnboundIterate(Iterate):
    """The same points in flat space, for which a preconditioner of the user's was not meant."""

    def __init__(self, at: Iterate, magnitudes: Tensor) -> None:
        vars(self).update(vars(at), space=Unbound(at.space, magnitudes))
        self.differential = self.space.pull(at.x, self._scaled(at.egrad))

    def precondition(self, e: Tensor) -> Tensor:
        return self.space.own_gradient(self.x, e, exact=True)


def bypass(
    at: Iterate,
    progress: Progress,
    accept: Accept,
    hessian_at: HessianAt,
    wanted: Mask,
) -> Mask:
    """Take Newton's step in that half's own entries, if it ends lower and far less singular."""
    moved = np.zeros_like(wanted)
    if not (some(wanted) and some(wanted := wanted & may_be_jammed(at, progress))):
        return moved
    magnitudes, is_one_sided = at.space.unbound(at.x, at.egrad)
    if not some(wanted := wanted & is_one_sided):
        return moved
    flat = _UnboundIterate(at, magnitudes)
    room = np.fmax((progress.start_sizes / at.sizes).max(1), 1)
    step = _newton_step(flat, progress, hessian_at(flat, wanted), room, wanted)
    longest = room / np.fmax(read(flat.space.speed(at.x, step))[0], room)
    for share in _SHARES:
        if not some(left := wanted & ~moved):
            break
        end = flat.space.retract(at.x, step * column(longest * share, step))
        x = at.space.on_own_side(at.x, end, magnitudes)
        trial = at.visit(x, left)
        lower = trial.change < -progress.material(at)
        if some(lower := left & lower & progress.is_retreat(at, trial.survey.sizes)):
            moved |= fall_back(at, progress, accept, trial, lower)
    return moved


def _newton_step(
    at: Iterate, progress: Progress, hessian: Hessian, room: Numbers, wanted: Mask
) -> Tensor:
    """CG as far as the curvature is positive. If none is, the gradient's step fills the room."""
    cg, material = Krylov(at, hessian, at.differential, wanted), progress.material(at)
    step = torch.zeros_like(at.x)
    while some(cg.going) and cg.steps < hessian.most and not cg.is_exhausted:
        curvature, speed = cg.probe()
        alpha = cg.rz / curvature
        going = cg.going & (alpha > 0) & (alpha < np.inf)
        otherwise = np.where(cg.going & (cg.steps == 0), room / speed, 0)
        step.addcmul_(cg.p, column(np.where(going, alpha * cg.norm, otherwise), step))
        cg.advance(alpha, going)
        cg.going &= cg.reach > material
    return step
