"""The one-call front door."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._cost import Cost, Gradient, Operator, objective_of, variables_of
from ._result import Result, with_arrays
from ._solver import METHODS, Recorder, Settings, Solve, calling_back, solve
from .geometry import as_tensor


def minimize(
    f: Cost,
    X0: Any,
    Y0: Any = None,
    *,
    free: Sequence[Any] | None = None,
    data: Sequence[Any] | None = None,
    numpy: bool = False,
    method: str = "auto",
    metric: str = "auto",
    max_iter: int = 5000,
    max_eval: int | None = None,
    max_time: float | None = None,
    tolerance_grad: float = 0.0,
    tolerance_change: float | None = None,
    gradient: Gradient | None = None,
    hessian: Operator | None = None,
    preconditioner: Operator | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    process_group: Any = None,
    **options: Any,
) -> Result:
    """Find a local minimum of f(X, Y) subject to XY = I.

    Ctrl-C returns the last accepted pair, with the status ``INTERRUPTED``. Any other exception
    passes through, and carries that result as its attribute ``result``.

    Args:
        f: returns a real scalar, or a tensor with the batch's shape for independent problems.
        X0: the start ``(..., r, n)``, r ≤ n. It is copied, and sets the dtype and the device.
        Y0: ``(..., n, r)``; by default the inverse or pseudo-inverse of X0.
        free: starts of unconstrained variables, such as ``(A0, b0)``. They are copied, and are
            batched like X0. f becomes ``f(X, Y, A, b)``, and ``result.free`` holds the answers.
        data: tensors with the batch's leading dimensions, which f and the other functions get as
            their last arguments. They then see only the problems that still run, so a compiled f
            needs dynamic shapes, and a batch's data cannot come in lists or dicts. Tensors that
            were made in inference mode must be passed in this way.
        numpy: give NumPy arrays to f and the other functions, and put them in the result. It
            needs `gradient`, and reads a list as float64. The functions may always return arrays.
        method: ``"cg"``, ``"lbfgs"``, ``"trust-region"``, or ``"auto"``: L-BFGS, and the trust
            region where that crawls, or Newton's method if the loss is a distance. Above about a
            million variables, it keeps a shorter history. With `rule`, ``"auto"`` means CG.
        metric: ``"euclidean"``, ``"invariant"``, ``"relative"`` for square pairs, or ``"auto"``,
            by which each problem finds the one that suits its cost, or learns one.
        gradient: ``(X, Y) -> (∂f/∂X, ∂f/∂Y)``, in place of autograd and in its convention.
            The gradients of the free variables follow the pair's. It is not called at a trial
            point whose loss has risen. It and f then run under ``no_grad``: if either uses
            autograd, decorate it with ``torch.enable_grad()``.
        hessian: ``(X, Y, U, V) ->`` the derivative of that gradient along (U, V), for
            second-order steps. By default it comes from autograd, or from differences if
            `gradient` is given or f has no second derivative. With `free`, the whole point comes
            before the whole direction: ``(X, Y, A, b, U, V, dA, db)``.
        preconditioner: ``(X, Y, U, V) -> (U', V')``, linear and positive definite in (U, V).
            It takes free variables as `hessian` does.
        callback: gets a :class:`Result` after each iteration. It returns True to stop, or a mask
            of the problems to stop.
        **options: the method's own: `rule`, `history_size` or `max_inner`. These and the other
            arguments are those of :class:`~torch_biortho.optim.ConjugateGradient` and its kin.

    Example:
        >>> Phi, Psi = torch.rand(2, 100, 4, 4, dtype=torch.float64)
        >>> def f(X, Y):
        ...     return (X - Phi).square().sum((1, 2)) + (Y - Psi).square().sum((1, 2))
        >>> tb.minimize(f, X0=Phi).message
        '100 converged'
    """
    if method == "auto" and "rule" in options:
        method = "cg"
    if method in list(METHODS) and (foreign := set(options) - {METHODS[method].option}):
        owners = {each.option: name for name, each in METHODS.items() if each.option}
        raise TypeError(
            f"minimize has no option {min(foreign)!r} for method {method!r}. Some need their own "
            f"method, {owners}; see help(torch_biortho.minimize) for the rest."
        )
    limits = (max_iter, max_eval, max_time, tolerance_grad, tolerance_change)
    is_watched = callback is not None or process_group is not None
    settings = Settings(method, *limits, metric, is_watched=is_watched, **options)
    result = None

    def describe(this: Solve, history: dict[str, Tensor] | None = None) -> Result:
        X, Y, *others = variables_of(objective.parameters)
        now = Result(**vars(this.report()), X=X, Y=Y, history=history or {}, free=tuple(others))
        return with_arrays(now) if numpy else now

    def should_stop(now: Result) -> Any:
        assert callback is not None
        stop = callback(now)
        return as_tensor(stop, "The callback's value") if isinstance(stop, np.ndarray) else stop

    def finish(this: Solve) -> None:
        nonlocal result
        result = describe(this, recorder.history(this))

    recorder = Recorder()
    try:
        with torch.inference_mode(False):
            objective = objective_of(
                f, X0, Y0, free, data, numpy, gradient, hessian, preconditioner
            )
            solve(
                objective,
                settings,
                observers=[calling_back(should_stop, describe), recorder]
                if callback
                else [recorder],
                progress=progress,
                process_group=process_group,
                finish=finish,
            )
    except KeyboardInterrupt:
        if result is None:
            raise
        logging.getLogger("torch_biortho").warning("Interrupted: returning the last accepted pair.")
    except Exception as error:
        if result is not None:
            vars(error)["result"] = result
        raise
    assert result is not None
    return result
