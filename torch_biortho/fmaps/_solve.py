"""The front door for functional maps."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._solver import METHODS as SOLVERS
from .._solver import Report, Settings, Status
from ..geometry import as_tensor, checked_point, unpack, without_autocast
from ._approach import from_nearby
from ._data import Data, checked_data
from ._implicit import Minimiser
from ._methods import METHODS, Coupled, LeastSquares
from ._start import orthogonal_start, reflected

# Costs this close count as equal, so that rounding does not choose between two signs.
_TIE = 1e-5
# Up to this size, a step of L-BFGS costs little more than one of CG. At 200 it costs double.
_CHEAP_HISTORY = 50


@dataclass(frozen=True, eq=False)
class Maps(Report):
    """What :func:`solve` found: the solver's :class:`~torch_biortho.optim.Report`, and two maps.

    Attributes:
        C1: ``(..., k, k)``, with A C1 ≈ B.
        C2: ``(..., k, k)``, with B C2 ≈ A.

    Example:
        >>> maps = tb.fmaps.solve(torch.eye(3), 2 * torch.eye(3))
        >>> maps.C2.diagonal(), maps.message
        (tensor([0.5000, 0.5000, 0.5000]), 'converged')
    """

    __module__ = "torch_biortho.fmaps"

    C1: Tensor = field(repr=False)
    C2: Tensor = field(repr=False)


def solve(
    A: Any,
    B: Any,
    *,
    W: Any = None,
    W2: Any = None,
    mu: Any = 0.01,
    operators: tuple[Any, Any] | None = None,
    start: Any = None,
    method: str = "biorthogonal",
    alpha: float | None = None,
    solver: str | None = None,
    max_iter: int = 5000,
    tolerance_change: float | None = None,
) -> Maps:
    """Minimise ‖A C1 − B‖² + ‖A − B C2‖² + mu (‖W ⊙ C1‖² + ‖W2 ⊙ C2‖²) over C1 C2 = I.

    The data is real. Leading dimensions broadcast, and are independent problems. AᵀA, BᵀB and AᵀB
    are formed once, so a step takes O(k³) time and O(k²) memory, whatever q is. Steps are scaled
    by the inverses of AᵀA + mu diag(Wⱼ²), one for each column j. With that scaling, half the
    squared `gradient_norm` estimates how far the cost can still fall.

    Gradients flow from the maps and the loss to A, B, the masks, mu and the operators, by implicit
    differentiation, except for the method ``"low-rank"``. They need a unique minimiser. There are
    no second derivatives, and ``torch.func`` does not apply.

    A problem whose squares overflow its dtype gets the status ``NOT_FINITE``, and one whose
    squares underflow gets ``STALLED``; the rest of the batch is solved. Scale such data, or use
    float64, which serves for entries up to about 1e75. Input that already holds NaN or inf is
    refused, for the whole batch.

    Args:
        A: ``(..., q, k)``, the coefficients of q functions on the first shape.
        B: ``(..., q, k)``, those of the corresponding functions on the second.
        W: ``(..., k, k)``, such as :func:`funnel_mask` or :func:`resolvent_mask`; by default none.
        W2: the mask of C2; by default W. For the resolvent mask, pass ``W.mT``.
        mu: the masks' weight, a number or ``(...)``.
        operators: (P, Q), each ``(..., m, k, k)``. Adds Σᵢ ‖PᵢC1 − C1Qᵢ‖² + ‖C2Pᵢ − QᵢC2‖².
        start: a first C1; by default the orthogonal matrix nearest to the least-squares maps,
            scaled if A and B differ much in size. Where those maps leave the sign of det C1 in
            doubt, both signs are solved, by the same steps in float32 and float64 so that the two
            seldom reach different minima. That takes about twice as long, and `evaluations`
            counts both. A start of your own fixes the sign. The identity is a poor one, since
            eigenvectors have arbitrary signs.
        method: ``"biorthogonal"``, or a baseline without the exact constraint:
            ``"least-squares"``, ``"penalty"`` or ``"low-rank"``.
        alpha: the weight of the penalty (1e6) or of the nuclear norm (0.1).
        solver: ``"cg"``, ``"lbfgs"`` or ``"trust-region"``. By default CG, after steps with no
            line search if the job is small (up to four problems of k = 30, or one of k = 63), or
            L-BFGS where that sign is in doubt and k is at most 50.
        max_iter: of the solver.
        tolerance_change: of the solver. By default the solve ends once the cost is within about
            1e-8 of its minimum, or at full precision if float64 inputs require a gradient.

    Example:
        >>> A = torch.randn(8, 40, 5, dtype=torch.float64)
        >>> C = torch.linalg.qr(torch.randn(8, 5, 5, dtype=torch.float64)).Q
        >>> torch.allclose(tb.fmaps.solve(A, A @ C).C1, C)
        True
    """
    free, solver = solver is None, "cg" if solver is None else solver
    for name, value, choices in (("method", method, METHODS), ("solver", solver, SOLVERS)):
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Choose one of {list(choices)}.")
    if alpha is not None and not (method in ("penalty", "low-rank") and 0 < alpha < math.inf):
        raise ValueError(f"alpha is {alpha}. Pass a positive weight, for 'penalty' or 'low-rank'.")
    A = as_tensor(A, "A")
    with without_autocast(A.device):
        data, start = checked_data(A, B, W, W2, mu, operators, start)
        tracked = any(tensor is not None and tensor.requires_grad for tensor in data)
        if tracked and not METHODS[method].analytic:
            raise ValueError(f"Method {method!r} has no gradients. Detach the inputs.")
        rough = tolerance_change is None and not (tracked and A.dtype == torch.float64)
        if tolerance_change is None:
            tolerance_change = 1e-5 if rough else 1e-11
        settings = Settings(solver, max_iter, None, None, 0.0, tolerance_change, "relative")
        # Inference mode makes small operations cheaper, where nothing needs autograd.
        with torch.inference_mode(METHODS[method].analytic), torch.no_grad():
            constants = Data._make(t if t is None else t.detach().clone() for t in data)
            chosen = METHODS[method](constants, alpha)
            if start is None:
                C, report = _from_the_data(chosen, alpha, settings, free, rough)
            else:
                C, report = chosen.run(_with_inverse(start), settings, rough)
        C, fields = C.clone(), {name: value.clone() for name, value in vars(report).items()}
        fields["status"].masked_fill_(constants.underflows(), Status.STALLED)
        if tracked:
            C = Minimiser.apply(chosen, C, *data)
        loss = chosen.cost(data, C)
    C1, C2 = (half.contiguous() for half in C.to(A.dtype).unbind(-3))
    fields |= {"loss": loss.to(A.dtype), "gradient_norm": fields["gradient_norm"].to(A.dtype)}
    return Maps(**fields, C1=C1, C2=C2)


def _from_the_data(
    method: LeastSquares, alpha: float | None, settings: Settings, free: bool, rough: bool
) -> tuple[Tensor, Report]:
    """Solve from the orthogonal start, and where its sign is in doubt, with the other sign too.

    If `free`, the user named no solver.
    """
    start = orthogonal_start(method.quadratic)
    free = free and isinstance(method, Coupled)
    if not (method.keeps_sign and start.doubtful.any()):
        if free:
            return from_nearby(method, start.C, settings, rough)
        return method.run(start.C, settings, rough)
    if start.C.dtype != torch.float32:
        method.quadratic.steer_as_in_single_precision()
        start = orthogonal_start(method.quadratic)
    if free and start.C.shape[-1] <= _CHEAP_HISTORY:
        # Such a start lies among many minima, and L-BFGS tends to reach lower ones than CG.
        settings = replace(settings, method="lbfgs")
    C, report = method.run(start.C, settings, rough)
    again = start.doubtful & (report.status != Status.MAX_ITER)
    if not again.any():
        return C, report

    # The rival starts from the first solution, which has most directions right already.
    which: Any = ... if again.all() else again
    rival = method if which is ... else type(method)(method.data.take(again), alpha)
    if rival is not method:
        rival.quadratic.steer_as_in_single_precision()
    other, other_report = rival.run(reflected(C[which], start.weakness[which]), settings, rough)
    lower = rival.cost(rival.data, other) < (1 - _TIE) * rival.cost(rival.data, C[which])
    C[which] = torch.where(lower[..., None, None, None], other, C[which])
    fields = {name: value.clone() for name, value in vars(report).items()}
    for name, value in vars(other_report).items():
        first, is_work = fields[name][which], name in ("evaluations", "hessian_products")
        fields[name][which] = first + value if is_work else torch.where(lower, value, first)
    return C, Report(**fields)


def _with_inverse(start: Tensor) -> Tensor:
    try:
        return torch.stack(unpack(checked_point(start)), dim=-3)
    except ValueError as error:
        raise ValueError(f"`start` must be invertible. {error}") from None
