"""Costs on pairs with known minima, in double precision: synthetic ones, and applied ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.linalg
import torch
from sklearn import datasets
from torch import Tensor
from torch.linalg import inv, svdvals

REAL, COMPLEX = torch.float64, torch.complex128


class Problem(NamedTuple):
    cost: Callable[..., Tensor]  # cost(X, Y, *free, *data)
    data: tuple[Tensor, ...]
    X0: Tensor
    Y0: Tensor
    minimum: float
    free: tuple[Tensor, ...] = ()  # their starts

    def to(self, device: torch.device, single: bool) -> "Problem":
        def moved(tensor: Tensor) -> Tensor:
            narrow = torch.complex64 if tensor.is_complex() else torch.float32
            return tensor.to(device, narrow if single else tensor.dtype).contiguous()

        data, free = tuple(map(moved, self.data)), tuple(map(moved, self.free))
        return self._replace(data=data, free=free, X0=moved(self.X0), Y0=moved(self.Y0))


def _problem(cost: Callable[..., Tensor], data: tuple, X0: Tensor, minimum: Any) -> Problem:
    return Problem(cost, data, X0, torch.linalg.pinv(X0), float(minimum))


def sq(M: Tensor) -> Tensor:
    return (M * M.conj()).real.sum((-2, -1)) if M.is_complex() else M.square().sum((-2, -1))


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=REAL)


def _conditioned(r: int, n: int, cond: float, dtype: torch.dtype = REAL) -> Tensor:
    """Singular values spread evenly in log about 1. A real square one has det > 0."""
    U, _, Vh = torch.linalg.svd(torch.randn(r, n, dtype=dtype), full_matrices=False)
    return _positive(U * torch.logspace(0.5, -0.5, r, base=cond, dtype=REAL) @ Vh)


def _positive(M: Tensor) -> Tensor:
    if M.shape[0] == M.shape[1] and not M.is_complex() and M.det() < 0:
        M[0] *= -1
    return M


def _pca(X: Tensor, Y: Tensor, D: Tensor) -> Tensor:
    return sq(D - Y @ (X @ D))


def _wiener(X: Tensor, Y: Tensor, R: Tensor, Q: Tensor) -> Tensor:
    return sq(X @ R) + sq(Q @ Y)


def _subspace(X: Tensor, Y: Tensor, N: Tensor) -> Tensor:
    return sq(N @ Y - Y @ (X @ N @ Y)) + sq(X @ N - (X @ N @ Y) @ X)


def _synthetic(kind: str, r: int, n: int, dtype: Any, start: tuple, cond: float = 10) -> Problem:
    torch.manual_seed(0)
    I, values = torch.eye(n, dtype=dtype), torch.linspace(1, 3, n, dtype=REAL)
    V = _conditioned(n, n, cond, dtype)
    A, B, N = V[:r], inv(V)[:, :r], inv(V) * values @ V
    D = torch.randn(n, 60, dtype=dtype) * torch.linspace(3, 0.5, n, dtype=REAL)[:, None] / 60**0.5
    R, Q = _conditioned(n, n, 10, dtype), _conditioned(n, n, 10, dtype)
    S = R @ R.mH
    cost, data, minimum = {
        "planted": (lambda X, Y, A, B: sq(X - A) + sq(Y - B), (A, B), 0),
        "root": (lambda X, Y, S, T: sq(X @ X - S) + sq(Y @ Y - T), (S, inv(S)), 0),
        "wiener": (_wiener, (R, Q), 2 * (1 / svdvals(inv(R) @ inv(Q))[:r]).sum()),
        "pca": (_pca, (D,), svdvals(D)[r:].square().sum()),
        "oblique": (lambda X, Y, P: sq(Y @ X - P), (B @ A,), 0),
        "subspace": (_subspace, (N,), 0),
        "diagonalise": (lambda X, Y, N, off: sq(X @ N @ Y * off), (N, 1 - I), 0),
        "balance": (lambda X, Y, N: sq(X @ N @ Y), (N,), values.square().sum()),
    }[kind]
    how, size = start
    X0 = {
        "eye": lambda: I[:r],
        "cond": lambda: _conditioned(r, n, size, dtype),
        "gauss": lambda: _positive(size * torch.randn(r, n, dtype=dtype)),
    }[how]()
    return _problem(cost, data, X0, minimum)


def _likelihood(X: Tensor, Y: Any, D: Tensor) -> Tensor:
    return torch.logaddexp(X @ D, -X @ D).sum() / D.shape[1] - torch.linalg.slogdet(X)[1]


def _ica(draw_sources: Callable[[], Tensor], cond: float) -> Problem:
    """A mixing with det = 1 leaves the minimum as it is, so the unmixed problem gives it."""
    torch.manual_seed(0)
    sources = draw_sources()
    I = torch.eye(len(sources), dtype=REAL)
    W = I.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [W], max_iter=500, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = _likelihood(W, None, sources)
        loss.backward()
        return loss

    optimizer.step(closure)
    mixed = _conditioned(len(I), len(I), cond) @ sources
    return _problem(_likelihood, (mixed,), I, _likelihood(W.detach(), None, sources))


def _laplace() -> Tensor:
    return torch.distributions.Laplace(0.0, 1.0).sample((8, 1000)).double()


EYE, GAUSS = ("eye", 1), ("gauss", 1)
# The kind, r, n, the dtype, the start, and the answer's condition number if it is not 10.
_SYNTHETIC = [
    ("planted", 6, 6, REAL, EYE),
    ("planted", 6, 6, COMPLEX, ("cond", 1e3)),
    ("planted", 3, 8, REAL, ("cond", 1e3)),
    ("planted", 3, 8, COMPLEX, EYE),
    ("planted", 6, 6, COMPLEX, EYE, 1e3),
    ("planted", 6, 6, COMPLEX, EYE, 1e6),
    ("root", 6, 6, REAL, EYE),
    ("root", 30, 30, REAL, EYE),
    ("wiener", 3, 8, REAL, EYE),
    ("wiener", 3, 8, COMPLEX, ("cond", 1e3)),
    ("wiener", 6, 6, REAL, ("cond", 100)),
    ("pca", 3, 12, REAL, EYE),
    ("pca", 3, 12, REAL, GAUSS),
    ("pca", 3, 12, REAL, ("gauss", 0.01)),
    ("pca", 3, 12, COMPLEX, ("gauss", 100)),
    ("pca", 3, 12, REAL, ("cond", 100)),
    ("pca", 8, 64, REAL, GAUSS),
    ("oblique", 3, 8, REAL, EYE),
    ("oblique", 3, 8, COMPLEX, GAUSS),
    ("oblique", 3, 8, REAL, ("cond", 100)),
    ("subspace", 2, 6, REAL, EYE),
    ("diagonalise", 5, 5, REAL, EYE),
    ("diagonalise", 5, 5, COMPLEX, GAUSS),
    ("diagonalise", 5, 5, COMPLEX, ("cond", 100)),
    ("balance", 6, 6, REAL, EYE),
    ("balance", 6, 6, COMPLEX, ("cond", 100)),
    ("balance", 6, 6, REAL, EYE, 100),
    ("balance", 40, 40, REAL, EYE),
]


def synthetic() -> dict[str, Problem]:
    def title(kind: str, r: int, n: int, dtype: Any, start: tuple, cond: float = 10) -> str:
        field = "complex" if dtype.is_complex else "real"
        return f"{kind} {r}x{n} {field}, cond {cond:g}, from {start[0]} {start[1]:g}"

    problems = {title(*case): _synthetic(*case) for case in _SYNTHETIC}
    return problems | {f"ica, cond {cond:g}": _ica(_laplace, cond) for cond in (1e3, 10)}


def _raw_pca(table: Any, r: int, weighted: bool = False) -> Problem:
    """With `weighted`, each feature's error counts in its own standard deviations."""
    D = torch.tensor(table - table.mean(0)).T / len(table) ** 0.5
    W = 1 / D.norm(dim=1, keepdim=True) if weighted else torch.ones(1, 1, dtype=REAL)
    X0, minimum = torch.eye(r, len(D), dtype=REAL), svdvals(W * D)[r:].square().sum()
    return _problem(lambda X, Y, D, W: sq(W * (D - Y @ (X @ D))), (D, W), X0, minimum)


