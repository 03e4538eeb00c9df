"""The accepted point of each problem, and trial steps from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._problem import Problem
from ._rows import Mask, Numbers, Rows, choose, column, dot, every, some, to_host

# A first step moves a point by this share of its size.
_FIRST_STEP = 0.25
# A trial may go this far past the point where a problem counts as diverged, so that it gets there.
_PAST_DIVERGENCE = 4
# A gradient whose largest entry is within this factor of 1 needs no scaling.
_UNSCALED_RANGE = 1e4
# Scaled gradients keep their norm within this factor of 1, where squares suit float32.
_GRADIENT_RANGE = 1e12


class Trial(NamedTuple):
    """A step t·d from the iterate. Where it was not tried or is not finite, `change` is NaN."""

    t: Numbers
    x: Tensor
    sizes: Numbers
    excess: Numbers
    length: Numbers  # relative to the size of the point
    loss: Numbers
    egrad: Tensor
    differential: Tensor
    change: Numbers  # of the scaled loss
    slope: Numbers  # of the scaled loss along d


class Iterate(Rows):
    """Directions and steps see the loss times `scale`, a power of two, so its size is no matter."""

    def __init__(self, problem: Problem, x: Tensor, loss: Numbers, egrad: Tensor) -> None:
        self.problem = problem
        self.space = problem.new_space()
        self.space.allocate(x)
        self.x, self.loss, self.egrad = x, loss, egrad.clone()
        self.sizes = self.start_sizes = self.space.sizes(x)
        # Stands in for the size of a block that is at zero, or on its way there.
        self.typical = np.where(self.sizes > 0, np.minimum(self.sizes, 1), 1)
        self.scale, self.noise, self.gradient_norm = np.ones((3, len(x)))
        self.differential = self.gradient = x.new_zeros(len(x), *self.space.coordinate_shape)

    def begin(self) -> Mask:
        """Work out the first gradient. Returns the problems whose loss and gradient are finite."""
        largest = _largest(self.egrad)
        finite = np.isfinite(self.loss) & np.isfinite(largest)
        self.egrad = choose(finite, self.egrad, 0.0)
        extreme = finite & (np.abs(np.log(largest)) > np.log(_UNSCALED_RANGE))
        self.scale = np.where(extreme, self._normaliser(largest), 1)
        self.differential = self.space.pull(self.x, self._scaled(self.egrad))
        self._settle(np.ones_like(finite), reuse=0)
        return finite

    def attempt(self, direction: Tensor, t: Numbers, active: Mask) -> Trial:
        """Evaluate the loss at t·direction, or as far along as the retraction can go."""
        space = self.space
        t = space.longest_step(self.x, direction, t)
        x = space.retract(self.x, direction * column(np.where(active, t, 0), direction))
        sizes = space.sizes(x)
        length = (space.sizes(x - self.x) / (self.sizes + 1e-3 * self.typical)).max(1)
        excess = space.excess(sizes, self.start_sizes)
        usable = active & (excess <= _PAST_DIVERGENCE)
        x = choose(usable, x, self.x)  # the user's function never sees a broken point
        loss, egrad = self.problem.evaluate(x)
        differential = space.pull(x, self._scaled(egrad))
        slope = dot(differential, direction)
        change = (loss - self.loss) * self.scale
        change[~(usable & np.isfinite(change + slope))] = np.nan
        return Trial(t, x, sizes, excess, length, loss, egrad, differential, change, slope)

    def accept(self, trial: Trial, accepted: Mask, reuse: float) -> None:
        new = (trial.x, trial.loss, trial.sizes, trial.egrad, trial.differential)
        if not every(accepted):
            new = (
                choose(accepted, trial.x, self.x),
                np.where(accepted, trial.loss, self.loss),
                np.where(accepted[:, None], trial.sizes, self.sizes),
                choose(accepted, trial.egrad, self.egrad),
                choose(accepted, trial.differential, self.differential),
            )
        self.x, self.loss, self.sizes, self.egrad, self.differential = new
        self._settle(accepted, reuse)

    def agrees_with(self, other: "Iterate", roundings: Numbers) -> Mask:
        """Whether loss and gradient differ from another's by at most so many rounding errors."""
        slack = roundings * self.problem.loss_eps
        difference, size = _largest(self.egrad - other.egrad), _largest(self.egrad)
        same_loss = np.abs(self.loss - other.loss) <= slack * np.abs(self.loss)
        return same_loss & (difference <= slack * size)

    def rescale(self, running: Mask) -> Mask:
        """Choose a new scale where the gradient has left its range. Returns where."""
        norm = self.gradient_norm * self.scale
        outside = running & ((norm < 1 / _GRADIENT_RANGE) | (norm > _GRADIENT_RANGE))
        if some(outside):
            scale = np.where(outside, self._normaliser(self.gradient_norm), self.scale)
            factor = column(scale / self.scale, self.gradient)
            self.differential, self.gradient = self.differential * factor, self.gradient * factor
            self.noise, self.scale = self.noise * (scale / self.scale), scale
        return outside

    def unit_step(self, direction: Tensor) -> Numbers:
        """The multiple of a direction that moves some block by its own size."""
        speeds = self.space.sizes(self.space.push(self.x, direction))
        step = (np.maximum(self.sizes, self.typical) / speeds).min(1)
        return np.where(np.isfinite(step) & (step > 0), step, 1)

    def first_step(self, direction: Tensor) -> Numbers:
        """The multiple of a preconditioned gradient to try when nothing else is known."""
        return 1 / self.scale if self.space.newtonian else _FIRST_STEP * self.unit_step(direction)

    def preconditioned(self, gradient: Tensor) -> Tensor:
        if self.problem.objective.precondition is None:
            return gradient
        ambient = self.problem.precondition(self.x, self.space.push(self.x, gradient))
        return self.space.project(self.x, ambient)

    def hessian(self) -> Callable[[Tensor], Tensor]:
        """The Riemannian Hessian of the scaled loss, from tangent vectors to differentials."""
        exact = self.problem.euclidean_hessian(self.x)
        riemannian = self.space.hessian(self.x, self._scaled(self.egrad), self.gradient)

        def product(a: Tensor) -> Tensor:
            if exact is not None:  # only pairs have one, and they need no short step
                self.problem.check_time()
                return riemannian(a, self._scaled(exact(self.space.push(self.x, a))), a)
            step = self.problem.eps**0.5 * self.unit_step(a)
            h = column(step, a)
            egrad = self.problem.evaluate(self.space.retract(self.x, h * a))[1]
            return riemannian(a, self._scaled(egrad - self.egrad) / column(step, egrad), h)

        return product

    def _scaled(self, egrad: Tensor) -> Tensor:
        return egrad if every(self.scale == 1) else egrad * column(self.scale, egrad)

    def _normaliser(self, size: Numbers) -> Numbers:
        limit = np.frexp(torch.finfo(self.x.dtype).max)[1] - 2
        return np.ldexp(1.0, np.clip(-np.frexp(size)[1], -limit, limit))

    def _settle(self, moved: Mask, reuse: float) -> None:
        self.space.refresh(self.x, moved, reuse)
        self.gradient = self.space.sharp(self.x, self.differential)
        self.gradient_norm = np.sqrt(np.abs(dot(self.differential, self.gradient))) / self.scale
        # What rounding does to the scaled loss: in its own last digits, and through those of x.
        through_x = self.space.sensitivity(self.x, self._scaled(self.egrad), self.sizes)
        own = np.abs(self.loss) * self.scale
        self.noise = 16 * (self.problem.loss_eps * own + self.problem.eps * through_x)


def _largest(vector: Tensor) -> Numbers:
    return to_host(vector.abs().flatten(1).amax(1))
