"""Well-scaled costs of a pair and of unconstrained variables, with known minima."""

import torch
from torch import Tensor
from torch.linalg import inv, svdvals

from ._costs import REAL, Problem, normal


def _sq(M: Tensor) -> Tensor:
    return M.square().sum()


def _near_identity(n: int, spread: float) -> Tensor:
    return torch.matrix_exp(spread * normal(n, n) / n**0.5)


def _start(r: int, n: int) -> tuple[Tensor, Tensor]:
    return torch.eye(r, n, dtype=REAL), torch.eye(n, r, dtype=REAL)


def _pca_with_mean(n: int = 12, r: int = 3) -> Problem:
    D = normal(n, 60) * torch.linspace(3, 0.5, n)[:, None] / 60**0.5 + 0.3 * normal(n, 1)
    minimum = float(_sq(svdvals(D - D.mean(1, keepdim=True))[r:]))
    mean = D.new_zeros(n, 1)
    return Problem(
        lambda X, Y, b, D: _sq(D - b - Y @ (X @ (D - b))), (D,), *_start(r, n), minimum, (mean,)
    )


def _affine_map(n: int = 6) -> Problem:
    def cost(X: Tensor, Y: Tensor, b: Tensor, P: Tensor, Q: Tensor) -> Tensor:
        return (_sq(X @ P + b - Q) + _sq(Y @ (Q - b) - P)) / P.shape[1]

    Q = _near_identity(n, 0.5) @ (P := normal(n, 40)) + normal(n, 1)
    return Problem(cost, (P, Q), *_start(n, n), 0, (P.new_zeros(n, 1),))


def _eigenvectors(values: Tensor) -> Problem:
    """Of one matrix for each row of `values`."""
    V = _near_identity(n := values.shape[-1], 0.3)
    N = inv(V) * values[:, None] @ V
    diagonals = N.diagonal(0, 1, 2)[:, None]
    return Problem(lambda X, Y, d, N: _sq(Y * d @ X - N), (N,), *_start(n, n), 0, (diagonals,))


def _reduced_operator(n: int = 10, r: int = 3) -> Problem:
    V = _near_identity(n, 0.3)
    N, K = 0.8 * inv(V)[:, :r] @ _near_identity(r, 0.5) @ V[:r], torch.eye(r, dtype=REAL)
    return Problem(lambda X, Y, K, N: _sq(Y @ K @ X - N), (N,), *_start(r, n), 0, (K,))


def _two_gains(n: int = 8) -> Problem:
    def cost(X: Tensor, Y: Tensor, s: Tensor, t: Tensor, P: Tensor, Q: Tensor) -> Tensor:
        return _sq(s * X - P) + _sq(t * Y - Q) + (s - 3) ** 2

    A = _near_identity(n, 0.5)
    return Problem(cost, (3 * A, inv(A) / 2), *_start(n, n), 0, (A.new_ones(()), A.new_ones(())))


def with_free_variables() -> dict[str, Problem]:
    torch.manual_seed(0)
    return {
        "pca with a mean": _pca_with_mean(),
        "an affine map and its inverse": _affine_map(),
        "eigenvectors and eigenvalues": _eigenvectors(torch.linspace(1, 3, 5, dtype=REAL)[None]),
        "the same of four matrices": _eigenvectors(normal(4, 5)),
        "a reduced operator, YKX": _reduced_operator(),
        "a pair and two gains": _two_gains(),
    }
