"""What the solvers' tests share."""

import pytest
import torch
from oracles import known_problem

import torch_biortho as tb

METHODS = {
    "cg": tb.optim.ConjugateGradient,
    "lbfgs": tb.optim.LBFGS,
    "trust-region": tb.optim.TrustRegion,
}
each_method = pytest.mark.parametrize("method", METHODS)
each_way = pytest.mark.parametrize("method", ["auto", *METHODS])
each_solver = pytest.mark.parametrize("solver", METHODS.values(), ids=METHODS)
each_float = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
second_order = pytest.mark.parametrize("method", ["auto", "trust-region"])


def thorough(value):
    return pytest.param(value, marks=pytest.mark.thorough)


def closure_of(loss_function):
    def closure():
        loss = loss_function()
        loss.sum().backward()
        return loss

    return closure


def solve(solver, parameters, loss_function, max_iter=2000, **options):
    optimizer = solver(parameters, max_iter=max_iter, **options)
    optimizer.step(closure_of(loss_function))
    return optimizer.report


def resumed_lbfgs(state, parameters, closure, max_iter):
    """After one more `step` from a stored `state_dict`."""
    optimizer = tb.optim.LBFGS(parameters)
    optimizer.load_state_dict(state)
    optimizer.param_groups[0]["max_iter"] = max_iter
    optimizer.step(closure)
    return optimizer


def pair_problem(r=4, n=4, dtype=torch.float64, batch=(), metric="euclidean"):
    """A parameter, its loss as a function of no arguments, and the minimising X."""
    cost, X0, answer = known_problem(r, n, dtype, batch)
    w = tb.parameter(X0, metric=metric)
    return w, lambda: cost(*tb.unpack(w)), answer


def rotations(count, n, dtype=torch.float64):
    return torch.linalg.qr(torch.randn(count, n, n, dtype=dtype)).Q


def marked_group(count, features, dtype=torch.float32):
    """Features of 120 cases, where an intercept less a dummy marks a group. Also who is in it."""
    D, in_group = torch.randn(count, features, 120, dtype=dtype), torch.arange(120) % 4 == 0
    D[:, 0], D[:, 1] = 1, ~in_group
    return D, in_group


def squares(M):
    return (M * M.conj()).real.sum((-2, -1))


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def leaf(values, dtype=torch.float64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()
