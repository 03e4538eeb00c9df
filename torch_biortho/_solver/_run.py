"""All that a solver knows about some problems."""

import numpy as np

from ._iterate import Iterate
from ._line_search import LineSearch
from ._rows import Rows, stored
from ._settings import METHODS, Settings
from ._termination import Progress
from .methods import TrustRegion


class Run(Rows):
    """A problem takes first-order steps, if its method has any, and then second-order ones."""

    at: Iterate = stored("point")
    progress: Progress = stored("progress")
    search: LineSearch | None = stored("search")
    region: TrustRegion = stored("region")

    def __init__(self, at: Iterate, settings: Settings) -> None:
        method = METHODS[settings.method]
        tolerances = (settings.tolerance_grad, settings.tolerance_change)
        self.at, self.region = at, TrustRegion(at, settings.max_inner)
        self.progress = Progress(at, *tolerances, method.leaves_saddles, method.impatient)
        self.progress.second_order = np.full(len(at.x), method.direction is None)
        self.search = method.direction and LineSearch(at, method.direction(at, settings))

    def part(self, rows: np.ndarray) -> "Run":
        """A copy of these problems without their search, whose history is most of a state."""
        part = self.alias()
        part.search = None
        return part.take(rows)

    def replace(self, rows: np.ndarray, part: "Run") -> None:
        """Put such a part in the place of these problems."""
        self.at, self.progress = self.at.put(rows, part.at), self.progress.put(rows, part.progress)
        self.region = self.region.put(rows, part.region)

    @classmethod
    def begun(cls, at: Iterate, settings: Settings) -> "Run":
        finite = at.begin()
        run = cls(at, settings)
        run.progress.begin(at, finite)
        if run.search is not None:
            run.search.restart(at, finite, run.progress.needs_nudge(at))
        return run
