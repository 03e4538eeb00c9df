"""Nonlinear conjugate gradients: Nocedal and Wright, Numerical Optimization, section 5.2.

The rules for β are compared in Hager and Zhang, A survey of nonlinear conjugate gradient methods
(2006).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._iterate import Iterate, Trial
from .._rows import Mask, Numbers, choose, column, pick, some, stored
from ._direction import Direction

# Powell's bound on the overlap of successive gradients.
_OVERLAP = 0.2
# A direction must keep this share of the gradient's slope, or the method restarts.
_LEAST_DESCENT = 0.01
# The best step zigzags about a slowly moving value, which a running mean guesses better, unless
# the two differ by more than this factor.
_ZIGZAG = 4


class Products(NamedTuple):
    """g is the differential, z its gradient, d the last direction and y = g − g₀."""

    gz: Numbers
    gz0: Numbers
    yz: Numbers
    gd: Numbers
    yd: Numbers


def _powell(beta: Numbers, p: Products) -> Numbers:
    """Restart when successive gradients are far from orthogonal; these rules jam otherwise."""
    return np.where(np.abs(p.gz - p.yz) < _OVERLAP * p.gz, beta, 0)


def _hager_zhang(p: Products) -> Numbers:
    yy = 2 * p.yz - p.gz + p.gz0
    return np.maximum((p.yz - 2 * yy * p.gd / p.yd) / p.yd, 0)


RULES: dict[str, Callable[[Products], Numbers]] = {
    "fletcher-reeves": lambda p: _powell(p.gz / p.gz0, p),
    "polak-ribiere": lambda p: np.maximum(p.yz / p.gz0, 0),
    "hestenes-stiefel": lambda p: np.maximum(p.yz / p.yd, 0),
    "dai-yuan": lambda p: _powell(p.gz / p.yd, p),
    "hager-zhang": _hager_zhang,
    "steepest": lambda p: np.zeros_like(p.gz),
}


class Conjugate(Direction):
    """d = −z + βd₀."""

    gz: Numbers = stored("steepness")  # where the direction was chosen
    usual_step: Numbers = stored("usual_step")

    slope_left = 0.4

    def __init__(self, at: Iterate, rule: str) -> None:
        super().__init__(at)
        self.rule, self.gz = rule, at.steepness
        self.usual_step = np.full(len(at.x), np.nan)

    def restart(self, at: Iterate, wanted: Mask) -> None:
        self.usual_step = np.where(wanted, np.nan, self.usual_step)

    def products(self, at: Iterate, last: Trial, wanted: Mask) -> list[Any]:
        return [at.space.slope(at.x, last.differential - last.move.differential, at.gradient)]

    def turn(
        self, at: Iterate, last: Trial, products: list[Numbers], wanted: Mask, switched: Mask
    ) -> Numbers:
        gz, gd, gd0 = at.steepness, last.slope * at.scale, last.first_slope * at.scale
        beta = RULES[self.rule](Products(gz, self.gz, products[0], gd, gd - gd0))
        conjugate = wanted & ~switched & (beta * gd < (1 - _LEAST_DESCENT) * gz) & (beta < np.inf)
        beta = pick(conjugate, beta, 0)
        d = at.space.carry(at.x, self.vector)
        d = (d * column(beta, d)).sub_(at.gradient)
        self.vector = choose(wanted, d, self.vector, reuse=True)
        self.gz = pick(wanted, gz, self.gz)

        t = last.best_step()
        steady = (t < _ZIGZAG * self.usual_step) & (_ZIGZAG * t > self.usual_step)
        t = pick(steady, np.sqrt(t * self.usual_step), t)
        if some(switched):  # expect the loss to fall as fast as in the last step (their 3.60)
            t = np.where(switched, last.t * -gd0 / gz, t)
        self.usual_step = pick(wanted, t, self.usual_step)
        return t
