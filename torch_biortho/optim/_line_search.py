"""A strong-Wolfe line search that takes one trial from every problem at each evaluation."""

import numpy as np

from ._iterate import Iterate, Trial
from ._method import Acceptance, Direction, Verdict, secant_share
from ._rows import Mask, Numbers, every

_ARMIJO = 1e-4
_MAX_TRIALS = 30
# Columns of a bracket's end. Values and slopes are in units of the first slope's magnitude.
_T, _VALUE, _SLOPE = range(3)
_ORIGIN = np.array([0.0, 0.0, -1.0])
_UNKNOWN = np.array([np.inf, np.nan, np.nan])


class StrongWolfe(Acceptance):
    """Keeps a bracket: the loss still falls at `low`, and a minimum lies before `high`.

    A rise of the loss within its rounding error counts as none. Slopes then decide alone, so the
    search works on where a large constant, or the nearness of the minimum, hides the decrease.
    """

    def __init__(self, rows: int, curvature: float) -> None:
        super().__init__(rows)
        self.curvature = curvature
        self.low, self.high, self.best = np.zeros((3, rows, 3))
        self.settling = np.zeros(rows, dtype=bool)

    def begin(self, wanted: Mask, t: Numbers, direction: Direction) -> None:
        self.t = np.where(wanted, t, self.t)
        self.trials[wanted] = 0

    def judge(self, at: Iterate, direction: Direction, trial: Trial, active: Mask) -> Verdict:
        t, unit = trial.t, -direction.slope
        value, slope, noise = trial.change / unit, trial.slope / unit, at.noise / unit
        first = self.trials == 0
        ceiling = np.minimum(-_ARMIJO * t, np.where(first, 0, self.low[:, _VALUE]))
        fell = value <= ceiling + noise
        cut_short = (t < self.t) & (slope < 0)
        settled = self.settling & ~first & (value < 0)
        accepted = active & (settled | fell & (cut_short | (np.abs(slope) <= self.curvature)))
        share = secant_share(slope + 0 * value)
        self.hint = np.where(accepted, t * np.minimum(share, 4), self.hint)
        searching = failed = active & ~accepted
        if not every(~searching):
            tried = np.stack([t, value, slope], axis=1)
            exhausted = self._narrow(tried, fell, noise, searching, at.problem.eps / trial.length)
            failed = self._fall_back(searching & exhausted)
        return Verdict(accepted, failed, np.zeros_like(failed), trial.length * share)

    def _narrow(
        self, tried: Numbers, fell: Mask, noise: Numbers, searching: Mask, resolution: Numbers
    ) -> Mask:
        """Put a refused trial into the bracket and choose the next. Returns where none is left."""
        first = searching & (self.trials == 0)
        self.low[first], self.high[first], self.best[first] = _ORIGIN, _UNKNOWN, _ORIGIN
        self.settling[first] = False
        self.trials += searching
        t, value, slope = tried.T
        further = _extrapolate(self.low, tried)
        onward = fell & (slope < 0)
        improved = searching & (value < np.minimum(self.best[:, _VALUE], -noise))
        for end, mask in ((self.low, onward), (self.high, ~onward), (self.best, improved)):
            np.copyto(end, tried, where=(searching & mask)[:, None])
        width = self.high[:, _T] - self.low[:, _T]
        between = self.low[:, _T] + width * _interpolate(self.low, self.high, noise)
        self.t = np.where(searching, np.where(np.isinf(width), further, between), self.t)
        collapsed = np.isfinite(width) & (width <= 4 * t * resolution)
        return collapsed | self.settling | (self.trials >= _MAX_TRIALS)

    def _fall_back(self, exhausted: Mask) -> Mask:
        """Return to the lowest trial, as at a kink or a wall. Returns where there is none."""
        back = exhausted & ~self.settling & (self.best[:, _T] > 0)
        self.t = np.where(back, self.best[:, _T], self.t)
        self.settling |= back
        return exhausted & ~back


def _extrapolate(low: Numbers, tried: Numbers) -> Numbers:
    """Where the secant of the two slopes is zero, kept to between 1.2 and 10 times the step."""
    (t0, _, slope0), (t, _, slope) = low.T, tried.T
    root = np.where(slope > slope0, t + (t - t0) * slope / (slope0 - slope), np.inf)
    return np.minimum(np.maximum(root, 1.2 * t), 10 * t)


def _interpolate(low: Numbers, high: Numbers, noise: Numbers) -> Numbers:
    """The likely minimum, as a share of the bracket."""
    (t0, value0, slope0), (t1, value1, slope1) = low.T, high.T
    rise = value1 - value0
    mean_slope = rise / (t1 - t0)
    theta = slope0 + slope1 - 3 * mean_slope
    gamma = np.sqrt(theta * theta - slope0 * slope1)
    cubic = 1 - (slope1 + gamma - theta) / (slope1 - slope0 + 2 * gamma)
    # Against a steep wall the cubic is too timid, and the parabola too bold.
    parabola = slope0 / (2 * (slope0 - mean_slope))
    share = np.where((rise > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    secant = np.where(slope1 > 0, slope0 / (slope0 - slope1), 0.5)
    share = np.where((np.abs(rise) > 4 * noise) & np.isfinite(share), share, secant)
    at_origin = t0 == 0
    share = np.where(np.isnan(value1), np.where(at_origin, 0.2, 0.5), share)
    return np.fmin(np.fmax(share, np.where(at_origin, 1e-3, 0.1)), 0.9)
