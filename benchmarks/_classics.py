"""Problems with known minima, each described for torch and for pymanopt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
import pymanopt.manifolds as theirs
import torch
from torch import Tensor

import torch_biortho as tb

from ._peers import PaperManifold

DOUBLE = torch.float64


class Classic(NamedTuple):
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    minimum: float
    manifold: Any
    pymanopt_manifold: Any
    # Converts a point between the two manifolds' layouts, either way.
    relayout: Callable[[Tensor], Tensor] = lambda point: point


def _symmetric(n: int) -> Tensor:
    A = torch.randn(n, n, dtype=DOUBLE)
    return (A + A.T) / 2


def stiefel(n: int = 50, p: int = 5) -> Classic:
    A, start = _symmetric(n), torch.linalg.qr(torch.randn(n, p, dtype=DOUBLE)).Q
    least = float(torch.linalg.eigvalsh(A)[:p].sum())
    manifolds = geoopt.EuclideanStiefel(), theirs.Stiefel(n, p)
    return Classic(lambda Q: (Q * (A.to(Q) @ Q)).sum(), start, least, *manifolds)


def sphere(n: int = 100) -> Classic:
    A, start = _symmetric(n), torch.randn(n, dtype=DOUBLE)
    least, manifolds = float(torch.linalg.eigvalsh(A)[0]), (geoopt.Sphere(), theirs.Sphere(n))
    return Classic(lambda x: x @ A.to(x) @ x, start / start.norm(), least, *manifolds)


def karcher_mean(n: int = 8, count: int = 10) -> Classic:
    """Points M^½ exp(Sᵢ) M^½ with ΣSᵢ = 0 have the mean M."""
    logs = torch.stack([_symmetric(n) / 2 for _ in range(count)])
    logs, root = logs - logs.mean(0), torch.matrix_exp(_symmetric(n) / 4)
    points = root @ torch.matrix_exp(logs) @ root
    whiten = torch.linalg.cholesky(points).inverse()

    def loss(S: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(whiten.to(S) @ S @ whiten.mT.to(S)).log().square().sum()

    manifolds = geoopt.SymmetricPositiveDefinite(), theirs.SymmetricPositiveDefinite(n)
    return Classic(loss, points.mean(0), float(logs.square().sum()), *manifolds)


def rosenbrock(n: int = 2) -> Classic:
    def loss(x: Tensor) -> Tensor:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    start = torch.tensor([-1.2, 1] * (n // 2), dtype=DOUBLE) + 0.1 * torch.randn(n)
    return Classic(loss, start, 0.0, geoopt.Euclidean(1), theirs.Euclidean(n))


def eigenvectors(n: int = 8) -> Classic:
    basis = torch.eye(n) + 0.15 * torch.randn(n, n, dtype=torch.complex128)
    A = basis * (torch.arange(n) * (1 + 0.5j)) @ basis.inverse()

    def loss(point: Tensor) -> Tensor:
        X, Y = tb.unpack(point)
        D = X @ A.to(X) @ Y
        return torch.view_as_real(D - D.diagonal().diag()).square().sum()

    start = torch.eye(n, dtype=A.dtype).repeat(2, 1, 1)
    manifolds = tb.Biorthogonal(), PaperManifold(n, complex)
    return Classic(loss, start, 0.0, *manifolds, lambda p: torch.stack([p[0], p[1].mH]))


CLASSICS = {
    "Stiefel": stiefel,
    "Sphere": sphere,
    "Karcher mean": karcher_mean,
    "Rosenbrock": rosenbrock,
    "eigenvectors": eigenvectors,
}
