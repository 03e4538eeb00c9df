"""A cost f(X, Y, *free, *data) and its derivatives, as a solver's objective.

The objective's first parameter is the stored pair, and the free variables follow.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arguments import checked_data, checked_free, list_as_array, on_arrays, suggesting_numpy
from ._autograd import gradients_of, has_custom_backward
from ._solver import (
    Data,
    LinearMap,
    Objective,
    Values,
    Vectors,
    checked_like,
    checked_loss,
    is_outside_domain,
)
from .geometry import Biorthogonal, Kernels, as_tensor, checked_point, kernels_for_stored, split

_MANIFOLD = Biorthogonal()

# (X, Y, *free, *data) -> the loss
Cost = Callable[..., Any]
# (X, Y, *free, *data) -> a tuple shaped like (X, Y, *free)
Gradient = Callable[..., Sequence[Any]]
# (X, Y, *free, U, V, *directions of free, *data) -> a tuple shaped like the direction, linear in it
Operator = Callable[..., Sequence[Any]]


def objective_of(
    f: Cost,
    X0: Any,
    Y0: Any,
    free: Sequence[Any] | None,
    data: Sequence[Any] | None,
    numpy: bool,
    gradient: Gradient | None,
    hessian: Operator | None = None,
    preconditioner: Operator | None = None,
) -> Objective:
    if numpy:
        X0 = list_as_array(X0)
        Y0 = list_as_array(Y0, like=X0)
    point = checked_point(X0, Y0, kept_roundings=0)
    if not callable(f):
        raise TypeError(f"f is a {type(f).__name__}. Pass a function f(X, Y), then the start.")
    if numpy and gradient is None:
        raise ValueError(
            "numpy=True needs `gradient`, since autograd cannot follow NumPy. Pass "
            "gradient=, a function that returns (df/dX, df/dY), or write f in torch."
        )
    if numpy or isinstance(X0, np.ndarray):
        wrap = on_arrays if numpy else suggesting_numpy
        f, gradient = wrap(f), gradient and wrap(gradient)
        hessian = hessian and wrap(hessian)
        preconditioner = preconditioner and wrap(preconditioner)
    others = checked_free(free, point)
    evaluate = functools.partial(_value, f)
    if gradient is None:
        evaluate = functools.partial(_value_and_gradient, f, kernels_for_stored(point))
    objective = Objective(
        [point, *others],
        [_MANIFOLD, *[None] * len(others)],
        functools.partial(_with_own_copies, evaluate) if others else evaluate,
        checked_data(data, point),
        is_checked=True,
    )
    if gradient is not None:
        objective.gradient = functools.partial(_given_gradient, gradient)
    if preconditioner is not None:
        objective.precondition = functools.partial(_apply, preconditioner, "preconditioner")
    if hessian is not None:
        objective.hessian = lambda values, data: (
            lambda vectors: _apply(hessian, "hessian", values, vectors, data)
        )
    elif gradient is None:
        objective.hessian = functools.partial(_hessian_by_autograd, f)
        objective.hessian_calls_loss = True
    return objective


def variables_of(values: Values, kernels: Kernels | None = None) -> list[Tensor]:
    """X, Y and the free variables as contiguous copies, which the user may keep or change."""
    pair = kernels.split(values[0]) if kernels else map(_copied, split(values[0]))
    return [*pair, *map(_copied, values[1:])]


def _copied(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _stored(X: Tensor, Y: Tensor, *free: Tensor, kernels: Kernels | None = None) -> list[Tensor]:
    if kernels and _is_plain(X) and _is_plain(Y):
        return [kernels.join(X, Y), *free]
    return [torch.stack([X, Y.mH], dim=-3), *free]


def _is_plain(gradient: Tensor) -> bool:
    """Autograd may give a zero that has no memory, or a view whose sign is still pending."""
    is_dense = type(gradient) is Tensor and gradient.is_contiguous()
    return is_dense and gradient.data_ptr() != 0 and not gradient.is_neg()


def _filled(vectors: Vectors, values: Values) -> list[Tensor]:
    """Autograd leaves out the variables that a loss ignores, and the solver the empty ones."""
    return [torch.zeros_like(x) if v is None else v for v, x in zip(vectors, values)]


def _with_own_copies(
    evaluate: Callable[[Values, Data], tuple[Tensor, Vectors]], values: Values, data: Data
) -> tuple[Tensor, Vectors]:
    """Evaluate, and see that no free variable is shared between the problems of a batch."""
    loss, gradients = evaluate(values, data)
    if loss.numel() > 1 and values[0].shape[:-3][: loss.ndim] == loss.shape:
        for number, value in enumerate(values[1:]):
            if value.shape[: loss.ndim] != loss.shape:
                raise ValueError(
                    f"free[{number}] has shape {tuple(value.shape)}, but must begin with the batch "
                    f"shape {tuple(loss.shape)}. Expand it, so that each problem has its own, or "
                    "return loss.sum() to solve one problem in which it is shared."
                )
    return loss, gradients


def _loss(value: Any) -> Tensor:
    if not isinstance(value, Tensor | np.ndarray | np.floating | float):
        raise TypeError(
            f"f returned {type(value).__name__}. Return the loss, as a tensor, an array or a float."
        )
    return checked_loss(as_tensor(value, "f") if isinstance(value, np.ndarray) else value, "f")


def _value(f: Cost, values: Values, data: Data) -> tuple[Tensor, Vectors]:
    with torch.no_grad():
        return _loss(f(*variables_of(values), *data)).detach(), []


def _given_gradient(gradient: Gradient, values: Values, data: Data) -> Vectors:
    variables = variables_of(values)
    with torch.no_grad():
        return _checked_vector(gradient(*variables, *data), variables, "gradient")


def _value_and_gradient(
    f: Cost, kernels: Kernels | None, values: Values, data: Data
) -> tuple[Tensor, Vectors]:
    variables = variables_of(values, kernels)
    loss = _traced(f, variables, data)
    gradients = _differentiate(loss, variables, create_graph=False)
    return loss.detach(), gradients and _stored(*gradients, kernels=kernels)


def _traced(f: Cost, variables: Sequence[Tensor], data: Data) -> Tensor:
    return _loss(f(*[variable.requires_grad_() for variable in variables], *data))


def _differentiate(loss: Tensor, variables: Sequence[Tensor], create_graph: bool) -> list[Tensor]:
    """The gradients, or none for a constant that marks a point outside the cost's domain."""
    gradients = gradients_of(loss, variables, create_graph) if loss.requires_grad else ()
    found = [g.to_dense() if g.is_sparse else g for g in gradients if g is not None]
    if len(found) == len(variables):
        return found
    if found:
        return [g.to_dense() for g in _filled(gradients, variables)]
    if is_outside_domain(loss):
        return []
    raise ValueError(
        "The loss does not depend on X or Y as far as autograd can see. Compute it from f's "
        "arguments without .detach(), .item() or NumPy, or pass `gradient`."
    )


