"""Ways to move along the manifold: the retraction and the group exponential."""

import torch
from torch import Tensor

from ._layout import is_square, join, split
from ._linalg import identity, inverse, norm, solve
from ._precision import full_precision, peek


@full_precision
def retract(point: Tensor, vector: Tensor, *, may_synchronise: bool) -> Tensor:
    """X' = ((I + X̃Ỹ)/2)⁻¹X̃ and Y' = Ỹ(X'Ỹ)⁻¹, where (X̃, Ỹ) = (X + U, Y + V).

    X'Y' = I whatever X̃Ỹ was, so rounding does not pile up and `vector` need not be tangent.
    """
    X, Y = split(point + vector)
    I = identity(X)
    E = X @ Y - I
    if may_synchronise and E.numel():
        # A training step leaves E tiny, and the series of both inverses exact to rounding.
        size, eps = peek(norm(E).amax()), torch.finfo(E.dtype).eps
        if size <= eps ** (1 / 3):
            left = right = E / -2
            if size > eps**0.5:
                second_order = left @ left
                left, right = left + second_order, right + 2 * second_order
            return join(X + left @ X, (Y.mH + right.mH @ Y.mH).mH)
    X = solve(I + E / 2, X)
    if is_square(X):
        return join(X, inverse(X))
    return join(X, solve((X @ Y).mH, Y.mH).mH)


@full_precision
def exponential(point: Tensor, vector: Tensor) -> Tensor:
    """(X e^A, e^(−A) Y), where A = YU − VX + Y(XV)X."""
    point, vector = torch.broadcast_tensors(point, vector)
    (X, Y), (U, V) = split(point), split(vector)
    if is_square(X):  # X e^A = e^(UY) X
        B = U @ Y
        return join(torch.matrix_exp(B) @ X, Y @ torch.matrix_exp(-B))
    # A = LR has rank at most 2r, and e^(LR) = I + L φ(RL) R.
    L = torch.cat([Y, V], dim=-1)
    R = torch.cat([U + (X @ V) @ X, -X], dim=-2)
    RL = R @ L
    return join(X + (X @ L @ _phi(RL)) @ R, Y - L @ (_phi(-RL) @ (R @ Y)))


def _phi(M: Tensor) -> Tensor:
    """φ(M) = M⁻¹(e^M − I), also for singular M: the corner of exp([[M, I], [0, 0]])."""
    size = M.shape[-1]
    top = torch.cat([M, identity(M).expand_as(M)], dim=-1)
    whole = torch.matrix_exp(torch.cat([top, torch.zeros_like(top)], dim=-2))
    return whole.narrow(-2, 0, size).narrow(-1, size, size)
