"""Watchers of a solve: the user's callback, the progress bar and the history."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ._driver import Driver, Observer
from ._objective import Halt, checked_like
from ._report import Status
from ._rows import to_host


def calling_back(callback: Callable[[Any], Any], describe: Callable[[Driver], Any]) -> Observer:
    started = False

    def observe(driver: Driver) -> None:
        nonlocal started
        if started:
            driver.expose()
            stop = driver.problem.modes.as_user(callback, describe(driver))
            if isinstance(stop, Tensor) and stop.numel() > 1:
                checked_like(stop, driver.problem.first_loss, "The callback")
                driver.stop(to_host(stop.bool()).reshape(-1) > 0, Status.CALLBACK)
            elif stop:
                raise Halt(Status.CALLBACK)
        started = True

    return observe


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[list[Observer]]:
    """Observers that draw a bar, or none."""
    if not shown:
        yield []
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm. Install it: pip install tqdm") from None

    first = None

    def observe(driver: Driver) -> None:
        nonlocal first
        report = driver.report()
        first = report.iterations if first is None else first
        done = int((report.status != Status.RUNNING).sum())
        bar.total = driver.settings.max_iter
        bar.set_postfix_str(
            f"loss={report.loss.nanmean():.6g}, "
            f"gradient={report.gradient_norm.nan_to_num().max():.2e}, "
            f"done={done}/{report.status.numel()}",
            refresh=False,
        )
        bar.update(int((report.iterations - first).max()) - bar.n)

    with tqdm(unit="it") as bar:
        yield [observe]


class Recorder:
    """Keeps each problem's loss and gradient norm by its own iteration number."""

    def __init__(self) -> None:
        self._table = np.empty((2, 0, 0))

    def __call__(self, driver: Driver) -> None:
        run, index = driver.run, driver.problem.index
        length = self._table.shape[1]
        if run.iterations.max() >= length:
            grown = np.empty((2, 2 * length + 64, driver.problem.rows))
            if length:
                grown[:, :length] = self._table
            self._table = grown
        columns = np.arange(driver.problem.rows) if index is None else index
        self._table[:, run.iterations, columns] = run.at.loss, run.at.gradient_norm

    def table(self, driver: Driver) -> np.ndarray:
        """(2, iterations + 1, rows). A problem that finished early repeats its last values."""
        self(driver)
        last = driver.run.iterations
        iteration = np.minimum(np.arange(last.max() + 1)[:, None], last)
        return self._table[:, iteration, np.arange(len(last))]
