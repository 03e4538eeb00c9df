"""A metric whose inverse takes a matrix E to LLᴴ E RRᴴ, and so can undo bad scaling on either side.

L and R descend ⟨s, Ms⟩⟨y, M⁻¹y⟩, the denominator of a metric's score, as in Li, Preconditioned
stochastic gradient descent (2018).
"""

import torch
from torch import Tensor

from ...geometry import identity, norm, solve
from .._rows import Mask, Rows, choose, stored

# One step stretches or shrinks a factor by at most this share. More makes it follow chance.
RATE = 0.2
# Nothing else fixes a factor's scale, so each step takes this share off its logarithm.
PULL = 0.02
# R is diagonal if n is beyond both this size and this multiple of r, where it would cost too much.
_MOST_COLUMNS, _MOST_WIDTH = 128, 2
_OF_A_PROBLEM = (1, 2, 3)


class Kronecker(Rows):
    """Vectors are (rows, matrices, r, n), and each matrix has its own factors."""

    L: Tensor = stored("left")  # (rows, matrices, r, r)
    R: Tensor = stored("right")  # (rows, matrices, n, n), or the diagonal as one row

    def __init__(self, like: Tensor) -> None:
        *batch, r, n = like.shape
        self.is_diagonal = n > max(_MOST_COLUMNS, _MOST_WIDTH * r)
        R = like.new_ones(1, n) if self.is_diagonal else identity(like.mT)
        self._untaught = identity(like), R
        self.L, self.R = (factor.repeat(*batch, 1, 1) for factor in self._untaught)

    def forget(self, wanted: Mask) -> None:
        factors = zip((self.L, self.R), self._untaught)
        self.L, self.R = (choose(~wanted, now, first.expand_as(now)) for now, first in factors)

    def gradient(self, e: Tensor) -> Tensor:
        a = self.L @ self._whitened(e)
        return a * self.R if self.is_diagonal else a @ self.R.mH

    def whiten(self, s: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A step and the change of the differential, in coordinates where the metric is I."""
        s = solve(self.L, s)
        return s / self.R if self.is_diagonal else solve(self.R, s.mH).mH, self._whitened(y)

    def learn(self, s: Tensor, y: Tensor, wanted: Mask) -> None:
        """Stretch the directions in which s is larger than y, and shrink the others."""
        s, y = (v / norm(v, _OF_A_PROBLEM, keepdim=True) for v in self.whiten(s, y))
        is_convex = (s.conj() * y).real.sum(_OF_A_PROBLEM, keepdim=True) > 0
        s, y = s.where(is_convex, 0), y.where(is_convex, 0)
        trace = (norm(s, keepdim=True) ** 2).add_(norm(y, keepdim=True) ** 2)
        trace.clamp_min_(torch.finfo(trace.dtype).eps ** 2)
        stretched_R = _stretched_diagonal if self.is_diagonal else _stretched
        L, R = _stretched(self.L, s.mH, y.mH, trace), stretched_R(self.R, s, y, trace)
        self.L, self.R = choose(wanted, _tamed(L), self.L), choose(wanted, _tamed(R), self.R)

    def _whitened(self, e: Tensor) -> Tensor:
        return self.L.mH @ (e * self.R if self.is_diagonal else e @ self.R)


def _stretched(factor: Tensor, s: Tensor, y: Tensor, trace: Tensor) -> Tensor:
    """factor·(I + rate·(sᴴs + yᴴy + λ)⁻¹(sᴴs − yᴴy)), by the smaller of two systems.

    λ is the mean eigenvalue of that sum, so that directions with little in them stay put.
    """
    Z, signed = torch.cat([s, y], -2), torch.cat([s, -y], -2)
    if Z.shape[-2] < Z.shape[-1]:
        left, gram, right = factor @ Z.mH, Z @ Z.mH, signed
    else:
        left, gram, right = factor, Z.mH @ Z, Z.mH @ signed
    gram.diagonal(dim1=-2, dim2=-1).add_(trace.squeeze(-1), alpha=1 / Z.shape[-1])
    return factor.add(left @ solve(gram, right), alpha=RATE)


def _stretched_diagonal(factor: Tensor, s: Tensor, y: Tensor, trace: Tensor) -> Tensor:
    of_s, of_y = (norm(v, -2, keepdim=True).square() for v in (s, y))
    return factor * (1 + RATE * (of_s - of_y) / (of_s + of_y + trace / s.shape[-1]))


def _tamed(factor: Tensor) -> Tensor:
    return factor * (norm(factor, keepdim=True) / factor.shape[-1] ** 0.5).pow_(-PULL)
