"""How far a pair is from XY = I, and how to bring it back."""

import math
from typing import Any

import torch
from torch import Tensor

from ._kernels import kernels_for_stored
from ._layout import is_square, join, split
from ._linalg import as_matrix, identity, inverse, norm
from ._orthonormal import orthonormalise, precondition, row_distances
from ._precision import full_precision, peek, without_autocast, working_dtype

# No residual above this counts as rounding, however ill-conditioned the pair.
_LARGEST_ROUNDING = 0.05
# A residual this far beyond rounding is a mistake to report, not an error to polish away.
FAR = 1e-3


def residual(point: Tensor) -> Tensor:
    """max|XY − I| for each pair, in at least float32. Takes half-precision pairs too."""
    with without_autocast(point.device):
        X, Y = split(point.to(working_dtype(point.dtype, point.device)))
        return (X @ Y - identity(X)).abs().amax((-2, -1))


def rounding(point: Tensor) -> Tensor:
    """The residual that rounding in its dtype can explain, for each pair."""
    return _explained(point, _scale(point))


def _scale(point: Tensor) -> Tensor:
    """The product of X's and Yᴴ's longest rows."""
    wide = point.to(torch.promote_types(point.dtype, torch.float32))
    return norm(wide, dim=-1).amax(-1).prod(-1)


def _explained(point: Tensor, scales: Any) -> Any:
    """`rounding`, from each pair's `_scale` as a tensor or an array."""
    storage = 2 * torch.finfo(point.dtype).eps
    eps = torch.finfo(torch.promote_types(point.dtype, torch.float32)).eps
    relative = max(storage, (16 + point.shape[-1] ** 0.5) * eps)
    return (relative * scales).clip(max=_LARGEST_ROUNDING)


def is_feasible(point: Tensor, slack: float = 0.0) -> Tensor:
    """Whether each pair's residual is within `slack` of rounding. False for NaN."""
    return residual(point) <= slack + rounding(point)


def all_feasible(point: Tensor, slack: float = 0.0, most_scale: float = math.inf) -> bool:
    """`is_feasible` for the start of a solve, where a kernel can spare it twenty operations.

    No pair's `_scale` may exceed `most_scale`.
    """
    kernels = kernels_for_stored(point)
    residuals, scales = kernels.residual(point) if kernels else (residual(point), _scale(point))
    return bool(((residuals <= slack + _explained(point, scales)) & (scales <= most_scale)).all())


@full_precision
def right_inverse(X: Tensor) -> Tensor:
    """The inverse or pseudo-inverse. A rank-deficient X gives non-finite or huge entries."""
    if is_square(X):
        return inverse(X)
    L, W, gram = precondition(X)
    return (torch.linalg.solve_triangular(L.mH, torch.linalg.inv_ex(gram)[0], upper=True) @ W).mH


def repair(point: Tensor, *, may_synchronise: bool) -> Tensor:
    """Make every pair feasible, and leave those that are exactly as they were."""
    feasible = is_feasible(point)
    if may_synchronise and peek(feasible.all()) == 1:
        return point.clone(memory_format=torch.contiguous_format)
    repaired = _correct_y(point, eps=torch.finfo(point.dtype).eps, may_synchronise=may_synchronise)
    return torch.where(as_matrix(feasible).unsqueeze(-1), point, repaired).contiguous()


@full_precision
def _correct_y(point: Tensor, *, eps: float, may_synchronise: bool) -> Tensor:
    """Keep X, and take the nearest Y with XY = I, which is Y + X⁺(I − XY)."""
    X, Y = split(point)
    X = _with_full_rank(X, eps, may_synchronise)
    X_plus = right_inverse(X)
    if is_square(X):
        return join(X, X_plus)
    for _ in range(2):  # the second pass removes the rounding error of a large first one
        Y = Y + X_plus @ (identity(X) - X @ Y)
    return join(X, Y)


def _with_full_rank(X: Tensor, eps: float, may_synchronise: bool) -> Tensor:
    """Add a new direction to each row that depends on the rows before it."""
    scale = norm(X.detach(), dim=-1).amax(-1, keepdim=True)
    dependent = (row_distances(X) <= 32 * eps * scale).unsqueeze(-1)
    if may_synchronise and peek(dependent.any()) == 0:
        return X
    _, directions = orthonormalise(torch.where(dependent, _generic_rows(X), X.detach()))
    length = torch.where(scale > 0, scale, 1.0).unsqueeze(-1)
    return torch.where(dependent, X + length * directions, X)


def _generic_rows(like: Tensor) -> Tensor:
    """Rows that are as good as random, without drawing from the user's generator."""
    r, n = like.shape[-2:]
    prime = 2**31 - 1
    hashed = torch.arange(r * n, device=like.device)
    for _ in range(3):
        hashed = (hashed + 48_271).square() % prime
    return (hashed.to(like.dtype) / prime - 0.5).reshape(r, n)
