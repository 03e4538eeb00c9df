"""The one place that decides when a problem is finished, and how.

A method only claims convergence, when its steps have become short or it can go no further. The
claim stands if no material fall of the loss is left within the point's own size. The gradient
alone may show that. If not, the quadratic model is solved until its own gradient does; a material
gain that it predicts is then taken, or the problem has stalled.
"""

from typing import NamedTuple

import numpy as np

from ._growth import GROWN, MOVED_OUT
from ._iterate import ROUNDINGS, Iterate, Trial
from ._jump import Jump
from ._noise import jitter
from ._pattern import Pattern
from ._report import Status
from ._rows import Mask, Numbers, cached, every, greatest, pick, some, stored
from ._yardsticks import SINGLE, Yardsticks

RUNNING, CONVERGED, DIVERGED = map(int, (Status.RUNNING, Status.CONVERGED, Status.DIVERGED))

# First-order steps vary in length, so it takes this many short ones in a row to make a claim.
# One of Newton's is enough.
_SHORT_STEPS = 3
# Newton's step is not worth an evaluation if it will be below this share of the tolerance.
_NEEDLESS = 0.01
# So many first-order steps with no record of the loss or the gradient make a claim too.
_IDLE_STEPS = 10
# Models in a row whose steps achieve nothing, before the loss counts as at its floor, and before
# the problem has failed. Noisy models differ, and one that promises nothing is enough.
_STRIKES, _STRIKES_TO_FAIL = 2, 4
# At the floor, a loss is as good as 0 within so many times what rounding the point does to it.
_ZERO_WITHIN = 4
# A gradient is flat below this power of the rounding error, times the largest one.
_FLAT = 1 / 3
# First-order steps crawl if the gradient has not fallen tenfold in this many.
CRAWL_WINDOW = 25
# They get two steps for each dimension, which is the cost of two full models, within these. With
# fewer, a small problem would be handed over before a learnt metric has settled.
_LEAST_PATIENCE, _MOST_PATIENCE = 75, 400
# A method that was asked for by name gets so many for each dimension, with no upper limit.
_SWEEPS = 10
# A nudged step must be this many tolerances long for the run itself to reveal a saddle.
_EXPLORING_STEP = 1e4


class Model(NamedTuple):
    """What the quadratic model says of each problem."""

    promise: Numbers  # the fall that its linear term predicts within the point's size
    concavity: Numbers  # the fall that a negative curvature adds to that
    length: Numbers  # of its step; inf if the radius cut that short
    trusted: Mask  # whether its own gradient leaves no material fall, and the loss has no kink
    stiffness: Numbers  # the curvature along the gradient, times the point's squared size
    is_blind: Mask  # whether the metric hid much of the slope from all its directions


