"""What `minimize` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arguments import to_numpy
from ._solver import Report


@dataclass(frozen=True, eq=False)
class Result(Report):
    """What :func:`minimize` found: a :class:`~torch_biortho.optim.Report`, and the variables.

    With ``numpy=True`` it holds NumPy arrays and scalars in place of tensors.

    Attributes:
        X: ``(..., r, n)``.
        Y: ``(..., n, r)``.
        history: ``"loss"`` and ``"gradient_norm"`` by iteration, each ``(iterations + 1, *batch)``.
            These norms are estimates, unless there is a `callback` or a `tolerance_grad`.
            A problem that finished early repeats its last value. Empty within a callback.
        free: the unconstrained variables, in the order in which they were given.

    Example:
        >>> result = tb.minimize(lambda X, Y: (X - 2).square().sum(), torch.eye(1))
        >>> bool(result.converged), result.history["loss"][0].item()
        (True, 1.0)
    """

    __module__ = "torch_biortho"

    X: Tensor = field(repr=False)
    Y: Tensor = field(repr=False)
    history: dict[str, Tensor] = field(repr=False)
    # The default also serves results that were pickled without this field.
    free: tuple[Tensor, ...] = field(default=(), repr=False, kw_only=True)

    @property
    def message(self) -> str:
        """The status in words, with counts for a batch."""
        if isinstance(self.status, Tensor):
            return super().message
        return _converted(self, torch.tensor).message

    def best(self) -> "Result":
        """The batch's lowest converged problem as a single result, or failing that its lowest.

        A loss that is NaN or infinite is never chosen: if there is no other, this is a ValueError.

        Example:
            >>> starts = torch.tensor([[[-1.0]], [[1.0]]])  # X cannot pass through 0
            >>> result = tb.minimize(lambda X, Y: (X**2 + Y**2 + X).sum((1, 2)), starts)
            >>> bool(result.best().X < 0), result.best().message
            (True, 'converged')
        """
        losses = self.loss.cpu().double() if isinstance(self.loss, Tensor) else self.loss
        losses, converged = to_numpy(losses), to_numpy(self.converged)
        finite = np.isfinite(losses)
        if not finite.any():
            raise ValueError(
                f"No problem has a finite loss, so none is best ({self.message}). Start where f "
                "is finite."
            )
        eligible = finite & converged if (finite & converged).any() else finite
        number = np.where(eligible, losses, np.inf).argmin()
        index: tuple[Any, ...] = (*map(int, np.unravel_index(number, losses.shape)), ...)

        def pick(value: Any, own_dimensions: int = 0) -> Any:
            # Under a loss with one entry, a variable need not have the batch's dimensions.
            leading = value.shape[: value.ndim - own_dimensions]
            return value[index] if leading[: losses.ndim] == losses.shape else value

        report = {each.name: pick(getattr(self, each.name)) for each in fields(Report)}
        steps = slice(int(report["iterations"]) + 1)
        single = Result(
            **report,
            X=pick(self.X, 2),
            Y=pick(self.Y, 2),
            history={name: values[(steps, *index)] for name, values in self.history.items()},
            free=tuple(map(pick, self.free)),
        )
        if isinstance(self.X, Tensor):
            return _converted(single, Tensor.clone)
        return with_arrays(_converted(single, np.copy))


def with_arrays(result: Result) -> Result:
    return _converted(result, lambda value: to_numpy(value)[()])  # [()] makes 0-d a scalar


def _converted(result: Result, convert: Callable[[Any], Any]) -> Result:
    names = [*(each.name for each in fields(Report)), "X", "Y"]
    return replace(
        result,
        **{name: convert(getattr(result, name)) for name in names},
        history={name: convert(values) for name, values in result.history.items()},
        free=tuple(map(convert, result.free)),
    )
