"""Products with the Hessian, and the linear conjugate gradients that explore it."""

import numpy as np
import torch
from torch import Tensor

from .._iterate import Iterate
from .._rows import Mask, Numbers, choose, column, dot, read, some, upload

# Earlier directions are kept while they take no more entries than this, for the whole batch.
_KEPT_ENTRIES = 2**22
# The step of a difference stays below this share of the point, however noisy the gradients are.
_LONGEST_DIFFERENCE = 0.02
# A second difference is so many times as long. An exact product is wrong if it lies so many times
# as far from the first as the second does.
_LONGER, _FURTHER = 4, 2


class Hessian:
    """Of the scaled loss along the retraction: exact if wanted and possible, or by differences."""

    def __init__(self, at: Iterate, exact: bool, error: Numbers, most: int) -> None:
        """`error` is the gradient's relative one, where it is known to exceed rounding."""
        problem, self.at = at.problem, at
        self._x, self._egrad, self._scale = at.x, at.egrad, column(at.scale, at.x)
        self._exact = problem.euclidean_hessian(at.x, at.index) if exact else None
        # The square root balances that error against the bias of a difference.
        length = np.sqrt(np.fmax(error, problem.eps)).clip(max=_LONGEST_DIFFERENCE)
        self._length = column(length, at.x)
        self._bend = at.space.bend(at.x, at.egrad * self._scale, self._length)
        # Of its differences, as a share of the point; 0 if it is exact.
        self.step = length * (self._exact is None)
        # Products for one model. Under `max_eval`, every call must have room for an iteration.
        self.most = most if self._exact else max(int(min(most, problem.max_eval - 3)), 1)
        # The problems for which an exact product was not finite, or was wrong.
        self.failed = np.zeros(len(at.x), dtype=bool)

    def __call__(self, a: Tensor, wanted: Mask, differences: float = 0) -> Tensor:
        """From a tangent vector to a differential. `differences` forces one, so many steps long."""
        problem, space, index, x = self.at.problem, self.at.space, self.at.index, self._x
        if self._exact is None or differences:
            h = space.short_step(x, a, self._length * differences if differences else self._length)
            egrad = problem.evaluate(space.follow(x, h * a), index, wanted)[1]
            ambient = (egrad - self._egrad) * self._scale / h
        else:
            problem.check_time()
            problem.products[index[wanted]] += 1
            ambient = self._exact(space.push(x, a)) * self._scale
        return space.pull(x, ambient if self._bend is None else ambient + self._bend(a))

    def verify(self, a: Tensor, product: Tensor, wanted: Mask) -> None:
        """Fail an exact product that disagrees with a difference in half of the latter's digits.

        A symmetry leaves exact zeros, where autograd can be wrong although the loss is smooth: its
        second derivative of `abs(x) ** 2` is 0 there.
        """
        if self._exact is None:
            return
        difference = self(a, wanted, differences=1)
        error, allowed = difference - product, product * self._length.sqrt()
        error_size, allowed_size = read(dot(error, error), dot(allowed, allowed))
        if some(doubted := wanted & (error_size > allowed_size)):
            # Noise spoils the difference instead, and then a longer one disagrees with it as much.
            spread = self(a, doubted, differences=_LONGER) - difference
            self.failed |= doubted & (_FURTHER**2 * read(dot(spread, spread))[0] < error_size)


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
        self.r = _without(r, images, directions)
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
