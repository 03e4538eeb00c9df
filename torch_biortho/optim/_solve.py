"""Set a driver up with its process group and its observers, and run it."""

from collections.abc import Callable, Sequence
from typing import Any

from ._driver import Driver, Observer
from ._objective import Objective
from ._observers import progress_bar
from ._ranks import Ranks
from ._report import Status
from ._settings import Settings


def solve(
    objective: Objective,
    settings: Settings,
    *,
    finish: Callable[[Driver], None],
    stored: dict[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    progress: bool = False,
    process_group: Any = None,
) -> None:
    """`finish` gets the driver once it has stopped, also if an exception stopped it."""
    ranks = None if process_group is None else Ranks(objective, process_group)
    outcome = int(Status.INTERRUPTED)
    try:
        with progress_bar(progress) as bar:
            driver = Driver(objective if ranks is None else ranks.objective, settings, stored or {})
            try:
                outcome = driver.solve([*bar, *observers])
            finally:
                finish(driver)
                for observer in bar:
                    observer(driver)
    finally:
        if ranks is not None:
            ranks.leave(outcome)