def _edges() -> Tensor:
    """Six sparse sources: differences of neighbouring pixels, from six parts of a photograph."""
    image = torch.tensor(datasets.load_sample_image("china.jpg").mean(2))
    strips = image.diff(dim=1)[180:420].reshape(6, -1)[:, ::17]
    return strips / strips.std(1, keepdim=True)


def _weighted_entries(n: int) -> Problem:
    """A planted pair with a weight for each entry, which no metric of ours can undo."""
    torch.manual_seed(0)
    A, W = torch.matrix_exp(0.6 * torch.randn(n, n, dtype=REAL) / n**0.5), 100 ** torch.rand(n, n)
    data, I = (A, inv(A), W.double()), torch.eye(n, dtype=REAL)
    return _problem(lambda X, Y, A, B, W: sq((X - A) * W) + sq(Y - B), data, I, 0)


def _from_nearly_singular(n: int) -> Problem:
    """Mildly weighted entries, from a start of condition 1e4, as a batch of random ones holds."""
    torch.manual_seed(0)
    A, W = torch.matrix_exp(0.6 * torch.randn(n, n, dtype=REAL) / n**0.5), 0.5 + torch.rand(n, n)
    u = torch.nn.functional.normalize(torch.randn(n, 1, dtype=REAL), dim=0)
    data, X0 = (A, inv(A), W.double()), A - (1 - 1e-4) * u @ u.T @ A
    return _problem(lambda X, Y, A, B, W: sq((X - A) * W) + sq((Y - B) * W), data, X0, 0)


