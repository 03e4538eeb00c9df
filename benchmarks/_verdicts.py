"""Batches of awkward costs whose least value is known, or which are known to have none."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import inv, lstsq, svdvals
from torch.nn.functional import softplus

from ._costs import REAL, normal, sq


class Batch(NamedTuple):
    cost: Callable[..., Tensor]  # of X, Y, the free variables and the data
    data: tuple[Tensor, ...]
    X0: Tensor
    minimum: Tensor | None = None
    free: tuple[Tensor, ...] = ()


def _rows(count: int, r: int, n: int) -> Tensor:
    return torch.linalg.qr(normal(count, n, n)).Q[:, :r]


def _mixing(count: int, n: int, decades: float) -> Tensor:
    """Its stiff directions mix all the variables."""
    return _rows(count, n, n) * torch.logspace(0, decades, n, dtype=REAL) @ _rows(count, n, n)


def _units(n: int, decades: float) -> Tensor:
    return torch.logspace(-decades / 2, decades / 2, n, dtype=REAL)[:, None]


def _regression(count: int, dependent: bool = False) -> Batch:
    """With dependent outputs, the best X has lost its rank."""
    D = _mixing(count, 6, 2) @ normal(count, 6, 40)
    T = normal(count, 3, 6) @ D + normal(count, 3, 40)
    if dependent:
        T[:, 2] = T[:, 0] + T[:, 1]
    minimum = None if dependent else sq(D.mT @ lstsq(D.mT, T.mT).solution - T.mT)
    return Batch(lambda X, Y, D, T: sq(X @ D - T), (D, T), _rows(count, 3, 6), minimum)


def _raw_pca(count: int) -> Batch:
    def cost(X: Tensor, Y: Tensor, mean: Tensor, D: Tensor) -> Tensor:
        return sq(D - mean - Y @ (X @ (D - mean)))

    D = _units(6, 2.5) * (_mixing(count, 6, 0.5) @ normal(count, 6, 40) + 5)
    minimum = svdvals(D - D.mean(2, keepdim=True))[:, 2:].square().sum(1)
    return Batch(cost, (D,), _rows(count, 2, 6), minimum, (D.new_zeros(count, 6, 1),))


def _denoiser(count: int) -> Batch:
    """It has more rows than its input has rank."""
    D = _mixing(count, 8, 1.5) @ normal(count, 8, 2) @ normal(count, 2, 30)
    T = D + torch.randn_like(D)
    minimum = sq(T - T @ D.pinverse(1e-9) @ D)
    return Batch(lambda X, Y, D, T: sq(Y @ X @ D - T), (D, T), normal(count, 4, 8), minimum)


def _whitening(count: int, flat: bool = False) -> Batch:
    """Data in a hyperplane have an unbounded likelihood."""

    def cost(X: Tensor, Y: Tensor, D: Tensor) -> Tensor:
        return sq(X @ D) / 2 - X.slogdet().logabsdet

    D = _units(4, 3) * _mixing(count, 4, 1) @ normal(count, 4, 40) / 40**0.5
    if flat:
        D[:, 2] = 2 * D[:, 1]
    minimum = None if flat else 2 + (D @ D.mT).logdet() / 2
    return Batch(cost, (D,), _rows(count, 4, 4), minimum)


def _balancing(count: int, gap: float) -> Batch:
    """Two eigenvalues of a triangular matrix lie so far apart. At 0 it is defective."""
    values = torch.tensor([1, 1 + gap, 3, -2], dtype=REAL)
    N = values.diag() + (0.5 + torch.rand(count, 4, 4, dtype=REAL)).triu(1)
    minimum = values.square().sum().expand(count) if gap else None
    return Batch(lambda X, Y, N: sq(X @ N @ Y), (N,), _rows(count, 4, 4), minimum)


def _realisation(count: int, controllable: bool = True) -> Batch:
    """B and C stand for the roots of a system's two Gramians."""
    B, C = _units(4, 2) * normal(count, 4, 6), normal(count, 6, 4)
    if not controllable:
        B[:, 0] = 0
    minimum = 2 * svdvals(C @ B).sum(1) if controllable else None
    return Batch(lambda X, Y, B, C: sq(X @ B) + sq(C @ Y), (B, C), normal(count, 4, 4), minimum)


