"""First-order steps: a strong-Wolfe search that takes one trial from every problem in a round.

Nocedal and Wright, Numerical Optimization, section 3.5. Problems do not wait for each other: one
may be deep in its search while another turns.
"""

from functools import partial

import numpy as np
from torch import Tensor

from ._iterate import FIRST_STEP, Iterate, Trial
from ._jump import Jump
from ._noise import shows_noise
from ._rows import Mask, Numbers, Rows, choose, column, every, pick, read, rows_of, some, stored
from ._termination import RUNNING, Progress
from .methods import Direction, may_near_inflection
from .spaces import Occasion

_ARMIJO = 1e-4
_MAX_TRIALS = 30
# A bracket this narrow beside its step has no more to give, as in Moré and Thuente (1994). The
# slope at the end of a long step is only approximate, and may never pass.
_NARROW = 0.1
# The share of a random direction in the first step, which leaves a start's symmetry behind. It is
# small, since it stays in whatever the cost ignores. The metric may see nothing of what it does to
# a small half, so it is also held to the second share of the step's relative length.
_NUDGE, _MOST_NUDGE = 0.002, 0.1
# The gain of other variables can hide that a pair overshoots, until it is thrown close to singular.
# So from the first of these lengths a swing ends the search, and beyond the second it is refused.
_SOME_SWING, _MOST_SWING = 0.1, 0.5
# Columns of a bracket's end. Values and slopes are in units of the first slope's magnitude.
_T, _VALUE, _SLOPE = range(3)
_ORIGIN = np.array([0.0, 0.0, -1.0])
_UNKNOWN = np.array([np.inf, np.nan, np.nan])


