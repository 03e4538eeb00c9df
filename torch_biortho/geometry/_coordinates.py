"""The matrix work of a solver's step, as a few coarse operations on pairs x of shape (m, 2, r, n).

A tangent vector of a square pair is (AX, −YA), held as A of shape (m, n, n). That of a wide pair is
(U, V), stored like the pair. A differential has the same shape, and its dot product with a tangent
vector is a slope. Nothing here makes the host wait for a GPU.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import PAIR_DIMS
from ._linalg import identity, inverse, norm, solve
from ._metrics import METRICS
from ._sylvester import Sylvester

# From this size, two products cost less than the solve of a Cayley step.
_SERIES_FROM = 32


class CoordinateMetric(NamedTuple):
    """A metric M on tangent vectors."""

    # (x, differential e, factors) -> M⁻¹e
    gradient: Callable[[Tensor, Tensor, Sylvester], Tensor]
    # (x, tangent vector a) -> ⟨a, Ma⟩, of shape (m,)
    squared_norm: Callable[[Tensor, Tensor], Tensor]


def square_pull(x: Tensor, ambient: Tensor) -> Tensor:
    """The differential E = ΦXᴴ − YᴴΨ of a Euclidean gradient (Φ, Ψ)."""
    (X, Yh), (Phi, Psi_h) = x.unbind(1), ambient.unbind(1)
    return Phi.bmm(X.mH).baddbmm_(Yh, Psi_h.mH, alpha=-1)


def square_push(x: Tensor, A: Tensor) -> Tensor:
    """(AX, −YA), also for a wide pair."""
    X, Yh = x.unbind(1)
    return torch.stack([A.bmm(X), A.mH.bmm(Yh).neg_()], dim=1)


def square_retract(x: Tensor, A: Tensor) -> Tensor:
    """X' = (I − A/2)⁻¹(I + A/2)X. Y' is a new inverse, so nothing drifts."""
    X, n = x.select(1, 0), x.shape[-1]
    if n < _SERIES_FROM:
        moved = _cayley(X, A)
    else:
        short = norm(A, keepdim=True) <= min(n**0.5 / 10, 1.0)
        moved = torch.baddbmm(X, A, torch.baddbmm(X, A, X, alpha=0.5))
        if not (A.is_cpu and short.all()):
            moved = torch.where(short, moved, _cayley(X, A))
    return torch.stack([moved, torch.linalg.inv_ex(moved)[0].mH], dim=1)


def _cayley(X: Tensor, A: Tensor) -> Tensor:
    return X.lerp(torch.linalg.solve_ex(identity(X).sub(A, alpha=0.5), X)[0], 2)


def square_pole(x: Tensor, A: Tensor, enough: float) -> Tensor | None:
    """The share of the way to the retraction's pole, at an eigenvalue ±2, that A goes at most.

    None stands for no more than `enough`. Beyond the pole, det X has changed its sign.
    """
    radius = _spectral_bound(A, 2 * enough)
    return None if radius is None else radius / 2


def _spectral_bound(A: Tensor, enough: float) -> Tensor | None:
    """‖A⁴‖^¼, or None if the CPU sees at less cost that no eigenvalue exceeds `enough`."""
    size = norm(A, keepdim=True)
    if A.is_cpu and float(size.max()) <= enough:
        return None
    A = A / size.clamp_min(torch.finfo(size.dtype).tiny)
    A = A.bmm(A)
    return norm(A.bmm(A)).pow_(0.25).mul_(size.view(-1))


def _square_euclidean(x: Tensor, E: Tensor, factors: Sylvester) -> Tensor:
    """The A with HA + AG = E. G and H share their eigenvectors P."""
    P, Ph = factors.P, factors.P.mH
    return P.bmm(Ph.bmm(E).bmm(P).mul_(factors.weights.mT)).bmm(Ph)


def _square_invariant(x: Tensor, E: Tensor, factors: Sylvester) -> Tensor:
    """½GEH, from the inside out, since forming G and H would square the condition number."""
    X, Yh = x.unbind(1)
    return X.bmm(X.mH.bmm(E).bmm(Yh)).bmm(Yh.mH).mul_(0.5)


def _square_invariant_norm(x: Tensor, A: Tensor) -> Tensor:
    X, Yh = x.unbind(1)
    return norm(Yh.mH.bmm(A).bmm(X)).square_().mul_(2)


SQUARE_METRICS = {
    "euclidean": CoordinateMetric(
        _square_euclidean, lambda x, A: norm(square_push(x, A), PAIR_DIMS).square_()
    ),
    "invariant": CoordinateMetric(_square_invariant, _square_invariant_norm),
    "relative": CoordinateMetric(lambda x, E, factors: E, lambda x, A: norm(A).square_()),
}


def _cross(vector: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """UAᴴ + BV, for a vector (U, V)."""
    U, Vh = vector.unbind(1)
    return U.bmm(A.mH).baddbmm_(B, Vh.mH)


def _less(vector: Tensor, C: Tensor, A: Tensor, B: Tensor, share: float = 1.0) -> Tensor:
    """(U, V) − share·(CA, BᴴC)."""
    U, Vh = vector.unbind(1)
    return torch.stack([U.baddbmm(C, A, alpha=-share), Vh.baddbmm(C.mH, B, alpha=-share)], dim=1)


def wide_multiplier(x: Tensor, ambient: Tensor) -> Tensor:
    """Λ = αΦXᴴ + βYᴴΨ, with α + β = 1 in the ratio of ‖Y‖² to ‖X‖².

    Equal shares would give the smaller half a term ‖X‖² times the gradient, whose rounding errors
    swamp the Euclidean metric's direction.
    """
    (X, Yh), (Phi, Psi_h) = x.unbind(1), ambient.unbind(1)
    alpha, beta = norm(x, keepdim=True).log_().mul_(-2).softmax(1).unbind(1)
    return Phi.bmm(X.mH).mul_(alpha).addcmul_(Yh.bmm(Psi_h.mH), beta)


def wide_pull(x: Tensor, ambient: Tensor) -> Tensor:
    """(Φ − ΛYᴴ, Ψ − XᴴΛ): a gradient without its part normal to XY = I."""
    X, Yh = x.unbind(1)
    return _less(ambient, wide_multiplier(x, ambient), Yh, X)


def wide_lift(x: Tensor, ambient: Tensor) -> Tensor:
    """The same with Λ = ½(ΦXᴴ + YᴴΨ), which leaves ΦXᴴ + YᴴΨ = 0."""
    X, Yh = x.unbind(1)
    return _less(ambient, _cross(ambient, X, Yh), Yh, X, 0.5)


def wide_carry(x: Tensor, vector: Tensor) -> Tensor:
    """(U − ½CX, V − ½YC) with C = XV + UY: a tangent vector. `wide_lift` is its adjoint."""
    X, Yh = x.unbind(1)
    return _less(vector, _cross(vector, Yh, X), X, Yh, 0.5)


def wide_retract(x: Tensor, vector: Tensor) -> Tensor:
    """The manifold's retraction, by its two solves."""
    X, Yh = (x + vector).unbind(1)
    X = solve(torch.baddbmm(identity(X), X, Yh.mH, beta=0.5, alpha=0.5), X)
    return torch.stack([X, inverse(Yh.bmm(X.mH)).bmm(Yh)], dim=1)


