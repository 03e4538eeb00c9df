"""Tails that mix the entries, found from differences of gradients, and what only resembles one."""

import pytest
import torch
from solving import each_float, each_solver, leaf, rotations, solve, squares
from torch.nn import functional

import torch_biortho as tb


def mixed_groups(dtype, count=6):
    """An intercept, two dummies and a feature in a random basis, and the first group's members."""
    group, D = torch.arange(90) % 3, torch.randn(count, 4, 90, dtype=dtype)
    D[:, 0], D[:, 1], D[:, 2] = 1, group == 1, group == 2
    return rotations(count, 4, dtype) @ D, group == 0


# Of the scores and labels of 0 or 1. A group whose labels are all 0 sends its scores to −∞.
LIKELIHOODS = {
    "logistic": lambda z, y: functional.softplus(z) - y * z,
    "probit": lambda z, y: -torch.special.log_ndtr((2 * y - 1) * z),
    "Poisson": lambda z, y: z.exp() - y * z,
}


@pytest.mark.parametrize(
    ("solver", "likelihood"),
    [
        *zip(
            [tb.optim.LBFGS, tb.optim.TrustRegion, tb.optim.ConjugateGradient], LIKELIHOODS.values()
        )
    ],
    ids=LIKELIHOODS,
)
@each_float
@pytest.mark.no_kernels
def test_a_regression_diverges_just_where_one_group_has_only_one_answer(solver, dtype, likelihood):
    D, in_group = mixed_groups(dtype, 12)
    labels = torch.rand(12, 1, 90, dtype=dtype).round()
    labels[:8, :, in_group] = 0
    w = leaf(torch.zeros(12, 1, 4), dtype)
    report = solve(solver, [w], lambda: likelihood(w @ D, labels).mean((1, 2)))
    assert (report.status[:8] == tb.Status.DIVERGED).sum() >= 7
    assert report.converged[8:].all()


@each_float
@pytest.mark.parametrize(
    "rest",
    [lambda z: (1 + z).relu().square(), lambda z: z.exp() + 1e-5 * z**2],
    ids=["hinge", "decay"],
)
@pytest.mark.no_kernels
def test_that_regression_converges_if_the_group_s_loss_has_an_end(dtype, rest):
    D, in_group = mixed_groups(dtype)
    targets, w = torch.randn(6, 1, 90, dtype=dtype), leaf(torch.zeros(6, 1, 4), dtype)

    def loss():
        return torch.where(in_group, rest(w @ D + 10), (w @ D - targets) ** 2).mean((1, 2))

    assert solve(tb.optim.LBFGS, [w], loss).converged.all()


@each_solver
@pytest.mark.no_kernels
def test_a_tail_that_mixes_the_entries_diverges_though_it_leads_to_a_loss_of_zero(solver):
    Q, w = rotations(4, 4, torch.float32), leaf(0.3 * torch.randn(4, 4, 1), torch.float32)

    def loss():
        z = Q @ w
        return (-z[:, 0, 0]).exp() + squares(z[:, 1:] - 1)

    assert (solve(solver, [w], loss).status == tb.Status.DIVERGED).all()


@pytest.mark.no_kernels
def test_balancing_diverges_just_where_the_matrix_is_reducible():
    """The cost also ignores a common shift of the logarithms."""
    A, d = torch.randn(8, 5, 5, dtype=torch.float64), leaf(torch.zeros(8, 5, 1))
    A[:4, 3:, :3] = 0
    report = solve(tb.optim.LBFGS, [d], lambda: squares(d.exp() * A * (-d.mT).exp()))
    assert report.status.tolist() == [tb.Status.DIVERGED] * 4 + [tb.Status.CONVERGED] * 4


def test_the_error_in_a_drift_s_direction_is_no_tail():
    """Fisher's ratio ignores the basis of X's rows. Shrinking one magnifies its error.

    A known limit: about one such drift in 200 is still taken for an endless valley.
    """
    Q, between = rotations(96, 10, torch.float32), torch.randn(96, 10, 4)
    within = Q * torch.logspace(0, 2, 10) @ Q.mT

    def cost(X, Y, within, between):
        ratio = torch.linalg.solve_ex(X @ within @ X.mT, X @ between @ (X @ between).mT)[0]
        return -ratio.diagonal(dim1=1, dim2=2).sum(1)

    w = tb.parameter(rotations(96, 10, torch.float32)[:, :2])
    report = solve(tb.optim.LBFGS, [w], lambda: cost(*tb.unpack(w), within, between), max_iter=300)
    assert report.converged.sum() >= 93


