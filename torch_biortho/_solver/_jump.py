"""Points that some problems try in place of their next line search."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ._iterate import Iterate, Trial
from ._rows import Mask, Numbers, Rows, cached


@dataclass
class Jump(Rows):
    """The points, and what a model foresees of them."""

    wanted: Mask = cached()
    x: Tensor = cached()
    change: Numbers = cached()  # of the loss
    slope: Numbers = cached()  # its linear part
    is_minimum: Mask = cached()
    is_waypoint: Mask = cached()  # one that a large batch would skip
    curvatures: Numbers = cached()  # (rows, pieces), of the scaled loss

    def attempt(self, at: Iterate, direction: Tensor, t: Numbers, active: Mask) -> Trial:
        """The other problems take their steps. These get the slopes of a path that ends level."""
        self.wanted = self.wanted & active
        trial = at.attempt_or_visit(direction, t, active, self.x, self.wanted)
        np.putmask(trial.first_slope, self.wanted, self.slope / trial.t)
        np.putmask(trial.slope, self.wanted, 0.0)
        return trial

    def lands(self, at: Iterate, trial: Trial) -> Mask:
        """Where the loss is as foreseen. Any fall would also pass a wrong gradient's minimum."""
        slack = at.noise + at.problem.loss_eps**0.5 * np.abs(self.change)
        return (
            self.wanted & (np.abs(trial.change - self.change) <= slack) & (trial.change <= at.noise)
        )
