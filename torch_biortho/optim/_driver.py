"""The loop that every solver shares."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ._objective import Halt, Objective
from ._problem import Problem
from ._report import Report, Status
from ._rows import Mask, every, some
from ._run import RUNNING, Run
from ._scaling import could_fall_further
from ._settings import Settings

STATE_FORMAT = 1
# Finished problems leave the linear algebra once no more than this share still runs.
_COMPACT_BELOW = 0.8
_SAME_WITHIN_ROUNDINGS = 64
# INTERRUPTED is not here: an interrupt may come half-way through an update, so it restarts.
_PAUSED = (Status.MAX_ITER, Status.MAX_EVAL, Status.MAX_TIME, Status.CALLBACK)

# Called at the start, and whenever a problem has moved. May raise `Halt`.
Observer = Callable[["Driver"], None]


class Driver:
    """One solve: a call of `minimize`, or of an optimizer's `step`."""

    def __init__(self, objective: Objective, settings: Settings, stored: dict[str, Any]) -> None:
        self.settings = settings
        self.problem = Problem(objective, settings.max_eval, settings.max_time)
        self._signature = self.problem.signature() + settings.signature()
        with self.problem.modes.solver():
            # `run` holds the problems at `problem.index` of `_whole`, and is the newer of the two.
            self.run = self._whole = self._resume(stored)
        self._last_iteration = self.run.iterations + settings.max_iter
        self._counted_calls = 0

    def solve(self, observers: Sequence[Observer]) -> int:
        """Run until every problem has a status. The parameters end at the accepted points.

        Returns the status that halted the whole batch, or MAX_ITER if the loop ran to its end.
        """
        started = self.run.status == RUNNING
        with self.problem.modes.solver():
            try:
                self._count_evaluations(np.ones(self.problem.rows, dtype=bool))
                self._notify(observers)
                while some(running := self._still_running()):
                    try:
                        moved = self.run.advance()
                    finally:
                        self._count_evaluations(running)
                    if some(moved):
                        self._notify(observers)
                self._merge()
                self._confirm(started & (self.run.status == Status.CONVERGED))
                return Status.MAX_ITER
            except Halt as halt:
                self._stop_running(halt.status)
                return halt.status
            except BaseException:
                self._stop_running(Status.INTERRUPTED)
                raise
            finally:
                self._merge()

    def expose(self) -> None:
        """Put the accepted points into the parameters, which may hold trials."""
        self.problem.write(self.run.at.x)

    def whole(self, select: Callable[[Run], np.ndarray]) -> np.ndarray:
        """A copy of one of the run's arrays, for every problem of the batch."""
        values = select(self._whole).copy()
        if self.problem.index is not None:
            values[self.problem.index] = select(self.run)
        return values

    def stop(self, problems: Mask, status: int) -> None:
        """For an observer: end these problems of the whole batch, if they are running."""
        run, index = self.run, self.problem.index
        problems = problems if index is None else problems[index]
        run.status[problems & (run.status == RUNNING)] = status

    def report(self) -> Report:
        return Report(
            loss=self.shaped(self.whole(lambda run: run.at.loss)),
            gradient_norm=self.shaped(self.whole(lambda run: run.at.gradient_norm)),
            status=self.shaped(self.whole(lambda run: run.status)),
            iterations=self.shaped(self.whole(lambda run: run.iterations)),
            evaluations=self.shaped(self.whole(lambda run: run.evaluations)),
        )

    def shaped(self, values: np.ndarray) -> torch.Tensor:
        """Values (..., rows) as a tensor with the loss's shape, dtype and the problems' device."""
        tensor = torch.from_numpy(values.reshape(values.shape[:-1] + self.problem.shape))
        dtype = self.problem.first_loss.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(self.problem.device, dtype)

    def state(self) -> dict[str, Any]:
        """What a later solve needs to go on with the same iterates."""
        return {"format": STATE_FORMAT, "signature": self._signature, "run": self.run.dump()}

    def _resume(self, stored: dict[str, Any]) -> Run:
        """Continue each stored problem whose point, loss and gradient are as it left them."""
        problem, start = self.problem, self.problem.start()
        fresh = Run(problem, self.settings, *start)
        if stored.get("signature") != self._signature:
            fresh.begin()
            return fresh
        run = Run(problem, self.settings, *start)
        run.load(stored["run"])
        in_place = problem.holds(run.at.x)
        paused = np.isin(run.status, _PAUSED)
        final = np.isin(run.status, (Status.CONVERGED, Status.DIVERGED))
        # Another machine, or a GPU's order of summation, rounds otherwise. A finished problem
        # gets no such slack, so that no change of its loss can go unnoticed.
        slack = np.where(paused, _SAME_WITHIN_ROUNDINGS, 0)
        valid = in_place & (paused | final) & run.at.agrees_with(fresh.at, slack)
        run.status[paused] = RUNNING
        if not every(valid):
            fresh.begin()
            fresh.iterations, fresh.evaluations = run.iterations, run.evaluations
            # Divergence is judged against the first start, or many short solves would hide it.
            fresh.at.start_sizes = np.where(in_place[:, None], run.at.start_sizes, fresh.at.sizes)
            renewed = np.flatnonzero(~valid)
            run.put(renewed, fresh.take(renewed))
        return run

    def _still_running(self) -> Mask:
        run, index = self.run, self.problem.index
        last = self._last_iteration if index is None else self._last_iteration[index]
        run.status[(run.status == RUNNING) & (run.iterations >= last)] = Status.MAX_ITER
        running = run.status == RUNNING
        if not 0 < np.count_nonzero(running) <= _COMPACT_BELOW * len(running):
            return running
        if not run.at.space.separable:
            return running
        self.expose()
        left = np.flatnonzero(running)
        part = run.take(left)
        if index is None:
            self._whole.put(left, part)  # gives each field its own memory
        else:
            self._whole.put(index[~running], run.take(np.flatnonzero(~running)), in_place=True)
        self.problem.restrict(left if index is None else index[left])
        self.run = part
        return running[running]

    def _confirm(self, converged: Mask) -> None:
        run = self.run
        doubted = converged & run.stopping.leaves_doubt(run.at)
        try:
            run.status[could_fall_further(run.at, doubted)] = Status.STALLED
        finally:
            self._count_evaluations(doubted)

    def _merge(self) -> None:
        self.expose()
        if self.problem.index is not None:
            self._whole.put(self.problem.index, self.run)
            self.problem.restrict(None)
            self.run = self._whole

    def _count_evaluations(self, running: Mask) -> None:
        self.run.evaluations += running * (self.problem.calls - self._counted_calls)
        self._counted_calls = self.problem.calls

    def _notify(self, observers: Sequence[Observer]) -> None:
        for observer in observers:
            observer(self)

    def _stop_running(self, status: int) -> None:
        self.run.status[self.run.status == RUNNING] = status
