"""Limited-memory BFGS."""

import numpy as np
import torch
from torch import Tensor

from ._iterate import Iterate
from ._method import Direction
from ._rows import Mask, Numbers, choose, column, dot, indices, some


class QuasiNewton(Direction):
    """The history holds ambient differences s of points and y of gradients, never transported.

    The two-loop recursion is written as products with S, Y and R⁻¹, where R = triu(SYᵀ), so its
    number of operations does not grow with the history. Each problem fills its own ring of slots,
    and an empty slot has a zero row and column in R⁻¹.
    """

    reuse = 0.5

    def __init__(self, at: Iterate, history_size: int) -> None:
        super().__init__(at)
        rows, length = len(at.x), at.x[0].numel()
        self.S = at.x.new_zeros(rows, history_size, length)
        self.Y = at.x.new_zeros(rows, history_size, length)
        self.R_inverse = at.x.new_zeros(rows, history_size, history_size)
        self.sy = at.x.new_zeros(rows, 1, history_size)
        self.pairs = np.zeros(rows, dtype=np.int64)
        self.gamma = np.ones(rows)
        self.x, self.covector = at.x, torch.zeros_like(at.x)

    def propose(self, at: Iterate, wanted: Mask, last_step: Numbers) -> Numbers:
        covector = at.space.covector(at.x, at.differential, at.gradient)
        self._forget(wanted & ~self.remembers)
        if some(learning := wanted & self.remembers):
            self._learn(at, at.x - self.x, covector - self.covector, learning)
        self.x = choose(wanted, at.x, self.x)
        self.covector = choose(wanted, covector, self.covector)

        # Vectors are rows, (rows, 1, length).
        shape, row = covector.shape, (covector.shape[0], 1, -1)
        q = covector.reshape(row)
        alpha = q.bmm(self.S.mT).bmm(self.R_inverse.mT)
        q = torch.baddbmm(q, alpha, self.Y, alpha=-1)
        r = _initial_inverse(at, q.view(shape)).reshape(row) * column(self.gamma, q)
        weights = torch.baddbmm(alpha * self.sy, r, self.Y.mT, alpha=-1).bmm(self.R_inverse)
        descent = torch.baddbmm(r, weights, self.S, beta=-1, alpha=-1).view(shape)
        self.vector = choose(wanted, at.space.project(at.x, descent), self.vector)
        self.slope = np.where(wanted, dot(at.differential, self.vector), self.slope)
        # With no curvature learnt yet, the direction has no natural length.
        return np.where(self.pairs > 0, 1, np.where(self.remembers, last_step, np.nan))

    def _forget(self, mask: Mask) -> None:
        if some(mask := mask & (self.pairs > 0)):
            index = indices(np.flatnonzero(mask), self.S)
            for history in (self.S, self.Y, self.R_inverse):
                history.index_fill_(0, index, 0)
            self.pairs[mask], self.gamma[mask] = 0, 1

    def _learn(self, at: Iterate, s: Tensor, y: Tensor, learning: Mask) -> None:
        sy = dot(s, y)
        gamma = sy / dot(y, _initial_inverse(at, y))
        # Only positive curvature keeps the model convex. 1 / sy has to fit the dtype.
        learning = learning & (sy > torch.finfo(s.dtype).tiny) & (gamma > 0) & (gamma < np.inf)
        size, s, y = self.S.shape[1], s.flatten(1), y.flatten(1)
        rows = np.flatnonzero(learning)
        row, slot = indices(rows, s), indices(self.pairs[rows] % size, s)
        new_sy = column(sy[rows], s)
        # Dropping the oldest pair removes its row from R⁻¹. The newest adds (−R⁻¹Sy, 1) / sy.
        self.R_inverse[row, slot] = 0
        overlap = y.unsqueeze(1).bmm(self.S.mT).bmm(self.R_inverse.mT).squeeze(1)
        new_column = overlap.index_select(0, row).scatter_(1, slot.unsqueeze(1), -1)
        self.R_inverse[row, :, slot] = new_column.div_(new_sy).neg_()
        self.S[row, slot], self.Y[row, slot] = s.index_select(0, row), y.index_select(0, row)
        self.sy[row, :, slot] = new_sy
        self.gamma = np.where(learning, gamma, self.gamma)
        self.pairs += learning


def _initial_inverse(at: Iterate, covector: Tensor) -> Tensor:
    return at.problem.precondition(at.x, at.space.ambient_sharp(at.x, covector))