def wide_pole(x: Tensor, vector: Tensor, enough: float) -> Tensor | None:
    """As `square_pole`. This retraction inverts I + UV."""
    U, Vh = vector.unbind(1)
    radius = _spectral_bound(U.bmm(Vh.mH), enough**2)
    return None if radius is None else radius.sqrt_()


def _wide_euclidean(x: Tensor, e: Tensor, factors: Sylvester) -> Tensor:
    """Projects twice: for an oblique pair e is mostly normal, and one pass leaves too much."""
    return _without_normal(x, _without_normal(x, e, factors), factors)


def _without_normal(x: Tensor, e: Tensor, factors: Sylvester) -> Tensor:
    """e − (ΛYᴴ, XᴴΛ), where GΛ + ΛH = XV + UY for e = (U, V)."""
    (P, Q, weights), (X, Yh) = factors, x.unbind(1)
    return _less(e, P.bmm(P.mH.bmm(_cross(e, Yh, X)).bmm(Q).mul_(weights)).bmm(Q.mH), Yh, X)


WIDE_METRICS = {
    "euclidean": CoordinateMetric(_wide_euclidean, lambda x, a: norm(a, PAIR_DIMS).square_()),
    "invariant": CoordinateMetric(
        lambda x, e, factors: METRICS["invariant"].gradient(x, e),
        lambda x, a: METRICS["invariant"].inner(x, a, None),
    ),
}
