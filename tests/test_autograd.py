"""A loss's gradient, whichever way autograd is asked for it."""

import contextlib

import numpy as np
import pytest
import torch
from oracles import known_problem, relative_error
from torch.overrides import TorchFunctionMode

import torch_biortho as tb
from torch_biortho import _autograd


@pytest.fixture
def device():
    return torch.device("cpu")


@pytest.fixture
def public_calls(monkeypatch):
    calls, grad = [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: calls.append(0) or grad(*a, **k))
    _autograd._engine_answers.cache_clear()
    yield calls
    _autograd._engine_answers.cache_clear()


def refuse(*_):
    raise TypeError("run_backward() takes other arguments")


@pytest.mark.parametrize("engine", [refuse, lambda *_: (), lambda *_: (torch.ones(()), None)])
def test_a_torch_whose_engine_differs_gives_the_same_bits(engine, public_calls, monkeypatch):
    cost, X0, answer = known_problem(3, 5, batch=(4,))
    direct = tb.minimize(cost, X0, method="lbfgs")
    assert not public_calls
    monkeypatch.setattr(_autograd, "_ask_engine", engine)
    _autograd._engine_answers.cache_clear()
    public = tb.minimize(cost, X0, method="lbfgs")
    assert len(public_calls) == public.evaluations.max()
    assert torch.equal(public.X, direct.X)
    assert relative_error(public.X, answer) < 1e-6


def test_a_mode_sees_each_backward_pass():
    class Watching(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            passes.append(func is torch.autograd.grad)
            return func(*args, **(kwargs or {}))

    (cost, X0, _), passes = known_problem(3, 3), []
    with Watching():
        result = tb.minimize(cost, X0, method="cg", max_eval=4)
    assert sum(passes) == result.evaluations == 4


def test_hooks_run_and_a_graph_that_the_loss_closes_over_is_left_whole():
    weight, seen = torch.tensor(2.0, requires_grad=True), []
    target = weight.exp()

    def cost(X, Y):
        X.register_hook(seen.append)
        return (X - target).square().sum()

    result = tb.minimize(cost, torch.eye(1), method="cg")
    assert len(seen) == result.evaluations + result.hessian_products
    assert weight.grad is None
    target.backward()
    torch.testing.assert_close(result.X[0, 0], weight.grad)


@pytest.mark.parametrize("handling", ["raise", "ignore"])
def test_the_loss_runs_with_the_users_handling_of_numpys_errors(handling):
    def cost(X, Y):
        np.log(np.zeros(1))
        return (X - 2).square().sum()

    expected = (
        pytest.raises(FloatingPointError) if handling == "raise" else contextlib.nullcontext()
    )
    with np.errstate(divide=handling), expected:
        assert tb.minimize(cost, torch.eye(1)).converged
