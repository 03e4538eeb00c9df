"""Trust regions: a truncated-CG step within a radius, and the ratio test that sets the radius."""

import numpy as np
import torch

from ._iterate import Iterate, Trial
from ._method import Acceptance, Direction, Verdict, secant_share
from ._rows import Mask, Numbers, choose, column, dot, some

_MAX_REFUSALS = 30


class TruncatedCG(Direction):
    """Minimises the quadratic model by Steihaug–Toint CG, in the preconditioner's norm."""

    confirmations = 1

    def __init__(self, at: Iterate, max_inner: int) -> None:
        super().__init__(at)
        self.max_inner = max_inner
        # Of the proposed step η: ⟨η, Hη⟩, ‖η‖, the radius it had, and whether it ended inside it.
        self.curvature, self.length, self.radius, self.largest_gradient = np.zeros((4, len(at.x)))
        self.interior = np.zeros(len(at.x), dtype=bool)

    def propose(self, at: Iterate, wanted: Mask, last_step: Numbers) -> Numbers:
        hessian = at.hessian()
        r = choose(wanted, at.differential, 0.0)
        z = choose(wanted, at.preconditioned(at.gradient), 0.0)
        rz = dot(r, z)
        radius = np.where(self.remembers, last_step, at.first_step(z) * np.sqrt(rz))
        target = rz * self._forcing(at, wanted) ** 2
        eta, p = torch.zeros_like(z), -z
        ee, ep, pp, curvature = np.zeros_like(rz), np.zeros_like(rz), rz, np.zeros_like(rz)
        going = interior = wanted & (rz > 0)
        for _ in range(min(self.max_inner, 2 * at.space.dimension)):
            Hp = hessian(p)
            pHp = dot(p, Hp)
            # A product that is not finite was taken past a wall: make do with a linear model.
            Hp, pHp = choose(np.isfinite(pHp), Hp, 0.0), np.where(np.isfinite(pHp), pHp, 0)
            to_edge = (np.sqrt(ep * ep + pp * (radius * radius - ee)) - ep) / pp
            inside = going & (pHp > 0) & (rz / pHp < to_edge)
            interior = np.where(going, inside, interior)
            alpha = np.where(inside, rz / pHp, np.where(going, to_edge, 0))
            eta = torch.addcmul(eta, p, column(alpha, p))
            ee = np.where(going, ee + alpha * (2 * ep + alpha * pp), ee)
            curvature += alpha * alpha * pHp  # the directions are conjugate
            if not some(inside):
                break
            r = choose(inside, torch.addcmul(r, Hp, column(alpha, p)), 0.0)
            z = at.preconditioned(at.space.sharp(at.x, r))
            rz, last_rz = dot(r, z), rz
            going = inside & (rz > target)
            if not some(going):
                break
            beta = rz / last_rz
            ep, pp = beta * (ep + alpha * pp), rz + beta * beta * pp
            p = choose(going, (p * column(beta, p)).sub_(z), 0.0)
        self.vector = choose(wanted, eta, self.vector)
        self.slope = np.where(wanted, dot(at.differential, eta), self.slope)
        self.curvature = np.where(wanted, curvature, self.curvature)
        self.length = np.where(wanted, np.sqrt(ee), self.length)
        self.radius = np.where(wanted, radius, self.radius)
        self.interior = np.where(wanted, interior, self.interior)
        return np.ones_like(rz)

    def _forcing(self, at: Iterate, wanted: Mask) -> Numbers:
        """The share of the residual to leave: √‖g‖ gives convergence of order 1.5.

        Asking for more sends CG along the flat directions of a cost with a symmetry.
        """
        self.largest_gradient = np.fmax(self.largest_gradient, at.gradient_norm)
        share = np.sqrt(at.gradient_norm / self.largest_gradient)
        return np.clip(share, at.problem.eps ** (1 / 3), 0.1)


class RatioTest(Acceptance):
    """Compares the decrease with the model's. Its `hint` is the next radius."""

    def begin(self, wanted: Mask, t: Numbers, direction: Direction) -> None:
        self.trials[wanted & ~direction.remembers] = 0

    def judge(self, at: Iterate, direction: Direction, trial: Trial, active: Mask) -> Verdict:
        assert isinstance(direction, TruncatedCG)
        t, slope_ratio = trial.t, trial.slope / -direction.slope + 0 * trial.change
        predicted = t * (direction.slope + t * direction.curvature / 2)
        # Where rounding hides the change, the slopes give it. After a refusal they must also show
        # curvature: a wrong gradient would otherwise pass as soon as its steps are short enough.
        hidden = (-predicted < 10 * at.noise) & (trial.change <= at.noise)
        believed = (self.trials == 0) | (slope_ratio >= -0.9)
        by_slopes = np.where(believed, t * (direction.slope + trial.slope) / 2, np.nan)
        ratio = np.where(hidden, by_slopes, trial.change) / predicted
        accepted = active & (ratio > 0.1) & (predicted < 0) & (trial.length > 0)
        refused = active & ~accepted

        length = t * direction.length
        grown = np.where(ratio > 0.75, np.maximum(direction.radius, 2 * length), direction.radius)
        # A radius far beyond the steps taken would only let rounding noise send one astray.
        radius = np.where(accepted & (ratio > 0.25), np.minimum(grown, 100 * length), length / 4)
        self.hint = np.where(active, radius, self.hint)
        self.trials = np.where(accepted, 0, self.trials + refused)
        failed = refused & ((trial.length <= 4 * at.problem.eps) | (self.trials >= _MAX_REFUSALS))
        share = np.where(direction.interior & (t == 1), 1, secant_share(slope_ratio))
        return Verdict(accepted, failed, refused & ~failed, trial.length * share)
