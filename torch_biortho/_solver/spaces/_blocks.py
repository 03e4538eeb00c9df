"""Cut parameters into blocks, each on a manifold that one space can handle."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from ...geometry import Biorthogonal, kernels_for, require_supported, working_dtype
from ._alone import AlonePairs
from ._compiled import CompiledSquare, CompiledWide
from ._flat import CompiledFlat, Flat
from ._geoopt import Geoopt, PositiveDefinite
from ._one_sided import OneSidedPairs
from ._product import Product
from ._space import Space


class Block(NamedTuple):
    """A whole parameter, or one factor of a parameter on a product manifold."""

    parameter: int
    manifold: Any
    shape: tuple[int, ...]  # for one problem
    dtype: torch.dtype
    # For each product that it lies in: its slice of the last dimension, and its shape.
    path: tuple[tuple[slice, tuple[int, ...]], ...] = ()

    @property
    def kind(self) -> str:
        if self.manifold is None or type(self.manifold) is geoopt.Euclidean:
            return "flat"
        is_pairs = isinstance(self.manifold, Biorthogonal)
        return f"{self.manifold.metric} pairs" if is_pairs else "geoopt"

    def of(self, tensor: Tensor) -> Tensor:
        """This block's view of the parameter, or of a tensor like it."""
        for span, shape in self.path:
            tensor = tensor[..., span].view((*tensor.shape[:-1], *shape))
        return tensor


def blocks_of(parameter: Tensor, number: int, batch: tuple[int, ...], manifold: Any) -> list[Block]:
    """The blocks of a parameter that has its own entries for each problem of the batch."""
    require_supported(parameter.dtype, f"Parameter {number}")
    own_batch = tuple(parameter.shape[: parameter.ndim - (manifold.ndim if manifold else 0)])
    if len(batch) > len(own_batch) and batch == own_batch + (1,) * (len(batch) - len(own_batch)):
        raise ValueError(
            f"The loss has shape {batch}, but the batch has shape {own_batch}. Drop the last "
            "dimensions, of size 1, as by summing without keepdim."
        )
    if own_batch[: len(batch)] != batch:
        raise ValueError(
            f"The loss has shape {batch}, which means independent problems, but parameter {number} "
            f"has batch shape {own_batch}, so it is shared between them. Give each problem its "
            f"own copy (leading dimensions {batch}), or return loss.sum() to solve one problem."
        )
    shape = tuple(parameter.shape[len(batch) :])
    return list(_factors(Block(number, manifold, shape, parameter.dtype)))


def _factors(block: Block) -> Iterator[Block]:
    manifold = block.manifold
    if isinstance(manifold, geoopt.Scaled):  # the same set, so the same minima
        yield from _factors(block._replace(manifold=manifold.base))
    elif isinstance(manifold, geoopt.ProductManifold):
        for factor, span, shape in zip(manifold.manifolds, manifold.slices, manifold.shapes):
            own, path = (*block.shape[:-1], *shape), (*block.path, (span, shape))
            yield from _factors(block._replace(manifold=factor, shape=own, path=path))
    else:
        yield block


def require_fixed_manifolds(blocks: Sequence[Block], parameters: Sequence[Tensor]) -> None:
    """Refuse to move a tensor that decides which points lie on a block's manifold."""
    moving = {id(parameters[block.parameter]): block.parameter for block in blocks}
    for block in blocks:
        # A projected sphere holds every vector, whatever its curvature.
        if block.kind != "geoopt" or isinstance(block.manifold, geoopt.SphereProjection):
            continue
        if own := [moving[id(p)] for p in block.manifold.parameters() if id(p) in moving]:
            raise ValueError(
                f"Parameter {own[0]} is the curvature, or another part, of the "
                f"{type(block.manifold).__name__} on which parameter {block.parameter} lies, and "
                "moving it would leave that point off its manifold. Leave it out of this "
                "optimizer, or keep the curvature fixed and scale the points in the loss."
            )


def space_of(
    blocks: Sequence[Block], batch: tuple[int, ...], device: torch.device, metric: str | None
) -> Space:
    """The space of all the blocks. With `metric` None, each has its manifold's own."""
    dtypes = (
        working_dtype(b.dtype, device) if isinstance(b.manifold, Biorthogonal) else b.dtype
        for b in blocks
    )
    real = functools.reduce(torch.promote_types, dtypes).to_real()
    spaces = [
        _space(block, real.to_complex() if block.dtype.is_complex else real, batch, device, metric)
        for block in blocks
    ]
    return spaces[0] if len(spaces) == 1 else Product(spaces, metric)


def _space(
    block: Block,
    dtype: torch.dtype,
    batch: tuple[int, ...],
    device: torch.device,
    metric: str | None,
) -> Space:
    manifold, shape = block.manifold, block.shape
    if block.kind == "flat":
        flat = Flat(shape, dtype, metric)
        kernels = kernels_for(1, flat.size, dtype.to_real(), device)
        return CompiledFlat(kernels, shape, dtype, metric) if kernels else flat
    if block.kind == "geoopt":
        is_definite = isinstance(manifold, geoopt.SymmetricPositiveDefinite)
        kind = PositiveDefinite if is_definite else Geoopt
        return kind(shape, dtype, manifold, batch, block.dtype, metric)
    (r, n), arguments = shape[-2:], (shape, dtype, manifold.metric, metric, block.dtype)
    if math.prod(shape[:-3]) == 1 and (kernels := kernels_for(r, n, dtype, device)):
        return (CompiledSquare if r == n else CompiledWide)(kernels, *arguments)
    return (OneSidedPairs if r == n else AlonePairs)(*arguments)
