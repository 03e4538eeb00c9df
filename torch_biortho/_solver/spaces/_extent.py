"""What the checks for drift and divergence need from a manifold."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._rows import Mask, Numbers, column

# The loss's Euclidean gradient at a point, for the price of an evaluation.
Gradient = Callable[[Tensor], Tensor]
Retreats = Iterator[tuple[Tensor, bool]]
# What is stretched: each piece's entries from this share of its largest up, or this part of x.
Share = float | Tensor


def stretched(pieces: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
    """Multiply a share of each piece by its problem's factor, or divide it if `growth` < 0."""
    factors = column((factor ** np.sign(growth.T)).T.ravel(), pieces)
    if isinstance(share, Tensor):
        return torch.addcmul(pieces, share.reshape(pieces.shape), factors - 1)
    sizes = pieces.abs()
    return torch.where(sizes >= share * sizes.amax(1, keepdim=True), pieces * factors, pieces)


class Extent:
    """How far out a point is, and moves inward or outward that no step makes."""

    shape: tuple[int, ...]
    pieces = 1

    def condition(self, sizes: Numbers) -> Numbers | float:
        """How many rounding errors a step may leave in the point, beyond those of its entries."""
        return 0.0

    def excess(self, sizes: Numbers, start_sizes: Numbers, eps: float) -> Numbers:
        """Above 1 for a point too far out for its precision. Both sizes are (rows, pieces)."""
        huge = torch.finfo(torch.float32 if eps > 1e-10 else torch.float64).max ** (1 / 3)
        return sizes[:, 0] / np.maximum(huge, 1e3 * start_sizes[:, 0])

    def unit_sizes(self) -> list[float]:
        """Of each piece at a usual start. Infinite for one that cannot be stretched."""
        return [math.inf]

    def sizes_in_best_units(self, x: Tensor, sizes: Numbers) -> Numbers:
        """The sizes, less what a change of units would take away, since that costs no precision."""
        return sizes

    def retreats(self, x: Tensor, egrad: Tensor, egrad_at: Gradient) -> Retreats:
        """Smaller points, each with whether it lies along a symmetry that costs often have."""
        return iter(())

    def evened(self, x: Tensor) -> Tensor:
        """x, with a perfectly conditioned pair in the place of each of its own."""
        return x

    def scale_pieces(self, x: Tensor, factors: Numbers) -> Tensor:
        """An ambient vector, with each piece multiplied by its factor (rows, pieces)."""
        pieces = x.view(factors.size, -1)
        return (pieces * column(factors.ravel(), pieces)).view_as(x)

    def sum_pieces(self, x: Tensor) -> Tensor:
        """The sum (rows, pieces) of each piece of an ambient vector."""
        return x.view(len(x), self.pieces, -1).sum(2)

    def sum_rows(self, x: Tensor) -> Tensor:
        """An ambient vector in which each entry is the sum of its row, along the last dimension."""
        rows = x.reshape(len(x), math.prod(self.shape[:-1]), -1)
        return rows.sum(2, keepdim=True).expand_as(rows).reshape(x.shape)

    def stretch(self, x: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
        """x, with :func:`stretched` pieces where `growth` (rows, pieces) is not 0."""
        return x

    def unbound(self, x: Tensor, egrad: Tensor) -> tuple[Tensor, Mask]:
        """The magnitude of each entry that no constraint binds, and 0 for the others.

        Also returns the problems whose loss ignores one half of a pair.
        """
        return torch.zeros_like(x), np.zeros(len(x), bool)

    def completed(self, x: Tensor, magnitudes: Tensor) -> Tensor:
        """The point on the manifold that has the `unbound` entries of x."""
        return x

    def on_own_side(self, x: Tensor, new: Tensor, magnitudes: Tensor) -> Tensor:
        """The `completed` point, or if no path leads there from x, a near one to which one does."""
        return new
