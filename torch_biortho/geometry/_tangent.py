"""The tangent space XV + UY = 0 at (X, Y), and the maps onto it that need no decomposition."""

from torch import Tensor

from ._layout import add_rows, join, split
from ._linalg import add_product
from ._precision import full_precision


def defect(point: Tensor, vector: Tensor) -> Tensor:
    """C = XV + UY, which is zero for a tangent vector."""
    (X, Y), (U, V) = split(point), split(vector)
    return add_product(X @ V, U, Y)


def normal(point: Tensor, multiplier: Tensor) -> Tensor:
    """(ΛYᴴ, XᴴΛ): the adjoint of `defect`, whose values are the normal space."""
    X, Y = split(point)
    return join(multiplier @ Y.mH, (multiplier.mH @ X).mH)


def spread(point: Tensor, C: Tensor) -> Tensor:
    """(CX, YC), whose defect is 2C."""
    X, Y = split(point)
    return join(C @ X, (C.mH @ Y.mH).mH)


def spread_adjoint(point: Tensor, covector: Tensor) -> Tensor:
    """ΦXᴴ + YᴴΨ, which is 2Λ for the normal vector of Λ."""
    (X, Y), (Phi, Psi) = split(point), split(covector)
    return Phi @ X.mH + Y.mH @ Psi


@full_precision
def transport(point: Tensor, vector: Tensor) -> Tensor:
    """(U − ½CX, V − ½YC): an oblique projection onto the tangent space, by products alone."""
    C = defect(point, vector)
    return add_rows(vector, (C, C.mH), point.unbind(-3), alpha=-0.5)