class Progress(Yardsticks):
    status: np.ndarray = stored("status")
    verdict: np.ndarray = stored("verdict")  # a status that waits for a last check
    iterations: np.ndarray = stored("iterations")
    second_order: Mask = stored("second_order")  # whether the trust region has taken over
    explored: Mask = stored("explored")  # whether a saddle would have shown itself
    pattern: Pattern | None = cached()  # only "auto" has one, and that is never resumed
    length: Numbers = stored("length")  # of the last step
    short_steps: np.ndarray = stored("short_steps")
    idle: Numbers = stored("idle")  # steps, or models, without a record
    lowest_loss: Numbers = stored("lowest_loss")
    lowest_slope: Numbers = stored("lowest_slope")  # of the reach, or of the models' promises
    # That record a crawl window ago, or the least trusted promise since the loss last fell.
    earlier_slope: Numbers = stored("earlier_slope")

    def __init__(
        self,
        at: Iterate,
        tolerance_grad: float,
        tolerance_change: float | None,
        leaves_saddles: bool,
        impatient: bool,
    ) -> None:
        super().__init__(at, tolerance_change)
        rows = len(at.loss)
        self.tolerance_grad, self.needs_gradient_norm = tolerance_grad, tolerance_grad > 0
        self.leaves_saddles = leaves_saddles
        dimension = at.space.dimension
        short = min(max(2 * dimension, _LEAST_PATIENCE), _MOST_PATIENCE)
        self.patience = short if impatient else _SWEEPS * (dimension + 10)
        self.status = self.verdict = self.iterations = self.short_steps = np.zeros(rows, np.int64)
        self.second_order = self.explored = np.zeros(rows, bool)
        self.length = self.idle = np.zeros(rows)
        self.lowest_slope = self.earlier_slope = self.length + np.inf
        self.lowest_loss, self.pattern = at.loss, None

    def begin(self, at: Iterate, finite: Mask) -> None:
        self.status = pick(finite, self.status, int(Status.NOT_FINITE))
        # Later steps can shrink a nudge until single precision no longer tells it from rounding.
        if self.precision is SINGLE and some(self.needs_nudge(at) & ~self.second_order):
            self.pattern = Pattern(at)
        self.accept_if_asked(at, finite)
        self.claim(at, at.reach == 0)

    def takes_first_order_steps(self) -> Mask:
        return (self.status == RUNNING) & ~self.second_order

    def is_far(self) -> Mask:
        """Whether the last step was long enough for a failure to be no sign of the minimum."""
        return self.length > self.precision.tolerance**0.5

    def after_step(self, at: Iterate, trial: Trial, moved: Mask) -> None:
        """Note a step of any kind."""
        self.iterations = self.iterations + moved
        self.length = pick(moved, trial.survey.length, self.length)
        self.note_scale(at, trial, moved)
        self.note_growth(at, moved)
        if self.has_moved_out(at.sizes):
            self._conclude(at, moved & self._exceeds(at, at.x, at.sizes, 1), DIVERGED)
            self._hand_over(moved & self.has_vanished(at))  # a tail would go on until it underflows
        self.accept_if_asked(at, moved)

    def after_first_order_step(self, at: Iterate, trial: Trial, moved: Mask) -> None:
        nudged = self.needs_nudge(at)
        self.after_step(at, trial, moved)
        if some(nudged):
            is_long = self.length >= _EXPLORING_STEP * self.precision.tolerance
            self.explored = self.explored | moved & nudged & is_long
        length = self._length_foreseen(at) if some(at.modelled) else self.length
        record, short = self._sets_record(at, at.reach, 0.9), length <= self.tolerance
        if every(moved) and every(record) and not some(short) and every(at.reach.astype(bool)):
            self.short_steps, self.idle = np.zeros(len(short), np.int64), np.zeros(len(short))
        else:
            self._count_poor_steps(at, trial, moved, length, record)
        if not every((self.iterations % CRAWL_WINDOW).astype(bool)):
            due = moved & ~self.second_order & (self.iterations % CRAWL_WINDOW == 0)
            slow = self.lowest_slope > self.earlier_slope / 10
            self.earlier_slope = np.where(due, self.lowest_slope, self.earlier_slope)
            self._hand_over(crawling := due & slow & (self.iterations >= self.patience))
            # A learnt metric has failed them, unless it is keeping up with a point that runs off.
            at.stop_learning(crawling & (self.growth <= MOVED_OUT))

    def pass_by(self, at: Iterate, trial: Trial, moved: Mask, jump: Jump) -> Mask:
        """Only count a long fall on a distance, which shows no end. Returns who had one."""
        length, foreseen = trial.survey.length, moved & jump.wanted & jump.is_waypoint
        passing = foreseen & (length > self.tolerance**0.5) & (trial.change < -at.noise)
        if some(passing := passing & self.iterations.astype(bool)):  # a first step may explore
            self.iterations = self.iterations + passing
            self.length = pick(passing, length, self.length)
            self.lowest_loss = pick(passing, at.loss, self.lowest_loss)
            self.lowest_slope = pick(passing, at.reach, self.lowest_slope)
        return passing

    def after_jump(self, at: Iterate, trial: Trial, moved: Mask, jump: Jump) -> None:
        """Reaching a foreseen minimum is a claim, if the gradient there makes a step needless."""
        stiffness = -greatest(-jump.curvatures * at.sizes**2) / at.scale  # the least
        left = pick(landed := moved & jump.wanted, at.reach / stiffness, np.nan)
        # The way there was no tail, and no flat stretch.
        is_near = left <= max(self.tolerance, self.precision.tolerance) ** 0.5
        self.begin_growth_anew(at, is_near)
        self.softest = pick(is_near, stiffness, self.softest)
        self.after_first_order_step(at, trial, moved)
        if some(arrived := landed & jump.is_minimum):
            is_there = arrived & (left <= max(_NEEDLESS * self.tolerance, at.lost_step))
            self.length = pick(arrived, np.fmin(left, self.length), self.length)
            self.short_steps = np.where(is_there, _SHORT_STEPS, self.short_steps)
            self.claim(at, is_there)

    def _length_foreseen(self, at: Iterate) -> Numbers:
        """Newton's next step shrinks as the gradient just did, and at best quadratically."""
        rate = np.maximum(at.reach / self.lowest_slope, self.length)
        return pick(at.modelled, self.length * np.fmin(rate / _NEEDLESS, 1.0), self.length)

    def _count_poor_steps(
        self, at: Iterate, trial: Trial, moved: Mask, length: Numbers, record: Mask
    ) -> None:
        """Enough short or idle steps in a row make a claim."""
        if some(short := moved & (length <= self.tolerance)):
            short &= length <= self.tolerance * (1 - trial.slope / trial.first_slope)
            if self.strict:  # short steps that still lower the loss are those of a stiff problem
                if some(falling := short & ~(-trial.change <= self.material(at))):
                    short &= ~falling | self.is_zero(at)
            else:
                short &= at.reach <= self.tolerance**0.75 * self.largest_reach
        counted = self.short_steps + np.where(at.modelled, _SHORT_STEPS, 1)
        self.short_steps = np.where(moved, counted * short, self.short_steps)
        # A constant in the loss can hide a real fall, so steps above rounding count for little.
        counts = self.length <= self.tolerance
        if some(at.modelled):  # a distance has no tail, so a slope of rounding leads nowhere
            blur = ROUNDINGS * at.problem.eps * np.maximum(self.largest_reach, at.sensitivity)
            counts |= at.modelled & (at.reach <= blur)
        weight = np.where(counts, 1, 0.1) * moved
        self.idle = (self.idle + weight) * ~record
        done = (self.short_steps >= _SHORT_STEPS) | (self.idle >= _IDLE_STEPS) | (at.reach == 0)
        if some(done):
            self.claim(at, moved & done)

    def claim(self, at: Iterate, claiming: Mask) -> None:
        """First-order steps have ended. The gradient confirms that, or the model takes over."""
        if not some(claiming := claiming & (self.status == RUNNING) & (self.verdict == RUNNING)):
            return
        confirmed = at.reach <= self.material(at)
        # A tail is as flat as a minimum, so far out only the model's step tells them apart.
        confirmed &= (self.growth <= GROWN) | (at.reach <= at.noise)
        if some(claiming & ~confirmed):
            confirmed |= (self.short_steps > 0) & (self.is_zero(at) | (not self.strict))
        self._conclude(at, claiming & confirmed, CONVERGED)
        self._hand_over(claiming & ~confirmed)

    def is_confirmed_by(self, at: Iterate, model: Model) -> Mask:
        short = model.length <= self.tolerance
        if not self.strict:
            return short & (at.reach <= self.tolerance**0.75 * self.largest_reach)
        nothing_left = model.trusted & (model.promise <= self.material(at))
        settled = (self.short_steps > 0) & (model.promise <= at.noise)
        # Along a symmetry steps stay long, but gain less than a short one would elsewhere.
        settled |= model.promise <= np.minimum(at.noise, self.tolerance**2 * self.whole_fall(at))
        return nothing_left & (short | settled) | short & self.is_zero(at)

    def would_drift(self, at: Iterate, model: Model) -> Mask:
        """Whether nothing but rounding leads the model on, with no curvature to end its step.

        That is so along a symmetry. A plateau that the solve began on is still followed, and so is
        a flat stretch that a grown point is already on.
        """
        if not some(is_open := model.trusted & np.isinf(model.length) & self.strict):
            return is_open
        whole = self.whole_fall(at)
        rounding = np.minimum(at.least_noise, self.precision.material * whole)
        has_run_out = (self.growth > MOVED_OUT) & self.gained_little(at, whole)
        return is_open & (np.maximum(model.promise, model.concavity) <= rounding) & ~has_run_out

    def after_model(
        self, at: Iterate, model: Model, active: Mask, confirmed: Mask, led_on: Mask
    ) -> Mask:
        """Judge a model, once its step was tried. Returns the problems that it did not help.

        `led_on` marks long steps that went as predicted, though the loss may not show it.
        """
        active = active & (self.status == RUNNING) & (self.verdict == RUNNING)
        # Steps that gain nothing may leave a valley's floor, where the models promise more again.
        least = np.minimum(self.earlier_slope, np.where(model.trusted, model.promise, np.inf))
        gained = at.loss < self.lowest_loss - at.noise
        self.earlier_slope = np.where(active, np.where(gained, np.inf, least), self.earlier_slope)
        helped = self._sets_record(at, np.where(active, model.promise, np.inf), 0.5) | led_on
        self.idle = np.where(active, (self.idle + 1) * ~helped, self.idle)
        self.short_steps = np.where(active, self.length <= self.tolerance, self.short_steps)
        at_floor = active & ~confirmed & (self.idle >= _STRIKES)
        nothing_left = (least <= self.unreal(at)) | self.is_zero(at, stuck=True)
        nothing_left |= self._is_within_rounding(at, model)
        nothing_left |= self._is_blurred_zero(at, model, at_floor & ~nothing_left)
        confirmed = active & confirmed | at_floor & nothing_left
        self._conclude(at, confirmed, CONVERGED)
        is_flat = at.reach <= at.problem.eps**_FLAT * self.largest_reach
        failure = np.where(is_flat, Status.STALLED, Status.NO_DESCENT)
        failed = at_floor & ~confirmed & (self.idle >= _STRIKES_TO_FAIL)
        self._conclude(at, failed, failure)
        return active & ~helped

    def needs_proof(self, at: Iterate) -> Numbers:
        """The largest promise that may confirm a minimum, so that its model must be certain."""
        unreal, rounding = self.unreal(at), at.lost_step * at.sensitivity
        return np.where(self.idle > 0, np.maximum(unreal, rounding), unreal)

    def _is_within_rounding(self, at: Iterate, model: Model) -> Mask:
        """Whether the model's minimum is so near that no point of this precision need be nearer."""
        error = at.lost_step
        is_near = (model.length <= error) & (model.promise <= error * at.sensitivity)
        return is_near & model.trusted & ~self.may_have_faded(at) if some(is_near) else is_near

    def _is_blurred_zero(self, at: Iterate, model: Model, stuck: Mask) -> Mask:
        """Terms that cancel, or an inverse, magnify rounding, which then hides a minimum of 0."""
        loss, eps = np.abs(at.loss), at.problem.eps
        stuck = stuck & (at.reach <= eps**_FLAT * np.fmax(self.largest_reach, model.stiffness))
        stuck &= ~self.may_have_faded(at)
        if not some(stuck):
            return stuck
        blur = jitter(at, stuck)
        is_blurred = (eps * blur < loss) & (loss <= _ZERO_WITHIN * blur)
        return stuck & (is_blurred | (loss <= np.maximum(at.least_noise, self.nothing(at))))

    def settle(self, checked: Mask, moved: Mask) -> None:
        """After the last check, a verdict stands unless the problem found a way on."""
        self.status = np.where(checked & ~moved, self.verdict, self.status)
        self.verdict = np.where(checked | moved, RUNNING, self.verdict)
        self.idle, self.short_steps = self.idle * ~moved, self.short_steps * ~moved
        self._forget_slopes(moved)

    def needs_nudge(self, at: Iterate) -> Mask:
        """A first step that leaves the start's symmetry spares a search for saddles at the end."""
        return (self.iterations == 0) & (self.leaves_saddles and at.space.is_pairs)

    def may_be_on_saddle(self) -> Mask:
        return ~self.explored & self.leaves_saddles & (self.strict | (self.iterations == 0))

    def find_tail(self, on_tail: Mask) -> None:
        self.verdict = np.where(on_tail, DIVERGED, self.verdict)

    def _conclude(self, at: Iterate, ended: Mask, status: int | np.ndarray) -> None:
        """Give a status, or a verdict if a drift, a tail or a saddle could still overturn it."""
        if not some(ended):
            return
        if self.pattern is not None:
            self.explored = self.explored ^ self.pattern.has_lasted(at, ended & self.explored)
        doubted = self.may_be_on_saddle()
        if some(failed := ended & (status != CONVERGED)):
            doubted = np.where(failed, self.has_lost_digits(at), doubted)
        doubted |= self.is_far_out(at)
        self.status = np.where(ended & ~doubted, status, self.status)
        if some(doubted := ended & doubted):
            self.verdict = np.where(doubted, status, self.verdict)
            self._hand_over(doubted)

    def accept_if_asked(self, at: Iterate, wanted: Mask) -> None:
        """The user's own criteria need no confirming."""
        if self.needs_gradient_norm:
            enough = wanted & (at.gradient_norm <= self.tolerance_grad)
            self.status = np.where(enough, CONVERGED, self.status)
        if (is_enough := at.problem.objective.is_enough) is not None:
            enough = wanted & is_enough(at.loss, at.gradient_norm, at.index)
            self.status = np.where(enough, CONVERGED, self.status)

    def _hand_over(self, wanted: Mask) -> None:
        if some(wanted) and some(wanted := wanted & ~self.second_order):
            self.second_order, self.idle = self.second_order | wanted, self.idle * ~wanted
            self._forget_slopes(wanted)

    def _forget_slopes(self, wanted: Mask) -> None:
        self.lowest_slope = np.where(wanted, np.inf, self.lowest_slope)
        self.earlier_slope = np.where(wanted, np.inf, self.earlier_slope)

    def _sets_record(self, at: Iterate, slope: Numbers, share: float) -> Mask:
        lower, flatter = (
            at.loss < self.lowest_loss - at.noise / 16,
            slope < share * self.lowest_slope,
        )
        self.lowest_loss = pick(lower, at.loss, self.lowest_loss)
        self.lowest_slope = pick(flatter, slope, self.lowest_slope)
        return lower | flatter
