"""A solver's options, checked, and the parts that they select."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ._conjugate import RULES, Conjugate
from ._iterate import Iterate
from ._line_search import StrongWolfe
from ._method import Acceptance, Direction
from ._quasi_newton import QuasiNewton
from ._trust_region import RatioTest, TruncatedCG

DEFAULT_RULE = "hestenes-stiefel"
DEFAULT_HISTORY = 10
DEFAULT_INNER = 200

# The one option that each method has of its own.
OWN_OPTION = {"cg": "rule", "lbfgs": "history_size", "trust-region": "max_inner"}


@dataclass(frozen=True)
class Settings:
    method: str
    max_iter: int
    max_eval: int | None
    max_time: float | None
    tolerance_grad: float
    tolerance_change: float | None
    rule: str = DEFAULT_RULE
    history_size: int = DEFAULT_HISTORY
    max_inner: int = DEFAULT_INNER

    def __post_init__(self) -> None:
        for name, choices in (("method", OWN_OPTION), ("rule", RULES)):
            if (value := getattr(self, name)) not in choices:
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
        if not (isinstance(value, kind) and value >= least):
            noun = "an integer" if kind is Integral else "a number"
            raise ValueError(f"{name} is {value!r}. Pass {noun} of at least {least}.")

    def signature(self) -> str:
        """Equal for two settings of which one can continue the other's run."""
        own = getattr(self, OWN_OPTION[self.method])
        return repr((self.method, own, self.tolerance_grad, self.tolerance_change))

    def parts(self, at: Iterate) -> tuple[Direction, Acceptance]:
        rows = len(at.x)
        if self.method == "cg":
            return Conjugate(at, self.rule), StrongWolfe(rows, curvature=0.4)
        if self.method == "lbfgs":
            return QuasiNewton(at, self.history_size), StrongWolfe(rows, curvature=0.9)
        return TruncatedCG(at, self.max_inner), RatioTest(rows)
