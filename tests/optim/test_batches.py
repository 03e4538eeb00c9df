import pytest
import torch
from oracles import known_problem, nearness, relative_error, residual
from solving import each_method, each_solver, leaf, pair_problem, rosenbrock, solve

import torch_biortho as tb

each_shape = pytest.mark.parametrize("shape", [(4, 4), (2, 5)], ids=str)


@each_method
@each_shape
def test_a_problem_takes_the_path_that_it_would_alone(method, shape):
    Phi, Psi = torch.rand(6, *shape).double(), torch.rand(6, *shape[::-1]).double()
    together = tb.minimize(nearness(Phi, Psi), Phi, method=method)
    assert together.converged.all()
    assert len(together.iterations.unique()) > 1
    for i in range(6):
        alone = tb.minimize(nearness(Phi[i], Psi[i]), Phi[i], method=method)
        torch.testing.assert_close(together.history["loss"][:6, i], alone.history["loss"][:6])
        assert relative_error(together.X[i], alone.X) < 1e-5


@each_method
@each_shape
def test_the_scale_of_a_loss_does_not_matter(method, shape):
    cost, X0, answer = known_problem(*shape)
    scales = torch.logspace(-8, 6, 15, dtype=torch.float64)
    result = tb.minimize(lambda X, Y: scales * cost(X, Y), X0.expand(15, *shape), method=method)
    assert result.converged.all()
    assert (result.X - answer).abs().max() < 1e-6


@each_method
@each_shape
@pytest.mark.parametrize("from_call", [0, 4])
def test_a_nan_loss_spoils_no_other_problem(method, shape, from_call):
    cost, X0, answer = known_problem(*shape, batch=(4,))
    calls = 0

    def poisoned(X, Y):
        nonlocal calls
        calls += 1
        return cost(X, Y) * torch.tensor([1, torch.nan if calls > from_call else 1, 1, 1])

    result = tb.minimize(poisoned, X0, method=method)
    assert result.converged.tolist() == [True, False, True, True]
    assert relative_error(result.X[result.converged], answer[result.converged]) < 1e-6
    assert residual(result.X, result.Y) < 1e-13
    if from_call:
        torch.testing.assert_close(result.loss, cost(result.X, result.Y))
        assert result.loss[1] < result.history["loss"][0, 1]
    else:
        assert result.status[1] == tb.Status.NOT_FINITE
        assert torch.equal(result.X[1], X0[1])


@each_solver
def test_several_batch_dimensions_and_parameters(solver):
    w, pair_loss, answer = pair_problem(2, 3, torch.complex128, batch=(2, 3))
    x = leaf(torch.rand(2, 3, 2))
    report = solve(solver, [w, x], lambda: pair_loss() + rosenbrock(x))
    assert report.converged.shape == report.iterations.shape == (2, 3)
    assert report.converged.all()
    assert relative_error(tb.unpack(w)[0], answer) < 1e-5
    assert relative_error(x, torch.ones_like(x)) < 1e-5


@each_solver
@pytest.mark.parametrize("shape", [(3,), ()], ids=["several", "scalar"])
def test_a_scalar_loss_or_a_shorter_batch_couples_its_pairs(solver, shape):
    w, loss, answer = pair_problem(batch=(3, 2))
    report = solve(solver, [w], lambda: loss().reshape(*shape, -1).sum(-1))
    assert report.status.shape == shape
    assert relative_error(tb.unpack(w)[0], answer) < 1e-6


@each_solver
@pytest.mark.parametrize("shape", [(), (1,), (5,)], ids=str)
def test_a_shared_parameter_is_refused(solver, shape):
    w, loss, _ = pair_problem(batch=(3,))
    shared, before = leaf(torch.ones(shape)), w.detach().clone()
    with pytest.raises(ValueError, match=r"parameter 1 .* shared.*loss\.sum\(\)"):
        solve(solver, [w, shared], lambda: loss() * shared.sum())
    assert torch.equal(w, before)


def test_one_pair_under_a_batched_loss_is_refused():
    with pytest.raises(ValueError, match="shared"):
        tb.minimize(nearness(*torch.rand(2, 2, 3, 3)), torch.eye(3))


@each_method
def test_a_batch_of_one_keeps_its_shape(method):
    cost, X0, _ = known_problem(2, 3, batch=(1,))
    result = tb.minimize(cost, X0, method=method)
    assert (result.X.shape, result.converged.tolist()) == ((1, 2, 3), [True])


@each_method
def test_a_callback_can_stop_some_of_the_problems(method):
    cost, X0, _ = known_problem(3, 3, batch=(3,))
    limits = torch.tensor([1, 2, 1000])
    result = tb.minimize(cost, X0, method=method, callback=lambda now: now.iterations >= limits)
    assert result.status.tolist() == [tb.Status.CALLBACK, tb.Status.CALLBACK, tb.Status.CONVERGED]
    assert result.iterations[:2].tolist() == [1, 2]
