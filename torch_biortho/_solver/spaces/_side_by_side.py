"""Several blocks as one space, still without a metric of the whole."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._rows import Mask, Numbers, every, read, some, stored
from ._extent import Gradient, Retreats, Share
from ._space import Bend, Move, Occasion, Space, Survey


class SideBySide(Space):
    """Vectors join their blocks' columns, and each block does the work on its own."""

    blocks: list[Space] = stored("blocks")

    def __init__(self, blocks: list[Space]) -> None:
        self.blocks = blocks
        self.metric = self.scores = self.softness = None  # type: ignore[assignment]
        self.dtype = blocks[0].dtype.to_real()
        self._sizes = [block.size for block in blocks]
        self._coordinates = [block.coordinates for block in blocks]
        self.size, self.coordinates = sum(self._sizes), sum(self._coordinates)
        self.dimension = sum(block.dimension for block in blocks)
        self.pieces = sum(block.pieces for block in blocks)
        self.separable = all(block.separable for block in blocks)
        self._has_complex = any(block.dtype.is_complex for block in blocks)
        self.is_pairs = all(block.is_pairs for block in blocks)
        self.is_compiled = all(block.is_compiled for block in blocks)

    def ambient(self, flat: Tensor) -> list[Tensor]:
        """Each block's columns of a point or an ambient vector."""
        return self._split(flat, self._sizes)

    def _tangent(self, flat: Tensor) -> list[Tensor]:
        return self._split(flat, self._coordinates)

    def _split(self, flat: Tensor, lengths: list[int]) -> list[Tensor]:
        parts = flat.split_with_sizes(lengths, 1)
        if self._has_complex:  # a view as complex numbers needs an even offset and stride
            return [part.clone(memory_format=torch.contiguous_format) for part in parts]
        return [part.contiguous() for part in parts]

    def _by_block(self, sizes: Numbers) -> list[Numbers]:
        return _columns(sizes, [block.pieces for block in self.blocks])

    def _each(self, x: Tensor, *parts: list) -> Iterator[tuple]:
        return zip(self.blocks, self.ambient(x), *parts)

    def allocate(self, x: Tensor) -> None:
        for block, at in self._each(x):
            block.allocate(at)

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        return torch.cat([b.pull(at, v) for b, at, v in self._each(x, self.ambient(ambient))], 1)

    def purified(self, x: Tensor, e: Tensor) -> Tensor:
        return torch.cat([b.purified(at, v) for b, at, v in self._each(x, self._tangent(e))], 1)

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return torch.cat([b.project(at, v) for b, at, v in self._each(x, self.ambient(ambient))], 1)

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        return torch.cat([b.push(at, v) for b, at, v in self._each(x, self._tangent(a))], 1)

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        return torch.cat([b.carry(at, v) for b, at, v in self._each(x, self._tangent(a))], 1)

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return torch.cat([b.retract(at, v) for b, at, v in self._each(x, self._tangent(a))], 1)

    def swerve(self, x: Tensor, a: Tensor) -> Tensor | None:
        terms = [(b.swerve(at, v), v) for b, at, v in self._each(x, self._tangent(a))]
        if all(term is None for term, _ in terms):
            return None
        return torch.cat([torch.zeros_like(v) if term is None else term for term, v in terms], 1)

    def safe_share(self, x: Tensor, a: Tensor) -> Tensor | None:
        shares = [b.safe_share(at, v) for b, at, v in self._each(x, self._tangent(a))]
        limits = [share for share in shares if share is not None]
        return functools.reduce(torch.minimum, limits) if limits else None

    def has_own_path(self) -> bool:
        return any(block.has_own_path() for block in self.blocks)

    def ignored_gradient(self, egrad: Tensor) -> Tensor:
        parts = zip(self.blocks, self.ambient(egrad))
        norms = [torch.as_tensor(b.ignored_gradient(own)) for b, own in parts if b.has_own_path()]
        return functools.reduce(torch.add, norms)

    def leave_own_path(self, wanted: Mask) -> None:
        for block in self.blocks:
            block.leave_own_path(wanted)

    def advance(self, x: Tensor, direction: Tensor, t: Numbers, active: Mask) -> tuple[Any, ...]:
        """Where a block cuts its step short, all of them step again by that share."""
        if not (self.is_compiled or self.has_own_path()):
            return super().advance(x, direction, t, active)
        parts = list(self._each(x, self._tangent(direction)))

        def each_by(t: Numbers) -> Iterator[tuple]:
            return zip(*[block.advance(at, d, t, active) for block, at, d in parts])

        steps, points, shares, headings = each_by(t)
        share = None
        if cuts := [cut for cut in shares if cut is not None]:
            share = functools.reduce(np.minimum, read(*cuts))
        if share is not None and not every(share == 1):
            steps, points, _, headings = each_by(t * share)
        if any(heading is not d for heading, (_, _, d) in zip(headings, parts)):
            direction = torch.cat(headings, 1)
        return torch.cat(steps, 1), torch.cat(points, 1), share, direction

    def bend(self, x: Tensor, egrad: Tensor, length: Tensor) -> Bend:
        bends = [b.bend(at, g, length) for b, at, g in self._each(x, self.ambient(egrad))]

        def product(a: Tensor) -> Tensor:
            terms = zip(bends, self._tangent(a))
            return torch.cat([bend(v) if bend else torch.zeros_like(v) for bend, v in terms], 1)

        return product

    def note_start(self, x: Tensor, egrad: Tensor, loss: Tensor) -> None:
        for block, at, own in self._each(x, self.ambient(egrad)):
            block.note_start(at, own, loss)

    def choose_first_metric(self, x: Tensor, e: Tensor, sizes: Numbers) -> bool:
        parts = self._each(x, self._tangent(e), self._by_block(sizes))
        return sum(block.choose_first_metric(*own) for block, *own in parts) > 0

    def note_scales(self, x: Tensor, egrad: Tensor, loss: Tensor) -> None:
        for block, at, own in self._each(x, self.ambient(egrad)):
            block.note_scales(at, own, loss)

    def moved(self, moved: Mask, survey: Survey) -> None:
        for block in self.blocks:
            block.moved(moved, survey)

    def refresh(self, x: Tensor, everyone: bool) -> None:
        for block, at in self._each(x):
            block.refresh(at, everyone)

    def gradient_in(self, metric: str, x: Tensor, e: Tensor) -> Tensor:
        raise NotImplementedError("Each block has its own metrics.")

    def own_gradient(self, x: Tensor, e: Tensor, exact: bool) -> Tensor:
        parts = self._each(x, self._tangent(e))
        return torch.cat([b.own_gradient(at, v, exact) for b, at, v in parts], 1)

    def compare(self, x: Tensor, move: Move) -> Tensor:
        parts = self._each(x, self._moves(move))
        return torch.cat([torch.as_tensor(b.compare(at, own)) for b, at, own in parts], 1)

    def begin_learning(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Mask:
        parts = self._each(x, self.ambient(egrad))
        return either([block.begin_learning(*own, occasion) for block, *own in parts])

    @property
    def is_learning(self) -> bool:  # type: ignore[override]
        return any(block.is_learning for block in self.blocks)

    def learn(self, x: Tensor, move: Move, moved: Mask) -> None:
        for block, at, own in self._each(x, self._moves(move)):
            block.learn(at, own, moved)

    def review_learning(self, sizes: Numbers, moved: Mask) -> Mask:
        parts = zip(self.blocks, self._by_block(sizes))
        return either([block.review_learning(own, moved) for block, own in parts])

    def learn_path(self, a: Tensor, e: Tensor, gain: Numbers) -> None:
        for block, own_a, own_e in zip(self.blocks, self._tangent(a), self._tangent(e)):
            block.learn_path(own_a, own_e, gain)

    def _moves(self, move: Move) -> list[Move]:
        return list(map(Move, *map(self._tangent, move[:3]), *map(self.ambient, move[3:])))

    def _tables(self, table: Numbers) -> list[Numbers]:
        return _columns(table, [3 * len(block.metrics) for block in self.blocks])

    def score_slow_step(self, table: Numbers, gain: Numbers, wanted: Mask) -> None:
        """The blocks move together, so they share the gain as they do the step's curvature."""
        tables = self._tables(table)
        multiple = gain / total([own[:, 0] for own in tables])
        for block, own in zip(self.blocks, tables):
            block.score_slow_step(own, multiple * own[:, 0], wanted)

    def examine(self, x: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor, list[Any]]:
        parts = self._each(x, *map(self.ambient, vectors[:2]), *map(self._tangent, vectors[2:]))
        es, chords, tables = zip(*[block.examine(*own) for block, *own in parts])
        return torch.cat(es, 1), torch.cat(chords, 1), [*itertools.chain(*tables)]

    def findings(self, *numbers: Numbers) -> tuple[Numbers, Numbers, Survey]:
        left = iter(numbers)
        each = [block.findings(*itertools.islice(left, block.tables)) for block in self.blocks]
        first_slopes, slopes, surveys = zip(*each)
        sizes, lengths, *terms, _ = zip(*surveys)
        length = functools.reduce(np.maximum, lengths)
        first_slope, swing = total(first_slopes), None
        for block, (own_first_slope, own_slope, own) in zip(self.blocks, each):
            if block.is_pairs and some(climbs := own_slope > 0):
                is_minor = 2 * own_first_slope > first_slope
                swing = np.maximum(own.length * (climbs & is_minor), 0 if swing is None else swing)
        sensitivity, reach, distortion = map(total, terms)
        survey = Survey(np.concatenate(sizes, 1), length, sensitivity, reach, distortion, swing)
        return first_slope, total(slopes), survey

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        return torch.stack([b.speed(at, v) for b, at, v in self._each(x, self._tangent(a))]).amax(0)

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        return torch.stack([b.reach(at, v) for b, at, v in self._each(x, self._tangent(e))]).sum(0)

    def condition(self, sizes: Numbers) -> Numbers:
        parts = zip(self.blocks, self._by_block(sizes))
        return functools.reduce(np.maximum, (b.condition(own) for b, own in parts), 0 * sizes[:, 0])

    def excess(self, sizes: Numbers, start_sizes: Numbers, eps: float) -> Numbers:
        parts = zip(self.blocks, self._by_block(sizes), self._by_block(start_sizes))
        return functools.reduce(np.maximum, [b.excess(now, start, eps) for b, now, start in parts])

    def unit_sizes(self) -> list[float]:
        return [size for block in self.blocks for size in block.unit_sizes()]

    def sizes_in_best_units(self, x: Tensor, sizes: Numbers) -> Numbers:
        parts = self._each(x, self._by_block(sizes))
        return np.concatenate([block.sizes_in_best_units(*own) for block, *own in parts], 1)

    def retreats(self, x: Tensor, egrad: Tensor, egrad_at: Gradient) -> Retreats:
        parts, gradients = self.ambient(x), self.ambient(egrad)

        def whole(number: int, part: Tensor) -> Tensor:
            return torch.cat([*parts[:number], part, *parts[number + 1 :]], 1)

        def block_egrad_at(number: int, part: Tensor) -> Tensor:
            return self.ambient(egrad_at(whole(number, part)))[number]

        for number, block in enumerate(self.blocks):
            own = functools.partial(block_egrad_at, number)
            for part, is_symmetry in block.retreats(parts[number], gradients[number], own):
                yield whole(number, part), is_symmetry

    def evened(self, x: Tensor) -> Tensor:
        return torch.cat([block.evened(at) for block, at in self._each(x)], 1)

    def scale_pieces(self, x: Tensor, factors: Numbers) -> Tensor:
        parts = self._each(x, self._by_block(factors))
        return torch.cat([block.scale_pieces(*own) for block, *own in parts], 1)

    def sum_pieces(self, x: Tensor) -> Tensor:
        return torch.cat([block.sum_pieces(at) for block, at in self._each(x)], 1)

    def sum_rows(self, x: Tensor) -> Tensor:
        return torch.cat([block.sum_rows(at) for block, at in self._each(x)], 1)

    def stretch(self, x: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
        shares = self.ambient(share) if isinstance(share, Tensor) else [share] * len(self.blocks)
        parts = self._each(x, self._by_block(growth), shares)
        return torch.cat([block.stretch(*own, factor) for block, *own in parts], 1)

    def unbound(self, x: Tensor, egrad: Tensor) -> tuple[Tensor, Mask]:
        each = [block.unbound(at, own) for block, at, own in self._each(x, self.ambient(egrad))]
        magnitudes, is_one_sided = zip(*each)
        return torch.cat(magnitudes, 1), either(is_one_sided)

    def completed(self, x: Tensor, magnitudes: Tensor) -> Tensor:
        parts = self._each(x, self.ambient(magnitudes))
        return torch.cat([block.completed(*own) for block, *own in parts], 1)

    def on_own_side(self, x: Tensor, new: Tensor, magnitudes: Tensor) -> Tensor:
        parts = self._each(x, self.ambient(new), self.ambient(magnitudes))
        return torch.cat([block.on_own_side(*own) for block, *own in parts], 1)


def _columns(table: Numbers, widths: list[int]) -> list[Numbers]:
    return [table[:, end - width : end] for width, end in zip(widths, itertools.accumulate(widths))]


def either(masks: Iterable[Mask]) -> Mask:
    return functools.reduce(np.logical_or, masks)


def total(terms: Iterable[Numbers]) -> Numbers:
    return functools.reduce(np.add, terms)