@pytest.mark.no_kernels
def test_a_tail_is_not_followed_to_the_last_digit_by_differences():
    """Their errors hold the trust region to ever shorter steps along it."""
    D, in_group = torch.randn(4, 24, 240, dtype=torch.float64), torch.arange(240) % 3 == 0
    D[:, 0], D[:, 1] = 1, ~in_group
    labels, w = torch.rand(4, 1, 240).round() * ~in_group, leaf(torch.zeros(4, 1, 24))

    def loss():
        return LIKELIHOODS["logistic"](w @ D, labels).mean((1, 2))

    report = solve(tb.optim.TrustRegion, [w], loss, max_iter=60)
    assert (report.status == tb.Status.DIVERGED).all()


@pytest.mark.no_kernels
def test_a_saturating_fit_to_convex_data_leaps_to_its_divergence():
    """Both parameters run off, and their terms of the slope all but cancel."""
    t, p = torch.rand(6, 20, dtype=torch.float64), leaf(1 + torch.rand(6, 2))

    def loss():
        return (p[:, :1] * t / (p[:, 1:] + t) - 2 * t - 0.3 * t**2).square().sum(1)

    report = solve(tb.optim.TrustRegion, [p], loss, max_iter=150)
    assert (report.status == tb.Status.DIVERGED).all()


def test_a_tail_of_one_row_is_found_while_both_halves_pull_at_the_others():
    """The gradient then has a large normal part, which a curved ray's slope must not pick up."""
    X0 = torch.eye(3, dtype=torch.float64).repeat(12, 1, 1)
    T = (X0 + 0.3 * torch.randn_like(X0))[:, 1:]

    def cost(X, Y, T):
        rest = squares(X[:, 1:] - T) + squares(Y.mT[:, 1:] - T.flip(2) + 1)
        return rest + (-X[:, 0].norm(dim=1)).exp()

    assert (tb.minimize(cost, X0, data=[T]).status == tb.Status.DIVERGED).all()


@pytest.mark.no_kernels
def test_squared_hinges_of_different_steepness_do_not_add_up_to_a_tail():
    D = torch.randn(600, 4, 40)
    D, w = D * (torch.randn(600, 1, 4) @ D).sign(), leaf(0.1 * torch.randn(600, 1, 4), D.dtype)
    report = solve(tb.optim.LBFGS, [w], lambda: squares((1 - w @ D).relu()), max_iter=100)
    assert (report.status != tb.Status.DIVERGED).all()


@pytest.mark.no_kernels
def test_a_power_tail_that_mixes_the_entries_diverges():
    Q, w = rotations(12, 4, torch.float64), leaf(0.3 * torch.randn(12, 4, 1))

    def loss():
        z = Q @ w
        return 1 + 1 / (1 + z[:, 0, 0] ** 2) + squares(z[:, 1:] - 1)

    report = solve(tb.optim.TrustRegion, [w], loss, max_iter=100)
    assert (report.status == tb.Status.DIVERGED).all()


def test_a_row_of_a_square_pair_whose_labels_can_be_separated_diverges():
    """Picked one by one, that row's entries were missed in about 7% of these."""
    D = rotations(100, 4, torch.float32) * torch.logspace(0, 1.3, 4) @ torch.randn(100, 4, 40)
    labels = torch.randn_like(D).sign()
    labels[:, :1] = (torch.randn(100, 1, 4) @ D).sign()
    result = tb.minimize(
        lambda X, Y, D, labels: functional.softplus(-labels * (X @ D)).mean(2).sum(1),
        0.2 * torch.randn(100, 4, 4),
        data=(D, labels),
    )
    assert (result.status == tb.Status.DIVERGED).sum() >= 97


@pytest.mark.parametrize("n", [2, 3])
def test_a_leap_of_an_ill_conditioned_pair_keeps_the_constraint_to_rounding(n):
    """Far targets for both halves make a long valley, along which these solves leap."""
    Phi, Psi, X0 = torch.randn(3, 64, n, n, dtype=torch.float64)
    X0[:, 0] = X0[:, 1] + 1e-7 * X0[:, 0]
    errors = []

    def note(now):
        sizes = now.X.norm(dim=(1, 2)) * now.Y.norm(dim=(1, 2))
        errors.append(((now.X @ now.Y - torch.eye(n)).abs().amax((1, 2)) / sizes).max())

    def cost(X, Y):
        return squares(X - 1e3 * Phi) + squares(Y - 1e3 * Psi)

    tb.minimize(cost, X0, method="trust-region", max_iter=80, callback=note)
    assert max(errors) < 1e-15
