"""The two parts of a solver: one proposes a direction, the other decides how far to go."""

import abc
from typing import NamedTuple

import numpy as np
import torch

from ._iterate import Iterate, Trial
from ._rows import Mask, Numbers, Rows


class Direction(Rows, abc.ABC):
    """Holds a descent direction `vector` for each problem, and the scaled loss's `slope` on it."""

    # How far the metric may change before its factorisation is renewed.
    reuse = 0.0
    # How many negligible steps in a row show convergence.
    confirmations = 3

    def __init__(self, at: Iterate) -> None:
        self.vector = torch.zeros_like(at.gradient)
        self.slope = np.zeros(len(at.x))
        # Whether earlier steps may shape the next direction. Clearing it restarts a problem.
        self.remembers = np.zeros(len(at.x), dtype=bool)

    @abc.abstractmethod
    def propose(self, at: Iterate, wanted: Mask, last_step: Numbers) -> Numbers:
        """Renew the wanted rows, and return the step to try first, or NaN for no opinion.

        `last_step` is the step that would have been best along the last direction, or for a trust
        region the radius.
        """


class Verdict(NamedTuple):
    accepted: Mask
    failed: Mask  # no step along this direction will do
    redirected: Mask  # the step was refused, and the next needs a new direction
    distance: Numbers  # relative, from the iterate to the minimum along the line; inf if unknown


class Acceptance(Rows, abc.ABC):
    """Holds the multiple `t` of each direction to try next."""

    def __init__(self, rows: int) -> None:
        self.t = np.ones(rows)
        self.trials = np.zeros(rows, dtype=np.int64)
        self.hint = np.full(rows, np.nan)  # becomes the direction's `last_step`

    @abc.abstractmethod
    def begin(self, wanted: Mask, t: Numbers, direction: Direction) -> None:
        """Start on new directions."""

    @abc.abstractmethod
    def judge(self, at: Iterate, direction: Direction, trial: Trial, active: Mask) -> Verdict:
        """Take or refuse each active problem's trial, and choose its next."""


def secant_share(slope_ratio: Numbers) -> Numbers:
    """The minimum along a line as a multiple of a trial step, given the trial's slope / |first|."""
    return np.where(slope_ratio >= -0.9, 1 / (1 + slope_ratio), np.inf)
