"""Taylor-slope checks: how fast the error of a local model falls with the step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._cost import Cost, Gradient, Operator, objective_of
from ._solver import Objective, taylor_errors

# Steps, as shares of the point's size: five to a decade.
_STEPS = np.logspace(-8, -0.8, 37)
# The slope comes from this many of the shortest steps whose errors stand clear of rounding.
_FITTED = 5
_CLEAR_OF_ROUNDING = 4


@dataclass(frozen=True, eq=False)
class TaylorCheck:
    """The error of a Taylor model against the step, and the slope of that curve on log axes.

    Attributes:
        slope: one for each problem of the batch. It is inf if the model is exact to rounding, and
            NaN if the loss is not finite or the retraction leaves the manifold.
        expected: the least slope of a right model. A wrong one has 1 less.
        steps: ``(s,)``, as shares of the point's size.
        errors: ``(s, *batch)``. With free variables, they are those of the worst direction: each
            variable moves alone, and then all together.

    Example:
        >>> check = tb.check_gradient(lambda X, Y: (X * Y).sum().exp(), torch.eye(2).double())
        >>> check.passed, round(float(check.slope)), check.expected
        (True, 2, 2)
    """

    __module__ = "torch_biortho"

    slope: Tensor
    expected: int
    steps: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether every slope is nearer to a right model's than to a wrong one's."""
        return bool((self.slope > self.expected - 0.5).all())

    def __bool__(self) -> bool:
        """So that an `assert` that forgets `passed` can still fail."""
        return self.passed

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors beside a line of the expected slope, on matplotlib axes. Returns them."""
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from None
        ax = ax or pyplot.subplots()[1]
        steps, errors = self.steps.numpy(), self.errors.reshape(len(self.steps), -1).numpy()
        ax.loglog(steps, errors, ".-")
        line = errors[-1, 0] * (steps / steps[-1]) ** self.expected
        ax.loglog(steps, line, "k--", label=f"slope {self.expected}")
        ax.set(xlabel="step", ylabel="error", title=f"fitted slope {self.slope.min():.2f}")
        ax.legend()
        return ax


def check_gradient(
    f: Cost,
    X: Any,
    Y: Any = None,
    *,
    free: Sequence[Any] | None = None,
    data: Sequence[Any] | None = None,
    numpy: bool = False,
    gradient: Gradient | None = None,
    seed: int = 0,
) -> TaylorCheck:
    """Check f's gradient at a pair: a right one leaves an error of order t² along a step t.

    X is ``(..., r, n)``, and the arguments are those of :func:`minimize`. `seed` picks the
    direction. Use float64: float32 leaves few steps between rounding and the higher orders.

    Example:
        >>> X = torch.eye(2, 3).double()
        >>> f = lambda X, Y: X.square().sum()
        >>> tb.check_gradient(f, X, gradient=lambda X, Y: (2 * X, 0 * Y)).passed
        True
        >>> tb.check_gradient(f, X, gradient=lambda X, Y: (X, 0 * Y)).passed
        False
    """
    with torch.inference_mode(False):
        return _check_model(objective_of(f, X, Y, free, data, numpy, gradient), seed, order=1)


def check_hessian(
    f: Cost,
    X: Any,
    Y: Any = None,
    *,
    free: Sequence[Any] | None = None,
    data: Sequence[Any] | None = None,
    numpy: bool = False,
    gradient: Gradient | None = None,
    hessian: Operator | None = None,
    seed: int = 0,
) -> TaylorCheck:
    """Check the Riemannian Hessian that the trust region would use: its error is of order t³.

    The arguments are those of :func:`check_gradient` and :func:`minimize`. The pair need not be
    stationary.

    Example:
        >>> X = torch.eye(2, 3).double()
        >>> f = lambda X, Y: X.square().sum()
        >>> tb.check_hessian(f, X, hessian=lambda X, Y, U, V: (2 * U, 0 * V)).passed
        True
    """
    with torch.inference_mode(False):
        objective = objective_of(f, X, Y, free, data, numpy, gradient, hessian)
        return _check_model(objective, seed, order=2)


def check_retraction(
    manifold: Any,
    point: Tensor,
    *,
    retraction: Callable[[Tensor, Tensor], Tensor] | None = None,
    seed: int = 0,
) -> TaylorCheck:
    """Check that R(x, tv) stays on a geoopt manifold, and differs from x + tv by order t².

    geoopt's ``CanonicalStiefel`` fails this check.

    Args:
        manifold: any geoopt manifold.
        point: on it, with any batch shape. The result has one slope for all.
        retraction: ``(point, tangent vector) -> point``; by default ``manifold.retr``.

    Example:
        >>> tb.check_retraction(tb.Biorthogonal(), tb.parameter(torch.eye(2, 3).double())).passed
        True
    """
    x, retraction = point.detach().as_subclass(Tensor), retraction or manifold.retr
    manifold.assert_check_point_on_manifold(x)
    size = float(x.norm()) or 1.0
    v = manifold.proju(x, _random_like(x, seed))
    v = v * (size / v.norm())
    errors = np.full((len(_STEPS), 1), np.nan)
    path = [retraction(x.clone(), t * v) for t in _STEPS]
    if all(map(manifold.check_point_on_manifold, path)):
        errors[:, 0] = [float((moved - x - t * v).norm()) for moved, t in zip(path, _STEPS)]
    # Some of geoopt's retractions guard against 0/0 with a constant that moves even R(x, 0).
    eps, guard = torch.finfo(x.dtype).eps, float((retraction(x.clone(), 0 * v) - x).norm())
    rounding = np.full_like(errors, 16 * eps * size + min(guard, eps**0.5 * size))
    return _fit(errors[None], rounding[None], 2, ())


def _check_model(objective: Objective, seed: int, order: int) -> TaylorCheck:
    point, *free = objective.parameters
    ambient = [_random_like(point, seed)]
    # Each entry moves in proportion to its size, so that variables of any scale are tested.
    ambient += [_random_like(x, seed + n) * _sizes(x) for n, x in enumerate(free, 1)]
    errors, rounding, batch = taylor_errors(objective, ambient, _STEPS, order)
    return _fit(errors, rounding, order + 1, batch)


def _sizes(x: Tensor) -> Tensor:
    return x.abs().where(x != 0, 1)


def _fit(errors: Any, rounding: Any, expected: int, batch: tuple[int, ...]) -> TaylorCheck:
    """Each problem's worst direction. Both tables are (directions, steps, problems)."""
    curves = zip(errors.swapaxes(1, 2), rounding.swapaxes(1, 2))
    slopes = np.array([list(map(_slope, *direction)) for direction in curves])
    worst, problems = slopes.argmin(0), np.arange(slopes.shape[1])  # NaN counts as the least
    slope = slopes[worst, problems].reshape(batch)
    table = errors[worst, :, problems].T.reshape(len(_STEPS), *batch)
    curve = map(torch.from_numpy, (_STEPS.copy(), table))
    return TaylorCheck(torch.from_numpy(slope), expected, *curve)


def _slope(errors: np.ndarray, rounding: np.ndarray) -> float:
    if not np.isfinite(errors[: len(errors) // 2]).all():
        return np.nan
    clear = np.flatnonzero(errors > _CLEAR_OF_ROUNDING * rounding)[:_FITTED]
    if len(clear) < 2:
        return np.inf if np.isfinite(errors).all() else np.nan
    # The median passes over the dip where two orders cancel.
    return float(np.median(np.diff(np.log(errors[clear])) / np.diff(np.log(_STEPS[clear]))))


def _random_like(x: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(x.shape, dtype=x.dtype, device="cpu", generator=generator).to(x.device)
