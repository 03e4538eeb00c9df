"""Watchers of a solve: the user's callback, the progress bar and the history."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ._loop import Observer, Solve
from ._objective import Halt, checked_like
from ._report import Status
from ._rows import read


def calling_back(callback: Callable[[Any], Any], describe: Callable[[Solve], Any]) -> Observer:
    started = False

    def observe(solve: Solve) -> None:
        nonlocal started
        if started:
            solve.expose()
            solve.run.at.measure_gradient()
            stop = solve.problem.modes.as_user(callback, describe(solve))
            if isinstance(stop, Tensor) and stop.numel() > 1:
                checked_like(stop, solve.problem.first_loss, "The callback")
                solve.stop(read(stop.bool())[0].reshape(-1) > 0, Status.CALLBACK)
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

    def observe(solve: Solve) -> None:
        nonlocal first
        report = solve.report()
        first = report.iterations if first is None else first
        done = int((report.status != Status.RUNNING).sum())
        bar.total = solve.settings.max_iter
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
        self._entries: list[tuple[np.ndarray, ...]] = []

    def __call__(self, solve: Solve) -> None:
        at = solve.run.at
        self._entries.append((at.index, solve.run.progress.iterations, at.loss, at.gradient_norm))

    def history(self, solve: Solve) -> dict[str, Tensor]:
        """Each (iterations + 1, *batch). A problem that finished early repeats its last values."""
        final, names = solve.ledger(), ("loss", "gradient_norm")
        last = final["iterations"]
        table = np.empty((2, last.max() + 1, len(last)))
        ends = (solve.problem.everyone, last, *(final[name] for name in names))
        index, iterations, *values = map(np.concatenate, zip(*self._entries, ends))
        places = iterations * len(last) + index
        for lines, name, entries in zip(table, names, values):
            lines[:] = final[name]
            lines.put(places, entries)  # of entries with one place, the last stays
        return dict(zip(names, solve.shaped(table)))
