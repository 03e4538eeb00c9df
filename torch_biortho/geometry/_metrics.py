"""The Euclidean and the invariant metric: inner product, orthogonal projection, gradient."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import PAIR_DIMS, is_square
from ._linalg import as_matrix, identity
from ._precision import full_precision
from ._sylvester import factorise
from ._tangent import defect, normal, transport


class Metric(NamedTuple):
    inner: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    project: Callable[[Tensor, Tensor], Tensor]
    gradient: Callable[[Tensor, Tensor], Tensor]
    # On CUDA, reading a value waits for the device. A metric that calls `eigh` waits anyway.
    may_synchronise: bool


def _dot(u: Tensor, v: Tensor | None) -> Tensor:
    return (u.conj() * (u if v is None else v)).real.sum(PAIR_DIMS)


@full_precision
def _euclidean_inner(point: Tensor, u: Tensor, v: Tensor | None) -> Tensor:
    product = _dot(u, v)
    return product.expand(torch.broadcast_shapes(point.shape[:-3], product.shape))


@full_precision
def _euclidean_project(point: Tensor, vector: Tensor) -> Tensor:
    """(Φ − ΛYᴴ, Ψ − XᴴΛ), where G Λ + Λ H = XΨ + ΦY."""
    sylvester = factorise(point.detach())
    multiplier = sylvester.solve(defect(point, vector))
    if point.requires_grad and torch.is_grad_enabled():
        # The derivative of `eigh` is NaN at repeated eigenvalues, so differentiate the equation.
        G, H = (point @ point.mH).unbind(-3)
        left = G @ multiplier.detach() + multiplier.detach() @ H
        multiplier = multiplier - sylvester.solve(left - left.detach())
    return vector - normal(point, multiplier)


def _gram_factors(point: Tensor) -> Tensor:
    """Cholesky factors of G and H. A shift by their own rounding error keeps them definite."""
    grams = point @ point.mH
    largest = grams.diagonal(dim1=-2, dim2=-1).real.amax(-1)
    shift = 4 * torch.finfo(point.dtype).eps * as_matrix(largest)
    return torch.linalg.cholesky_ex(grams + shift * identity(grams))[0]


@full_precision
def _invariant_inner(point: Tensor, u: Tensor, v: Tensor | None) -> Tensor:
    """tr(UᴴG⁻¹U') + tr(VH⁻¹V'ᴴ)."""
    if is_square(point):  # G⁻¹ = YᴴY and H⁻¹ = XXᴴ
        roots = point.flip(-3).mH
        return _dot(roots @ u, None if v is None else roots @ v)
    factors = _gram_factors(point)
    u = torch.linalg.solve_triangular(factors, u, upper=False)
    return _dot(u, None if v is None else torch.linalg.solve_triangular(factors, v, upper=False))


@full_precision
def _invariant_project(point: Tensor, vector: Tensor) -> Tensor:
    """(U − ½CH⁻¹Yᴴ, V − ½XᴴG⁻¹C), where C = XV + UY."""
    if is_square(point):  # H⁻¹Yᴴ = X and XᴴG⁻¹ = Y
        return transport(point, vector)
    factors = _gram_factors(point)
    C = defect(point, vector)
    halves = torch.linalg.solve_triangular(factors, torch.stack([C, C.mH], -3), upper=False)
    halves = torch.linalg.solve_triangular(factors.mH, halves, upper=True)  # G⁻¹C, H⁻¹Cᴴ
    return vector.sub((halves.mH @ point).flip(-3), alpha=0.5)


@full_precision
def _invariant_gradient(point: Tensor, gradient: Tensor) -> Tensor:
    """The projection of (GΦ, ΨH)."""
    return _invariant_project(point, (point @ point.mH) @ gradient)


METRICS = {
    "euclidean": Metric(_euclidean_inner, _euclidean_project, _euclidean_project, True),
    "invariant": Metric(_invariant_inner, _invariant_project, _invariant_gradient, False),
}