def _hessian_by_autograd(f: Cost, values: Values, data: Data) -> LinearMap | None:
    """None if autograd cannot be trusted with f's second derivative."""
    variables = variables_of(values)
    loss = _traced(f, variables, data)
    if not loss.requires_grad or has_custom_backward(loss):
        return None
    gradients = _differentiate(loss, variables, create_graph=True)

    def product(vectors: Vectors) -> Vectors:
        parts = _filled(vectors, values)
        direction = (*split(parts[0]), *parts[1:])
        varying = [(g, v) for g, v in zip(gradients, direction) if g.requires_grad]
        if not varying:  # a linear cost
            return [torch.zeros_like(part) for part in parts]
        # Passing the vectors as `grad_outputs` would make torch import sympy, which takes seconds.
        with torch.enable_grad():
            slopes = [(g * v.conj()).real.sum() for g, v in varying]
        try:
            products = torch.autograd.grad(
                slopes, variables, retain_graph=True, materialize_grads=True
            )
        except RuntimeError:  # as for torch.cdist; the solver then turns to differences
            return [torch.full_like(part, torch.nan) for part in parts]
        return _stored(*(each.detach().to_dense() for each in products))

    return product


def _apply(function: Operator, name: str, values: Values, vectors: Vectors, data: Data) -> Vectors:
    direction = variables_of(_filled(vectors, values))
    return _checked_vector(function(*variables_of(values), *direction, *data), direction, name)


def _checked_vector(parts: Any, variables: Sequence[Tensor], name: str) -> Vectors:
    """What the user's function returned for each variable, as the solver stores it."""
    count, is_tuple = len(variables), isinstance(parts, tuple | list)
    if not is_tuple or len(parts) != count:
        found = f"{len(parts)} values" if is_tuple else type(parts).__name__
        wanted = f"{count} values, for X, for Y and then for each free variable"
        raise TypeError(
            f"`{name}` returned {found}. Return "
            f"{'a pair, for X and for Y' if count == 2 else wanted}."
        )
    checked = []
    for number, (part, like) in enumerate(zip(parts, variables)):
        variable = "XY"[number] if number < 2 else f"free[{number - 2}]"
        source = f"For {variable}, `{name}`"
        if isinstance(part, np.ndarray | np.generic | int | float | complex):
            part = as_tensor(np.asarray(part), source)
        if not isinstance(part, Tensor) or part.shape != like.shape:
            found = (
                f"shape {tuple(part.shape)}" if isinstance(part, Tensor) else type(part).__name__
            )
            raise ValueError(
                f"{source} returned {found}. Return a tensor or array of shape "
                f"{tuple(like.shape)}, with zeros if the loss does not use {variable}."
            )
        checked.append(checked_like(part, like, source).to_dense())
    return _stored(*checked)
