"""The linear conjugate gradients that explore the Hessian."""

import numpy as np
import torch
from torch import Tensor

from .._iterate import Iterate
from .._rows import Mask, Numbers, choose, column, dot, read, some, upload
from ._hessian import Hessian

# Earlier directions are kept while they take no more entries than this, for the whole batch.
_KEPT_ENTRIES = 2**22


class Krylov:
    """Conjugate directions p for Hη = −b: Nocedal and Wright, Numerical Optimization, 5.3.

    b is scaled to norm 1, so that squares of small residuals stay in range. Each direction is made
    conjugate to all the earlier ones, and each residual orthogonal to them. Otherwise rounding
    leaves enough of a stiff direction in a soft one to hide its curvature.
    """

    def __init__(self, at: Iterate, hessian: Hessian, b: Tensor, wanted: Mask) -> None:
        self.at, self.hessian = at, hessian
        z = at.precondition(b)
        self.norm = np.sqrt(read(dot(b, z))[0])
        self.going = wanted & (self.norm > 0) & (self.norm < np.inf)
        unit = column(np.where(self.going, 1 / self.norm, 0), b)
        self.r, self.p, self.rz = b * unit, z * -unit, self.going * 1.0
        self.reach = np.full(len(b), np.inf)  # of the unscaled residual
        self.steps = 0
        kept = min(hessian.most, at.space.dimension, _KEPT_ENTRIES // b.numel())
        # Each p and its Hp, scaled so that the two sets are biorthogonal.
        self._directions, self._images = b.new_empty(2, len(b), kept, b.shape[1])

    @property
    def is_exhausted(self) -> bool:
        """Whether the directions so far span the whole space."""
        return self.steps == self._images.shape[1] == self.at.space.dimension

    def probe(self) -> tuple[Numbers, Numbers]:
        """⟨p, Hp⟩, and p's length as a share of the point's size."""
        self.product = self.hessian(self.p, self.going)
        curvature, speed = read(dot(self.p, self.product), self.at.space.speed(self.at.x, self.p))
        self.hessian.failed |= self.going & ~np.isfinite(curvature) & (self.hessian.step == 0)
        return curvature, speed

    def advance(self, alpha: Numbers, going: Mask) -> Numbers:
        """Step by αp, and turn to the next direction. Returns β."""
        self._keep(alpha, going)
        at, self.steps = self.at, self.steps + 1
        r = choose(going, torch.addcmul(self.r, self.product, column(alpha, self.r)), 0.0)
        directions, images = self._kept()
        self.r = at.space.purified(at.x, _without(r, images, directions))
        z = at.precondition(self.r)
        rz, reach = read(dot(self.r, z), at.space.reach(at.x, self.r))
        self.going = going & (rz > 0) & (rz < np.inf)
        beta, self.rz = np.where(self.going, rz / self.rz, 0), rz
        self.reach = np.where(going, reach * self.norm / at.scale, self.reach)
        p = (self.p * column(beta, z)).sub_(z)
        self.p = choose(self.going, _without(p, directions, images), 0.0)
        return beta

    def turn_to_softest(self, pivots: Numbers, betas: Numbers) -> None:
        """Make p the direction of least curvature in the kept span, where that is negative.

        The steps' 1/α and β, each (rows, steps), give Lanczos's tridiagonal matrix: Golub and
        Van Loan, Matrix Computations, section 11.3.
        """
        steps, self.going = min(self.steps, self._images.shape[1]), np.zeros_like(self.going)
        if not some(indefinite := np.fmin.reduce(pivots[:, :steps], 1, initial=0) < 0):
            return
        pivots, betas = pivots[indefinite, None, :steps], betas[indefinite, None, :steps]
        L = np.eye(steps) - np.eye(steps, k=-1) * np.sqrt(betas)
        T = L * pivots @ L.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(np.where(np.isfinite(T), T, 0))
        weights = np.zeros((len(indefinite), 1, steps), np.float32)
        weights[indefinite] = vectors[:, None, :, 0] @ L  # L turns gradients into directions
        self.p = upload(weights, self.p.device).to(self.p).bmm(self._directions[:, :steps])[:, 0]
        self.going[indefinite] = values[:, 0] < -(self.at.problem.eps**0.5) * values[:, -1]

    def _keep(self, alpha: Numbers, going: Mask) -> None:
        if self.steps < self._images.shape[1]:
            (directions, images), p, unit = self._kept(), self.p, self.rz**-0.5
            image = _without(self.product, images, directions)  # which leaves out much of its error
            self._directions[:, self.steps] = choose(going, p * column(unit, p), 0.0)
            self._images[:, self.steps] = choose(going, image * column(unit * alpha, p), 0.0)

    def _kept(self) -> tuple[Tensor, Tensor]:
        return self._directions[:, : self.steps], self._images[:, : self.steps]


def _without(v: Tensor, basis: Tensor, dual: Tensor) -> Tensor:
    """v less the combination of the basis that makes it orthogonal to the dual one."""
    v = v.unsqueeze(1)
    return torch.baddbmm(v, v.bmm(dual.mT), basis, alpha=-1).squeeze(1)
