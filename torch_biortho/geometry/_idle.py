"""Jumps for a pair whose cost uses only some rows, or some columns, of one half or of both.

The others are idle. They can fall into the span of the rest, and give a square det X either sign.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ._balance import with_partner
from ._coordinates import square_pull
from ._layout import join
from ._linalg import fixed_noise, identity, inverse, norm
from ._orthonormal import orthonormalise


def shaken(x: Tensor) -> Tensor:
    """A pair about a tenth away from x, in a fixed direction that no cost's structure shares."""
    (X, Yh), r = x.unbind(-3), x.shape[-1]
    change = identity(X) + fixed_noise(r * r, 0, X).view(r, r) / (10 * r**0.5)
    return torch.stack([change @ X, inverse(change).mH @ Yh], dim=-3)


def idle_jumps(x: Tensor, gradient: Tensor, elsewhere: Tensor) -> Iterator[tuple[Tensor, bool]]:
    """Less singular square pairs, each with whether such a cost cannot tell it from x.

    The gradients are the cost's Euclidean ones, at x and at :func:`shaken`. The second tells an
    idle row from one that is at its optimum.
    """
    both = gradient + elsewhere.nan_to_num(0.0, 0.0, 0.0)
    sizes = norm(both, keepdim=True)
    is_unused = sizes == 0
    uses_Y, uses_one = is_unused[..., :1, :, :], is_unused.any(-3)
    both = both / sizes.masked_fill(is_unused, 1)

    def swapped(pair: Tensor) -> Tensor:
        return torch.where(uses_Y, pair.flip(-3), pair)

    views: list[Callable[[Tensor], Tensor]] = [swapped, lambda pair: swapped(pair).mT]
    idle_rows = [_idle_rows(torch.cat(view(both).unbind(-3), -1)) for view in views]
    for view, (U, idle) in zip(views, idle_rows):  # each view is its own inverse
        X, Yh = view(x).unbind(-3)
        X = _reset(X, Yh.where(uses_one, X), U, idle)
        yield view(join(X, inverse(X))), True
    for view, (U, idle) in zip(views, idle_rows):
        X = _past_rank_loss(view(x), view(gradient).select(-3, 0), U, idle)
        yield view(join(X, inverse(X))), False


def idle_resets(x: Tensor, even: Tensor, gradient: Tensor) -> Iterator[Tensor]:
    """Less singular wide pairs with the same YX, for a cost that also sees some rows of X or of Yᴴ.

    Along (AX, YA⁻¹) its gradient is ΦXᴴ − YᴴΨ, whose null spaces are the idle rows. Rounding would
    hide them at x, so `gradient` is taken at `even`, a well-conditioned pair with x's projector.
    """
    U, values, Vh = torch.linalg.svd(square_pull(even, gradient).nan_to_num(0.0, 0.0, 0.0))
    idle = (values < torch.finfo(values.dtype).eps ** 0.5 * values[..., :1]).unsqueeze(-1)
    if idle.any():
        yield _reset_in_span(x, U, idle)
        yield _reset_in_span(x.flip(-3), Vh.mH, idle).flip(-3)


def _reset_in_span(x: Tensor, U: Tensor, idle: Tensor) -> Tensor:
    """Make the idle rows of UᴴX, which come last, orthogonal to the others and as long as those."""
    X, Yh = (U.mH.unsqueeze(-3) @ x).unbind(-3)
    L, rows = orthonormalise(X)
    length = norm(X * ~idle, keepdim=True) / (~idle).sum(-2, keepdim=True).sqrt()
    return with_partner(U @ torch.where(idle, rows * length, X), L.mH @ Yh)


def _idle_rows(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal combinations of X's rows, by falling gradient, and which of them have none."""
    # With the rows sorted by size, rounding does not mix a small one with the large ones.
    order = norm(gradient, -1, keepdim=True).argsort(-2, descending=True)
    rows = gradient.nan_to_num().take_along_dim(order, -2)
    U, values, _ = torch.linalg.svd(rows, full_matrices=False)
    U = U.take_along_dim(order.argsort(-2), -2)
    rounding = U.shape[-1] * torch.finfo(U.dtype).eps * values[..., :1]
    return U, (values <= rounding).unsqueeze(-2)


def _reset(X: Tensor, source: Tensor, U: Tensor, idle: Tensor) -> Tensor:
    """With P the projector onto the idle rows, replace PX by the scaled polar factor of P·source.

    That keeps the sign of det X. From Yᴴ, they become orthogonal to the other rows. From X itself
    they keep their span, and so leave the other rows of Yᴴ as they are.
    """
    P = (U * idle) @ U.mH
    left, _, right = torch.linalg.svd((P @ source).nan_to_num())
    X = X - P @ X
    return X + (left * idle.flip(-1)) @ right * (norm(X, keepdim=True) / X.shape[-1] ** 0.5)


def _past_rank_loss(x: Tensor, gradient: Tensor, U: Tensor, idle: Tensor) -> Tensor:
    """Step down X's own gradient, also where the rows that count lose rank on the way.

    That may change the sign of det X, which a reflection of the idlest row restores.
    """
    X, Yh = x.unbind(-3)
    # The geometric mean of X's extreme singular values: well past the least, and small beside X.
    length = (norm(X, keepdim=True) / norm(Yh, keepdim=True)).sqrt()
    moved = X - gradient * (length / norm(gradient, keepdim=True))
    moved = _reset(moved, inverse(moved).mH, U, idle)
    before, after = torch.linalg.slogdet(torch.stack([X, moved]))[0]
    crossed, idlest = (before * after.conj()).real < 0, U[..., -1:]
    return moved - 2 * crossed[..., None, None] * idlest @ (idlest.mH @ moved)
