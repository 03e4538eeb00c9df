"""How each problem's cost chooses among a manifold's metrics."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._rows import Mask, Numbers, Rows, greatest, pick, some, stored

# The weight that a metric's score keeps at each comparison: it reflects the last three or so.
_MEMORY = 0.6
# A switch costs a method what it has learnt, so a rival must lead by this much.
SWITCHING_LEAD = 0.5
# The penalty for a step along which the loss is concave. A metric that fits such a step well feeds
# the directions that grow fastest, and so leads towards a singular pair.
_CONCAVE = 3.0


class MetricChoice(Rows):
    """The metrics' scores, and the one in use.

    A step s, and the change y of the differential along it, show how well a metric resembles the
    Hessian: c = ⟨s, y⟩² / (⟨s, Ms⟩⟨y, M⁻¹y⟩) is 1 if they are proportional, and less otherwise. A
    metric's score is a running sum of log c, and each problem uses its best.
    """

    metric: np.ndarray = stored("metric")  # a number into `metrics`
    scores: Numbers = stored("scores")  # (rows, metrics)
    # The log of √(⟨s, Ms⟩ / ⟨y, M⁻¹y⟩), the inverse curvature, by which blocks are weighted.
    softness: Numbers = stored("softness")  # (rows, metrics)

    # The metrics to choose from, starting with the first.
    metrics: Sequence[str] = ("own",)
    has_choice = False

    def allocate(self, x: Tensor) -> None:
        """Give every field its value for a start at x."""
        self.metric, self.has_choice = np.zeros(x.shape[0], np.int64), len(self.metrics) > 1
        self.scores = self.softness = np.zeros((x.shape[0], len(self.metrics)))

    def score(self, table: Numbers, wanted: Mask) -> None:
        """`table` comes from `Space.compare`."""
        logs = np.log(np.abs(table))
        of_both, of_s, of_y = logs[:, 0::3], logs[:, 1::3], logs[:, 2::3]
        wanted = wanted & np.isfinite(logs.sum(1))
        fit = 2 * of_both - of_s - of_y - _CONCAVE * (table[:, 0::3] < 0)
        scores = _MEMORY * self.scores + fit
        self.scores = pick(wanted[:, None], scores, self.scores)
        self.softness = pick(wanted[:, None], (of_s - of_y) / 2, self.softness)

    def score_slow_step(self, table: Numbers, gain: Numbers, wanted: Mask) -> None:
        """Mark down a metric that is to blame for a small `gain`, the fall by the first slope."""

    def choose_metric(self, wanted: Mask) -> Mask:
        """Returns the problems that switch."""
        switched = wanted & (greatest(self.scores) > self.of_chosen(self.scores) + SWITCHING_LEAD)
        if some(switched):
            self.metric = np.where(switched, self.scores.argmax(1), self.metric)
        return switched

    def leave_blind_metric(self, wanted: Mask) -> Mask:
        """Mark down a metric that can hide a slope from a model. Returns who switches."""
        return np.zeros_like(wanted)

    def of_chosen(self, values: Numbers) -> Numbers:
        return values[np.arange(len(values)), self.metric]
