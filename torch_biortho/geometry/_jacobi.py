"""Eigenpairs of Gram matrices for a huge batch, with one wait for the device.

One-sided Jacobi rotations, on disjoint pairs of columns at once: Golub and Van Loan, Matrix
Computations, sections 8.5 and 8.6. The batch is the last dimension, so that every operation runs
along it.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from ._linalg import identity, norm
from ._orthonormal import orthonormalise
from ._precision import peek_indices

# Most matrices need so many sweeps more than log₂ of their size. Those that then have columns
# further from orthogonal than so many rounding errors go on alone, for twice as long.
_SWEEPS, _ROUNDINGS = 3, 16


def gram_eigenpairs(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, in no order, and the eigenvectors of rows·rowsᴴ."""
    *batch, r, _ = rows.shape
    sweeps = _SWEEPS + (r - 1).bit_length()
    columns = _rotated(orthonormalise(rows)[0].reshape(-1, r, r), sweeps)
    unit = columns / norm(columns, 1, keepdim=True)
    overlap = (unit.mH @ unit).sub_(identity(unit)).abs().amax((1, 2))
    index = peek_indices(overlap > _ROUNDINGS * torch.finfo(rows.dtype).eps)
    if index is not None and len(index := index.squeeze(1)):
        columns.index_copy_(0, index, _rotated(columns.index_select(0, index), 2 * sweeps))
    lengths = norm(columns, 1, keepdim=True)
    return lengths.square().view(*batch, r), (columns / lengths).reshape(*batch, r, r)


def _rotated(matrices: Tensor, sweeps: int) -> Tensor:
    """Each matrix times a unitary one that makes its columns nearly orthogonal."""
    r, columns = matrices.shape[-1], matrices.permute(2, 1, 0)
    left, right = torch.cat([columns, torch.zeros_like(columns[: r % 2])]).contiguous().chunk(2)
    for _ in range(sweeps * (2 * len(left) - 1) if r > 2 else r - 1):
        left, right = _orthogonal(left, right)
        if r > 2:  # as in a round-robin tournament, which ends in its first order
            left, right = (
                torch.cat([left[:1], right[:1], left[1:-1]]),
                torch.cat([right[1:], left[-1:]]),
            )
    return torch.cat([left, right])[:r].permute(2, 1, 0).contiguous()


def _orthogonal(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Rotate each column of `a` and its partner in `b`, by the smaller angle that will do."""
    overlap, gap = vecdot(a, b, dim=1), (vecdot(b, b, dim=1) - vecdot(a, a, dim=1)).real / 2
    divisor = gap + gap.hypot(overlap.abs()).copysign(gap)
    tangent = (overlap / divisor.where(divisor != 0, 1)).unsqueeze(1)
    cosine = tangent.abs().square_().add_(1).rsqrt_()
    sine = tangent * cosine
    return (a * cosine).addcmul_(b, sine.conj(), value=-1), (b * cosine).addcmul_(a, sine)
