"""A pair learns its metric in the entries of one half, above all if its cost ignores the other."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import conditioned_pair, relative_error
from solving import closure_of, each_way, resumed_lbfgs, squares

import torch_biortho as tb
from torch_biortho._solver.spaces import Block, Move, Occasion, space_of

FIXTURES = Path(__file__).parents[1] / "fixtures" / "solvers"
CPU = torch.device("cpu")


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


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("half", [0, 1])
def test_a_square_root_takes_about_as_many_steps_as_without_the_constraint(half, dtype):
    """In the fixed metrics, the median is 43 to 55."""
    root = torch.matrix_exp(0.2 * torch.randn(8, 5, 5, dtype=dtype))
    result = tb.minimize(
        lambda X, Y, S: squares((X, Y)[half].matrix_power(2) - S),
        torch.eye(5, dtype=dtype).repeat(8, 1, 1),
        data=[root @ root],
    )
    assert result.converged.all()
    assert relative_error((result.X, result.Y)[half], root) < 1e-6
    assert (result.evaluations + result.hessian_products).median() < 35


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("back", [0.01, 1, 100])
def test_a_fit_both_ways_on_correlated_data_learns_in_a_half_too(back, method):
    """In the fixed metrics, the median is 74 to 164."""
    A, mixing = torch.matrix_exp(0.25 * torch.randn(2, 8, 8, 8, dtype=torch.float64))
    P = mixing @ torch.randn(8, 8, 40, dtype=A.dtype)
    result = tb.minimize(
        lambda X, Y, P, Q: squares(X @ P - Q) + back * squares(Y @ Q - P),
        torch.eye(8, dtype=A.dtype).repeat(8, 1, 1),
        data=(P, A @ P),
        method=method,
    )
    assert result.converged.all()
    assert relative_error(result.X, A) < 1e-6
    assert (result.evaluations + result.hessian_products).median() < 50


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("half", [1, -1])
def test_a_half_learns_from_the_gradient_through_the_inverse(half, dtype):
    space = space_of([Block(0, tb.Biorthogonal(), (2, 3, 3), dtype)], (), CPU, "auto")
    ends, W = torch.matrix_exp(0.3 * torch.randn(2, 2, 3, 3, dtype=dtype))

    def pair_of(own):
        return torch.stack([own, own.inverse().mH][::half])

    def gradient(of, at):
        at = at.detach().requires_grad_()
        return torch.autograd.grad((W * of(at)).abs().pow(3).sum(), at)[0]

    old, new = (space.flat(pair_of(end), 1) for end in ends)
    egrads = [space.flat(gradient(torch.clone, pair_of(end)), 1) for end in ends]
    space.allocate(old)
    space.expect(["learnt.left", "half"])
    space.half, unused = np.array([half]), old.new_zeros(1, space.coordinates)
    s, y = space._secant(old, Move(unused, unused, unused, new - old, *egrads))
    assert relative_error(s[0, 0], ends[1] - ends[0]) < 1e-12
    assert relative_error(y[0, 0], gradient(pair_of, ends[1]) - gradient(pair_of, ends[0])) < 1e-12


def test_a_likelihood_leaves_the_entries_as_its_pair_grows_ill_conditioned():
    """Staying in them takes three to five times the work."""
    sources = torch.distributions.Laplace(0.0, 1.0).sample((8, 8, 300)).double()
    U, _, Vh = torch.linalg.svd(torch.randn(8, 8, 8, dtype=sources.dtype))
    D = U * torch.logspace(0, 4, 8) @ Vh @ sources

    def likelihood(X, Y, D):
        return torch.logaddexp(X @ D, -X @ D).mean(2).sum(1) - X.slogdet()[1]

    result = tb.minimize(likelihood, torch.eye(8, dtype=D.dtype).repeat(8, 1, 1), data=[D])
    assert result.converged.all()
    assert (result.evaluations + result.hessian_products).double().mean() < 200


def test_a_half_is_given_up_once_a_fixed_metric_is_far_ahead():
    """Both pairs are the identity, well below their ceilings."""
    space = space_of([Block(0, tb.Biorthogonal(), (2, 3, 3), torch.float64)], (), CPU, "auto")
    space.allocate(torch.eye(3, dtype=torch.float64).repeat(2, 2, 1).flatten(1))
    space.expect(["learnt.left", "half", "ceiling"])
    space.half, space.ceiling = np.ones(2), np.full(2, 4.0)
    space.scores = np.array([[-3, -3, -1, -2], [-3, -3, -1, -3.0]])
    gave_up = space.review_learning(np.full((2, 2), 3**0.5), np.ones(2, dtype=bool))
    assert gave_up.tolist() == [False, True]
    assert space.half.tolist() == [1, 0]
    assert space.scores[:, -1].tolist() == [-2, -np.inf]


def test_a_wide_fit_to_features_in_very_different_units_does_not_converge_early():
    """X's large entries meet small gradients, so norms overstate its rounding a millionfold."""
    white = torch.randn(24, 5, 60)
    T = torch.randn(24, 2, 5) @ white + 0.1 * torch.randn(24, 2, 60)
    D = (torch.eye(5) + 0.3 * torch.randn(24, 5, 5)) @ white * torch.logspace(-3, 3, 5)[:, None]
    least = squares(T @ white.pinverse() @ white - T)
    X0, options = torch.eye(2, 5).repeat(24, 1, 1), {"method": "trust-region", "max_iter": 150}
    result = tb.minimize(lambda X, Y, D, T: squares(X @ D - T), X0, data=(D, T), **options)
    assert result.converged.sum() >= 16
    assert (result.loss / least - 1)[result.converged].max() < 1e-3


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


