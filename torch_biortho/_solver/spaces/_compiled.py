"""Pairs whose matrix work is done by the compiled kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry import KERNEL_METRICS, Kernels, Sylvester
from .._rows import Mask, Numbers, cast
from ._alone import AlonePairs
from ._flat import LONGEST_STEP
from ._kronecker import PULL, RATE
from ._leading import ALONE, LEAD, LEAD_RATE, MOST_LEAD
from ._learning import LEARNT
from ._one_sided import OneSidedPairs
from ._pairs import TOWARDS_POLE, Pairs
from ._space import Distance, Move, Survey, unless_whole

# These kernels stand in for the methods of their names as they are.
_SAME_ARGUMENTS = ("pull", "retract", "slope", "largest")
# From this size, `eigh` beats the kernel on wide and complex pairs.
_EIGH_FROM = 64
# From this size, a solve in single precision saves more than the conversions cost.
_ROUGH_FROM = 48
# Up to so many entries in X, a step costs far less than a round.
_APPROACH_UP_TO = 256
# A square pair's factors only precondition those steps, and may be so many times as rough.
_ROUGHER = 5
# The dual problem has r² unknowns, and mostly no solution if a pair is closer to square than this.
_NEAREST_ROWS, _WIDE_ENOUGH = 8, 1.25
# Square pairs of these sizes take one lane each, and only those have `rescale`.
_RESCALED_ROWS = range(2, 11)
# The learnt metric's numbers, at 1 where X leads, at 2 where it is alone, and at −1 and −2 for Y.
_BY_SIDE = np.arange(KERNEL_METRICS.index(LEARNT), len(KERNEL_METRICS))
_BETWEEN_SIDES = np.array([-ALONE, -LEAD, LEAD, ALONE])


class Compiled(Pairs):
    """One pair for each problem. Its factors are changed in place."""

    kernels: Kernels
    lead: Tensor | None
    is_compiled, tables = True, 1

    _last_numbers: tuple[Any, ...] = None, None, None, None

    def __init__(self, kernels: Kernels, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.kernels = kernels
        numbers = [KERNEL_METRICS.index(name) for name in (*self.metrics, LEARNT)]
        self._numbers = np.array(numbers, np.int64)
        self._lines = [3 * number + line for number in numbers[:-1] for line in range(3)]
        r, n = self.shape[-2:]
        self._needs_eigh = r >= _EIGH_FROM and (r < n or self.dtype.is_complex)
        self.has_nearest = r <= min(_NEAREST_ROWS, n / _WIDE_ENOUGH) and not self.dtype.is_complex
        self.can_rescale = r == n and r in _RESCALED_ROWS and not self.dtype.is_complex
        self.can_approach = r * n <= _APPROACH_UP_TO or self.has_nearest
        if r == n >= _ROUGH_FROM:
            self._numbers[self._numbers == 0] = KERNEL_METRICS.index("roughly euclidean")
        vars(self).update({name: getattr(kernels, name) for name in _SAME_ARGUMENTS})

    def chosen_metric(self) -> tuple[Any, ...]:
        if self.learnt is None:
            return self._numbers[self.metric], self.P, self.Q, self.weights, None, None
        metric, half, lead, numbers = self._last_numbers
        if metric is not self.metric or half is not self.half or lead is not self.lead:
            numbers = self._numbers[self.metric]
            if (sides := self._leaders()) is not None:
                numbers = np.where(sides, _BY_SIDE[sides], numbers)
            self._last_numbers = self.metric, self.half, self.lead, numbers  # a round asks often
        return numbers, self.P, self.Q, self.weights, self.learnt.L, self.learnt.R

    def _leaders(self) -> Numbers | None:
        """Each problem's place in `_BY_SIDE`. None stands for all 0."""
        return None

    def gradient(self, x: Tensor, e: Tensor) -> Tensor:
        return self.kernels.gradient(x, *self.chosen_metric(), e)

    def _gradient(self, metric: str, x: Tensor, e: Tensor, factors: Sylvester) -> Tensor:
        numbers = np.full(len(self.metric), KERNEL_METRICS.index(metric), np.int64)
        return self.kernels.gradient(x, numbers, *factors, None, None, e)

    def ambient_gradient(self, x: Tensor, covector: Tensor) -> Tensor:
        return self.kernels.ambient_gradient(x, *self.chosen_metric(), covector)

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self.kernels.project(x, *self.chosen_metric(), ambient)

    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        return self.kernels.lift(x, *self.chosen_metric(), e)

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        return cast(torch.from_numpy(self.kernels.speed(x, a)), x.dtype)

    def _renew(self, x: Tensor, stale: Mask) -> None:
        if self._needs_eigh:
            return super()._renew(x, stale)
        self.kernels.factorise(x, self.P, self.Q, self.weights, stale, self.factor_tolerance)

    def _factorise(self, x: Tensor) -> Sylvester:
        if self._needs_eigh:
            return super()._factorise(x)
        factors = self._copied_factors()
        self.kernels.factorise(x, *factors, np.ones(len(x), dtype=bool), 0.0)
        return factors

    def _copied_factors(self) -> Sylvester:
        is_square = self.shape[-2] == self.shape[-1]  # then no kernel touches Q
        return Sylvester(
            self.P.clone(), self.Q if is_square else self.Q.clone(), self.weights.clone()
        )

    def examine(self, x: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor, list[Any]]:
        e, chord, table = self.kernels.examine(x, *vectors)
        return e, chord, [table]

    def findings(self, *numbers: Numbers) -> tuple[Numbers, Numbers, Survey]:
        (table,) = numbers
        return table[0], table[1], Survey(table[2:4].T, table[4], table[5], table[6], table[7])

    def secants(self, x: Tensor, move: Move) -> Any:
        return self.kernels.secants(x, move.chord, move.egrad, move.next_egrad)

    def newton_step(self, x: Tensor, model: Distance, wanted: Mask, old: Tensor) -> Tensor:
        a, b = model.curvatures[0], model.curvatures[1]
        given = (model.egrad, model.differential, a, b, model.room, model.left)
        return self.kernels.newton_step(x, self.P, self.Q, self.weights, *given, wanted, old)

    def with_own_factors(self) -> "Compiled":
        other = self.alias()
        other.P, other.Q, other.weights = self._copied_factors()
        return other

    def approach(self, x: Tensor, target: Tensor, *limits: np.ndarray) -> Numbers:
        given = (x, self.P, self.Q, self.weights, target, *limits)
        return self.kernels.approach(*given, TOWARDS_POLE, _ROUGHER * self.factor_tolerance)

    def rescale(self, x: Tensor, target: Tensor, *limits: Any) -> Numbers:
        given = (x, self.P, self.Q, self.weights, target, *limits)
        return self.kernels.rescale(*given, self.factor_tolerance)

    def compare(self, x: Tensor, move: Move) -> Any:
        table = self.kernels.compare(x, self.P, self.Q, self.weights, *move)[self._lines].T
        if self.learnt is None:
            return table
        return np.concatenate([table, self._learn(x, move, self._learners(), 0.0, 0.0).T], 1)

    def _fit_factors(self, x: Tensor, move: Move, wanted: Mask) -> None:
        self._learn(x, move, wanted, RATE, PULL)

    def _learn(self, x: Tensor, move: Move, *rest: Any) -> Numbers:
        half = np.zeros(len(self.metric)) if self.half is None else self.half
        return self.kernels.learn(x, *self.chosen_metric(), *move, half, *rest)


