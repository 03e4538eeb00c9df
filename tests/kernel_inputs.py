"""Sizes, spaces and points for the tests of the compiled kernels."""

import numpy as np
import torch

import torch_biortho as tb
from torch_biortho._solver.spaces import Block, space_of
from torch_biortho.geometry import _kernels

SWITCH, CPU, ROWS = "TORCH_BIORTHO_KERNELS", torch.device("cpu"), 5
BUILDS = list(_kernels._builds())
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
# Rows that end before, at and after a vector's end, and sizes with their own retraction.
SHAPES = [(1, 1), (1, 4), (3, 3), (3, 7), (8, 8), (5, 16), (17, 17), (9, 35), (33, 33)]
# Real pairs of these sizes take one lane of a vector each.
TINY = [(n, n) for n in range(2, 11)]
SMALL_WIDE = [(1, 2), (2, 3), (3, 4), (4, 13), (5, 6), (6, 32), (7, 18), (8, 16), (9, 20), (10, 11)]
# For these, the kernels solve Newton's equation whole, whatever share they may leave.
DENSE = TINY[:3]
# The first that take a problem at a time again.
BEYOND_LANES = [(11, 11), (11, 13)]


def space(shape, dtype, x=None):
    block = Block(0, tb.Biorthogonal(), (2, *shape), dtype)
    result = space_of([block], (), CPU, "auto")
    if x is not None:
        result.allocate(x)
        result.metric = np.arange(len(x)) % len(result.metrics)
        result.P, result.Q, result.weights = result._factorise(x)  # exact, unlike a renewal
    return result


def points(shape, dtype, rows=ROWS):
    """Pairs of condition 4, as flat rows."""
    U, _, Vh = torch.linalg.svd(torch.randn(rows, *shape, dtype=dtype), full_matrices=False)
    X = U * torch.linspace(0.5, 2, shape[0]) @ Vh
    Y = X.pinverse()
    Z = torch.randn_like(Y) / shape[1]
    pairs = torch.stack([X, (Y + Z - Y @ X @ Z).mH], dim=1)
    return (torch.view_as_real(pairs) if dtype.is_complex else pairs).flatten(1)


def inputs(shape, dtype, rows=ROWS):
    x = points(shape, dtype, rows)
    return x, torch.randn_like(x), torch.randn(rows, space(shape, dtype).coordinates, dtype=x.dtype)
