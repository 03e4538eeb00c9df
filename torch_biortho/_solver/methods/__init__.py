"""One file for each method. Those of first order give a line search its directions."""

from ._conjugate import RULES, Conjugate
from ._direction import Direction
from ._krylov import Hessian
from ._nearest import USUAL_PATH
from ._quasi_newton import QuasiNewton
from ._saddles import may_near_inflection
from ._structured import Structured
from ._trust_region import TrustRegion

__all__ = [
    "RULES",
    "USUAL_PATH",
    "Conjugate",
    "Direction",
    "Hessian",
    "QuasiNewton",
    "Structured",
    "TrustRegion",
    "may_near_inflection",
]
