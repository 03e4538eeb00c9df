"""What we ask of autograd about a user's loss."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from ._solver import Vectors


def gradients_of(loss: Tensor, variables: Sequence[Tensor], create_graph: bool) -> Vectors:
    """Of the loss's sum, and None for a variable that it ignores.

    Only the way to the variables is freed, so a loss may close over tensors that have a graph.
    """
    total = (loss.sum() if loss.ndim else loss,)
    if variables[0].is_cpu and not has_torch_function(total) and _engine_answers():
        return _ask_engine(total, tuple(variables), create_graph)
    return torch.autograd.grad(total, variables, create_graph=create_graph, allow_unused=True)


def _ask_engine(total: tuple[Tensor], variables: tuple[Tensor, ...], create_graph: bool) -> Vectors:
    """`torch.autograd.grad` without its checks in Python, a twelfth of a small problem's time."""
    seed, engine = (torch.ones_like(*total),), torch.autograd.Variable._execution_engine
    return engine.run_backward(total, seed, create_graph, create_graph, variables, True, False)


@functools.cache
def _engine_answers() -> bool:
    """That call is not public, so another version of torch may take other arguments."""
    used, unused = (torch.tensor(3.0, device="cpu", requires_grad=True) for _ in range(2))
    try:
        first, second = _ask_engine((used * used,), (used, unused), False)
        return first is not None and float(first) == 6 and second is None and used.grad is None
    except (AttributeError, RuntimeError, TypeError, ValueError):
        return False


def has_custom_backward(loss: Tensor) -> bool:
    """A backward pass written by hand, or compiled, may have a second derivative that is wrong."""
    waiting, seen = [loss.grad_fn], set()
    while waiting:
        node: Any = waiting.pop()
        if node is None or node in seen:
            continue
        if isinstance(node, torch.autograd.function.FunctionCtx):
            return True
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
    return False
