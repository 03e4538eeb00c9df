"""Newton's method for losses that measure a distance, and L-BFGS for all others.

The Hessian on the manifold is the loss's Euclidean one plus a term that the gradient determines.
Only the first needs learning, as in Hu, Jiang, Lin, Wen and Yuan, Structured quasi-Newton methods
for optimization with orthogonality constraints (2019). For a distance, it is one number on each of
X and Y, which any step reveals.
"""

from typing import Any

import numpy as np

from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, cached, every, pick, read, some
from ..spaces import Distance
from ._nearest import WIDENING, Path, Start
from ._quasi_newton import QuasiNewton

# The share of ‖y‖² that a multiple of s may leave unexplained. Beyond it, L-BFGS is as fast.
_UNEXPLAINED = 0.01
# A loss is taken for exactly a distance if that share is within so many rounding errors.
_EXACT = 100
# The share of its residual that a model may leave is the last step's relative length, within these.
_FORCING = (1e-3, 0.05)
# Below this dimension it shrinks in proportion, since products cost little beside a round.
_SMALL = 500


class Structured(QuasiNewton):
    """A problem takes Newton's steps until one is not explained, and then fills its history."""

    path: Path | None = cached()
    # Only once, since a loss may be a distance in places and not on the whole way.
    may_find_path: Mask = cached()

    def __init__(self, at: Iterate, history_size: int, seen: float) -> None:
        """The loss gets to see so many of a path's first trials."""
        super().__init__(at, 0)
        self._slots = history_size  # `QuasiNewton.turn` makes room once a problem needs it
        self.path, self.may_find_path, self._seen = None, np.ones(len(at.x), bool), seen
        # Without the kernels, asking would be another wait for the device.
        if at.space.can_approach and at.space.has_newton_step:
            at.exact_share = 1 - _EXACT * at.problem.eps

    def restart(self, at: Iterate, wanted: Mask) -> None:
        super().restart(at, wanted)
        at.note_modelled(wanted, np.zeros_like(wanted))
        self._leave_path(wanted)

    def foresee(self, at: Iterate, trial: Trial, searching: Mask) -> tuple[Mask, Mask]:
        assert trial.secants is not None
        if some(exact := searching & at.shows_distance(trial.secants)):
            is_sound = np.isfinite(trial.change) & (trial.first_slope < 0)
            exact &= is_sound & self.may_find_path & (self.pairs == 0)
        if not some(exact):
            return exact, exact
        path, self.may_find_path = Path(at, trial, exact, self._seen), self.may_find_path ^ exact
        self.path = path if self.path is None else self.path.merged(exact, path)
        # Under a limit, this call may be the last.
        taking = exact & (trial.change < 0) & (self._seen > 0 or at.problem.is_limited)
        if some(jumping := exact ^ taking):
            jumping = self._follow(at, self.path.start_along(at, trial, jumping), jumping)
        at.note_modelled(on_path := taking | jumping, on_path)
        return taking, jumping

    def products(self, at: Iterate, last: Trial, wanted: Mask) -> list[Any]:
        if self.path is not None and every(self.path.goes_on | ~wanted):
            return []  # a path is checked by its values
        return self._products(at, last, wanted)

    def _products(self, at: Iterate, last: Trial, wanted: Mask) -> list[Any]:
        if not (at.space.has_newton_step and some(fresh := self.pairs == 0)):
            return super().products(at, last, wanted)
        needs_history = not every(fresh) and some(wanted & ~fresh)
        of_lbfgs = super().products(at, last, wanted) if needs_history else []
        secants = at.space.secants(at.x, last.move) if last.secants is None else last.secants
        return [secants, *of_lbfgs]

    def turn(
        self, at: Iterate, last: Trial, products: list[Numbers], wanted: Mask, switched: Mask
    ) -> Numbers:
        if self.path is None or not some(following := wanted & self.path.goes_on):
            return self._turn(at, last, products, wanted, switched)
        here = Start(at.x.clone(), last.move.next_egrad, np.zeros((2, len(wanted))))
        if not some(rest := wanted ^ self._follow(at, here, following)):
            return last.t
        products = products or read(*self._products(at, last, rest))
        return pick(rest, self._turn(at, last, products, rest, switched), last.t)

    def _turn(
        self, at: Iterate, last: Trial, products: list[Numbers], wanted: Mask, switched: Mask
    ) -> Numbers:
        if not (at.space.has_newton_step and some(fresh := self.pairs == 0)):
            return super().turn(at, last, products, wanted, switched)
        secants, t = products[0], np.ones(len(wanted))
        newton = wanted & fresh & (secants[-1] >= 1 - _UNEXPLAINED)
        if some(others := wanted ^ newton):
            self._leave_path(others)
            of_lbfgs = products[1:] or read(*super().products(at, last, others))
            # Newton's steps leave `covector` behind, so its change teaches nothing.
            of_lbfgs[0] = pick(~at.modelled, of_lbfgs[0], np.nan)
            t = pick(~newton, super().turn(at, last, of_lbfgs, others, switched), 1)
        if some(newton):
            self.vector = at.space.newton_step(at.x, _model(at, last, secants), newton, self.vector)
        at.note_modelled(wanted, newton)
        return t

    def _follow(self, at: Iterate, start: Start, wanted: Mask) -> Mask:
        """Returns those of these problems that jump in the next round."""
        assert self.path is not None
        jump = self.path.follow(at, start, wanted)
        self.jump = jump if self.jump is None else self.jump.merged(jump.wanted, jump)
        return jump.wanted

    def _leave_path(self, wanted: Mask) -> None:
        if self.path is not None:
            self.path.goes_on = self.path.goes_on & ~wanted
        if self.jump is not None:
            self.jump.wanted = self.jump.wanted & ~wanted


def _model(at: Iterate, last: Trial, secants: Numbers) -> Distance:
    """Also renews the factors that its steps need."""
    at.space.refresh(at.x, everyone=True)
    curvatures, sy = secants[:-2], secants[-2]
    growth = last.best_step() / last.t
    if some(cut := at.modelled & (last.t < 1.0)):  # it should have been no longer
        np.minimum(growth, 1.0, out=growth, where=cut)
    left = np.minimum(np.maximum(last.survey.length, _FORCING[0]), _FORCING[1])
    left *= min(at.space.dimension / _SMALL, 1.0)
    room = sy * np.square(WIDENING * growth)
    return Distance(last.move.next_egrad, at.differential, curvatures, room, left)
