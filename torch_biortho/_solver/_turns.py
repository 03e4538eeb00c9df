"""Which problems of a batch go next, when they need different kinds of round."""

from collections.abc import Sequence

import numpy as np

from ._rows import Mask, some

# The two orders of steps take turns of at least this many calls, and of half the calls so far, so
# that neither starves under a limit and second-order steps serve many problems at once.
_SHORTEST_TURN = 16


class Turns:
    """A round costs almost as much for few problems as for many, so those wait for company."""

    def __init__(self) -> None:
        self._is_second_order, self._turn_ends = False, _SHORTEST_TURN
        self._claims: np.ndarray | None = None

    def is_second_order(self, first: Mask, second: Mask, calls: int) -> bool:
        if not (some(first) and some(second)):
            self._is_second_order = some(second)
        elif calls >= self._turn_ends:
            self._is_second_order = not self._is_second_order
            self._turn_ends = calls + max(_SHORTEST_TURN, calls // 2)
        return self._is_second_order

    def next_of(self, groups: Sequence[Mask]) -> Mask:
        """A group's claim grows by the root of its size in each round that it waits.

        A solve begins with the first that has members, since it may be too short for any other.
        """
        sizes = np.count_nonzero(groups, axis=1)
        if self._claims is None:
            self._claims = np.where(np.arange(len(groups)) == np.argmax(sizes > 0), np.inf, 0.0)
        self._claims = np.where(sizes > 0, self._claims + np.sqrt(sizes), 0.0)
        number = int(self._claims.argmax())
        self._claims[number] = 0.0
        return groups[number]
