"""The loop that every solver shares."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _checkpoint
from ._journal import Journal
from ._objective import Halt
from ._problem import Problem
from ._report import Report, Status
from ._rows import Mask, Rows, every, rows_of, some, upload
from ._run import Run
from ._second_start import SecondStart, hold_back, is_held_back
from ._settings import Settings
from ._termination import RUNNING
from ._turns import Turns

# Finished problems leave the linear algebra once no more than this share still runs.
_COMPACT_BELOW = 0.6
# Second starts are long, so they wait for each other: up to so many calls, which then double.
_SHORTEST_WAIT = 256

# Called at the start, and whenever a problem has moved. May raise `Halt`.
Observer = Callable[["Solve"], None]


class Solve:
    """One call of `minimize`, or of an optimizer's `step`."""

    def __init__(self, problem: Problem, settings: Settings, stored: dict[str, Any] | None) -> None:
        """`stored` is a checkpoint, or empty to start afresh, or None if none will be needed."""
        self.problem, self.settings, self._keeps_state = problem, settings, stored is not None
        self.run, self._second_start, self._journal = _checkpoint.resume(
            problem, settings, stored or {}
        )
        self._retired: list[Any] = []  # runs, or their iterates if no state is kept
        self._batch_last_iteration = self.run.progress.iterations + settings.max_iter
        self._last_iteration = self._batch_last_iteration  # of the problems in the run
        self._ledger = {name: values.copy() for name, values in self._figures().items()}
        self._turns, self._wait_ends = Turns(), _SHORTEST_WAIT

    def finish(self, observers: Sequence[Observer]) -> int:
        """Run until every problem has a status. The parameters end at the accepted points.

        Returns the status that halted the whole batch, or MAX_ITER if the loop ran to its end.
        """
        outcome = int(Status.INTERRUPTED)
        try:
            self._notify(observers)
            self._run_out(observers)
            while self.problem.latecomers:
                self._admit_latecomers()
                self._run_out(observers)
            outcome = Status.MAX_ITER
        except Halt as halt:
            outcome = halt.status
        finally:
            if outcome == Status.INTERRUPTED:  # perhaps half-way through an update
                self._second_start = None
            self.stop(np.ones(self.problem.rows, dtype=bool), outcome)
            self._reunite()
        return outcome

    def _run_out(self, observers: Sequence[Observer]) -> None:
        while some(running := self._still_running()):
            if some(self._advance(running)):
                self._notify(observers)

    def _admit_latecomers(self) -> None:
        """No status holds that was reached without a parameter which the loss has come to use."""
        self._reunite()
        before, first_loss = self.run.progress, self.problem.first_loss
        before.status = np.where(before.status == Status.CALLBACK, before.status, RUNNING)
        problem = self.problem.with_latecomers(self.settings.metric)
        run, self._second_start, journal = _checkpoint.resume(problem, self.settings, {})
        run.progress.iterations, problem.first_loss = before.iterations, first_loss
        run.progress.status = np.where(before.status == RUNNING, run.progress.status, before.status)
        self.problem, self.run, self._journal = problem, run, journal
        self._last_iteration = self._batch_last_iteration

    def _advance(self, running: Mask) -> Mask:
        """One round of the problems whose turn it is. Returns those that moved."""
        run, calls = self.run, self.problem.calls
        if some(held := running & is_held_back(run.progress)) or self._second_start is not None:
            running = running ^ held
            if self._second_start is not None or calls >= self._wait_ends or not some(running):
                return self._advance_second_start(held)
        first = running ^ (second := running & run.progress.second_order)
        if self._turns.is_second_order(first, second, calls):
            second = self._turns.next_of(run.region.groups(run.at, run.progress, second))
            return self._advance_resumably(self, lambda: self._advance_second_order(second))
        assert run.search is not None
        return run.search.advance(run.at, run.progress, first)

    def _advance_resumably(self, owner: "Solve | SecondStart", advance: Callable[[], Mask]) -> Mask:
        """A round that a limit cuts short goes on record, and then takes effect only when whole."""
        problem, before = self.problem, owner.run
        if (journal := self._journal) is not None:
            owner.run = before.take(np.arange(len(before.at.x)))
        problem.journal, self._journal = journal, None
        try:
            return advance()
        except Halt as halt:
            if journal is not None or halt.status in (Status.MAX_EVAL, Status.MAX_TIME):
                owner.run, self._journal = before, journal or Journal(problem.work)
            raise
        finally:
            problem.journal = None

    def _advance_second_start(self, held: Mask) -> Mask:
        """One round of it, which moves no problem unless it is the last."""
        second, moved = self._second_start, np.zeros_like(held)
        if second is None:
            self.expose()
            self._second_start = SecondStart.begun(self.run, self.settings, held)
        elif not second.belongs_to(self.run):  # a changed loss has ended some of its problems
            self._second_start = self._journal = None
        elif not some(going := second.going(self.run, held)):
            self._second_start, self._journal, moved = None, None, second.hand_back(self.run, held)
            self._wait_ends = max(self._wait_ends, 2 * self.problem.calls)
        elif some(first_order := going & ~second.run.progress.second_order):
            assert second.run.search is not None
            second.run.search.advance(second.run.at, second.run.progress, first_order)
        else:
            self._advance_resumably(second, lambda: _trust_region_round(second.run, going))
        return moved

    def _advance_second_order(self, active: Mask) -> Mask:
        run = self.run
        if every(active) or not run.at.space.separable:
            return _second_order_round(run, active)
        self.expose()
        part = run.part(rows := rows_of(active))
        try:
            return _second_order_round(part, active[rows])
        finally:
            run.replace(rows, part)

    def _still_running(self) -> Mask:
        run, progress = self.run, self.run.progress
        running = progress.status == RUNNING
        if some(spent := progress.iterations >= self._last_iteration):
            progress.status = np.where(running & spent, Status.MAX_ITER, progress.status)
            running = running & ~spent
        self.problem.running = index = run.at.index if every(running) else run.at.index[running]
        if not (0 < len(index) <= _COMPACT_BELOW * len(running) and run.at.space.separable):
            return running
        self.expose()
        self.ledger()
        self._retired.append((run if self._keeps_state else run.at).take(rows_of(~running)))
        self.run = run.take(rows_of(running))
        self._last_iteration = self._last_iteration[running]
        return running[running]

    def _reunite(self) -> None:
        """Measure every problem's gradient. Only a checkpoint needs them in one run again."""
        self.expose()
        if self._keeps_state and self._retired:
            run = Rows.joined([self.run, *self._retired])
            self.run, self._retired = run.take(np.argsort(run.at.index)), []
        at = Rows.joined([self.run.at, *self._retired])
        at.measure_gradient()
        self._ledger["gradient_norm"][at.index] = at.gradient_norm
        self.run.at.gradient_norm = at.gradient_norm[: len(self.run.at.x)]

    def expose(self) -> None:
        """Put the accepted points into the parameters, which may hold trials."""
        self.problem.write(self.run.at.x, self.run.at.index)

    def stop(self, problems: Mask, status: int) -> None:
        """End these problems of the whole batch, if they are running."""
        progress = self.run.progress
        if some(stopped := problems[self.run.at.index] & (progress.status == RUNNING)):
            progress.status = np.where(stopped, status, progress.status)

    def report(self) -> Report:
        counts = {
            "evaluations": self.problem.evaluations,
            "hessian_products": self.problem.products,
        }
        return Report(**{name: self.shaped(v) for name, v in (self.ledger() | counts).items()})

    def shaped(self, values: np.ndarray) -> Tensor:
        """A copy of values (..., rows) with the loss's shape and dtype, on the problems' device."""
        tensor = torch.from_numpy(values.reshape(values.shape[:-1] + self.problem.shape))
        dtype = self.problem.first_loss.dtype if tensor.is_floating_point() else tensor.dtype
        return upload(tensor.to(dtype, copy=True), self.problem.device)

    def state(self) -> dict[str, Any]:
        """What a later solve needs to go on with the same iterates."""
        return _checkpoint.dump(
            self.problem, self.settings, self.run, self._second_start, self._journal
        )

    def _figures(self) -> dict[str, np.ndarray]:
        at, progress = self.run.at, self.run.progress
        return {
            "loss": at.loss,
            "gradient_norm": at.gradient_norm,
            "status": progress.status,
            "iterations": progress.iterations,
        }

    def ledger(self) -> dict[str, np.ndarray]:
        """The figures of the whole batch, brought up to date."""
        for name, values in self._figures().items():
            self._ledger[name][self.run.at.index] = values
        return self._ledger

    def _notify(self, observers: Sequence[Observer]) -> None:
        for observer in observers:
            observer(self)


def _trust_region_round(run: Run, active: Mask) -> Mask:
    return run.region.advance(run.at, run.progress, active)


def _second_order_round(run: Run, active: Mask) -> Mask:
    moved = _trust_region_round(run, active)
    hold_back(run.at, run.progress, active, moved)
    return moved