def _discriminant(count: int) -> Batch:
    def cost(X: Tensor, Y: Tensor, B: Tensor, W: Tensor) -> Tensor:
        between, within = X @ B, X @ W
        return -(between * torch.linalg.solve_ex(within @ within.mT, between)[0]).sum((1, 2))

    B, W = normal(count, 6, 4), _mixing(count, 6, 1)
    return Batch(cost, (B, W), _rows(count, 2, 6), -svdvals(inv(W) @ B)[:, :2].square().sum(1))


def _joint_diagonalisation(count: int, decades: float) -> Batch:
    """Pham's criterion, which ignores the scales of X's rows. Any two covariances can reach 0."""

    def cost(X: Tensor, Y: Tensor, roots: Tensor) -> Tensor:
        variances = (X[:, None] @ roots).square().sum(3)
        volumes = X.slogdet().logabsdet[:, None] + roots.slogdet().logabsdet
        return 1 + (variances.log().sum(2) / 2 - volumes).mean(1)

    roots = _mixing(count, 4, decades)[:, None] * normal(count, 2, 1, 4).exp()
    return Batch(cost, (roots,), _rows(count, 4, 4), roots.new_ones(count))


def _groups(count: int) -> tuple[Tensor, Tensor]:
    """Features with an intercept and one group's dummy, and who is in that group."""
    D, in_group = normal(count, 4, 120), torch.arange(120) % 4 == 0
    D[:, 0], D[:, 1] = 1, ~in_group
    return D, in_group


def _logistic(count: int, certain: bool = False) -> Batch:
    """Soft labels from the model itself have it as their minimum. A `certain` group has none."""

    def cost(X: Tensor, Y: Tensor, D: Tensor, P: Tensor) -> Tensor:
        return (P * softplus(-X @ D, threshold=50) + (1 - P) * softplus(X @ D, 1, 50)).mean((1, 2))

    (D, in_group), best = _groups(count), 2 * normal(count, 2, 4)
    P = (best @ D).sigmoid()
    if certain:
        P[:, 0, in_group] = 1
    return Batch(cost, (D, P), _rows(count, 2, 4), None if certain else cost(best, best, D, P))


def _counts(count: int, start: float = 1) -> Batch:
    """A Poisson fit in which one group has only zeros."""
    D, in_group = _groups(count)
    N = torch.poisson((0.5 * normal(count, 2, 4) @ D).exp())
    N[:, 0, in_group] = 0
    X0 = start * _rows(count, 2, 4)
    return Batch(lambda X, Y, D, N: ((X @ D).exp() - N * (X @ D)).mean((1, 2)), (D, N), X0)


def _decay(count: int, on_both: bool) -> Batch:
    """Of an autoencoder's weights. On the encoder alone, (X/c, cY) always lowers it."""

    def cost(X: Tensor, Y: Tensor, D: Tensor) -> Tensor:
        return sq(D - Y @ (X @ D)) + (sq(X) + on_both * sq(Y)) / 100

    D = _mixing(count, 5, 1) @ normal(count, 5, 20) / 20**0.5
    minimum = svdvals(D)[:, 2:].square().sum(1) + 4 / 100 if on_both else None
    return Batch(cost, (D,), normal(count, 2, 5), minimum)


KINDS: dict[str, Callable[[int], Batch]] = {
    "regression on correlated features": _regression,
    "PCA with a mean, in raw units": _raw_pca,
    "an over-complete denoiser": _denoiser,
    "whitening in raw units": _whitening,
    "balancing a matrix": partial(_balancing, gap=0.5),
    "balancing a nearly defective matrix": partial(_balancing, gap=0.01),
    "a balanced realisation": _realisation,
    "Fisher's discriminant": _discriminant,
    "joint diagonalisation, condition 30": partial(_joint_diagonalisation, decades=1.5),
    "joint diagonalisation, condition 1,000": partial(_joint_diagonalisation, decades=3),
    "a logistic fit": _logistic,
    "weight decay on both halves": partial(_decay, on_both=True),
    "regression with dependent outputs": partial(_regression, dependent=True),
    "whitening of dependent features": partial(_whitening, flat=True),
    "balancing a defective matrix": partial(_balancing, gap=0),
    "a realisation that is not controllable": partial(_realisation, controllable=False),
    "a logistic fit with a certain group": partial(_logistic, certain=True),
    "a Poisson fit with an empty group": _counts,
    "a Poisson fit from a large start": partial(_counts, start=8),
    "weight decay on the encoder alone": partial(_decay, on_both=False),
}
