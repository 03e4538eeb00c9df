"""What a solver tells its user."""

import enum
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


class Status(enum.IntEnum):
    """Why a problem stopped. Only ``CONVERGED`` says that no nearby point is materially lower.

    Example:
        >>> result = tb.minimize(lambda X, Y: (X - 2).square().sum(), torch.eye(1), max_iter=1)
        >>> tb.Status(int(result.status)).name
        'MAX_ITER'
    """

    __module__ = "torch_biortho"

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    MAX_EVAL = 3
    MAX_TIME = 4
    CALLBACK = 5
    INTERRUPTED = 6
    STALLED = 7
    NO_DESCENT = 8
    NOT_FINITE = 9
    DIVERGED = 10


_MEANINGS = {
    Status.RUNNING: "still running",
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "stopped by max_iter",
    Status.MAX_EVAL: "stopped by max_eval",
    Status.MAX_TIME: "stopped by max_time",
    Status.CALLBACK: "stopped by the callback",
    Status.INTERRUPTED: "interrupted",
    Status.STALLED: (
        "stalled short of a minimum (the loss is noisy, not smooth, or so badly scaled that it "
        "needs float64 or a preconditioner)"
    ),
    Status.NO_DESCENT: (
        "found no step that lowers the loss (the gradient or the preconditioner is wrong, or the "
        "loss is noisy or has a kink here)"
    ),
    Status.NOT_FINITE: "had a NaN or infinite loss or gradient at the start",
    Status.DIVERGED: (
        "diverged towards a singular or infinite point (the loss may have no minimum, or one that "
        "is too ill-conditioned for its precision)"
    ),
}


@dataclass(frozen=True, eq=False)
class Report:
    """Where each problem stands. Every field is a tensor with the shape of the loss.

    Attributes:
        loss: at the last accepted point.
        gradient_norm: of the Riemannian gradient there.
        status: values of :class:`Status`.
        iterations: accepted steps.
        evaluations: calls of the loss while the problem was running.
        hessian_products: exact products with the Hessian. Those made from differences of
            gradients are calls of the loss, and count as `evaluations`.

    Example:
        >>> x = torch.ones(3, 2, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 2).square().sum(-1)
        ...     loss.sum().backward()
        ...     return loss
        >>> optimizer = tb.optim.ConjugateGradient([x])
        >>> _ = optimizer.step(closure)
        >>> optimizer.report.message
        '3 converged'
    """

    __module__ = "torch_biortho.optim"

    loss: Tensor
    gradient_norm: Tensor
    status: Tensor
    iterations: Tensor
    evaluations: Tensor
    hessian_products: Tensor = field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.hessian_products is None:
            vars(self)["hessian_products"] = torch.zeros_like(self.evaluations)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # earlier releases pickled fewer fields

    @property
    def converged(self) -> Tensor:
        """Whether each problem's status is ``CONVERGED``."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, with counts for a batch."""
        if self.status.ndim == 0:
            return _MEANINGS[Status(int(self.status))]
        codes, counts = torch.unique(self.status, return_counts=True)
        pairs = zip(codes.tolist(), counts.tolist())
        return "; ".join(f"{count} {_MEANINGS[Status(code)]}" for code, count in pairs)
