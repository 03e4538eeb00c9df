"""Newton's steps for distances, against autograd's dense Hessian and known minima."""

import numpy as np
import pytest
import torch
from oracles import DTYPES, conditioned_pair, known_problem, relative_error, residual
from solving import squares

import torch_biortho as tb
from torch_biortho._solver.spaces import Block, Distance, space_of

each_shape = pytest.mark.parametrize("shape", [(3, 3), (2, 4)], ids=str)


def planted(shape, dtype=torch.float64, count=6, weight=1.0, scale=1.0):
    """A distance with `weight` on Y, its data, a start and the minimising X."""
    X, Y = tb.unpack(conditioned_pair(*shape, dtype=dtype, batch=(count,)))
    multiplier = torch.randn(count, shape[0], shape[0], dtype=dtype) * min(weight, 1) / 5 / shape[0]
    targets = scale * (X + multiplier @ Y.mH), (Y + X.mH @ multiplier / weight) / scale

    def cost(X, Y, Phi, Psi):
        return squares((X - Phi) / scale) + weight * squares((Y - Psi) * scale)

    return cost, targets, scale * (X + 0.1 * torch.randn_like(X) / shape[1] ** 0.5), scale * X


def step_of(point, cost, curvatures, room=1e9):
    """The ambient step of the solver's space, and the Euclidean gradient, as flat vectors."""
    block = Block(0, tb.Biorthogonal(), point.shape, point.dtype)
    space = space_of([block], (), point.device, "auto")
    x = space.flat(point, 1)
    space.allocate(x)
    space.refresh(x, everyone=True)
    leaf = point.clone().requires_grad_()
    egrad = space.flat(torch.autograd.grad(cost(*tb.unpack(leaf)), leaf)[0], 1)
    e = space.pull(x, egrad)
    model = Distance(egrad, e, np.array(curvatures)[:, None], np.array([room]), np.array([1e-12]))
    return space.push(x, space.newton_step(x, model, np.array([True]), e))[0], egrad[0]


@each_shape
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_the_step_solves_the_dense_system_of_the_lagrangian(shape, dtype):
    point = conditioned_pair(*shape, dtype=dtype)
    Phi, Psi = tb.unpack(point + 0.1 * torch.randn_like(point))

    def cost(X, Y):
        return squares(X - Phi) + 3 * squares(Y - Psi)

    def pair(x):
        entries = torch.view_as_complex(x.view(-1, 2)) if dtype.is_complex else x
        return tb.unpack(entries.view(point.shape))

    def constraint(x):
        product = torch.matmul(*pair(x))
        return (torch.view_as_real(product) if dtype.is_complex else product).flatten()

    x = point.view(torch.float64).flatten()
    found, gradient = step_of(point, cost, [2.0, 6.0])
    J = torch.autograd.functional.jacobian(constraint, x)
    inverse = x.new_tensor([1 / 2, 1 / 6]).repeat_interleave(len(x) // 2)
    multiplier = torch.linalg.solve(J * inverse @ J.T, J * inverse @ gradient)
    H = torch.autograd.functional.hessian(lambda x: cost(*pair(x)) - multiplier @ constraint(x), x)
    tangents = torch.linalg.svd(J).Vh[len(J) :].T
    expected = -tangents @ torch.linalg.solve(tangents.T @ H @ tangents, tangents.T @ gradient)
    # A square pair's multiplier is only as exact as its factors.
    assert relative_error(found, expected) < 1e-4


@each_shape
def test_a_step_along_a_negative_curvature_descends_and_fills_its_room(shape):
    point = conditioned_pair(*shape, cond=1.0)
    Phi, Psi = tb.unpack(-9 * point + 0.1 * torch.randn_like(point))
    step, gradient = step_of(
        point, lambda X, Y: squares(X - Phi) + squares(Y - Psi), [2.0, 2.0], 8.0
    )
    assert step @ gradient < 0
    assert 2 * step.square().sum() == pytest.approx(8, 0.05)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (12, 12), (1, 3), (4, 9)], ids=str)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(("weight", "scale"), [(1, 1), (0.01, 1), (50, 1), (1, 30)])
