"""The equation G Λ + Λ H = C behind the Euclidean projection, with G = XXᴴ and H = YᴴY."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import is_square
from ._linalg import identity
from ._precision import peek

# Eigenvalues of a Gram matrix lose the square of the condition number. Up to this loss, in units
# of the rounding error, that is cheaper than avoiding it.
_GRAM_LOSS = {torch.float32: 1e3, torch.float64: 1e5}


class Sylvester(NamedTuple):
    """G = P diag(g) Pᴴ and H = Q diag(h) Qᴴ, with weights 1 / (gᵢ + hⱼ)."""

    P: Tensor
    Q: Tensor
    weights: Tensor

    def solve(self, C: Tensor) -> Tensor:
        """The Λ with G Λ + Λ H = C."""
        return self.P @ ((self.P.mH @ C @ self.Q) * self.weights) @ self.Q.mH


def factorise(point: Tensor) -> Sylvester:
    """Diagonalise G and H with one call of `eigh`; a second if r < n and X is ill-conditioned."""
    grams = point @ point.mH
    if is_square(point):
        g, P = _eigh_given_inverse(*grams.unbind(-3))
        return Sylvester(P, P, _weights(g, g.reciprocal()))
    values, vectors = torch.linalg.eigh(grams)
    if not _gram_is_accurate(values):
        values, vectors = _eigh_from_rows(point, grams)
    P, Q = vectors.unbind(-3)
    return Sylvester(P, Q, _weights(*values.unbind(-2)))


def _weights(g: Tensor, h: Tensor) -> Tensor:
    return (g.unsqueeze(-1) + h.unsqueeze(-2)).reciprocal()


def _gram_is_accurate(values: Tensor) -> bool:
    if values.numel() == 0:
        return True
    largest, smallest = values.amax(-1).sum(-1), values.amin(-1).sum(-1)
    return peek((largest - _GRAM_LOSS[values.dtype] * smallest).amax()) <= 0


def _eigh_given_inverse(G: Tensor, G_inverse: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenpairs of G from G/c − cG⁻¹, where its small eigenvalues are as visible as its large."""
    c = (_trace(G).sqrt() / _trace(G_inverse).sqrt()).unsqueeze(-1)
    w, vectors = torch.linalg.eigh(G / c.unsqueeze(-1) - c.unsqueeze(-1) * G_inverse)
    return c * torch.asinh(w / 2).exp(), vectors  # w = g/c − c/g


def _eigh_from_rows(rows: Tensor, grams: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenpairs of rows·rowsᴴ = RᴴR, with the inverse taken from R, which has not been squared."""
    R = torch.linalg.qr(rows.mH, mode="r").R
    R_inverse = torch.linalg.solve_triangular(R, identity(R), upper=True)
    return _eigh_given_inverse(grams, R_inverse @ R_inverse.mH)


def _trace(G: Tensor) -> Tensor:
    return G.diagonal(dim1=-2, dim2=-1).sum(-1).real
