"""Second-order steps: Absil, Baker and Gallivan, Trust-region methods on Riemannian manifolds.

A refused step is bent and shortened along its own path, which needs no new model.
"""

from functools import partial

import numpy as np
import torch

from .._iterate import FIRST_STEP, Iterate, Trial
from .._noise import SHORT_STEP, measure_noise, shows_noise
from .._rows import Mask, Numbers, Rows, column, every, read, some, stored
from .._termination import CONVERGED, DIVERGED, RUNNING, Progress
from ..spaces import Occasion
from ._bypass import bypass
from ._escapes import Accept, retreat, without_drift
from ._hessian import Hessian
from ._model import STIFF_PRODUCTS, Step, correction, solve_model
from ._saddles import leave_saddle, may_near_inflection, stride
from ._suspicions import crawls_in_vain, is_gaining, is_outbound, may_be_blind, may_be_on_tail
from ._tails import leap
from ._way_out import is_in_bowl

# The shares of its predicted fall that a step needs to be taken, and to keep or widen the radius.
_ACCEPTED, _FAIR, _GOOD = 0.1, 0.25, 0.75
# A refused step is cut to between these shares.
_DEEPEST_CUT, _SLIGHTEST_CUT = 0.25, 0.5
_MAX_REFUSALS = 30
# The calls beside a model's products: the start, a trial, its bend, and two more trials.
_BESIDE_MODEL = 4 + STIFF_PRODUCTS
# A failed model is not held against a problem whose gradient then falls to this share.
_REGAINED = 0.25


