"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from ._iterate import Iterate
from ._method import Direction
from ._rows import Mask, Numbers, choose, column, dot


class Products(NamedTuple):
    """g is the gradient, z its preconditioned form, d the last direction and y = g − g₀."""

    gz: Numbers
    gz0: Numbers
    yz: Numbers
    gd: Numbers
    yd: Numbers


def _powell(beta: Numbers, p: Products) -> Numbers:
    """Restart when successive gradients are far from orthogonal; these rules jam otherwise."""
    return np.where(np.abs(p.gz - p.yz) < 0.2 * p.gz, beta, 0)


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

    reuse = 2.0

    def __init__(self, at: Iterate, rule: str) -> None:
        super().__init__(at)
        self.rule = rule
        self.differential = torch.zeros_like(at.differential)
        self.gz, self.usual_step = np.zeros((2, len(at.x)))

    def propose(self, at: Iterate, wanted: Mask, last_step: Numbers) -> Numbers:
        g, z = at.differential, at.preconditioned(at.gradient)
        d = at.space.carry(at.x, self.vector)
        gz = (at.gradient_norm * at.scale) ** 2 if z is at.gradient else dot(g, z)
        gd = dot(g, d)
        products = Products(gz, self.gz, gz - dot(self.differential, z), gd, gd - self.slope)
        beta = RULES[self.rule](products)
        # Restart unless the direction clearly descends. NaN restarts too.
        conjugate = self.remembers & (beta * gd < 0.99 * gz) & np.isfinite(beta)
        beta = np.where(conjugate, beta, 0)
        vector = (choose(np.isfinite(gd), d, 0.0) * column(beta, d)).sub_(z)
        self.vector = choose(wanted, vector, self.vector)
        self.differential = choose(wanted, g, self.differential)
        self.slope = np.where(wanted, np.where(conjugate, beta * gd, 0) - gz, self.slope)
        self.gz = np.where(wanted, gz, self.gz)
        # The best step zigzags about a slowly moving value, so a running mean guesses better.
        t = np.where(self.remembers, last_step, np.nan)
        steady = (t < 4 * self.usual_step) & (4 * t > self.usual_step)
        t = np.where(steady, np.sqrt(t * self.usual_step), t)
        self.usual_step = np.where(wanted, t, self.usual_step)
        return t
