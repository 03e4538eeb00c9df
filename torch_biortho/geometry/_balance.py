"""Jumps that keep XY = I: back along the symmetries that costs usually have, or to a new half."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._layout import is_square, join
from ._linalg import inverse, norm, solve
from ._orthonormal import orthonormalise


def balanced(x: Tensor, gradient: Tensor) -> Iterator[Tensor]:
    """Smaller pairs that some costs cannot tell from x, of shape (..., 2, r, n).

    `gradient` is the cost's Euclidean one, and shows what the cost ignores.
    """
    X, Yh = x.unbind(-3)
    L, rows = orthonormalise(X)
    yield _equal_norms(torch.stack([rows, L.mH @ Yh], dim=-3), dim=-1)  # the same YX
    yield _equal_norms(x, dim=-1)  # (DX, YD⁻¹) for a diagonal D
    if is_square(x):
        yield _equal_norms(x, dim=-2)  # (XD, D⁻¹Y)
        yield from _with_idle_parts_reset(x, gradient)
    else:
        yield _with_pseudo_inverse(x)  # the same X
        yield _with_pseudo_inverse(x.flip(-3)).flip(-3)  # the same Y


def replace_half(x: Tensor, changed: Tensor, takes_Y: Tensor) -> Tensor:
    """`changed`'s X, or its Y where `takes_Y`, with a partner in the span of x's other half."""
    takes_Y = takes_Y.view(-1, 1, 1, 1)
    X = torch.where(takes_Y, changed.flip(-3), changed).select(-3, 0)
    Yh = torch.where(takes_Y, x.flip(-3), x).select(-3, 1)
    pair = torch.stack([X, solve(Yh @ X.mH, Yh)], dim=-3)
    return torch.where(takes_Y, pair.flip(-3), pair)


def less_singular(x: Tensor) -> Tensor:
    """Add a little of the larger half to the smaller, which lifts its least singular values."""
    sizes = norm(x, keepdim=True)
    lifted = x + x.flip(-3) * (0.1 * sizes / sizes.flip(-3))
    return replace_half(x, lifted, takes_Y=sizes.argmin(-3).bool())


def _with_pseudo_inverse(x: Tensor) -> Tensor:
    """Y without its part in X's null space."""
    X, Yh = x.unbind(-3)
    _, rows = orthonormalise(X)
    return torch.stack([X, Yh @ rows.mH @ rows], dim=-3)


def _with_idle_parts_reset(x: Tensor, gradient: Tensor) -> Iterator[Tensor]:
    """For a cost of some rows, or some columns, of one half. The rest can end up in their span."""
    uses_Y = (norm(gradient.select(-3, 0), keepdim=True) == 0).unsqueeze(-3)

    def swapped(pair: Tensor) -> Tensor:
        return torch.where(uses_Y, pair.flip(-3), pair)

    x, gradient = swapped(x), swapped(gradient)
    yield swapped(_with_idle_rows_reset(x, gradient))
    yield swapped(_with_idle_rows_reset(x.mT, gradient.mT).mT)


def _with_idle_rows_reset(x: Tensor, gradient: Tensor) -> Tensor:
    """Make the combinations of X's rows that have no gradient orthogonal, and of a usual length.

    With P the projector onto those, the rows of PYᴴ are orthogonal to the others. Their polar
    factor replaces PX, which keeps the sign of det X.
    """
    (X, Yh), r = x.unbind(-3), x.shape[-1]
    U, values, _ = torch.linalg.svd(gradient.select(-3, 0).nan_to_num())
    idle = (values <= r * torch.finfo(x.dtype).eps * values[..., :1]).unsqueeze(-2)
    P = (U * idle) @ U.mH
    left, _, right = torch.linalg.svd((P @ Yh).nan_to_num())
    X = X - P @ X
    X = X + (left * idle.flip(-1)) @ right * (norm(X, keepdim=True) / r**0.5)
    return join(X, inverse(X))


def _equal_norms(x: Tensor, dim: int) -> Tensor:
    norms = norm(x, dim=dim, keepdim=True)
    return x * (norms.flip(-3) / norms).sqrt()
