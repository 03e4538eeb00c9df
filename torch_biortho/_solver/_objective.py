"""The user's side of a solve: the loss, its derivatives and the preconditioner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

# One tensor for each parameter, and None for those left out.
Vectors = Sequence[Tensor | None]
Values = Sequence[Tensor]
Data = tuple[Any, ...]
LinearMap = Callable[[Vectors], Vectors]


@dataclass
class Objective:
    """A loss of `parameters`, which hold the accepted points whenever the solve's user can look.

    Each function takes the parameters' values and the data. Without `data` those are always of the
    whole batch. With it they are of the problems at work, as a batch with as many dimensions.
    """

    parameters: list[Tensor]
    manifolds: list[Any]  # None for a plain parameter
    # The loss, and its gradient unless `gradient` is given.
    evaluate: Callable[[Values, Data], tuple[Tensor, Vectors]]
    data: Data | None = None
    # Whether the parameters are known to be finite and on their manifolds.
    is_checked: bool = False
    # Whether the functions read the parameters themselves, as a closure does.
    in_place: bool = False
    # Called after `evaluate`, and only if some value is low enough to need it.
    gradient: Callable[[Values, Data], Vectors] | None = None
    # Gives the Euclidean Hessian, if it can. Otherwise products are differences of gradients.
    hessian: Callable[[Values, Data], LinearMap | None] | None = None
    hessian_calls_loss: bool = False
    precondition: Callable[[Values, Vectors, Data], Vectors] | None = None
    # (x, differential, the problems' numbers) -> gradient, on flat rows, in place of any metric.
    # It must be close to the inverse Hessian, so that the gradient has a step's length.
    inverse_metric: Callable[[Tensor, Tensor, np.ndarray], Tensor] | None = None
    # (loss, gradient norm, the problems' numbers) -> which of them count as converged already.
    is_enough: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None


class Halt(Exception):
    """Ends a solve from within an evaluation, with a status for the unfinished problems."""

    def __init__(self, status: int) -> None:
        self.status = status


def checked_loss(loss: Any, source: str) -> Tensor:
    if isinstance(loss, float | np.floating):
        return torch.tensor(loss, dtype=torch.float64, device="cpu")
    if not isinstance(loss, Tensor):
        raise TypeError(f"{source} returned {type(loss).__name__}. Return the loss, as a tensor.")
    if not loss.is_floating_point():
        raise TypeError(
            f"{source} returned a loss of dtype {loss.dtype}, but a loss must be real floating "
            "point. For complex values use .abs().square() or .real."
        )
    return loss


def checked_like(value: Any, like: Tensor, source: str) -> Tensor:
    """A tensor that the user's function returned in the place of one like `like`."""
    if not isinstance(value, Tensor) or value.shape != like.shape:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"{source} returned {found}. Return a tensor of shape {tuple(like.shape)}."
        )
    return value.detach().to(like.device, like.dtype)


def is_outside_domain(loss: Tensor) -> bool:
    """Whether a loss without a gradient is the inf or NaN by which a cost rejects a point."""
    return not bool(loss.isfinite().any())
