"""A solver's options, checked, and the table of methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

from ._iterate import Iterate
from .methods import RULES, USUAL_PATH, Conjugate, Direction, QuasiNewton, Structured

DEFAULT_RULE = "hestenes-stiefel"
DEFAULT_HISTORY = 10
DEFAULT_INNER = 200
METRICS = ("auto", "euclidean", "invariant", "relative")
# "auto" shortens a huge problem's history to this many entries, but not below so many steps.
_HISTORY_ENTRIES, _SHORTEST_HISTORY = 2**24, 2
# So many distances skip all their steps. Fewer would save milliseconds, and lose their history.
_LARGE_BATCH = 64


class Method(NamedTuple):
    # The one option that it has of its own.
    option: str | None
    # Its first-order steps. Without them, all steps are the trust region's.
    direction: Callable[[Iterate, "Settings"], Direction] | None
    leaves_saddles: bool = False
    # Whether it turns to the trust region where its first-order steps crawl.
    impatient: bool = False


def _quasi_newton(at: Iterate, settings: "Settings") -> Direction:
    return QuasiNewton(at, settings.history_size)


def _frugal_quasi_newton(at: Iterate, settings: "Settings") -> Direction:
    affordable = _HISTORY_ENTRIES // (2 * at.space.size)
    history_size = min(max(affordable, _SHORTEST_HISTORY), DEFAULT_HISTORY)
    return Structured(at, history_size, _steps_seen(len(at.x), settings))


def _steps_seen(problems: int, settings: "Settings") -> float:
    """Of a distance's path. A low limit counts each."""
    if settings.is_watched or settings.max_iter <= USUAL_PATH:
        return math.inf
    return 0 if problems >= _LARGE_BATCH else USUAL_PATH


METHODS = {
    "auto": Method(None, _frugal_quasi_newton, leaves_saddles=True, impatient=True),
    "cg": Method("rule", lambda at, settings: Conjugate(at, settings.rule)),
    "lbfgs": Method("history_size", _quasi_newton),
    "trust-region": Method("max_inner", None, leaves_saddles=True),
}


@dataclass(frozen=True)
class Settings:
    method: str
    max_iter: int
    max_eval: int | None = None
    max_time: float | None = None
    tolerance_grad: float = 0.0
    tolerance_change: float | None = None
    metric: str = "auto"
    rule: str = DEFAULT_RULE
    history_size: int = DEFAULT_HISTORY
    max_inner: int = DEFAULT_INNER
    is_watched: bool = False  # by a callback or by other ranks, which expect every step

    def __post_init__(self) -> None:
        for name, choices in (("method", METHODS), ("metric", METRICS), ("rule", RULES)):
            if (value := getattr(self, name)) not in list(choices):
                raise ValueError(f"Unknown {name} {value!r}. Choose one of {list(choices)}.")
        self._require("max_iter", Integral, 0)
        self._require("max_eval", Integral, 1, optional=True)
        self._require("max_time", Real, 0, optional=True)
        self._require("tolerance_grad", Real, 0)
        self._require("tolerance_change", Real, 0, optional=True)
        self._require("history_size", Integral, 1)
        self._require("max_inner", Integral, 1)

    def _require(self, name: str, kind: Any, least: int, optional: bool = False) -> None:
        value = getattr(self, name)
        if value is None and optional:
            return
        if not (isinstance(value, (int, kind)) and value >= least):  # `kind` alone is slow
            noun = "an integer" if kind is Integral else "a number"
            raise ValueError(f"{name} is {value!r}. Pass {noun} of at least {least}.")
