"""The metric of several blocks: how they are weighed against each other."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._rows import Mask, Numbers, column, dot, every, read, some, stored
from ._side_by_side import SideBySide, either, total
from ._space import Space

# The blocks' weights follow their curvatures once one is off by this factor. A block that goes
# more than twice as far as its best step swings ever wider, unseen while the others gain.
_REWEIGH = 2.0
# Below this share of all the blocks' ‖s‖‖y‖, a step does not show how stiff a block is.
_STARVED = 0.01


class Product(SideBySide):
    """The metric is a weighted sum of the blocks' metrics."""

    weights: Numbers = stored("weights")  # (rows, blocks), on the inverse metrics

    _columns: tuple[Numbers | None, Sequence[Tensor]] = None, ()  # the weights, on the device

    def __init__(self, blocks: list[Space], metric: str | None) -> None:
        super().__init__(blocks)
        self.is_weighted = self.has_choice = metric == "auto"

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        self.weights = np.ones((len(x), len(self.blocks)))

    def gradient(self, x: Tensor, e: Tensor) -> Tensor:
        parts = self._each(x, self._tangent(e))
        return torch.cat(self._weighted([b.gradient(at, v) for b, at, v in parts]), 1)

    def covector(self, x: Tensor, e: Tensor, gradient: Tensor) -> Tensor:
        unweighted = self._weighted(self._tangent(gradient), torch.div)
        parts = self._each(x, self._tangent(e), unweighted)
        return torch.cat([block.covector(*own) for block, *own in parts], 1)

    def ambient_gradient(self, x: Tensor, covector: Tensor) -> Tensor:
        parts = self._each(x, self.ambient(covector))
        return torch.cat(self._weighted([b.ambient_gradient(at, v) for b, at, v in parts]), 1)

    def _weighted(self, parts: list[Tensor], apply: Callable = torch.mul) -> list[Tensor]:
        weights, columns = self._columns
        if weights is not self.weights:  # they seldom change, and a round needs them four times
            weights, columns = self.weights, ()
            if not every(weights == 1):
                columns = column(weights.T, parts[0]).view(len(parts), -1, 1).unbind()
            self._columns = weights, columns
        return list(map(apply, parts, columns)) if columns else parts

    def steers_by_own_metric(self) -> bool:
        return every(self.weights == 1) and all(b.steers_by_own_metric() for b in self.blocks)

    def stop_learning(self, wanted: Mask) -> Mask:
        switched = either([block.stop_learning(wanted) for block in self.blocks])
        return switched | self.choose_metric(switched)

    def leave_blind_metric(self, wanted: Mask) -> Mask:
        switched = either([block.leave_blind_metric(wanted) for block in self.blocks])
        return switched | self.choose_metric(switched)

    def score(self, table: Numbers, wanted: Mask) -> None:
        tables = self._tables(table)
        works = [b.of_chosen(np.sqrt(t[:, 1::3] * t[:, 2::3])) for b, t in zip(self.blocks, tables)]
        least_work = _STARVED * total(works)
        for block, own, work in zip(self.blocks, tables, works):
            before = block.softness
            block.score(own, wanted)
            # The gradient of a block that hardly moved was changed by the others. Taking that for
            # stiffness would make it move less still.
            if some(starved := work < least_work):
                kept = starved[:, None] & (before != 0) & (before > block.softness)
                block.softness = np.where(kept, before, block.softness)

    def choose_metric(self, wanted: Mask) -> Mask:
        """Each block's inverse curvature is the weight that gives the whole the best score."""
        switched = either([block.choose_metric(wanted) for block in self.blocks])
        softness = np.array([block.of_chosen(block.softness) for block in self.blocks])
        known = softness != 0  # a block whose gradient has not changed counts as average
        weights = np.exp((softness - total(softness) / np.maximum(known.sum(0), 1)) * known)
        changes = weights / self.weights.T
        if some(switched := switched | wanted & (changes.max(0) > _REWEIGH * changes.min(0))):
            self.weights = np.where(switched, weights, self.weights.T).T
        return switched

    def for_any_direction(
        self, x: Tensor, noise: Tensor, hessian: Callable[[Tensor], Tensor]
    ) -> Space:
        """A weight stays only as far from 1 as a random move of all the blocks bears out.

        Steps can miss what couples the blocks, and on a saddle of their product that is all the
        curvature there is. The move's own weights are Dauphin, de Vries and Bengio's equilibration
        (2015). Alone, they would let a block with no curvature swamp the others.
        """
        if every(self.weights == 1):
            return self
        moves = [(b, at, b.gradient(at, e)) for b, at, e in self._each(x, self._tangent(noise))]
        speeds = torch.stack([b.speed(at, a) for b, at, a in moves])
        move = torch.cat([a / speed[:, None] for (_, _, a), speed in zip(moves, speeds)], 1)
        answers = self._dual_norms(x, hessian(move.nan_to_num_(0)))
        logs = np.log(read(self._dual_norms(x, noise) / speeds / answers)[0])
        logs = np.where(known := np.isfinite(logs), logs, 0)
        logs = (logs - logs.sum(0) / np.maximum(known.sum(0), 1)) * known
        other = self.alias()
        other.weights = np.exp(logs.T).clip(self.weights.clip(max=1), self.weights.clip(min=1))
        return other

    def _dual_norms(self, x: Tensor, e: Tensor) -> Tensor:
        parts = self._each(x, self._tangent(e))
        return torch.stack([dot(own, b.gradient(at, own)) for b, at, own in parts]).sqrt()
