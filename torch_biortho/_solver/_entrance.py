"""Set a solve up with its process group and its observers, and run it."""

from collections.abc import Callable, Sequence
from typing import Any

from ._loop import Observer, Solve
from ._modes import Modes
from ._objective import Objective
from ._observers import progress_bar
from ._problem import Problem
from ._ranks import Ranks
from ._report import Status
from ._settings import Settings


def solve(
    objective: Objective,
    settings: Settings,
    *,
    finish: Callable[[Solve], None] | None = None,
    stored: dict[str, Any] | None = None,
    observers: Sequence[Observer] = (),
    progress: bool = False,
    process_group: Any = None,
) -> Solve:
    """Minimise in place. `finish` gets the solve once it has stopped, also by an exception."""
    ranks = None if process_group is None else Ranks(objective, process_group)
    outcome = int(Status.INTERRUPTED)
    try:
        with progress_bar(progress) as bar, (modes := Modes(objective.parameters)).solver():
            shared = objective if ranks is None else ranks.objective
            problem = Problem(shared, modes, settings.metric, settings.max_eval, settings.max_time)
            this = Solve(problem, settings, stored)
            try:
                outcome = this.finish([*bar, *observers])
            finally:
                for observer in [finish, *bar] if finish else bar:
                    observer(this)
    finally:
        if ranks is not None:
            ranks.leave(outcome)
    return this