def square_and_wide():
    """Two parameters, and a loss whose minimum is 0. No entry is random."""
    T = torch.eye(3, dtype=torch.float64) + torch.arange(9.0).view(3, 3).sin() / 2
    square, wide = (tb.parameter(torch.eye(r, 3, dtype=T.dtype)) for r in (3, 2))

    def loss():
        return squares((tb.unpack(square)[0] - T) @ T) + squares(
            T @ (tb.unpack(wide)[1] - T[:, :2])
        )

    return [square, wide], closure_of(loss)


def test_stored_halves_go_on_to_the_minimum():
    """The file has the pairs and the state of `square_and_wide` after 4 steps. Never rewrite it."""
    stored = torch.load(FIXTURES / "one_half.pt", weights_only=True)
    parameters, closure = square_and_wide()
    for parameter, pair in zip(parameters, stored["pairs"]):
        parameter.data.copy_(pair)
    optimizer = resumed_lbfgs(stored["optimizer"], parameters, closure, 200)
    fields = optimizer.state_dict()["state"][0]["fields"]
    assert [fields[f"point.space.{block}.half"].item() for block in range(2)] == [1, -1]
    assert optimizer.report.converged
    assert optimizer.report.loss < 1e-14


def root_of_a_fixed_matrix():
    root = torch.eye(3, dtype=torch.float64) + torch.arange(9.0).view(3, 3).sin() / 4
    w = tb.parameter(torch.eye(3, dtype=root.dtype))
    return w, closure_of(lambda: squares(tb.unpack(w)[0].matrix_power(2) - root @ root)), root


def test_a_stored_ceiling_goes_on_to_the_minimum():
    """The file has the pair and the state after 3 steps. Never rewrite it."""
    stored = torch.load(FIXTURES / "ceiling.pt", weights_only=True)
    w, closure, root = root_of_a_fixed_matrix()
    w.data.copy_(stored["pair"])
    optimizer = resumed_lbfgs(stored["optimizer"], [w], closure, 200)
    states = (stored["optimizer"], optimizer.state_dict())
    before, after = (each["state"][0]["fields"]["point.space.ceiling"] for each in states)
    assert before == after < 10
    assert optimizer.report.converged
    assert relative_error(tb.unpack(w)[0], root) < 1e-7


def test_a_half_whose_gradient_is_zero_only_at_the_start_is_not_ignored():
    I, A = torch.eye(3, dtype=torch.float64), torch.eye(3) + 0.3 * torch.randn(3, 3)
    optimizer = tb.optim.LBFGS([w := tb.parameter(I)], max_iter=2)
    optimizer.step(closure_of(lambda: squares(tb.unpack(w)[0] - A) + squares(tb.unpack(w)[1] - I)))
    assert "point.space.half" not in optimizer.state_dict()["state"][0]["fields"]


