"""What a line search needs from a first-order method."""

import abc
from typing import Any

from torch import Tensor

from .._iterate import Iterate, Trial
from .._jump import Jump
from .._rows import Mask, Numbers, Rows, cached, stored


class Direction(Rows, abc.ABC):
    """Holds a descent direction for each problem."""

    vector: Tensor = stored("direction")
    jump: Jump | None = cached()

    # The share of its first slope that a line search may leave: c₂ of the Wolfe conditions.
    slope_left: float

    def __init__(self, at: Iterate) -> None:
        self.vector, self.jump = at.gradient, None  # until `restart`

    @abc.abstractmethod
    def restart(self, at: Iterate, wanted: Mask) -> None:
        """Drop what earlier steps have taught."""

    def foresee(self, at: Iterate, trial: Trial, searching: Mask) -> tuple[Mask, Mask]:
        """Who needs no search, by this trial's secants: those that take it, and those that jump."""
        raise NotImplementedError

    @abc.abstractmethod
    def products(self, at: Iterate, last: Trial, wanted: Mask) -> list[Any]:
        """The dot products that `turn` needs on the host, after the step to `last`."""

    @abc.abstractmethod
    def turn(
        self, at: Iterate, last: Trial, products: list[Numbers], wanted: Mask, switched: Mask
    ) -> Numbers:
        """Renew the wanted directions, and return the step to try first along each.

        `switched` marks the problems whose metric has just changed.
        """