class LineSearch(Rows):
    """Keeps a bracket: the loss still falls at `low`, and a minimum lies before `high`.

    A rise of the loss within its rounding error counts as none. Slopes then decide alone, so the
    search works on where a large constant, or the nearness of the minimum, hides the decrease.
    """

    direction: Direction = stored("method")
    t: Numbers = stored("step")  # the multiple of the direction to try next
    refused: np.ndarray = stored("refused")
    low: Numbers = stored("low")
    high: Numbers = stored("high")
    best: Numbers = stored("best")
    settling: Mask = stored("settling")  # for the best trial, since the bracket has collapsed
    # Whether the direction came from earlier steps, so that the plain gradient could do better.
    can_restart: Mask = stored("can_restart")

    def __init__(self, at: Iterate, direction: Direction) -> None:
        rows = len(at.loss)
        self.direction, self.t = direction, np.ones(rows)
        self.refused = np.zeros(rows, dtype=np.int64)
        self.low, self.high, self.best = np.zeros((3, rows, 3))
        self.settling, self.can_restart = np.zeros(rows, bool), np.zeros(rows, bool)

    def advance(self, at: Iterate, progress: Progress, active: Mask) -> Mask:
        """One round. Returns the problems that moved."""
        vector, jump, self.direction.jump = self.direction.vector, self.direction.jump, None
        if jump is None:
            trial, searching = at.attempt(vector, self.t, active), active
        else:
            trial, searching = jump.attempt(at, vector, self.t, active), active ^ jump.wanted
        if trial.compared:  # only here, since a quadratic model knows the manifold's curvature
            gain = -trial.t * trial.first_slope
            at.score_slow_step(*trial.compared, gain * at.scale, at.reach * at.scale)
        trial = progress.within_bounds(at, trial)
        moved, failed = self._decide(at, trial, searching)
        again = failed & self.can_restart & progress.is_far() if some(failed) else failed
        if jump is not None:
            landed = jump.lands(at, trial)
            moved, again = moved | landed, again | (jump.wanted ^ landed)
        if some(moved):
            again = again | self._take(at, progress, trial, moved, jump)
        if some(again):
            self.restart(at, again, progress.needs_nudge(at))
        if some(failed):
            progress.claim(at, failed & ~again)
        return moved

    def _take(
        self, at: Iterate, progress: Progress, trial: Trial, moved: Mask, jump: Jump | None
    ) -> Mask:
        """Move, and turn. Returns the problems whose new scale has outdated their direction."""
        if some(at.scored):
            first = (scored := moved & at.scored) & ~self.can_restart
            occasion = Occasion(scored, first, partial(at.is_quadratic, trial))
            at.consider_learning(trial.x, trial.egrad, occasion)
        switched, softest = at.move_to(trial, moved), progress.softest
        if jump is not None and some(rest := moved ^ progress.pass_by(at, trial, moved, jump)):
            progress.after_jump(at, trial, rest, jump)
            if not some(running := moved & (progress.status == RUNNING)):
                return running  # none, so no direction is needed
        rescaled = at.renew_gradient(moved)
        norms = at.norms(some(switched), progress.needs_gradient_norm)
        table = read(*norms, *self.direction.products(at, trial, moved))
        at.note_norms(table[: len(norms)], moved)
        if jump is None:
            progress.after_first_order_step(at, trial, moved)
        else:
            progress.accept_if_asked(at, moved)
        if some(going := moved & progress.takes_first_order_steps()):
            t = self.direction.turn(at, trial, table[len(norms) :], going, switched)
            if progress.softest is not softest:
                flattens = may_near_inflection(at, progress, softest)
                t = pick(~flattens, t, t * FIRST_STEP / progress.length)
            self.t = pick(going, t, self.t)
        self.refused, self.can_restart = self.refused * ~moved, self.can_restart | moved
        return rescaled

    def restart(self, at: Iterate, wanted: Mask, nudged: Mask | None = None) -> None:
        """Search along the gradient."""
        descent = -at.gradient
        if nudged is not None and some(nudged := nudged & wanted):
            descent = choose(nudged, _nudged_descent(at), descent)
        self.direction.restart(at, wanted)
        self.direction.vector = choose(wanted, descent, self.direction.vector)
        if at.problem.objective.inverse_metric is None:
            t = FIRST_STEP / read(at.space.speed(at.x, descent))[0]
        else:
            t = 1 / at.scale
        self.t = pick(wanted, pick(np.isfinite(t), t, 1), self.t)
        self.refused, self.can_restart = self.refused * ~wanted, self.can_restart & ~wanted

    def _decide(self, at: Iterate, trial: Trial, searching: Mask) -> tuple[Mask, Mask]:
        """The problems that take their trial, and those for which no step will do."""
        if not some(searching):
            return searching, searching
        if trial.secants is None:
            return self._judge(at, trial, searching)
        taking, jumping = self.direction.foresee(at, trial, searching)
        if not some(searching := searching ^ taking ^ jumping):
            return taking, searching
        moved, failed = self._judge(at, trial, searching)
        return moved | taking, failed

    def _judge(self, at: Iterate, trial: Trial, active: Mask) -> tuple[Mask, Mask]:
        """The same, by Wolfe's conditions."""
        t, unit = trial.t, -trial.first_slope
        value, slope, noise = trial.change / unit, trial.slope / unit, at.noise / unit
        ceiling, descends = -_ARMIJO * t, unit > 0.0
        acceptable = np.abs(slope) <= self.direction.slope_left
        if some(at.modelled):  # the curvature condition serves a history, and they keep none
            acceptable |= at.modelled & (slope < 0)
        if (swing := trial.survey.swing) is not None:
            acceptable |= (swing > _SOME_SWING) & (slope < 0)
            value = np.where(swing > _MOST_SWING, np.nan, value)
        if trial.t is not self.t:
            acceptable |= (t < self.t) & (slope < 0)  # the retraction goes no further
        if any_later := some(later := self.refused.astype(bool)):
            ceiling = np.where(later, np.minimum(ceiling, self.low[:, _VALUE]), ceiling)
        fell = (value <= ceiling + noise) & descends
        accepted = active & fell & acceptable
        if any_later:
            accepted |= active & self.settling & later & (value < 0)
        if not some(searching := active ^ accepted):
            return accepted, active & ~descends
        rows, exhausted = rows_of(searching), np.zeros_like(searching)
        tried, length = np.array([t[rows], value[rows], slope[rows]]).T, trial.survey.length[rows]
        exhausted[rows] = self._narrow(
            rows, tried, fell[rows], noise[rows], at.problem.eps / length
        )
        if some(failed := exhausted | shows_noise(at, trial, searching)):
            failed = self._fall_back(failed)
        return accepted, failed | active & ~descends

    def _narrow(
        self, rows: np.ndarray, tried: Numbers, fell: Mask, noise: Numbers, resolution: Numbers
    ) -> Mask:
        """Put these rows' refused trials into their brackets. Returns where no other is left."""
        refused, (t, value, slope) = self.refused[rows], tried.T
        is_first, settling = refused[:, None] == 0, self.settling[rows] & (refused > 0)
        earlier, high, best = (
            np.where(is_first, first, end.take(rows, 0))
            for first, end in ((_ORIGIN, self.low), (_UNKNOWN, self.high), (_ORIGIN, self.best))
        )
        onward = (fell & (slope < 0))[:, None]
        improved = (value < np.minimum(best[:, _VALUE], -noise)) & np.isfinite(slope)
        self.low[rows] = low = np.where(onward, tried, earlier)
        self.high[rows] = high = np.where(onward, high, tried)
        self.best[rows] = np.where(improved[:, None], tried, best)
        self.refused[rows], self.settling[rows], self.t = refused + 1, settling, self.t.copy()
        width = high[:, _T] - low[:, _T]
        if not every(is_open := np.isinf(width)):
            self.t[rows] = low[:, _T] + width * _interpolate(low, high, noise)
        if some(is_open):
            self.t[rows[is_open]] = _extrapolate(earlier, tried)[is_open]
        least = np.fmax(4 * t * resolution, _NARROW * low[:, _T])
        collapsed = ~is_open & (width <= least)
        return collapsed | settling | (refused >= _MAX_TRIALS - 1)

    def _fall_back(self, exhausted: Mask) -> Mask:
        """Return to the lowest trial, as at a kink or a wall. Returns where there is none."""
        back = exhausted & ~self.settling & (self.best[:, _T] > 0)
        self.t = np.where(back, self.best[:, _T], self.t)
        self.settling = self.settling | back
        return exhausted & ~back


