"""The equation G Λ + Λ H = C behind the Euclidean projection, with G = XXᴴ and H = YᴴY."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._jacobi import gram_eigenpairs
from ._layout import is_square
from ._linalg import identity, norm
from ._orthonormal import orthonormalise
from ._precision import matmul_is_reduced, peek_indices

# Eigenvalues of a Gram matrix lose the square of the condition number. Up to this loss, in units
# of the rounding error, that is cheaper than avoiding it.
_GRAM_LOSS = {torch.float32: 1e3, torch.float64: 1e5}
# CUDA's batched `eigh` is reported to fail above about 32,000 matrices.
_EIGH_CHUNK = 16_000
# From this size, single precision speeds `eigh` up by more than the conversions cost.
_SINGLE_FROM = 32
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
# It gives two digits up to this ‖X‖‖Y‖, and has the range for Gram matrices up to this norm.
_SINGLE_CONDITION, _SINGLE_NORM = 1e5, 1e12


class Sylvester(NamedTuple):
    """G = P diag(g) Pᴴ and H = Q diag(h) Qᴴ, with weights 1 / (gᵢ + hⱼ)."""

    P: Tensor
    Q: Tensor
    weights: Tensor

    def solve(self, C: Tensor) -> Tensor:
        """The Λ with G Λ + Λ H = C."""
        return self.P @ ((self.P.mH @ C @ self.Q) * self.weights) @ self.Q.mH


def factorise(point: Tensor) -> Sylvester:
    """Diagonalise G and H with one `eigh`. Just the ill-conditioned pairs with r < n need more.

    A pair that is not finite gets meaningless factors, and does not affect the others.
    """
    if _would_wait_for_many_chunks(point):
        return _factorise_by_rotations(point)
    grams = point @ point.mH
    if is_square(point):
        g, P = _eigh_given_inverse(*grams.unbind(-3))
        return Sylvester(P, P, _weights(g, g.reciprocal()))
    index = peek_indices(is_ill := _may_lose_accuracy(grams))
    if index is None or len(index) == is_ill.numel() > 0:
        values, vectors = _eigh_given_inverse(grams, _inverse_grams(point))
    elif len(index):
        at = index.unbind(-1)
        grams[at], c = _less_inverse(grams[at], _inverse_grams(point[at]))
        values, vectors = _eigh(grams)
        values = values.index_put(at, _own_values(values[at], c))
    else:
        values, vectors = _eigh(grams)
    P, Q = vectors.unbind(-3)
    return Sylvester(P, Q, _weights(*values.unbind(-2)))


def factorise_roughly(point: Tensor) -> Sylvester:
    """For a batch of square pairs, to a few digits. On the CPU that allows single precision."""
    single = _SINGLE.get(point.dtype) if point.is_cpu and point.shape[-1] >= _SINGLE_FROM else None
    if single is None or matmul_is_reduced(point.device):
        return factorise(point)
    sizes = norm(point.detach()).numpy()
    wild = ~((sizes.prod(-1) <= _SINGLE_CONDITION) & (sizes.max(-1) <= _SINGLE_NORM))
    if wild.all():
        return factorise(point)
    P, _, weights = factorise(point.to(single))
    P, weights = P.to(point.dtype, memory_format=torch.contiguous_format), weights.double()
    if wild.any():
        at = torch.from_numpy(wild)
        P[at], _, weights[at] = factorise(point[at])
    return Sylvester(P, P, weights)


def _would_wait_for_many_chunks(point: Tensor) -> bool:
    matrices = point.shape[:-3].numel() * (1 if is_square(point) else 2)
    return not (point.is_cpu or torch.compiler.is_compiling()) and matrices > _EIGH_CHUNK


def _factorise_by_rotations(point: Tensor) -> Sylvester:
    if is_square(point):
        g, P = gram_eigenpairs(point.select(-3, 0))
        return Sylvester(P, P, _weights(g, g.reciprocal()))
    values, vectors = gram_eigenpairs(point)
    P, Q = vectors.unbind(-3)
    return Sylvester(P, Q, _weights(*values.unbind(-2)))


def _weights(g: Tensor, h: Tensor) -> Tensor:
    return (g.unsqueeze(-1) + h.unsqueeze(-2)).reciprocal()


def _may_lose_accuracy(grams: Tensor) -> Tensor:
    """XY = I bounds the loss by ‖G‖‖H‖. Each norm is guessed as tr G² / tr G, before any `eigh`."""
    traces = _trace(grams := grams.detach())
    largest = traces.squeeze(-1) * norm(grams / traces.unsqueeze(-1)).square()
    return largest.prod(-1) > _GRAM_LOSS[largest.dtype]


def _eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` for a batch of any size."""
    A = A.nan_to_num(0.0, 0.0, 0.0)  # for one NaN, LAPACK would refuse the whole batch
    if A.shape[:-2].numel() <= _EIGH_CHUNK:
        return torch.linalg.eigh(A)
    chunks = map(torch.linalg.eigh, A.flatten(end_dim=-3).split(_EIGH_CHUNK))
    values, vectors = map(torch.cat, zip(*chunks))
    return values.reshape(A.shape[:-1]), vectors.reshape(A.shape)


def _eigh_given_inverse(G: Tensor, G_inverse: Tensor) -> tuple[Tensor, Tensor]:
    difference, c = _less_inverse(G, G_inverse)
    w, vectors = _eigh(difference)
    return _own_values(w, c), vectors


def _less_inverse(G: Tensor, G_inverse: Tensor) -> tuple[Tensor, Tensor]:
    """G/c − cG⁻¹, where G's small eigenvalues are as visible as its large ones, and c."""
    c = _trace(G).sqrt() / _trace(G_inverse).sqrt()
    scale = c.unsqueeze(-1)
    return torch.addcmul(G / scale, G_inverse, scale, value=-1), c


def _own_values(w: Tensor, c: Tensor) -> Tensor:
    """The g with w = g/c − c/g."""
    return c * torch.asinh(w / 2).exp()


def _inverse_grams(rows: Tensor) -> Tensor:
    """Of rows·rowsᴴ = LLᴴ, taken from L, which has not been squared."""
    L, _ = orthonormalise(rows)
    L_inverse = torch.linalg.solve_triangular(L, identity(L), upper=False)
    return L_inverse.mH @ L_inverse


def _trace(G: Tensor) -> Tensor:
    return G.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
