"""When a problem is finished. Scaling or shifting the loss never brings that on too early."""

import numpy as np

from ._iterate import Iterate, Trial
from ._method import Direction, Verdict
from ._report import Status
from ._rows import Mask, Numbers, Rows, some

_LEAST_COSINE = 1e-5
# The loss shows its scale only after these first steps, which remove its stiffest terms.
_STIFF_STEPS = 4


def default_tolerance(eps: float) -> float:
    return 1e-5 if eps > 1e-10 else 1e-8


class Stopping(Rows):
    """Converged means: the point has stopped moving, and its gradient has all but vanished."""

    def __init__(self, at: Iterate, tolerance_grad: float, tolerance_change: float | None) -> None:
        rows, self.eps = len(at.x), at.problem.eps
        self.tolerance_grad = tolerance_grad
        self.tolerance = (
            default_tolerance(self.eps) if tolerance_change is None else tolerance_change
        )
        # A looser tolerance is taken at its word. This one promises a minimum.
        self.strict = self.tolerance <= default_tolerance(self.eps)
        self.as_good_as_zero = np.zeros(rows)
        # What a problem that rounding keeps from its tolerance must reach to count as converged.
        self.loose = self.eps ** (1 / 3)
        self.largest_gradient, self.negligible, self.idle, self.steps = np.zeros((4, rows))
        self.lowest_loss, self.lowest_gradient = at.loss, np.full(rows, np.inf)
        # The gradient to expect a whole point's size away. It judges a start near the optimum.
        self.stiffness = np.full(rows, np.nan)
        # The farthest that trials along the present direction put its minimum.
        self.reach = np.full(rows, np.nan)

    def at_start(self, at: Iterate, finite: Mask) -> np.ndarray:
        self.largest_gradient = self.lowest_gradient = at.gradient_norm
        stationary = at.gradient_norm <= self.tolerance_grad
        return np.where(finite, stationary * Status.CONVERGED, Status.NOT_FINITE)

    def note(self, at: Iterate, verdict: Verdict, active: Mask) -> None:
        """Learn from trials, taken or not, before the iterate moves."""
        distance = np.where(active & (verdict.distance < np.inf), verdict.distance, np.nan)
        self.reach = np.where(verdict.accepted, np.nan, np.fmax(self.reach, distance))
        if some(unknown := np.isnan(self.stiffness)):
            stiffness = at.gradient_norm / np.maximum(distance, self.eps)
            self.stiffness = np.where(unknown, stiffness, self.stiffness)

    def after_step(
        self, at: Iterate, direction: Direction, trial: Trial, verdict: Verdict
    ) -> np.ndarray:
        """The status of each problem that has just moved."""
        moved, norm = verdict.accepted, at.gradient_norm
        distance = np.maximum(verdict.distance, trial.length)
        self.largest_gradient = np.maximum(self.largest_gradient, norm)
        if some(early := moved & (self.steps < _STIFF_STEPS)):
            small = default_tolerance(self.eps) ** 2 * np.abs(at.loss)
            self.as_good_as_zero = np.where(early, small, self.as_good_as_zero)
        flat = self._is_flat(norm)
        fallen = norm <= self.tolerance**0.75 * self.largest_gradient
        unresolved = (distance <= 16 * self.eps) & flat
        negligible = (distance <= self.tolerance) & fallen | unresolved
        if self.strict and some(negligible):
            # Short steps that still lower the loss are those of a badly scaled problem.
            negligible &= (-trial.change <= at.noise) | (np.abs(at.loss) <= self.as_good_as_zero)
            # Nor does a step say anything if it was at right angles to the gradient.
            steepest = norm * at.scale * trial.length * at.sizes.min(1)
            negligible &= unresolved | (-trial.t * direction.slope >= _LEAST_COSINE * steepest)
        self.negligible = np.where(moved, (self.negligible + 1) * negligible, self.negligible)
        converged = (self.negligible >= direction.confirmations) | (norm <= self.tolerance_grad)

        status = converged * int(Status.CONVERGED)
        if some(stuck := self._is_stuck(at, trial, moved) & ~converged):
            at_floor = flat & (trial.length <= self.loose)
            status[stuck] = np.where(at_floor, Status.CONVERGED, Status.STALLED)[stuck]
        status[(trial.excess > 1) | ~np.isfinite(norm)] = Status.DIVERGED
        return status

    def after_failure(self, at: Iterate) -> np.ndarray:
        """The status of each problem, if no step along its gradient lowered the loss."""
        flat = self._is_flat(at.gradient_norm)
        hopeless = np.where(flat & ~np.isnan(self.reach), Status.STALLED, Status.NO_DESCENT)
        return np.where(flat & (self.reach <= self.loose), Status.CONVERGED, hopeless)

    def leaves_doubt(self, at: Iterate) -> Mask:
        """Where convergence rests only on the steps having become short."""
        unproven = (at.gradient_norm > self.tolerance_grad) & self.strict
        return unproven & (np.abs(at.loss) > self.as_good_as_zero)

    def _is_flat(self, norm: Numbers) -> Mask:
        return norm <= self.loose * np.fmax(self.largest_gradient, self.stiffness)

    def _is_stuck(self, at: Iterate, trial: Trial, moved: Mask) -> Mask:
        """Whether neither the loss nor the gradient has set a record for a long time."""
        lower = at.loss < self.lowest_loss - at.noise / at.scale
        flatter = at.gradient_norm < 0.9 * self.lowest_gradient
        self.lowest_loss = np.where(lower, at.loss, self.lowest_loss)
        self.lowest_gradient = np.where(flatter, at.gradient_norm, self.lowest_gradient)
        # A constant in the loss can hide a real decrease, so steps above rounding count for little.
        weight = np.where(trial.length > 30 * self.eps, 0.1, 1)
        self.idle = np.where(lower | flatter, 0, self.idle + moved * weight)
        self.steps += moved
        return self.idle >= 10 + self.steps / 50
