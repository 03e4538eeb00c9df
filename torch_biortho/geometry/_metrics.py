"""The Euclidean and the invariant metric: inner product, orthogonal projection, gradient."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import PAIR_DIMS, add_rows, is_square, join, split
from ._linalg import add_product, as_matrix, identity
from ._precision import full_precision
from ._sylvester import factorise
from ._tangent import defect, transport


class Metric(NamedTuple):
    inner: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    project: Callable[[Tensor, Tensor], Tensor]
    gradient: Callable[[Tensor, Tensor], Tensor]
    # On CUDA, reading a value waits for the device. A metric that calls `eigh` waits anyway.
    may_synchronise: bool


def _dot(u: Tensor, v: Tensor | None) -> Tensor:
    v = u if v is None else v
    return ((u.conj() * v).real if u.is_complex() else u * v).sum(PAIR_DIMS)


@full_precision
def _euclidean_inner(point: Tensor, u: Tensor, v: Tensor | None) -> Tensor:
    product = _dot(u, v)
    if product.shape == point.shape[:-3]:  # broadcast_shapes takes as long as a small product
        return product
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
    return add_rows(vector, (multiplier, multiplier.mH), point.unbind(-3)[::-1], alpha=-1)


def _inverse_roots(grams: Tensor) -> Tensor:
    """L⁻¹ for G = LLᴴ, and the same for H. A shift by their rounding error keeps them definite."""
    largest = grams.diagonal(dim1=-2, dim2=-1).real.amax(-1)
    I = identity(grams)
    shift = 4 * torch.finfo(grams.dtype).eps * as_matrix(largest)
    factors = torch.linalg.cholesky_ex(grams + shift * I)[0]
    return torch.linalg.solve_triangular(factors, I, upper=False)


def pseudo_inverses(point: Tensor) -> Tensor:
    """(Y⁺, X⁺), stored like a pair. However rough its Gram matrix, each inverts its half."""
    roots = _inverse_roots(point @ point.mH)
    rough = roots.mH @ (roots @ point)
    return (rough + (identity(point) - rough @ point.mH) @ point.flip(-3)).flip(-3)


@full_precision
def _invariant_inner(point: Tensor, u: Tensor, v: Tensor | None) -> Tensor:
    """tr(UᴴG⁻¹U') + tr(VH⁻¹V'ᴴ)."""
    # For a square pair G⁻¹ = YᴴY and H⁻¹ = XXᴴ.
    roots = point.flip(-3).mH if is_square(point) else _inverse_roots(point @ point.mH)
    return _dot(roots @ u, None if v is None else roots @ v)


@full_precision
def _invariant_project(point: Tensor, vector: Tensor) -> Tensor:
    """(U − ½CH⁻¹Yᴴ, V − ½XᴴG⁻¹C), where C = XV + UY."""
    if is_square(point):  # H⁻¹Yᴴ = X and XᴴG⁻¹ = Y
        return transport(point, vector)
    return _project_given_grams(point, vector, point @ point.mH)


def _project_given_grams(point: Tensor, vector: Tensor, grams: Tensor) -> Tensor:
    of_G, of_H = _inverse_roots(grams).unbind(-3)
    C = defect(point, vector)
    factors = C @ of_H.mH @ of_H, C.mH @ of_G.mH @ of_G
    return add_rows(vector, factors, point.unbind(-3)[::-1], alpha=-0.5)


@full_precision
def _invariant_gradient(point: Tensor, gradient: Tensor) -> Tensor:
    """The projection of (GΦ, ΨH). For a square pair that is (XB, −BY), B = ½(XᴴΦ − ΨYᴴ)."""
    if is_square(point):
        (X, Y), (Phi, Psi) = split(point), split(gradient)
        B = add_product(X.mH @ Phi, Psi, Y.mH, alpha=-1) / 2
        return join(X @ B, -(Y.mH @ B.mH).mH)
    grams = point @ point.mH
    return _project_given_grams(point, grams @ gradient, grams)


METRICS = {
    "euclidean": Metric(_euclidean_inner, _euclidean_project, _euclidean_project, True),
    "invariant": Metric(_invariant_inner, _invariant_project, _invariant_gradient, False),
}
