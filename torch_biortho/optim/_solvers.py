"""The public optimizers. They differ only in the method that they name."""

from typing import Any

from .._solver import DEFAULT_HISTORY, DEFAULT_INNER, DEFAULT_RULE
from ._optimizer import Callback, Preconditioner, Solver


class ConjugateGradient(Solver):
    """Nonlinear conjugate gradients with a strong-Wolfe line search, on any geoopt manifold.

    A loss of shape ``batch`` on parameters of shape ``(*batch, ...)`` is a batch of independent
    problems. After each `step`, the attribute `report` is a :class:`Report`.

    Args:
        params: manifold and plain parameters. Those that get no gradient are left alone.
        rule: for β: ``"hestenes-stiefel"``, ``"polak-ribiere"``, ``"hager-zhang"``,
            ``"fletcher-reeves"``, ``"dai-yuan"``, or ``"steepest"`` for none, which is the paper's
            Algorithm 1.
        metric: of pairs: ``"euclidean"``, ``"invariant"``, ``"relative"`` for square ones, or
            ``"auto"``, by which each problem finds or learns one that suits its cost, and weighs
            its parameters against each other. For a pair that was built with another metric than
            the Euclidean one, it never picks that.
        max_iter: iterations in one `step`.
        max_eval: calls of the closure in one `step`.
        max_time: seconds in one `step`. Both limits must leave room for two calls. An iteration
            that needs more is spread over several steps, if the loss stays the same.
        tolerance_grad: converged when the Riemannian gradient's norm is at most this.
        tolerance_change: steps of at most this share of each parameter's norm end the solve; by
            default 1e-8 in double precision and 1e-5 in single. Unless it is looser than that,
            the solver then confirms the minimum before it says ``CONVERGED``.
        preconditioner: ``(parameter, vector) -> vector``, a positive definite linear map that
            resembles the inverse Hessian. Its result is projected onto the tangent space.
        callback: gets a :class:`Report` after each iteration. It returns True to stop, or a mask
            of the problems to stop.
        progress: show a bar; needs tqdm.
        process_group: a `torch.distributed` group over which to average loss and gradient, with
            or without DistributedDataParallel. Start every rank from the same parameters. Whatever
            stops one rank stops them all, and Hessian products are differences of gradients.

    Example:
        >>> w = tb.parameter(torch.eye(2, 3))
        >>> def closure():
        ...     loss = (tb.unpack(w)[0] - torch.eye(2, 3) - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> optimizer = tb.optim.ConjugateGradient([w])
        >>> _ = optimizer.step(closure)
        >>> optimizer.report.message
        'converged'
    """

    __module__ = "torch_biortho.optim"
    _method = "cg"

    def __init__(
        self,
        params: Any,
        *,
        rule: str = DEFAULT_RULE,
        metric: str = "auto",
        max_iter: int = 100,
        max_eval: int | None = None,
        max_time: float | None = None,
        tolerance_grad: float = 0.0,
        tolerance_change: float | None = None,
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        process_group: Any = None,
    ) -> None:
        shared = (metric, max_iter, max_eval, max_time, tolerance_grad, tolerance_change)
        hooks = (preconditioner, callback, progress, process_group)
        super().__init__(params, {"rule": rule}, shared, *hooks)


class LBFGS(Solver):
    """Limited-memory BFGS with a strong-Wolfe line search, on any geoopt manifold.

    Shapes and the other arguments are those of :class:`ConjugateGradient`.

    Args:
        history_size: past steps kept for each problem, each twice the parameters' memory.

    Example:
        >>> w = tb.parameter(torch.eye(2, 3))
        >>> def closure():
        ...     loss = (tb.unpack(w)[0] - torch.eye(2, 3) - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> optimizer = tb.optim.LBFGS([w])
        >>> _ = optimizer.step(closure)
        >>> optimizer.report.message
        'converged'
    """

    __module__ = "torch_biortho.optim"
    _method = "lbfgs"

    def __init__(
        self,
        params: Any,
        *,
        history_size: int = DEFAULT_HISTORY,
        metric: str = "auto",
        max_iter: int = 100,
        max_eval: int | None = None,
        max_time: float | None = None,
        tolerance_grad: float = 0.0,
        tolerance_change: float | None = None,
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        process_group: Any = None,
    ) -> None:
        shared = (metric, max_iter, max_eval, max_time, tolerance_grad, tolerance_change)
        hooks = (preconditioner, callback, progress, process_group)
        super().__init__(params, {"history_size": history_size}, shared, *hooks)


class TrustRegion(Solver):
    """Trust regions with truncated CG, on any geoopt manifold.

    Each Hessian product is a difference of gradients, and calls the closure once. Shapes and the
    other arguments are those of :class:`ConjugateGradient`.

    Args:
        max_inner: Hessian products for one step.

    Example:
        >>> w = tb.parameter(torch.eye(2, 3))
        >>> def closure():
        ...     loss = (tb.unpack(w)[0] - torch.eye(2, 3) - 1).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> optimizer = tb.optim.TrustRegion([w])
        >>> _ = optimizer.step(closure)
        >>> optimizer.report.message
        'converged'
    """

    __module__ = "torch_biortho.optim"
    _method = "trust-region"

    def __init__(
        self,
        params: Any,
        *,
        max_inner: int = DEFAULT_INNER,
        metric: str = "auto",
        max_iter: int = 100,
        max_eval: int | None = None,
        max_time: float | None = None,
        tolerance_grad: float = 0.0,
        tolerance_change: float | None = None,
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        process_group: Any = None,
    ) -> None:
        shared = (metric, max_iter, max_eval, max_time, tolerance_grad, tolerance_change)
        hooks = (preconditioner, callback, progress, process_group)
        super().__init__(params, {"max_inner": max_inner}, shared, *hooks)
