"""A square pair learns the metric of a cost of one half in that half's own entries."""

import copy

import pytest
import torch
from oracles import relative_error
from solving import closure_of, squares

import torch_biortho as tb


def regression(count, dtype=torch.float64):
    """Inputs, their noisy images under a far matrix, and the best fit."""
    D = torch.randn(count, 8, 40, dtype=dtype)
    T = torch.matrix_exp(0.5 * torch.randn(count, 8, 8, dtype=dtype)) @ D
    T += 0.1 * torch.randn_like(T)
    return D, T, T @ D.pinverse()


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("half", [0, 1])
def test_least_squares_takes_about_as_many_steps_as_without_the_constraint(half, dtype, method):
    """In the coordinates of A, it takes 70 to 140."""
    D, T, answer = regression(8, dtype)
    X0 = torch.eye(8, dtype=dtype).repeat(8, 1, 1)
    result = tb.minimize(
        lambda X, Y, D, T: squares((X, Y)[half] @ D - T), X0, data=(D, T), method=method
    )
    assert result.converged.all()
    assert relative_error((result.X, result.Y)[half], answer) < 1e-6
    assert (result.evaluations + result.hessian_products).median() < 40


def test_each_problem_of_a_batch_learns_in_its_own_half():
    (D, T, answer), X0 = regression(3), torch.eye(8, dtype=torch.float64).repeat(3, 1, 1)
    weights = X0.new_tensor([[1, 0], [0, 1], [1, 1]])

    def cost(X, Y, D, T, weights):
        return weights[:, 0] * squares(X @ D - T) + weights[:, 1] * squares(Y @ T - D)

    together = tb.minimize(cost, X0, data=(D, T, weights), max_iter=12)
    for each in map(slice, range(3), range(1, 4)):
        alone = tb.minimize(cost, X0[each], data=(D[each], T[each], weights[each]), max_iter=12)
        assert relative_error(alone.X, together.X[each]) < 1e-8
    assert relative_error(together.X[0], answer[0]) < 0.1


def test_a_resumed_solve_keeps_its_half():
    D, T, _ = regression(2)

    def step(optimizer):
        (w,) = optimizer.param_groups[0]["params"]
        optimizer.step(closure_of(lambda: squares(tb.unpack(w)[1] @ D - T)))
        return w

    w = tb.parameter(torch.eye(8, dtype=D.dtype).repeat(2, 1, 1))
    step(first := tb.optim.LBFGS([w], max_iter=5))
    assert first.state_dict()["state"][0]["fields"]["point.space.half"].tolist() == [-1, -1]
    second = tb.optim.LBFGS([copy.deepcopy(w)])
    second.load_state_dict(first.state_dict())
    assert torch.equal(step(first), step(second))


def test_a_half_whose_gradient_is_zero_only_at_the_start_is_not_ignored():
    I, A = torch.eye(3, dtype=torch.float64), torch.eye(3) + 0.3 * torch.randn(3, 3)
    optimizer = tb.optim.LBFGS([w := tb.parameter(I)], max_iter=2)
    optimizer.step(closure_of(lambda: squares(tb.unpack(w)[0] - A) + squares(tb.unpack(w)[1] - I)))
    assert "point.space.half" not in optimizer.state_dict()["state"][0]["fields"]
