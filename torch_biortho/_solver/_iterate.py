"""The accepted point of each problem, and trial steps from it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import fixed_noise
from ._comparisons import Comparisons
from ._problem import Problem
from ._rows import Mask, Numbers, cached, choose, column, dot, every, pick, read, some, stored
from .spaces import Move, Space, Survey, if_finite

# A first step moves a point by this share of its size.
FIRST_STEP = 0.25
# A loss is taken to be off by this many rounding errors.
ROUNDINGS = 16
# A step of so many rounding errors is lost in those of the retraction.
_LOST = 4
# Scaled gradients stay within this factor of 1, where their squares suit float32 in any metric.
_GRADIENT_RANGE = 1e8
# float64 has room for more, which spares a converging problem the restart that a new scale costs.
_DOUBLE_RANGE = 1e32
# A loss is quadratic if higher orders add less than this share of the second.
_CUBIC = 1e-4


class Trial(NamedTuple):
    """A step t·d from the iterate. Where it was not tried or is not finite, `change` is NaN."""

    t: Numbers
    x: Tensor
    loss: Numbers
    egrad: Tensor
    differential: Tensor
    move: Move
    survey: Survey
    change: Numbers  # of the loss
    first_slope: Numbers  # of the loss along d, at the iterate
    slope: Numbers  # and at the trial; NaN if its value made the gradient needless
    # The table of `Space.compare`, and the problems that it was made for.
    compared: tuple[Numbers, Mask] | None = None
    secants: Numbers | None = None  # the table of `Space.secants`

    def best_step(self) -> Numbers:
        """Where the secant of its slopes is zero, up to four times its own."""
        return self.t / np.maximum(1 - self.slope / self.first_slope, 0.25)


class Iterate(Comparisons):
    """Vectors see the loss times `scale`, a power of two. Numbers are in the loss's own units."""

    index: np.ndarray = cached()  # the problems' numbers in the batch
    x: Tensor = stored("x")
    loss: Numbers = stored("loss")
    egrad: Tensor = stored("euclidean_gradient")
    scale: Numbers = stored("scale")
    is_scaled: Mask = cached()
    differential: Tensor = cached()
    gradient: Tensor = cached()  # in the chosen metric, or preconditioned
    steepness: Numbers = stored("steepness")  # their dot product
    # In the manifold's own metric. Between measurements it is `calibration` times the chosen one's.
    gradient_norm: Numbers = stored("gradient_norm")
    calibration: Numbers = stored("calibration")
    sizes: Numbers = stored("sizes")
    reach: Numbers = stored("reach")
    sensitivity: Numbers = stored("sensitivity")
    measured_noise: Numbers = stored("measured_noise")
    noise: Numbers = cached()  # of the loss: that, or its `rounding` if that is more

    def __init__(
        self, problem: Problem, space: Space, x: Tensor, loss: Numbers, egrad: Tensor
    ) -> None:
        super().__init__(space, rows := len(loss))
        self.problem, self.index, zero = problem, np.arange(rows), np.zeros(rows)
        self.x, self.loss, self.egrad = x, loss, egrad
        space.allocate(x)
        self.differential = self.gradient = x.new_empty(rows, space.coordinates)  # see `restore`
        self.scale = self.calibration = zero + 1.0
        self.steepness = self.gradient_norm = self.reach = self.sensitivity = zero
        self.measured_noise = self.noise = zero
        self.sizes, self.is_scaled = np.ones((rows, space.pieces)), np.zeros(rows, bool)
        self._range = _GRADIENT_RANGE if problem.eps > 1e-10 else _DOUBLE_RANGE

    @property
    def rounding(self) -> Numbers:
        """What rounding does to the loss: in its own last digits, and through those of x."""
        of_loss, of_x = ROUNDINGS * self.problem.loss_eps, ROUNDINGS * self.problem.eps
        return of_loss * np.abs(self.loss) + of_x * self.sensitivity

    @property
    def lost_step(self) -> float:
        """The longest that rounding hides, as a share of the point's size."""
        return _LOST * self.problem.eps

    def note_noise(self, measured: Numbers) -> None:
        self.measured_noise, self.noise = measured, np.maximum(self.rounding, measured)

    @property
    def least_noise(self) -> Numbers:
        """Without the rounding of x, whose bound is far too high for an ill-conditioned pair."""
        own = ROUNDINGS * self.problem.loss_eps * np.abs(self.loss)
        return np.maximum(own, self.measured_noise)

    def begin(self) -> Mask:
        """Work out the first gradient. Returns the problems whose loss and gradient are finite."""
        (largest,) = read(self.space.largest(self.egrad))
        finite = np.isfinite(self.loss) & np.isfinite(largest)
        self.egrad = choose(finite, self.egrad, 0.0)
        self._rescale(largest, finite, self._range**0.5)
        if not self.space.is_pairs:
            self.space.note_start(self.x, self.egrad, column(np.abs(self.loss), self.x))
        self.space.refresh(self.x, everyone=True)
        self.restore()
        given = (self._scaled(self.egrad), self.x, self.differential, self.gradient, self.gradient)
        norms = self.norms(measured=True)
        table = read(*norms, *self.space.examine(self.x, *given)[2])
        survey = self._unscaled(self.space.findings(*table[len(norms) :])[2])
        self.sizes, _, self.sensitivity, self.reach = survey[:4]
        self.note_norms(table[: len(norms)], np.ones_like(finite))
        self.note_noise(self.measured_noise)
        switched = self.space.choose_first_metric(self.x, self.differential, self.sizes)
        if some(self._rescale(self.reach, finite, self._range)) or switched:
            self.restore()
            self.note_norms(read(*self.norms(measured=True)), finite)
        return finite

    def restore(self) -> None:
        """Fill the caches."""
        self.is_scaled = self.scale != 1.0
        self._count_trials(0)
        self.note_noise(self.measured_noise)
        self.differential = self.space.pull(self.x, self._scaled(self.egrad))
        self.gradient = self.precondition(self.differential)

    def attempt(self, direction: Tensor, t: Numbers, active: Mask, lazy: bool = True) -> Trial:
        """Evaluate the loss at t·direction, or as far along as the retraction can go."""
        step, x, share, heading = self.space.advance(self.x, direction, t, active)
        return self._try(x, share, active, (direction, heading), step, t, lazy)

    def visit(self, x: Tensor, active: Mask) -> Trial:
        """Evaluate the loss at a point that no step leads to."""
        none, t = torch.zeros_like(self.gradient), np.ones(len(x))
        return self._try(*if_finite(x, self.x, None), active, (none, none), None, t, False)

    def attempt_or_visit(
        self, direction: Tensor, t: Numbers, active: Mask, points: Tensor, visiting: Mask
    ) -> Trial:
        """Some of the active problems visit their points, in the same call of the loss."""
        if not some(stepping := active ^ visiting):
            return self._try(points, None, active, (direction, direction), None, t, True)
        step, x, share, heading = self.space.advance(self.x, direction, t, stepping)
        x = choose(stepping, x, points, reuse=True)
        return self._try(x, share, active, (direction, heading), step, t, True)

    def _try(
        self,
        x: Tensor,
        share: Any,
        active: Mask,
        directions: tuple[Tensor, Tensor],  # of the path, at its two ends
        step: Tensor | None,  # None for a visit
        t: Numbers,
        lazy: bool,
    ) -> Trial:
        """Evaluate a trial point, and read all that decides its fate in one table."""
        space = self.space
        lazy = lazy and self.problem.objective.gradient is not None
        ceiling = np.where(active, self.loss + self.noise, -np.inf) if lazy else None
        loss, egrad = self.problem.evaluate(x, self.index, active, ceiling)
        scaled = self._scaled(egrad)
        e, chord, table = space.examine(x, scaled, self.x, self.differential, *directions)
        before = self.egrad if scaled is egrad else self._scaled(self.egrad)
        vectors = (self.differential, e, chord, before, scaled)
        move = Move(torch.zeros_like(e) if step is None else step, *vectors)
        secants = None if step is None else self._secants(self.x, move, active)

        count = len(table)
        if share is not None:
            table.append(share)
        if some(due := self._due(secants, active)):
            space.refresh(self.x, everyone=True)
            table.append(space.compare(self.x, move))
        if space.has_own_path():
            losses, ignored, *numbers = read(loss, space.ignored_gradient(egrad), *table)
            space.leave_own_path(active & ((ignored > 0) | ~np.isfinite(losses)))
        else:
            losses, *numbers = read(loss, *table)

        if not every(self.modelled):
            self._count_trials(active)
        compared = None
        if some(due):
            compared = numbers[-1], due
            self._score(*compared, fell=losses < self.loss)
        t = t if share is None else t * numbers[count]
        first_slope, slope, survey = space.findings(*numbers[:count])
        if scaled is not egrad:
            first_slope, slope = first_slope / self.scale, slope / self.scale
            survey = self._unscaled(survey)
        change = losses - self.loss
        if not (every(active) and every(np.isfinite(change * t * slope))):
            usable = active & np.isfinite(change * t) & (np.isfinite(slope) | (change > 0))
            change = np.where(usable, change, np.nan)
        found = (survey, change, first_slope, slope, compared, secants)
        return Trial(t, x, losses, egrad, e, move, *found)

    def is_quadratic(self, trial: Trial, wanted: Mask) -> Mask:
        """Whether the slopes at the two ends of a long step give the loss's change."""
        if not some(wanted):
            return wanted
        before, after = read(dot(trial.move.chord, self.egrad), dot(trial.move.chord, trial.egrad))
        return wanted & (np.abs(trial.change - (before + after) / 2) < _CUBIC * (after - before))

    def stop_learning(self, wanted: Mask) -> Mask:
        """Returns those of these problems that thereby switch to a fixed metric."""
        return self._switched(self.space.stop_learning(wanted)) if some(wanted) else wanted

    def leave_blind_metric(self, wanted: Mask) -> Mask:
        """Returns those of these problems that have another."""
        return self._switched(self.space.leave_blind_metric(wanted)) if some(wanted) else wanted

    def _switched(self, switched: Mask) -> Mask:
        """Renew what depends on the metric."""
        if some(switched):
            self.space.refresh(self.x, everyone=False)
            self.gradient = self.precondition(self.differential)
            self.note_norms(read(*self.norms(measured=True)), switched)
        return switched

    def accept(self, trial: Trial, moved: Mask) -> tuple[Mask, Mask]:
        """Move to the trial, using it up. Returns who changed their metric, and who their scale."""
        return self.move_to(trial, moved), self.renew_gradient(moved)

    def move_to(self, trial: Trial, moved: Mask) -> Mask:
        """The part of `accept` that a problem needs even if it ends there."""
        survey, space = trial.survey, self.space
        if space.is_learning:
            self._learn(self.x, trial.move, survey.sizes, moved)
        self.x = choose(moved, trial.x, self.x, reuse=True)
        self.egrad = choose(moved, trial.egrad, self.egrad, reuse=True)
        self.differential = choose(moved, trial.differential, self.differential, reuse=True)
        self.loss = pick(moved, trial.loss, self.loss)
        self.sizes = pick(moved, survey.sizes.T, self.sizes.T).T
        self.reach = pick(moved, survey.reach, self.reach)
        self.sensitivity = pick(moved, survey.sensitivity, self.sensitivity)
        self.note_noise(self.measured_noise)

        switched = self._choose_metric(moved)
        space.moved(moved, survey)
        return switched

    def renew_gradient(self, moved: Mask) -> Mask:
        """The rest of it."""
        space = self.space
        space.refresh(self.x, everyone=some(self.compares) and some(moved & self.compares))
        if some(rescaled := self._rescale(self.reach, moved, self._range)):
            self.differential = space.pull(self.x, self._scaled(self.egrad))
        self.gradient = self.precondition(self.differential)
        return rescaled

    def precondition(self, e: Tensor) -> Tensor:
        """The direction of steepest ascent for a differential."""
        problem, space, x = self.problem, self.space, self.x
        if problem.objective.inverse_metric is not None:
            return problem.objective.inverse_metric(x, e, self.index)
        gradient = space.gradient(x, e)
        if problem.objective.precondition is None:
            return gradient
        return space.project(x, problem.precondition(x, self.index, space.push(x, gradient)))

    def covector(self) -> Tensor:
        """The differential in the ambient space."""
        e, is_plain = self.differential, self.problem.objective.precondition is None
        return self.space.covector(
            self.x, e, self.gradient if is_plain else self.space.gradient(self.x, e)
        )

    def precondition_covector(self, covector: Tensor) -> Tensor:
        """`precondition`, in the ambient space."""
        problem, space, x = self.problem, self.space, self.x
        if problem.objective.inverse_metric is not None:
            return space.push(x, self.precondition(space.pull(x, covector)))
        gradient = space.ambient_gradient(x, covector)
        if problem.objective.precondition is None:
            return gradient
        return problem.precondition(x, self.index, gradient)

    def norms(self, measured: bool, exact: bool = False) -> list[Any]:
        """The gradient's squared norm in the chosen metric, and if `measured` in the own one."""
        x, e, space = self.x, self.differential, self.space
        norms = [space.slope(x, e, self.gradient)]
        if self.problem.objective.inverse_metric is None and (
            measured or exact or some(self.compares) or self.problem.objective.precondition
        ):
            own = self._own_gradient(exact)
            norms.append(norms[0] if own is self.gradient else space.slope(x, e, own))
        return norms

    def _own_gradient(self, exact: bool) -> Tensor:
        """In the manifold's own metric, or in that which the objective puts in its place."""
        space, objective = self.space, self.problem.objective
        is_own = not objective.precondition and space.steers_by_own_metric()
        if objective.inverse_metric or is_own and not (exact and space.has_rough_factors()):
            return self.gradient
        return space.own_gradient(self.x, self.differential, exact)

    def note_norms(self, norms: list[Numbers], moved: Mask) -> None:
        self.steepness = norms[0]
        norm = np.sqrt(np.abs(norms[-1])) / self.scale
        if len(norms) == 1:
            norm *= self.calibration
        else:
            ratio = np.sqrt(np.abs(norms[1] / norms[0]))
            self.calibration = pick(np.isfinite(ratio), ratio, self.calibration)
        self.gradient_norm = pick(moved, norm, self.gradient_norm)

    def measure_gradient(self) -> None:
        """Make `gradient_norm` exact."""
        slope = self.space.slope(self.x, self.differential, self._own_gradient(exact=True))
        self.gradient_norm = np.sqrt(np.abs(read(slope)[0])) / self.scale

    def measure_reach(self) -> None:
        """A trial's survey lacks the metric's factors, and can only bound `reach` loosely."""
        reach = read(self.space.reach(self.x, self.differential))[0] / self.scale
        self.reach = np.fmin(self.reach, reach)

    def random_differential(self) -> Tensor:
        """The same for every problem and every call."""
        noise = fixed_noise(self.space.size, seed=self.space.size, like=self.x)
        return self.space.pull(self.x, noise.expand_as(self.x).contiguous())

    def agrees_with(self, other: "Iterate", roundings: Numbers) -> Mask:
        """Whether loss and gradient differ from another's by at most so many rounding errors."""
        slack = roundings * self.problem.loss_eps
        difference, size = read(*map(self.space.largest, (self.egrad - other.egrad, self.egrad)))
        same_loss = np.abs(self.loss - other.loss) <= slack * np.abs(self.loss)
        return same_loss & (difference <= slack * size)

    def _unscaled(self, survey: Survey) -> Survey:
        sensitivity, reach = survey.sensitivity / self.scale, survey.reach / self.scale
        return survey._replace(sensitivity=sensitivity, reach=reach)

    def _scaled(self, egrad: Tensor) -> Tensor:
        return egrad * column(self.scale, egrad) if some(self.is_scaled) else egrad

    def _rescale(self, size: Numbers, wanted: Mask, allowed: float) -> Mask:
        scaled = size * self.scale
        if some(outside := (scaled > allowed) | (scaled < 1 / allowed)):
            limit = np.frexp(torch.finfo(self.x.dtype).max)[1] - 2
            scale = np.ldexp(1.0, np.clip(-np.frexp(size)[1], -limit, limit))
            outside &= wanted & (scaled > 0) & (scale != self.scale)
            self.scale = np.where(outside, scale, self.scale)
            self.is_scaled = self.scale != 1.0
        return outside
