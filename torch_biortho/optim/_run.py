"""All that a solver knows about its problems, and one round of work on it."""

import numpy as np
from torch import Tensor

from ._iterate import Iterate
from ._problem import Problem
from ._report import Status
from ._rows import Mask, Numbers, Rows, some
from ._runaway import Runaway
from ._settings import Settings
from ._stopping import Stopping

RUNNING = int(Status.RUNNING)


class Run(Rows):
    """Problems do not wait for each other: one may be deep in a line search while another turns."""

    def __init__(
        self, problem: Problem, settings: Settings, x: Tensor, loss: Numbers, egrad: Tensor
    ) -> None:
        self.at = Iterate(problem, x, loss, egrad)
        self.direction, self.acceptance = settings.parts(self.at)
        self.stopping = Stopping(self.at, settings.tolerance_grad, settings.tolerance_change)
        self.status, self.iterations, self.evaluations = np.zeros((3, len(x)), dtype=np.int64)
        self.needs_direction = np.ones(len(x), dtype=bool)
        # Whether the present direction came from earlier steps, so that a restart could help.
        self.can_restart = np.zeros(len(x), dtype=bool)
        self.runaway = Runaway(len(x))
        # A tolerance on the gradient needs its exact norm, and so a factorisation at each point.
        self.reuse = 0.0 if settings.tolerance_grad else self.direction.reuse

    def begin(self) -> None:
        self.status = self.stopping.at_start(self.at, self.at.begin())

    def advance(self) -> Mask:
        """Try one step in every running problem. Returns the problems that moved."""
        running = self.status == RUNNING
        if some(probed := running & self.runaway.suspect):
            moved, status = self.runaway.probe(self.at, probed)
            self.status = np.where(probed, status, self.status)
            self._restart(moved)
        else:
            moved = self._step()
            self.status = self.runaway.review(
                self.at, self.status, running, self.iterations + moved, moved
            )
        self.iterations += moved
        return moved

    def _step(self) -> Mask:
        self._aim()
        active = (self.status == RUNNING) & ~self.needs_direction
        if not some(active):
            return active
        at, direction = self.at, self.direction
        trial = at.attempt(direction.vector, self.acceptance.t, active)
        verdict = self.acceptance.judge(at, direction, trial, active)
        self.stopping.note(at, verdict, active)
        moved = verdict.accepted
        if some(moved):
            at.accept(trial, moved, self.reuse)
            status = self.stopping.after_step(at, direction, trial, verdict)
            self.status = np.where(moved, status, self.status)
            self.can_restart |= moved
        self.needs_direction |= moved | verdict.redirected
        direction.remembers |= moved | verdict.redirected
        self._recover(verdict.failed)
        return moved

    def _aim(self) -> None:
        wanted = self.needs_direction & (self.status == RUNNING)
        if not some(wanted):
            return
        at, direction = self.at, self.direction
        direction.remembers &= ~at.rescale(wanted)
        t = direction.propose(at, wanted, self.acceptance.hint)
        if some(unknown := wanted & np.isnan(t)):
            t = np.where(unknown, at.first_step(direction.vector), t)
        self.acceptance.begin(wanted, t, direction)
        self.needs_direction &= ~wanted
        self._recover(wanted & ~(direction.slope < 0))

    def _recover(self, failed: Mask) -> None:
        """Try once more along the gradient where a direction failed; stop where that did."""
        if not some(failed):
            return
        final = failed & ~self.can_restart
        self.status = np.where(final, self.stopping.after_failure(self.at), self.status)
        self._restart(failed)

    def _restart(self, mask: Mask) -> None:
        self.stopping.reach[mask] = np.nan
        self.direction.remembers &= ~mask
        self.can_restart &= ~mask
        self.needs_direction |= mask