def test_a_distance_takes_few_evaluations_at_any_weight_and_scale(shape, dtype, weight, scale):
    cost, data, X0, answer = planted(shape, dtype, weight=weight, scale=scale)
    result = tb.minimize(cost, X0, data=data)
    assert result.converged.all()
    assert relative_error(result.X, answer) < 100 * torch.finfo(dtype).eps ** 0.75
    assert residual(result.X, result.Y) < 100 * torch.finfo(dtype).eps
    assert result.iterations.double().mean() < 11


@each_shape
def test_the_last_step_is_left_out_only_where_it_would_be_far_below_the_tolerance(shape):
    cost, data, X0, answer = planted(shape, count=200)
    points = []
    result = tb.minimize(cost, X0, data=data, callback=lambda now: points.append(now.X))
    before_last = torch.stack(points)[result.iterations - 2, torch.arange(200)]
    last_step, error = (squares(result.X - X) / squares(answer) for X in (before_last, answer))
    assert result.converged.all()
    assert (last_step.sqrt() > 1e-7).sum() > 20
    assert error.sqrt().max() < 1e-9


@pytest.mark.skipif(tb.kernels_in_use() == "torch", reason="only the kernels follow a path")
def test_a_tiny_pairs_distance_chooses_steps_that_are_seldom_refused():
    Phi, Psi = torch.rand(2, 2048, 3, 3, dtype=torch.float64, device="cpu")
    result = tb.minimize(
        lambda X, Y, Phi, Psi: squares(X - Phi) + squares(Y - Psi), Phi, data=(Phi, Psi)
    )
    assert result.converged.all()
    assert (result.evaluations - 3).sum() < 30  # the start, a trial and the path's end


@each_shape
def test_pairs_that_share_one_loss_each_have_their_own_weights(shape):
    cost, data, X0, answer = planted(shape)
    weights = torch.logspace(0, 3, len(X0))
    result = tb.minimize(lambda X, Y: (weights * cost(X, Y, *data)).sum(), X0)
    assert result.converged
    assert relative_error(result.X, answer) < 1e-9
    assert result.evaluations < 15


@each_shape
def test_each_problem_of_a_mixed_batch_ends_as_it_would_alone(shape):
    """One is a distance, one is not, and one stops being nearly a distance once it comes near."""
    _, X0, answer = known_problem(*shape, batch=(3,), spread=1.0)
    uneven = 1 + 5 * torch.rand_like(X0) * torch.tensor([0, 1, 1e-3]).view(3, 1, 1)
    well = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)

    def cost(X, Y, Phi, uneven, well):
        error = X - Phi
        near = (1 - 300 * squares(error) - 1e3 * error[..., 0, 0] ** 2).relu() ** 3
        return squares(uneven * error) + squares(Y - Phi.pinverse()) - well * near

    data = (answer, uneven, well)
    together = tb.minimize(cost, X0, data=data)
    assert together.converged.all()
    assert relative_error(together.X, answer) < 1e-6
    assert together.iterations[0] < together.iterations[1:].min()
    for i in range(3):
        alone = tb.minimize(cost, X0[i], data=[each[i] for each in data])
        assert abs(alone.iterations - together.iterations[i]) <= 1


@each_shape
def test_newtons_steps_leave_a_saddle(shape):
    """By symmetry a diagonal start stays diagonal, and the least diagonal pair is a saddle."""
    Phi = torch.eye(*shape, dtype=torch.float64) * torch.tensor([-2.0, -3.0, 1.0, 1.0][: shape[1]])
    X0 = torch.eye(*shape, dtype=torch.float64)
    result = tb.minimize(lambda X, Y: squares(X - Phi) + squares(Y - Phi.pinverse()), X0)
    assert result.converged
    assert result.loss < 1e-20


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_no_line_search_creeps_up_on_the_end_of_its_bracket(method):
    """The slope after a long step can stay steep where the loss has turned."""
    Phi, Psi = torch.rand(2, 2048, 3, 3, dtype=torch.float64)
    result = tb.minimize(
        lambda X, Y, Phi, Psi: squares(X - Phi) + squares(Y - Psi),
        Phi,
        data=(Phi, Psi),
        method=method,
    )
    assert (result.evaluations - result.iterations).max() < 20