class CompiledSquare(Compiled, OneSidedPairs):
    def _leaders(self) -> Numbers | None:
        return None if (halves := self._halves()) is None else 2 * halves.astype(np.int64)

    def advance(self, x: Tensor, direction: Tensor, t: Numbers, active: Mask) -> tuple[Any, ...]:
        if (sides := self._sides()) is not None and sides.numpy()[active].any():
            return super().advance(x, direction, t, active)
        step, moved, share = self.kernels.advance(x, direction, t, active, TOWARDS_POLE)
        return step, moved, unless_whole(share), direction

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        return self.kernels.push(x, a)


class CompiledWide(Compiled, AlonePairs):
    def _leaders(self) -> Numbers | None:
        if self.lead is None:
            return None
        return _BETWEEN_SIDES.searchsorted(self.lead.numpy()[:, 0] * self._on_learnt_metric()) - 2

    def _next_lead(self, x: Tensor, move: Move, lead: Tensor, wanted: Mask) -> Tensor:
        given = (x, move.egrad, move.next_egrad, lead, wanted)
        return self.kernels.next_lead(*given, LEAD_RATE, MOST_LEAD)

    def ignored_gradient(self, egrad: Tensor) -> Any:
        return self.kernels.ignored_gradient(egrad, self.half)

    def _advance_both(self, x: Tensor, *along: Any) -> tuple[Any, ...]:
        given = (x, *self.chosen_metric(), *along, TOWARDS_POLE)
        step, moved, heading, share = self.kernels.swerve_and_advance(*given)
        return step, moved, unless_whole(share), heading

    def _advance_alone(self, x: Tensor, direction: Tensor, t: Numbers, alone: Mask) -> Any:
        assert self.half is not None
        given = (x, direction, t, self.half * alone, LONGEST_STEP)
        step, moved, share = self.kernels.advance_alone(*given)
        return step, moved, unless_whole(share)