def _regression() -> Problem:
    """Predict three measurements of the wines from the ten others, in their raw units."""
    table = torch.tensor(datasets.load_wine().data).T
    T, D = (table - table.mean(1, keepdim=True)).split([3, 10])
    minimum, X0 = sq(T @ torch.linalg.pinv(D) @ D - T), torch.eye(3, 10, dtype=REAL)
    return _problem(lambda X, Y, D, T: sq(X @ D - T), (D, T), X0, minimum)


def _springs(masses: int) -> tuple[Tensor, Tensor, Tensor]:
    """A, B and C of a damped chain, pushed at one end and watched at the other."""
    I = torch.eye(masses, dtype=REAL)
    K = 2 * I - I[0].new_ones(masses - 1).diag(1) - I[0].new_ones(masses - 1).diag(-1)
    A = torch.cat([torch.cat([0 * I, I], 1), torch.cat([-K, -0.1 * (I + K)], 1)])
    states = torch.eye(2 * masses, dtype=REAL)
    return A, states[:, masses : masses + 1], states[masses - 1 : masses]


def _gramian_roots(A: Tensor, B: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
    """R and Q, where RRᵀ is the Gramian of controllability and QᵀQ that of observability."""
    sides = ((A, B @ B.T), (A.T, C.T @ C))
    gramians = (scipy.linalg.solve_continuous_lyapunov(M.numpy(), -N.numpy()) for M, N in sides)
    R, L = (torch.linalg.cholesky(torch.tensor(gramian)) for gramian in gramians)
    return R, L.T


def _balanced_truncation(masses: int, r: int) -> Problem:
    R, Q = _gramian_roots(*_springs(masses))
    X0, minimum = torch.eye(r, 2 * masses, dtype=REAL), svdvals(Q @ R)[r:].square().sum()
    return _problem(lambda X, Y, R, Q: sq(Q @ (R - Y @ (X @ R))), (R, Q), X0, minimum)


def _balanced_realisation(masses: int) -> Problem:
    R, Q = _gramian_roots(*_springs(masses))
    return _problem(_wiener, (R, Q), torch.eye(2 * masses, dtype=REAL), 2 * svdvals(Q @ R).sum())


def _state_coordinates(masses: int) -> Problem:
    """Find the change of coordinates between two models of one system."""
    torch.manual_seed(0)
    (A, B, C), I = _springs(masses), torch.eye(2 * masses, dtype=REAL)
    T = torch.matrix_exp(0.25 * torch.randn_like(I))

    def cost(X: Tensor, Y: Tensor, A: Tensor, B: Tensor, C: Tensor, *other: Tensor) -> Tensor:
        return sq(X @ A @ Y - other[0]) + sq(X @ B - other[1]) + sq(C @ Y - other[2])

    return _problem(cost, (A, B, C, T @ A @ inv(T), T @ B, C @ inv(T)), I, 0)


def applied() -> dict[str, Problem]:
    return {
        "pca of raw wine, rank 3": _raw_pca(datasets.load_wine().data, 3),
        "pca of wine, weighted, rank 3": _raw_pca(datasets.load_wine().data, 3, weighted=True),
        "pca of raw breast cancer, rank 4": _raw_pca(datasets.load_breast_cancer().data, 4),
        "pca of digits, rank 8": _raw_pca(datasets.load_digits().data[:400], 8),
        "regression on raw wine": _regression(),
        "weighted entries, 12 x 12": _weighted_entries(12),
        "weighted entries, from a nearly singular start": _from_nearly_singular(8),
        "ica of a photograph's edges": _ica(_edges, 100),
        "balanced truncation, 20 states to 4": _balanced_truncation(10, 4),
        "balanced realisation, 10 states": _balanced_realisation(5),
        "state coordinates, 6 states": _state_coordinates(3),
    }
