"""Products with the Hessian, exact or by differences of the gradient."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from .._growth import RESOLVED
from .._iterate import Iterate
from .._rows import Mask, Numbers, choose, column, dot, read, some

# The step of a difference stays below this share of the point, however noisy the gradients are.
_LONGEST_DIFFERENCE = 0.02
# A second difference is so many times as long. An exact product is wrong if it lies so many times
# as far from the first as the second does.
_LONGER, _FURTHER = 4, 2
# Two such differences agree on a curvature within this share.
_AGREEMENT = 0.25
# A search for a saddle or a tail takes this share of the work so far, or else so many products.
_SEARCH_SHARE, _SEARCH_PRODUCTS = 0.2, 15
# After so many iterations, it takes no more than that share.
AFFORDABLE = round(_SEARCH_PRODUCTS / _SEARCH_SHARE)
# A difference is shortened if its bias is so many times the intended one: so often at most, and
# each time to no less than this share.
_TOO_BIASED, _SHORTENINGS, _SHORTEST = 10, 2, 0.01
# That is worth an evaluation if the bias is above this share, or its error above the whole loss.
_GROSS = 0.1


class Hessian:
    """Of the scaled loss along the retraction: exact if wanted and possible, or by differences."""

    def __init__(self, at: Iterate, exact: bool, error: Numbers, most: int) -> None:
        """`error` is the gradient's relative one, where it is known to exceed rounding."""
        problem, self.at = at.problem, at
        self._x, self._egrad, self._scale = at.x, at.egrad, column(at.scale, at.x)
        self._loss, self._error_allowed = at.loss, np.maximum(np.abs(at.loss), at.noise)
        self._noise = at.noise
        self._exact = problem.euclidean_hessian(at.x, at.index) if exact else None
        # The square root balances that error against the bias of a difference.
        length = np.sqrt(np.fmax(error, problem.eps)).clip(max=_LONGEST_DIFFERENCE)
        self._intended, self._length = length, column(length, at.x)
        self._bend = at.space.bend(at.x, at.egrad * self._scale, self._length)
        # Of its differences, as a share of the point; 0 if it is exact.
        self.step = length * (self._exact is None)
        # Products for one model.
        self.most = min(most, problem.journal.most_products(at.x)) if problem.journal else most
        self.bias = np.zeros(len(at.x))  # the last product's relative one, as its loss showed it
        # The problems for which an exact product was not finite, or was wrong.
        self.failed = np.zeros(len(at.x), dtype=bool)

    def __call__(self, a: Tensor, wanted: Mask, differences: float = 0) -> Tensor:
        """From a tangent vector to a differential. `differences` forces one, so many steps long."""
        problem, space, index, x = self.at.problem, self.at.space, self.at.index, self._x
        if self._exact is None or differences:
            h = space.short_step(x, a, self._length * differences if differences else self._length)
            ambient = self._fair_difference(a, h, wanted)
        else:
            problem.check_time()
            problem.products[index[wanted]] += 1
            ambient = self._exact(space.push(x, a)) * self._scale
        return space.pull(x, ambient if self._bend is None else ambient + self._bend(a))

    def _fair_difference(self, a: Tensor, h: Tensor, wanted: Mask) -> Tensor:
        """Small entries can be so stiff that the usual step leaves the quadratic region."""
        ambient, self.bias, matters = self._difference(a, h, wanted)
        for _ in range(_SHORTENINGS):
            if not some(wanted := wanted & matters & (self.bias > _TOO_BIASED * self._intended)):
                break
            h = h * column(np.where(wanted, np.fmax(self._intended / self.bias, _SHORTEST), 1), h)
            shorter, bias, matters = self._difference(a, h, wanted)
            wanted = wanted & (bias < self.bias / 2)  # that of noise or a kink does not fall
            ambient, self.bias = choose(wanted, shorter, ambient), np.where(wanted, bias, self.bias)
        return ambient

    def _difference(self, a: Tensor, h: Tensor, wanted: Mask) -> tuple[Tensor, Numbers, Mask]:
        """Also returns its relative bias, and whether that matters and is no noise.

        On a quadratic, the slopes at the two ends would give the loss's change exactly.
        """
        at, x = self.at, self.at.space.follow(self._x, h * a)
        loss, egrad = at.problem.evaluate(x, at.index, wanted)
        chord, change = x - self._x, egrad - self._egrad
        losses, slope, rise = read(loss, dot(chord, self._egrad), dot(chord, change))
        error = np.abs(losses - self._loss - slope - rise / 2)
        bias = np.where(np.isfinite(losses), error / np.abs(rise / 2), np.inf)  # or past a wall
        is_gross = (bias > _GROSS) & ~(error <= RESOLVED * self._noise)
        return change * self._scale / h, bias, is_gross | (error > self._error_allowed)

    def holds_further_out(self, a: Tensor, curvature: Numbers, wanted: Mask) -> Mask:
        """Whether a longer difference agrees, though it has more bias and less noise."""
        (longer,) = read(dot(a, self(a, wanted, differences=_LONGER)))
        return wanted & (np.abs(longer / curvature - 1) < _AGREEMENT)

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


def search_budget(at: Iterate) -> Numbers:
    return np.maximum(_SEARCH_SHARE * at.problem.work[at.index], _SEARCH_PRODUCTS)


# The Hessian at an iterate, for some of its problems.
HessianAt = Callable[[Iterate, Mask], Hessian]