class TrustRegion(Rows):
    radius: Numbers = stored("radius")  # infinite until a step has met a limit
    stiffness: Numbers = stored("stiffness")  # the last step's
    exact: Mask = stored("exact")  # until an exact product fails

    def __init__(self, at: Iterate, max_inner: int) -> None:
        self.max_inner = max_inner
        self.radius = self.stiffness = np.full(len(at.loss), np.inf)
        self.exact = np.ones(len(at.loss), bool)

    def groups(self, at: Iterate, progress: Progress, active: Mask) -> list[Mask]:
        """Those with a verdict to check, those with a crawl to check, and those that only step.

        Each kind is split again, since one problem without exact products would deny them to all.
        """
        stepping = active & (progress.verdict == RUNNING)
        outbound = stepping & is_outbound(at, progress)
        kinds = active ^ stepping, outbound, stepping ^ outbound
        return [kind & half for kind in kinds for half in (self.exact, ~self.exact)]

    def advance(self, at: Iterate, progress: Progress, active: Mask) -> Mask:
        """One iteration, or the last check of a verdict. Returns the problems that moved."""
        at.note_modelled(active, np.zeros_like(active))
        jump = partial(self._accept, at, progress, radius=np.inf)
        if some(doubted := active & (progress.verdict != RUNNING)):
            return self._check_verdicts(at, progress, jump, doubted)
        # A loss that changes between solves starts afresh in each, so the first round has to fit.
        if at.problem.has_whole_budget and some(active & (progress.length == 0)):
            return self._iterate(at, progress, active, at.problem.max_eval - _BESIDE_MODEL)
        if not some(outbound := active & is_outbound(at, progress)):
            return self._iterate(at, progress, active)
        # The others must step now, or the next round would check them again.
        moved = self._check_outbound(at, progress, jump, outbound)
        others = active & ~moved & (progress.status == RUNNING)
        return moved | self._iterate(at, progress, others) if some(others) else moved

    def _iterate(self, at: Iterate, progress: Progress, active: Mask, room: float = np.inf) -> Mask:
        """`room` limits the model's products, if they are evaluations."""
        at.measure_reach()
        hessian = self._hessian(at, active)
        if some(hessian.step > 0):
            hessian.most = max(int(min(hessian.most, room)), 1)
        step, model = solve_model(at, progress, hessian, self.radius, active)
        if some(hessian.failed):  # as at a cusp of autograd's; the next round takes differences
            self.exact = self.exact & ~hessian.failed
            return np.zeros_like(active)
        self.stiffness = np.where(active, model.stiffness, self.stiffness)
        level, extent = progress.would_drift(at, model), progress.extent(at)
        confirmed = level | progress.is_confirmed_by(at, model)
        softest, floor = progress.softest, at.loss - progress.material(at) - at.noise
        moved, led_on = self._search(at, progress, hessian, step, active & ~level, confirmed)
        # A model with no slope can still lead far down, by a negative curvature.
        confirmed = confirmed & ~((at.loss < floor) & progress.is_far())
        if some(flattens := may_near_inflection(at, progress, softest)):
            jump = partial(self._accept, at, progress, radius=np.inf)
            confirmed = confirmed & ~stride(at, progress, jump, step.vector, flattens)
        # A long step that led outward as predicted, for no gain, is on a tail with no minimum.
        outward = led_on & (progress.extent(at) > extent * (1 + progress.length / 4))
        confirmed &= ~outward | progress.has_levelled_off(at)
        # A model made beside a valley's floor misleads, so the next is made on the floor.
        if some(stuck := active & ~moved & ~confirmed):
            hessian.most, reach = min(hessian.most, STIFF_PRODUCTS), at.reach
            step, _ = solve_model(at, progress, hessian, self.radius, stuck)
            moved |= self._search(at, progress, hessian, step, stuck, confirmed, once=True)[0]
            self.radius = np.where(stuck, np.inf, self.radius)
            active = active & ~(stuck & (at.reach < _REGAINED * reach))
        switched = at.leave_blind_metric(active & confirmed & may_be_blind(at))
        in_vain = progress.after_model(at, model, active, confirmed & ~switched, led_on)
        self.radius = np.where(in_vain, np.inf, self.radius)  # a verdict needs the whole view
        # A learnt metric may be stale, and it mixes the stiff directions with the soft ones.
        progress.idle = progress.idle * ~at.stop_learning(in_vain)
        switched = switched | at.leave_blind_metric(model.is_blind)
        self.radius = np.where(switched, np.inf, self.radius)
        return moved

    def _hessian(self, at: Iterate, wanted: Mask) -> Hessian:
        error = at.measured_noise / (np.abs(at.loss) + at.sensitivity + self.stiffness)
        return Hessian(at, every(self.exact | ~wanted), error, self.max_inner)

    def _search(
        self,
        at: Iterate,
        progress: Progress,
        hessian: Hessian,
        step: Step,
        active: Mask,
        confirmed: Mask,
        once: bool = False,
    ) -> tuple[Mask, Mask]:
        """Shorten each step until the loss agrees, unless it is `confirmed` or tried only `once`.

        Returns the problems that moved, and those whose long step went as predicted.
        """
        t, searching = np.ones(len(active)), active & (step.length > 0)
        moved, led_on, was_hidden, is_exact = np.zeros((4, len(active)), dtype=bool)
        bend, lesson = torch.zeros_like(step.vector), None
        for refusals in range(_MAX_REFUSALS):
            if not some(searching):
                break
            lazy = every(~searching | (t * step.length > SHORT_STEP))  # noise shows in slopes
            direction = torch.addcmul(step.vector, bend, column(t, bend))
            trial = progress.within_bounds(at, at.attempt(direction, t, searching, lazy))
            t, length = np.fmin(trial.t, t), trial.survey.length
            predicted = t * (step.slope + t * step.curvature / 2)
            ratio = trial.change / predicted
            if refusals == 0 and some(long := searching & (length > SHORT_STEP)):
                gain = np.where(long, -t * step.slope * at.scale, np.nan)
                lesson = trial.move.step, trial.differential.clone(), gain
            if some(noisy := shows_noise(at, trial, searching & ~confirmed & ~is_exact)):
                is_exact |= measure_noise(
                    at, progress.first_loss, direction, trial, self.stiffness, noisy
                )
            # Where noise hides the change, the slopes give it. After a refusal they must also show
            # curvature: a wrong gradient would otherwise pass once its steps are short enough.
            hidden = (-predicted < 10 * at.noise) & (trial.change <= at.noise)
            believed = (refusals == 0) | (trial.slope >= 0.9 * trial.first_slope)
            by_slopes = np.where(believed, t * (trial.first_slope + trial.slope) / 2, np.nan)
            beyond_noise = np.where(trial.change < -at.noise, trial.change + at.noise, np.nan)
            ratio = np.where(hidden, np.fmin(by_slopes, beyond_noise) / predicted, ratio)
            # A negative curvature may be a difference's error, so the slope's own fall is enough.
            enough = _ACCEPTED * np.fmin(t * step.slope / predicted, 1).clip(0)
            accepted = searching & (ratio > enough) & (predicted < 0) & (length > 0)
            searching = searching & ~(accepted | confirmed | once | hidden & was_hidden)
            searching &= (length > at.lost_step) | np.isnan(trial.t)

            bent = searching & (refusals == 0) & ~hidden & np.isfinite(trial.slope)
            if some(bent):
                bend, bent = correction(at, hessian, step.product, step.length, trial, bent)
            if some(accepted):
                self._accept(at, progress, trial, accepted, self._next_radius(step, t, ratio))
                as_predicted = (length > at.problem.eps ** (1 / 3)) & (np.abs(ratio - 1) < 0.5)
                moved, led_on = moved | accepted, led_on | accepted & as_predicted
            # The minimum of the parabola through the two values and the first slope.
            share = t * step.slope / (2 * (t * step.slope - trial.change))
            t = np.where(bent, t, t * np.fmax(share, _DEEPEST_CUT).clip(max=_SLIGHTEST_CUT))
            was_hidden = hidden
        if lesson:  # only now, since the model and its bend were made for the old path
            at.space.learn_path(*lesson)
        return moved, led_on

    def _next_radius(self, step: Step, t: Numbers, ratio: Numbers) -> Numbers:
        norm = t * step.norm
        limited = (t < 1) | np.isinf(self.radius) & (step.length > 0.99 * FIRST_STEP)
        wider = np.where(limited, 2 * norm, np.maximum(self.radius, 2 * norm))
        kept = np.where(t < 1, norm, np.where(ratio > _FAIR, self.radius, norm / 2))
        return np.where(ratio > _GOOD, wider, kept)

    def _accept(
        self, at: Iterate, progress: Progress, trial: Trial, moved: Mask, radius: Numbers | float
    ) -> None:
        # Noise is mostly a share of the loss. What is not, is measured again.
        fallen = np.where(moved, np.fmin(np.abs(trial.loss / at.loss), 1), 1)
        at.note_noise(at.measured_noise * fallen)
        at.space.note_scales(at.x, at.egrad, column(np.where(moved, np.abs(at.loss), np.inf), at.x))
        if some(first := moved & at.scored & (progress.iterations == 0)):
            none = np.zeros_like(first)  # its steps are too few to learn a metric for its own sake
            at.consider_learning(trial.x, trial.egrad, Occasion(none, first, np.zeros_like))
        switched, rescaled = at.accept(trial, moved)
        at.measure_reach()
        at.note_norms(read(*at.norms(some(switched), progress.needs_gradient_norm)), moved)
        self.radius = np.where(switched | rescaled, np.inf, np.where(moved, radius, self.radius))
        progress.after_step(at, trial, moved)

    def _check_outbound(self, at: Iterate, progress: Progress, jump: Accept, wanted: Mask) -> Mask:
        """A crawl far out may be on a tail, or have a shorter way out, back or past."""
        # A jam is no tail, though a leap further into it often gains a little, or finds it level.
        moved = bypass(at, progress, jump, self._hessian, wanted)
        moved |= leap(at, progress, jump, self._hessian, wanted & ~moved)
        left = wanted & ~moved & (progress.verdict == RUNNING)
        moved |= retreat(at, progress, jump, left & is_gaining(at, progress))
        moved |= bypass(at, progress, jump, self._hessian, wanted & ~moved & ~left)
        progress.settle(wanted, moved)
        self._look_for_bowl(at, progress, wanted & ~moved & crawls_in_vain(at, progress))
        return moved

    def _look_for_bowl(self, at: Iterate, progress: Progress, flat: Mask) -> None:
        """Those that have none are on a tail. After a drift, a symmetry would be a flat way out."""
        if some(flat):
            at = without_drift(at, progress, flat)
            progress.find_tail(flat & ~is_in_bowl(at, progress, self._hessian(at, flat), flat))

    def _check_verdicts(self, at: Iterate, progress: Progress, jump: Accept, doubted: Mask) -> Mask:
        """A failure may come from a drift. A stationary point may be on a tail, or a saddle."""
        self._look_for_bowl(at, progress, doubted & may_be_on_tail(at, progress))
        moved = retreat(at, progress, jump, failed := doubted & (progress.verdict != CONVERGED))
        moved |= bypass(at, progress, jump, self._hessian, doubted & ~moved)
        moved |= leap(at, progress, jump, self._hessian, doubted & ~moved)
        # A drift's ray is only known roughly, and its error can pass for a tail.
        on_tail = doubted & ~(moved | failed) & (progress.verdict == DIVERGED)
        moved |= retreat(at, progress, jump, on_tail)
        stationary = doubted & ~moved & (progress.verdict == CONVERGED)
        if some(stationary := stationary & progress.may_be_on_saddle()):
            hessian = self._hessian(at, stationary)
            moved |= leave_saddle(at, progress, jump, hessian, stationary)
            self.exact = self.exact & ~hessian.failed
            doubted = doubted & (moved | ~hessian.failed)  # the others look again, by differences
        progress.settle(doubted, moved)
        return moved
