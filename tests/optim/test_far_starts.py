"""A tail is recognised from a large or a warm start, and a minimum is not mistaken for one."""

import pytest
import torch
from solving import each_float, each_solver, leaf, marked_group, rotations, solve, squares
from torch.nn.functional import cross_entropy

import torch_biortho as tb


def poisson(X, Y, D, N):
    return ((X @ D).exp() - N * (X @ D)).mean((1, 2))


def counts(count, dtype):
    """The group has none of the first kind, so its rate runs off to 0."""
    D, in_group = marked_group(count, 4, dtype)
    N = torch.poisson((0.5 * torch.randn(count, 2, 4, dtype=dtype) @ D).exp())
    N[:, 0, in_group] = 0
    return D, N


def diverged(report):
    return int((report.status == tb.Status.DIVERGED).sum())


@each_solver
@each_float
@pytest.mark.no_kernels
@pytest.mark.parametrize("smoothing", [0, 0.01], ids=["a tail", "a minimum"])
def test_a_softmax_fit_from_a_large_start(solver, dtype, smoothing):
    (D, in_group), labels = marked_group(8, 4, dtype), torch.randint(3, (8, 120))
    w, labels[:, in_group] = leaf(4 * torch.randn(8, 3, 4), dtype), 0

    def loss():
        return cross_entropy(w @ D, labels, reduction="none", label_smoothing=smoothing).mean(1)

    report = solve(solver, [w], loss)
    assert report.converged.all() if smoothing else diverged(report) >= 7


@each_float
def test_a_start_high_on_an_exponential_does_not_hide_a_tail(dtype):
    X0, data = 12 * rotations(24, 4, dtype)[:, :2], counts(24, dtype)
    assert poisson(X0, None, *data).median() > 1e5
    assert diverged(tb.minimize(poisson, X0, data=data)) >= 23


@each_float
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_solve_that_goes_on_from_a_stopped_one_finds_its_tail(dtype, method):
    data = counts(24, dtype)
    first = tb.minimize(poisson, rotations(24, 4, dtype)[:, :2], data=data, max_iter=15)
    assert diverged(tb.minimize(poisson, first.X, data=data, method=method)) >= 22


@pytest.mark.no_kernels
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [(tb.optim.LBFGS, torch.float64), (tb.optim.ConjugateGradient, torch.float32)],
    ids=["its slope is lost in the other terms", "they still gain as it runs off"],
)
def test_the_tail_of_one_group_among_others(solver, dtype):
    (D, in_group), w = marked_group(100, 4, dtype), leaf(0.5 * torch.randn(100, 1, 4), dtype)
    N = torch.poisson((torch.randn_like(w) @ D / 3 + 1).exp()).detach()
    N[..., in_group] = 0
    assert diverged(solve(solver, [w], lambda: poisson(w, None, D, N))) >= 99


def test_a_defective_matrix_still_diverges_once_its_halves_are_balanced():
    """That divides the growth between X and Y, and leaves the pair as singular."""
    N = torch.tensor([1.0, 1, 3, -2]).diag() + (0.5 + torch.rand(10, 4, 4)).triu(1)
    result = tb.minimize(
        lambda X, Y, N: squares(X @ N @ Y), rotations(10, 4), data=[N.double()], method="cg"
    )
    assert diverged(result) == 10


def test_a_random_start_that_is_already_ill_conditioned_seldom_hides_a_defective_matrix():
    """A known limit: one or two in a hundred say CONVERGED."""
    N = torch.tensor([[1.0, 1, 0], [0, 1, 0], [0, 0, 2]]) * (1 + torch.rand(400, 1, 1))
    result = tb.minimize(lambda X, Y, N: squares(X @ N @ Y), 5 * torch.randn(400, 3, 3), data=[N])
    assert diverged(result) >= 385
