"""Newton's method for losses that measure a distance, and L-BFGS for all others.

The Hessian on the manifold is the loss's Euclidean one plus a term that the gradient determines.
Only the first needs learning, as in Hu, Jiang, Lin, Wen and Yuan, Structured quasi-Newton methods
for optimization with orthogonality constraints (2019). For a distance, it is one number on each of
X and Y, which any step reveals.
"""

from typing import Any

import numpy as np

from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, every, pick, read, some
from ..spaces import Distance
from ._quasi_newton import QuasiNewton

# The share of ‖y‖² that a multiple of s may leave unexplained. Beyond it, L-BFGS is as fast.
_UNEXPLAINED = 0.01
# A step may be so many times as long as the last one should have been. More overshoots in a valley.
_WIDENING = 1.4
# The share of its residual that a model may leave is the last step's relative length, within these.
_FORCING = (1e-3, 0.05)
# Below this dimension it shrinks in proportion, since products cost little beside a round.
_SMALL = 500
# After a step this long, the distance itself chooses among these multiples of Newton's step.
_FAR, _MULTIPLES = 0.1, np.array([1.0, 0.4, 1.7])


class Structured(QuasiNewton):
    """A problem takes Newton's steps until one is not explained, and then fills its history."""

    def __init__(self, at: Iterate, history_size: int) -> None:
        super().__init__(at, 0)
        self._slots = history_size  # `QuasiNewton.turn` makes room once a problem needs it

    def restart(self, at: Iterate, wanted: Mask) -> None:
        super().restart(at, wanted)
        at.note_modelled(wanted, np.zeros_like(wanted))

    def products(self, at: Iterate, last: Trial, wanted: Mask) -> list[Any]:
        if not (at.space.has_newton_step and some(fresh := self.pairs == 0)):
            return super().products(at, last, wanted)
        needs_history = not every(fresh) and some(wanted & ~fresh)
        of_lbfgs = super().products(at, last, wanted) if needs_history else []
        return [at.space.secants(at.x, last.move), *of_lbfgs]

    def turn(
        self, at: Iterate, last: Trial, products: list[Numbers], wanted: Mask, switched: Mask
    ) -> Numbers:
        if not (at.space.has_newton_step and some(fresh := self.pairs == 0)):
            return super().turn(at, last, products, wanted, switched)
        secants, t = products[0], np.ones(len(wanted))
        newton = wanted & fresh & (secants[-1] >= 1 - _UNEXPLAINED)
        if some(others := wanted ^ newton):
            of_lbfgs = products[1:] or read(*super().products(at, last, others))
            # Newton's steps leave `covector` behind, so its change teaches nothing.
            of_lbfgs[0] = pick(~at.modelled, of_lbfgs[0], np.nan)
            t = pick(~newton, super().turn(at, last, of_lbfgs, others, switched), 1)
        if some(newton):
            at.space.refresh(at.x, everyone=True)
            model = _model(at, last, curvatures=secants[:-2], sy=secants[-2])
            self.vector = at.space.newton_step(at.x, model, newton, self.vector)
            if at.space.can_foresee and some(far := newton & (last.survey.length > _FAR)):
                changes = at.space.foresee(at.x, model, self.vector, _MULTIPLES, far)
                t = t * _MULTIPLES.take(changes.argmin(0))
        at.note_modelled(wanted, newton)
        return t


def _model(at: Iterate, last: Trial, curvatures: Numbers, sy: Numbers) -> Distance:
    growth = last.best_step() / last.t
    if some(cut := at.modelled & (last.t < 1.0)):  # it should have been no longer
        np.minimum(growth, 1.0, out=growth, where=cut)
    left = np.minimum(np.maximum(last.survey.length, _FORCING[0]), _FORCING[1])
    left *= min(at.space.dimension / _SMALL, 1.0)
    room = sy * np.square(_WIDENING * growth)
    return Distance(last.move.next_egrad, at.differential, curvatures, room, left)
