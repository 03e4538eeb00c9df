"""When a problem compares its metrics, and when it acts on their scores."""

import numpy as np
from torch import Tensor

from ._rows import Mask, Numbers, Rows, cached, some, stored
from .spaces import Move, Occasion, Space

# Metrics are compared on each of the first trials, since the choice settles within about ten
# steps. Later comparisons follow a changing point, twice as the count of trials doubles.
# Half of them are odd, or a search that refuses every other trial could dodge them all.
_LATER = [n for k in range(2, 15) for n in (2 << k, (3 << k) + 1)]
_COMPARED = np.isin(np.arange(2**16), [*range(7), *_LATER])
# A step is slow if it gains less than this share of what the best one of the point's size would.
_SLOW_GAIN = 0.1


class Comparisons(Rows):
    space: Space = stored("space")
    trials: np.ndarray = stored("trials")
    scored: Mask = stored("scored")  # whether the metrics were compared since the last step
    compares: Mask = cached()  # whether the next trial compares the metrics
    modelled: Mask = cached()  # whether it is Newton's step, which needs no metric

    # The share of a trial's secant that an exact distance explains, if the method looks for one.
    exact_share = np.inf

    def __init__(self, space: Space, rows: int) -> None:
        self.space, self.trials = space, np.zeros(rows, np.int64)
        self.scored = self.compares = self.modelled = np.zeros(rows, bool)

    def score_slow_step(self, table: Numbers, wanted: Mask, gain: Numbers, reach: Numbers) -> None:
        """`gain` is the step's fall by its first slope. Like `reach`, it is of the scaled loss."""
        if some(slow := wanted & (gain < _SLOW_GAIN * reach)):
            self.space.score_slow_step(table, gain, slow)

    def consider_learning(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> None:
        if some(began := self.space.begin_learning(x, egrad, occasion)):
            self._count_afresh(began)  # a new rival is compared often

    def note_modelled(self, wanted: Mask, modelled: Mask) -> None:
        """Comparisons rest during Newton's steps, and begin again after them."""
        if some(changed := wanted & (modelled ^ self.modelled)):
            self.modelled = self.modelled ^ changed
            self._count_afresh(changed)

    def reweigh(self, grown: Mask) -> None:
        """Compare often again, or a block with a stale weight overshoots while others gain."""
        if self.space.is_weighted:
            self._count_afresh(grown)

    def shows_distance(self, secants: Numbers) -> Mask:
        return secants[-1] >= self.exact_share

    def _secants(self, x: Tensor, move: Move, active: Mask) -> Numbers | None:
        """Of a first trial or of Newton's step, if it may show a distance."""
        if self.exact_share > 1 or not some(active & (self.modelled | (self.trials == 0))):
            return None
        return self.space.secants(x, move)

    def _due(self, secants: Numbers | None, active: Mask) -> Mask:
        """The problems whose metrics this trial compares. A distance needs none."""
        if not (some(due := self.compares) and some(due := due & active)) or secants is None:
            return due
        return due & ~((self.trials == 0) & self.shows_distance(secants))

    def _score(self, table: Numbers, compared: Mask, fell: Mask) -> None:
        """Any fall counts, whether or not the step is taken."""
        self.space.score(table, compared & fell)
        self.scored = self.scored | compared

    def _learn(self, x: Tensor, move: Move, sizes: Numbers, moved: Mask) -> None:
        self.space.learn(x, move, moved)
        if some(gave_up := self.space.review_learning(sizes, moved)):
            self.scored = self.scored | gave_up  # so that they choose another metric at once
            self._count_afresh(gave_up)

    def _choose_metric(self, moved: Mask) -> Mask:
        """Returns the problems that switch."""
        if some(switched := self.scored) and some(switched := switched & moved):
            switched, self.scored = self.space.choose_metric(switched), self.scored & ~moved
        return switched

    def _count_afresh(self, wanted: Mask) -> None:
        self._count_trials(-self.trials * wanted)

    def _count_trials(self, added: np.ndarray | int) -> None:
        self.trials = self.trials + added
        if self.space.has_choice:
            self.compares = _COMPARED.take(self.trials, mode="wrap") & ~self.modelled
