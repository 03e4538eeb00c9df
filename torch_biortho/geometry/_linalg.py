"""Dense helpers that never wait for the device."""

import functools

import numpy as np
import torch
from torch import Tensor

# From this size LAPACK solves row-major systems about 30% faster from the right.
_SOLVE_FROM_RIGHT = 48
# Noise up to this size is kept, since every solve asks, and seeding takes longer than drawing.
_KEPT_NOISE = 4096


def identity(like: Tensor) -> Tensor:
    """The identity with as many rows as `like`."""
    return torch.eye(like.shape[-2], dtype=like.dtype, device=like.device)


def fixed_noise(size: int, seed: int, like: Tensor) -> Tensor:
    """Normal numbers that are the same on every device, and not from the global random stream."""
    noise = torch.from_numpy((_kept_noise if size <= _KEPT_NOISE else _noise)(size, seed))
    return noise.to(like.device, like.dtype, non_blocking=True, copy=True)


def _noise(size: int, seed: int) -> np.ndarray:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(size, generator=generator, dtype=torch.float32, device="cpu").numpy()


_kept_noise = functools.lru_cache(maxsize=16)(_noise)


def solve(A: Tensor, B: Tensor) -> Tensor:
    """A⁻¹B for batches of one shape. A singular A gives non-finite or huge entries, no error."""
    if A.shape[-1] >= _SOLVE_FROM_RIGHT:
        return torch.linalg.solve_ex(A.mT, B.mT, left=False)[0].mT
    return torch.linalg.solve_ex(A, B)[0]


def inverse(A: Tensor) -> Tensor:
    return solve(A, identity(A).expand_as(A))


def add_product(base: Tensor, A: Tensor, B: Tensor, alpha: float = 1.0) -> Tensor:
    """base + alpha·AB, in one pass if these are single matrices."""
    if base.ndim == A.ndim == B.ndim == 2:
        return torch.addmm(base, A, B, alpha=alpha)
    return base.add(A @ B, alpha=alpha)


def norm(A: Tensor, dim: int | tuple[int, ...] = (-2, -1), keepdim: bool = False) -> Tensor:
    return torch.linalg.vector_norm(A, dim=dim, keepdim=keepdim)


def as_matrix(scalar: Tensor) -> Tensor:
    """Give one number for each matrix the two axes that let it broadcast."""
    return scalar.unsqueeze(-1).unsqueeze(-1)
