"""Pairs with r = n, where a tangent vector (AX, −YA) is held as A."""

import numpy as np
import torch
from torch import Tensor

from ... import geometry
from ...geometry import norm
from .._rows import Numbers, choose, greatest, read, some
from ._extent import Gradient, Retreats, Share
from ._pairs import Pairs
from ._space import Survey

# The most that the scales of X's columns may add to the limit on a pair's condition.
_EXCUSED = 50


class SquarePairs(Pairs):
    """Every A is tangent, so transport is free, and old factors only make a direction rougher."""

    table = geometry.SQUARE_METRICS
    _pole, _newton = geometry.square_pole, geometry.square_newton
    patience, factor_tolerance = 0.5, 0.1

    def __init__(self, shape: tuple[int, ...], *arguments: object) -> None:
        super().__init__(shape, *arguments)  # type: ignore[arg-type]
        self.coordinates, self.tangent_shape = self.size // 2, self.factor_shape

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self.flat(geometry.square_pull(self._pairs(x), self._pairs(ambient)), len(x))

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        return self.flat(geometry.square_push(self._pairs(x), self._tangents(a)), len(x))

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self._by_metric(
            lambda: self.gradient_in("euclidean", x, self.pull(x, ambient)),
            lambda: self._drop(x, ambient),
        )

    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        return (
            self.flat(geometry.square_push(self._pairs(x).flip(1), self._tangents(e)), len(x)) / 2
        )

    def _drop(self, x: Tensor, ambient: Tensor) -> Tensor:
        (X, Yh), (U, Vh) = self._pairs(x).unbind(1), self._pairs(ambient).unbind(1)
        return self.flat((U @ Yh.mH - X @ Vh.mH) / 2, len(x))

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return self.flat(geometry.square_retract(self._pairs(x), self._tangents(a)), len(x))

    def sizes_in_best_units(self, x: Tensor, sizes: Numbers) -> Numbers:
        """(XD, D⁻¹Y) rounds as (X, Y) does for a diagonal D, but the Euclidean metric does not.

        So D excuses only so much. Double precision has room enough, and tails would crawl in more.
        """
        if torch.finfo(self.stored_dtype).bits == 64:
            return sizes
        (least,) = read(norm(self._grouped(x), -2).prod(2).sum(2))
        share = np.fmax(least / (sizes[:, 0::2] * sizes[:, 1::2]), 1 / _EXCUSED)
        return sizes * np.sqrt(share).repeat(2, 1)

    def retreats(self, x: Tensor, egrad: Tensor, egrad_at: Gradient) -> Retreats:
        yield from super().retreats(x, egrad, egrad_at)
        elsewhere = egrad_at(self.flat(geometry.shaken(self._pairs(x)), len(x)))
        for pairs, is_symmetry in geometry.idle_jumps(*map(self._pairs, (x, egrad, elsewhere))):
            yield self.flat(pairs, len(x)), is_symmetry

    def stretch(self, x: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
        """NaN where a real pair would grow through a singular one, which no step may."""
        new = super().stretch(x, growth, share, factor)
        if self.dtype.is_complex or not some(grows := factor > 1):
            return new
        signs = self._sign_ratios(x, new).view(len(x), -1).amin(1, keepdim=True)
        return choose(~grows, new, new.where(signs > 0, torch.nan))

    def on_own_side(self, x: Tensor, new: Tensor, magnitudes: Tensor) -> Tensor:
        if self.dtype.is_complex:
            return new
        pairs, has_crossed = self._pairs(new), self._sign_ratios(x, new).view(-1, 1, 1, 1) < 0
        mirrored = geometry.mirrored(pairs, self._leads(magnitudes)[:, 1])
        return self.flat(mirrored.where(has_crossed, pairs), len(x))

    def _sign_ratios(self, x: Tensor, new: Tensor) -> Tensor:
        return torch.linalg.slogdet(self._pairs(new)[:, 0] @ self._pairs(x)[:, 1].mH)[0]

    def measure(self, x: Tensor, step: Tensor, egrad: Tensor, e: Tensor) -> list[Tensor]:
        Y, U = self._pairs(x).select(1, 1).mH, self._pairs(step).select(1, 0)
        both = torch.stack([norm(e, 1), norm(self.flat(Y.bmm(U), len(x)), 1)])
        return [self._norms(x), self._norms(step), (x * egrad).abs_().sum(1), both]

    def survey(self, sizes: Numbers, length: Numbers, rounding: Numbers, reach: Numbers) -> Survey:
        return Survey(sizes, greatest(length / sizes), rounding, *reach)

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        return norm(e, 1)