OF_A_WIDE_HALF = {
    "far and robust": (500, lambda error, W: (1 + error.square()).sqrt().sum((1, 2)) - 17),
    "far and weighted": (100, lambda error, W: 1 + squares(W * error)),
    "small and weighted": (0.003, lambda error, W: 1 + squares(W * error)),
}


@pytest.mark.parametrize(("method", "half"), [("auto", 0), ("cg", 1), ("trust-region", 0)])
@pytest.mark.parametrize(("scale", "penalty"), OF_A_WIDE_HALF.values(), ids=OF_A_WIDE_HALF)
def test_the_ignored_half_of_a_wide_pair_ends_as_the_pseudo_inverse(method, half, scale, penalty):
    """Left to drift, it made the pair so oblique that solves crawled or gave a false status."""
    (X0, T), W = torch.randn(2, 12, 3, 6), 30 ** torch.rand(12, 3, 6)
    result = tb.minimize(
        lambda X, Y, T, W: penalty((X, Y.mT)[half] - T, W), X0, data=(scale * T, W), method=method
    )
    assert result.converged.all()
    assert (result.loss < 1.0001).all()
    assert relative_error(result.Y, result.X.pinverse()) < 1e-4
    assert (result.evaluations + result.hessian_products).median() < 400


def test_the_ignored_half_is_the_pseudo_inverse_beside_a_free_variable_too():
    (X0, T), b = torch.randn(2, 4, 3, 6, dtype=torch.float64), torch.zeros(4, 3, 1).double()
    result = tb.minimize(
        lambda X, Y, b, T: squares(X - 100 * T) + squares(X[..., :1] + b), X0, free=[b], data=[T]
    )
    assert relative_error(result.free[0], -100 * T[..., :1]) < 1e-6
    assert relative_error(result.Y, (100 * T).pinverse()) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_a_straight_step_s_last_slope_is_that_of_its_path(dtype, device):
    """X leads, Y leads, and neither does."""
    space = space_of([Block(0, tb.Biorthogonal(), (2, 2, 2, 5), dtype)], (3,), device, "auto")
    space.allocate(x := space.flat(conditioned_pair(2, 5, dtype=dtype, batch=(3, 2)), 3))
    used = x.new_tensor([[1, 0], [0, 1], [1, 1]]).view(3, 1, 2, 1)
    egrad, everyone = (torch.randn_like(x).view(3, 2, 2, -1) * used).view(3, -1), np.ones(3, bool)
    space.refresh(x, everyone=True)
    began = space.begin_learning(x, egrad, Occasion(everyone, everyone, np.copy))
    assert began.tolist() == space.choose_metric(everyone).tolist() == [True, True, False]

    a = space.project(x, torch.randn_like(x)) / 10
    _, end, _, heading = space.advance(x, a, np.ones(3), everyone)
    slope = (space.pull(end, egrad) * heading).sum(1)
    assert relative_error(slope[:2], (egrad * (end - x)).sum(1)[:2]) < 1e-10
    X, Y = tb.unpack(space.shaped(end, (3, 2, 2, 2, 5)))
    assert (X @ Y - torch.eye(2)).abs().max() < 1e-12


ABOVE_ONE = {
    "hinge": lambda entry: (1 - entry).relu().square(),
    "domain": lambda entry: torch.where(entry > 1, 0, torch.inf),
}


@each_way
@pytest.mark.parametrize("bound", ABOVE_ONE.values(), ids=ABOVE_ONE)
def test_a_half_that_is_ignored_only_where_it_starts_keeps_its_freedom(method, bound):
    """The pseudo-inverse's entry is near 0."""
    X0 = torch.eye(2, 3, dtype=torch.float64).repeat(4, 1, 1)
    T, Y0 = X0 + 0.2 * torch.randn_like(X0), X0.mT + torch.tensor([[0], [0], [3]])
    result = tb.minimize(lambda X, Y: 1 + squares(X - T) + bound(Y[:, 2, 0]), X0, Y0, method=method)
    assert result.converged.all()
    assert relative_error(result.X, T) < 1e-6