def _nudged_descent(at: Iterate) -> Tensor:
    x, space, e = at.x, at.space, at.random_differential()
    aside = at.precondition(e)
    steepness, speed, own_speed = read(
        space.slope(x, e, aside), space.speed(x, aside), space.speed(x, at.gradient)
    )
    share = np.minimum(_NUDGE * np.sqrt(at.steepness / steepness), _MOST_NUDGE * own_speed / speed)
    return (aside * column(pick(np.isfinite(share), share, 0), aside)).sub_(at.gradient)


def _extrapolate(low: Numbers, tried: Numbers) -> Numbers:
    """Where the secant of the two slopes is zero, kept to between 1.2 and 10 times the step."""
    (t0, _, slope0), (t, _, slope) = low.T, tried.T
    root = np.where(slope > slope0, t + (t - t0) * slope / (slope0 - slope), np.inf)
    return np.minimum(np.maximum(root, 1.2 * t), 10 * t)


def _interpolate(low: Numbers, high: Numbers, noise: Numbers) -> Numbers:
    """The likely minimum, as a share of the bracket, and not too near either end."""
    (t0, value0, slope0), (t1, value1, slope1) = low.T, high.T
    rise = value1 - value0
    mean_slope = rise / (t1 - t0)
    theta = slope0 + slope1 - 3 * mean_slope
    gamma = np.sqrt(theta * theta - slope0 * slope1)
    cubic = 1 - (slope1 + gamma - theta) / (slope1 - slope0 + 2 * gamma)
    # Against a steep wall the cubic is too timid, and the parabola too bold.
    parabola = slope0 / (2 * (slope0 - mean_slope))
    share = np.where((rise > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    share = np.where(np.isnan(slope1), parabola, share)
    secant = np.where(slope1 > 0, slope0 / (slope0 - slope1), 0.5)
    share = np.where((np.abs(rise) > 4 * noise) & np.isfinite(share), share, secant)
    at_origin = t0 == 0
    share = np.where(np.isnan(value1), np.where(at_origin, 0.2, 0.5), share)
    return np.fmin(np.fmax(share, np.where(at_origin, 1e-3, 0.1)), 0.9)
