"""From a user's matrices to a checked point."""

from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ._feasibility import FAR, all_feasible, is_feasible, repair, residual, right_inverse
from ._kernels import kernels_for_stored
from ._layout import join, require_matching, shape_fault
from ._linalg import norm
from ._manifold import Biorthogonal
from ._precision import require_supported

# Residuals up to this many rounding errors are kept as given: 1e-4 in float32.
_KEPT_ROUNDINGS = 1000


def parameter(X: Any, Y: Any = None, *, metric: str = "euclidean") -> geoopt.ManifoldParameter:
    """Copy a pair into a parameter ``(..., 2, r, n)`` that Riemannian optimizers keep at XY = I.

    Args:
        X: ``(..., r, n)`` of full rank, r ≤ n; a tensor or a NumPy array.
        Y: ``(..., n, r)``; by default the inverse or pseudo-inverse of X. It is kept if XY = I
            to rounding, corrected if max|XY − I| < 1e-3, and refused beyond that.
        metric: see :class:`Biorthogonal`.

    Example:
        >>> w = tb.parameter(torch.eye(8, 64))
        >>> optimizer = geoopt.optim.RiemannianAdam([w], lr=1e-2)
    """
    manifold = Biorthogonal(metric)
    return geoopt.ManifoldParameter(checked_point(X, Y), manifold=manifold)


def as_tensor(value: Any, name: str) -> Tensor:
    """A tensor as it is, or a copy of an array, whatever its strides, byte order or flags."""
    if isinstance(value, Tensor):
        return value.to_dense() if value.layout != torch.strided else value
    try:
        if isinstance(value, np.ndarray | np.generic):
            value = np.array(value, dtype=value.dtype.newbyteorder("="), order="C")
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} is a {type(value).__name__} that does not convert to a tensor ({error}). "
            "Pass a floating-point tensor or NumPy array."
        ) from None


def require_finite(tensor: Tensor, name: str) -> None:
    if not (finite := tensor.isfinite()).all():
        place = _locate(~finite, "index")
        raise ValueError(f"{name} contains NaN or inf{place}. Pass finite values.")


def checked_point(X: Any, Y: Any = None, kept_roundings: float = _KEPT_ROUNDINGS) -> Tensor:
    """A new, feasible point from X and an optional Y, or an error that says what is wrong."""
    if isinstance(getattr(X, "manifold", None), Biorthogonal):
        raise TypeError("X is a whole stored pair. Pass its two matrices, with *tb.unpack(pair).")
    X = as_tensor(X, "X").detach()
    require_supported(X.dtype, "X")
    if X.ndim < 2:
        raise ValueError(f"X has shape {tuple(X.shape)}. Pass a matrix, or a batch (..., r, n).")
    if fault := shape_fault((2, *X.shape[-2:]), "X"):
        raise ValueError(fault)
    if Y is not None:
        Y = as_tensor(Y, "Y").detach()
        require_supported(Y.dtype, "Y")
        require_matching(X, Y)
    point = _with_right_inverse(X) if Y is None else join(X, Y).contiguous()
    if not has_values(point):
        return point
    if Y is None:
        _require_full_rank(point)
        return point
    if all_feasible(point, slack=kept_roundings * torch.finfo(X.dtype).eps):
        return point
    require_finite(X, "X")
    require_finite(Y, "Y")
    _require_full_rank(_with_right_inverse(X))
    require_near(point, "The pair", "Leave Y out to have it computed from X")
    return repair(point, may_synchronise=True)


def _with_right_inverse(X: Tensor) -> Tensor:
    if X.ndim <= 3 and X.numel() and (kernels := kernels_for_stored(X)):
        return kernels.with_inverse(X.resolve_neg().contiguous())
    return join(X, right_inverse(X)).contiguous()


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which leave nothing to check."""
    return tensor.untyped_storage().device.type != "meta"


def require_near(point: Tensor, name: str, remedy: str) -> None:
    near = is_feasible(point, slack=FAR)
    if not near.all():
        raise ValueError(
            f"{name} is far off the manifold{_locate(~near)}: the residual max|XY - I| is "
            f"{residual(point).amax():.3g}. {remedy}, or repair it with Biorthogonal().projx."
        )


def _require_full_rank(point: Tensor) -> None:
    limit = 0.1 / torch.finfo(point.dtype).eps
    if all_feasible(point, FAR, limit / point.shape[-2] ** 0.5):  # ‖Y‖ ≤ √r longest rows
        return
    X, Yh = point.unbind(-3)
    condition = norm(X, dim=-1).amax(-1) * norm(Yh)
    if not (regular := (condition < limit) & is_feasible(point, slack=FAR)).all():
        require_finite(X, "X")
        raise ValueError(
            f"X is singular or rank-deficient in {X.dtype}{_locate(~regular)}, so no Y has "
            "XY = I. Start from a matrix of full row rank, such as torch.eye(r, n); if X is only "
            "ill-conditioned, rescale it or use float64."
        )


def _locate(faulty: Tensor, noun: str = "batch index") -> str:
    if not (faulty.ndim and faulty.any()):
        return ""
    return f" (first at {noun} {tuple(faulty.nonzero()[0].tolist())})"
