"""The accuracy of the tangent projection on ill-conditioned pairs, against 60-digit arithmetic.

Each figure is the largest relative error over the seeds. Beside ours stand the two ways in which
people solve the same equation: from the SVDs of X and Y, and from `eigh` of XXᵀ and YᵀY.
"""

from collections.abc import Callable, Sequence
from typing import Any

import mpmath
import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness

CONDITIONS = {torch.float32: 1e3, torch.float64: 1e8}
SHAPES = [(16, 16), (12, 30)]
SCALES = [0.01, 1, 100]


def conditioned_pair(r: int, n: int, cond: float, scale: float) -> Tensor:
    """Singular values of X spread evenly in logarithm about `scale`. For r < n, Y is oblique."""
    left = torch.linalg.qr(torch.randn(r, r, dtype=torch.float64)).Q
    right = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    tilt = right[:, r:] @ torch.randn(n - r, r, dtype=torch.float64) / n**0.5
    values = scale * cond ** torch.linspace(-0.5, 0.5, r, dtype=torch.float64)
    return torch.stack([left * values @ right[:, :r].T, left / values @ (right[:, :r] + tilt).T])


def exact_projection(point: Tensor, vector: Tensor) -> Tensor:
    """The projection for the numbers as they are stored, rounded to float64 only at the end."""
    with mpmath.workdps(60):
        X, Yt, U, Vt = (mpmath.matrix(half.tolist()) for half in (*point, *vector))
        (g, P), (h, Q) = mpmath.eigsy(X * X.T), mpmath.eigsy(Yt * Yt.T)
        C = P.T * (X * Vt.T + U * Yt.T) * Q
        rows = [[C[i, j] / (g[i] + h[j]) for j in range(C.cols)] for i in range(C.rows)]
        multiplier = P * mpmath.matrix(rows) * Q.T
        halves = U - multiplier * Yt, Vt - multiplier.T * X
    entries = [[list(map(float, row)) for row in half.tolist()] for half in halves]
    return torch.tensor(entries, dtype=torch.float64)


def by_svd(point: Tensor, vector: Tensor) -> Tensor:
    """All in the singular bases, so that nothing is squared."""
    (P, Q), (a, b), (rows_X, rows_Y) = torch.linalg.svd(point, full_matrices=False)
    (U, Vt), a = vector, a[:, None]
    C = a * (rows_X @ Vt.T @ Q) + (P.T @ U @ rows_Y.T) * b
    C = C / (a.square() + b.square())
    return torch.stack([U - P @ (C * b) @ rows_Y, Vt - Q @ (C * a).T @ rows_X])


def by_eigh(point: Tensor, vector: Tensor) -> Tensor:
    (g, h), (P, Q) = torch.linalg.eigh(point @ point.mT)
    (X, Yt), (U, Vt) = point, vector
    multiplier = P @ (P.T @ (X @ Vt.T + U @ Yt.T) @ Q / (g[:, None] + h)) @ Q.T
    return torch.stack([U - multiplier @ Yt, Vt - multiplier.T @ X])


METHODS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "proju": tb.Biorthogonal().proju,
    "two SVDs": by_svd,
    "two eigh": by_eigh,
}


def measure(
    dtype: torch.dtype, shape: tuple[int, int], scale: float, seeds: int, device: torch.device
) -> dict[str, Any]:
    errors: dict[str, list[float]] = {name: [] for name in METHODS}
    for seed in range(seeds):
        torch.manual_seed(seed)
        point = conditioned_pair(*shape, CONDITIONS[dtype], scale).to(dtype)
        vector = torch.randn_like(point)
        exact = exact_projection(point, vector)
        for name, project in METHODS.items():
            found = project(point.to(device), vector.to(device)).cpu()
            errors[name].append(((found - exact).norm() / exact.norm()).item())
    case = {"dtype": str(dtype), "cond": CONDITIONS[dtype], "shape": shape, "scale": scale}
    return {**case, "errors": errors}


def describe(row: dict[str, Any]) -> str:
    case = "{dtype}  cond {cond:.0e}  {shape[0]}x{shape[1]}  scale {scale:<5}".format(**row)
    return case + "".join(f"  {name} {max(each):.0e}" for name, each in row["errors"].items())


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="default: %(default)s")
    args = parser.parse_args(argv)
    rows = []
    with _harness.using_threads(args.threads[0]):
        for dtype in CONDITIONS:
            for shape in SHAPES:
                for scale in SCALES:
                    rows.append(measure(dtype, shape, scale, args.seeds, args.device))
                    print(describe(rows[-1]), flush=True)
    _harness.record("projection", args, rows, peers=("mpmath",))


if __name__ == "__main__":
    main()
