"""The solver behind `minimize`, `tb.optim` and `fmaps`. Its one entrance is `solve`.

All state has one row for each problem, and a single problem is a batch of one. Each field is
declared `stored` or `cached` (`_rows`). Vectors are tensors on the device, and the numbers that
steer are NumPy arrays, which cross in one table. To follow a CG step, read:

1. `_loop`: runs rounds until every problem has a status, in the order that `_turns` gives.
2. `_line_search`: `advance` is one round. It tries a step, judges it, accepts it and turns.
3. `_iterate`: makes the trial and reads its table.
4. `spaces/_space` and `spaces/_pairs`: the matrix work. `_square_pairs` and `_wide_pairs` add to
   it, and `_compiled` has kernels do it. When `_comparisons` says so, `_choice` scores the metrics.
5. `_problem`: calls the user's loss.
6. `methods/_conjugate`: the next direction.
7. `_termination`: the one place that gives a status. `_yardsticks` says what fall is material,
   `_growth` tracks points that run off, and `_noise` measures how far the loss can be believed.

An ill-conditioned pair that fails or crawls gets a `_second_start` between rounds.
`_checkpoint` stores a solve, with a `_journal` if a limit has cut a second-order round short.
`_validation` checks one that is loaded.

A new method is a file in `methods/` and a line in `_settings.METHODS`. A new metric is a line in
the tables of `geometry/_coordinates`, and its name in `_settings.METRICS`.
"""

from ._entrance import solve
from ._loop import Solve
from ._objective import (
    Data,
    LinearMap,
    Objective,
    Values,
    Vectors,
    checked_like,
    checked_loss,
    is_outside_domain,
)
from ._observers import Recorder, calling_back
from ._report import Report, Status
from ._settings import DEFAULT_HISTORY, DEFAULT_INNER, DEFAULT_RULE, METHODS, Settings
from ._taylor import taylor_errors
from ._validation import current_state

__all__ = [
    "DEFAULT_HISTORY",
    "DEFAULT_INNER",
    "DEFAULT_RULE",
    "METHODS",
    "Data",
    "LinearMap",
    "Objective",
    "Recorder",
    "Report",
    "Settings",
    "Solve",
    "Status",
    "Values",
    "Vectors",
    "calling_back",
    "checked_like",
    "checked_loss",
    "current_state",
    "is_outside_domain",
    "solve",
    "taylor_errors",
]
