"""Limited-memory BFGS: Nocedal and Wright, Numerical Optimization, section 7.2.

The two-loop recursion is written as products with S, Y and R⁻¹, where R = triu(SYᵀ), as in Byrd,
Nocedal and Schnabel (1994), so that its number of operations does not grow with the history.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry import KERNEL_HISTORY, Kernels, kernels_for
from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, choose, column, dot, every, pick, rows_of, some, stored, upload
from ._direction import Direction

# As shares of the point's size, and of the step that the history proposed.
_LONG_STEP, _CUT_BACK = 0.5, 0.9


class QuasiNewton(Direction):
    """The history holds steps s and changes y of the differential, which are never transported.

    The metric is only the first guess at the inverse Hessian, so a switch loses no history. Each
    problem fills its own ring of slots, and an empty slot has a zero row and column in R⁻¹. These
    four tensors are changed in place.
    """

    S: Tensor = stored("steps")
    Y: Tensor = stored("changes")
    R_inverse: Tensor = stored("inverse_overlaps")
    sy: Tensor = stored("curvatures")
    pairs: np.ndarray = stored("pairs")  # learnt so far
    gamma: Numbers = stored("gamma")  # the first guess is γM⁻¹

    covector: Tensor = stored("covector")  # the differential where the direction was chosen

    _y: Tensor  # its last change, between `products` and `turn`

    slope_left = 0.9

    def __init__(self, at: Iterate, history_size: int) -> None:
        super().__init__(at)
        self._slots, self._tiny = history_size, torch.finfo(at.x.dtype).tiny
        self.covector = at.x  # until `restart`
        self.pairs, self.gamma = np.zeros(len(at.x), dtype=np.int64), np.ones(len(at.x))
        self._allocate(at.x)

    def _allocate(self, x: Tensor) -> None:
        slots = self._slots
        self.S, self.Y = (x.new_zeros(len(x), slots, x.shape[1]) for _ in range(2))
        self.R_inverse, self.sy = x.new_zeros(len(x), slots, slots), x.new_zeros(len(x), 1, slots)
        fits = 0 < slots <= KERNEL_HISTORY
        self._loops = kernels_for(1, x.shape[1], x.dtype, x.device) if fits else None

    def restart(self, at: Iterate, wanted: Mask) -> None:
        self.covector = choose(wanted, at.covector(), self.covector)
        self.forget(wanted)

    def forget(self, wanted: Mask) -> None:
        if some(wanted := wanted & (self.pairs > 0)):
            index = upload(rows_of(wanted), self.S.device)
            for history in (self.S, self.Y, self.R_inverse):
                history.index_fill_(0, index, 0)
            self.pairs, self.gamma = self.pairs * ~wanted, np.where(wanted, 1, self.gamma)

    def products(self, at: Iterate, last: Trial, wanted: Mask) -> list[Any]:
        s, old = last.move.chord, self.covector
        if kernels := self._kernels(at):
            given = (at.x, *at.space.chosen_metric(), at.differential, at.gradient, old, s)
            self.covector, self._y, table = kernels.secant(*given, wanted)
            return [table[0], table[1]]
        self.covector = choose(wanted, at.covector(), old)
        self._y = y = self.covector - old
        return [dot(s, y), dot(y, at.precondition_covector(y))]

    def turn(
        self, at: Iterate, last: Trial, products: list[Numbers], wanted: Mask, switched: Mask
    ) -> Numbers:
        if self.S.shape[1] < self._slots:
            self._allocate(at.x)
        sy, gamma = products[0], products[0] / products[1]
        # Only positive curvature keeps the model convex. 1 / sy has to fit the dtype.
        learning = wanted & (sy > self._tiny) & np.isfinite(np.log(gamma))
        # The history is of the ambient space, so it misleads once the point has changed out of
        # recognition. The sign is a step that was cut back, and is long all the same in the
        # geometric mean of what was proposed and what was taken.
        # A metric that is near the inverse Hessian keeps up with the point by itself.
        astray = last.survey.length > _LONG_STEP * np.sqrt(last.t)
        if some(astray) and at.problem.objective.inverse_metric is None:
            astray &= wanted & (last.t < _CUT_BACK) & (self.pairs > 0)
            self.forget(astray)
            learning &= ~astray
        if some(switched):
            self.forget(switched & ~learning)  # γ would be that of the old metric
        news = (last.move.chord, self._y, sy, pick(learning, self.pairs % self._slots, -1))
        self.pairs, self.gamma = self.pairs + learning, pick(learning, gamma, self.gamma)
        if kernels := self._kernels(at):
            given = (at.x, *at.space.chosen_metric(), self.S, self.Y, self.R_inverse, self.sy)
            self.vector = kernels.descend(
                *given, *news, self.covector, self.gamma, wanted, self.vector
            )
        else:
            descent = at.space.project(at.x, self._descent(at, *news))
            self.vector = choose(wanted, descent, self.vector)
        if every(learning) or every(self.pairs > 0):
            return np.ones(len(wanted))
        # With no curvature learnt, the direction has no natural length.
        return np.where(
            self.pairs > 0, 1, last.best_step() * -last.first_slope * at.scale / at.steepness
        )

    def _kernels(self, at: Iterate) -> Kernels | None:
        """Those of the space, if they can do a whole turn."""
        objective = at.problem.objective
        if objective.precondition or objective.inverse_metric:
            return None
        return at.space.kernels if self._slots <= KERNEL_HISTORY else None

    def _descent(self, at: Iterate, s: Tensor, y: Tensor, sy: Numbers, slots: np.ndarray) -> Tensor:
        """The ambient direction, once s and y are in these slots. A slot of -1 takes nothing."""
        if self._loops:
            history = (self.S, self.Y, self.R_inverse, self.sy)
            q, alpha = self._loops.first_loop(self.covector, *history, s, y, sy, slots)
            return self._loops.second_loop(at.precondition_covector(q), *history, alpha, self.gamma)
        if some(slots >= 0):
            self._learn(s, y, sy, slots)
        q = self.covector.unsqueeze(1)  # vectors are rows, (rows, 1, length)
        alpha = q.bmm(self.S.mT).bmm(self.R_inverse.mT)
        q = torch.baddbmm(q, alpha, self.Y, alpha=-1)
        r = at.precondition_covector(q.squeeze(1)).unsqueeze(1) * column(self.gamma, q)
        weights = torch.baddbmm(alpha * self.sy, r, self.Y.mT, alpha=-1).bmm(self.R_inverse)
        return torch.baddbmm(r, weights, self.S, beta=-1, alpha=-1).squeeze(1)

    def _learn(self, s: Tensor, y: Tensor, sy: Numbers, slots: np.ndarray) -> None:
        """Dropping the oldest pair removes its row from R⁻¹. The newest adds (−R⁻¹Sy, 1) / sy."""
        if every(slots == slots[0]):
            row, slot, curvature = slice(None), int(slots[0]), column(sy, s)
        else:
            rows = rows_of(slots >= 0)
            row, slot = upload(rows, s.device), upload(slots[rows], s.device)  # type: ignore[assignment]
            curvature = column(sy[rows], s)
        minus_one = s.new_full((), -1)
        self.R_inverse[row, slot] = s.new_zeros(())
        overlap = y.unsqueeze(1).bmm(self.S.mT).bmm(self.R_inverse.mT).squeeze(1)
        overlap[row, slot] = minus_one
        self.R_inverse[row, :, slot] = overlap[row].div_(curvature).neg_()
        self.S[row, slot], self.Y[row, slot], self.sy[row, :, slot] = s[row], y[row], curvature
