"""Jumps that keep XY = I: back along the symmetries that costs usually have, or to a new half."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ._feasibility import right_inverse
from ._layout import is_square, join
from ._linalg import norm, solve
from ._orthonormal import orthonormalise


def balanced(x: Tensor) -> Iterator[Tensor]:
    """Smaller pairs that some costs cannot tell from x, of shape (..., 2, r, n)."""
    for pair in _equivalents(x):  # each has x's residual, which is far above its own rounding
        yield with_partner(*pair.unbind(-3))


def evened(x: Tensor) -> Tensor:
    """The best conditioned pairs whose X has the same row space, volume and orientation."""
    L, rows = orthonormalise(x.select(-3, 0))
    scale = L.diagonal(dim1=-2, dim2=-1).real.log().mean(-1).exp()[..., None, None]
    return torch.stack([rows * scale, rows / scale], dim=-3)


def with_partner(X: Tensor, Yh: Tensor) -> Tensor:
    """X and Y(XY)⁻¹."""
    return torch.stack([X, solve(Yh @ X.mH, Yh)], dim=-3)


def _equivalents(x: Tensor) -> Iterator[Tensor]:
    X, Yh = x.unbind(-3)
    L, rows = orthonormalise(X)
    yield _equal_norms(torch.stack([rows, L.mH @ Yh], dim=-3), dim=-1)  # the same YX
    yield _equal_norms(x, dim=-1)  # (DX, YD⁻¹) for a diagonal D
    yield _equal_norms(x, dim=(-2, -1))  # (cX, Y/c)
    if is_square(x):
        yield _equal_norms(x, dim=-2)  # (XD, D⁻¹Y)
    else:
        yield _with_pseudo_inverse(x)  # the same X
        yield _with_pseudo_inverse(x.flip(-3)).flip(-3)  # the same Y


def replace_half(x: Tensor, changed: Tensor, takes_Y: Tensor) -> Tensor:
    """`changed`'s X, or its Y where `takes_Y`, with a partner in the span of x's other half."""
    takes_Y = takes_Y.view(-1, 1, 1, 1)
    X = torch.where(takes_Y, changed.flip(-3), changed).select(-3, 0)
    Yh = torch.where(takes_Y, x.flip(-3), x).select(-3, 1)
    # XY may be ill-conditioned, and a second pass removes the error that this leaves.
    pair = with_partner(*with_partner(X, Yh).unbind(-3))
    return torch.where(takes_Y, pair.flip(-3), pair)


def with_least_partner(x: Tensor, leads: Tensor) -> Tensor:
    """Each half that `leads`, a mask (pairs, 2), with its pseudo-inverse. Other pairs stay."""
    X_leads, Y_leads = leads.view(-1, 2, 1, 1, 1).unbind(1)
    half = torch.where(Y_leads, x.flip(-3), x).select(-3, 0)
    pair = join(half, right_inverse(half))
    return torch.where(X_leads, pair, torch.where(Y_leads, pair.flip(-3), x))


def mirrored(x: Tensor, of_Y: Tensor) -> Tensor:
    """The square pairs with the other sign of det X whose X, or Y where `of_Y`, is nearest."""
    X, Yh = x.unbind(-3)
    partner = torch.where(of_Y.view(-1, 1, 1), X, Yh).nan_to_num(0.0, 0.0, 0.0)
    u = torch.linalg.svd(partner)[0][:, None, :, :1]
    return x - 2 * u @ (u.mH @ x)


def more_oblique(x: Tensor, factor: Tensor) -> Tensor:
    """The same X, with Y's part in its null space multiplied by the factor."""
    return with_partner(*_with_pseudo_inverse(x).lerp(x, factor.to(x.dtype)).unbind(-3))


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


def _equal_norms(x: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    norms = norm(x, dim=dim, keepdim=True)
    return x * (norms.flip(-3) / norms).sqrt()
