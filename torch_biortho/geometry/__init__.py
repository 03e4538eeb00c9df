"""The manifold, its metrics, and the linear algebra under them.

These are the names that the layers above may import. Only those that `torch_biortho` itself lists
are public.
"""

from ._balance import (
    balanced,
    evened,
    less_singular,
    mirrored,
    more_oblique,
    replace_half,
    with_least_partner,
)
from ._coordinates import (
    SQUARE_METRICS,
    WIDE_METRICS,
    CoordinateMetric,
    square_pole,
    square_pull,
    square_push,
    square_retract,
    wide_carry,
    wide_lift,
    wide_multiplier,
    wide_pole,
    wide_pull,
    wide_retract,
)
from ._feasibility import FAR, all_feasible, is_feasible, repair, residual, right_inverse, rounding
from ._idle import idle_jumps, idle_resets, shaken
from ._kernels import (
    KERNEL_HISTORY,
    KERNEL_METRICS,
    Kernels,
    kernels_for,
    kernels_for_stored,
    kernels_in_use,
)
from ._layout import PAIR_DIMS, is_square, join, require_matching, shape_fault, split, unpack
from ._linalg import fixed_noise, identity, norm, solve
from ._manifold import Biorthogonal
from ._metrics import METRICS, pseudo_inverses
from ._newton import square_newton, wide_newton
from ._parameter import (
    as_tensor,
    checked_point,
    has_values,
    parameter,
    require_finite,
    require_near,
)
from ._precision import (
    autocast_is_on,
    full_precision,
    matmul_is_reduced,
    require_supported,
    without_autocast,
    working_dtype,
)
from ._retraction import retract
from ._sylvester import Sylvester, factorise, factorise_roughly
from ._tangent import defect, normal, spread, spread_adjoint, transport

__all__ = [
    "FAR",
    "KERNEL_HISTORY",
    "KERNEL_METRICS",
    "METRICS",
    "PAIR_DIMS",
    "SQUARE_METRICS",
    "WIDE_METRICS",
    "Biorthogonal",
    "CoordinateMetric",
    "Kernels",
    "Sylvester",
    "all_feasible",
    "as_tensor",
    "autocast_is_on",
    "balanced",
    "evened",
    "checked_point",
    "defect",
    "factorise",
    "factorise_roughly",
    "fixed_noise",
    "full_precision",
    "has_values",
    "identity",
    "idle_jumps",
    "idle_resets",
    "is_feasible",
    "is_square",
    "join",
    "kernels_for",
    "kernels_for_stored",
    "kernels_in_use",
    "less_singular",
    "matmul_is_reduced",
    "mirrored",
    "more_oblique",
    "norm",
    "normal",
    "parameter",
    "pseudo_inverses",
    "repair",
    "replace_half",
    "require_finite",
    "require_matching",
    "require_near",
    "require_supported",
    "residual",
    "retract",
    "right_inverse",
    "rounding",
    "shaken",
    "shape_fault",
    "solve",
    "split",
    "spread",
    "spread_adjoint",
    "square_newton",
    "square_pole",
    "square_pull",
    "square_push",
    "square_retract",
    "transport",
    "unpack",
    "wide_carry",
    "wide_lift",
    "wide_multiplier",
    "wide_newton",
    "wide_pole",
    "wide_pull",
    "wide_retract",
    "with_least_partner",
    "without_autocast",
    "working_dtype",
]
