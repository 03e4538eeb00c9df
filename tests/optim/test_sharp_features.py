"""Smooth losses that bend within a far shorter distance than the point's size."""

import torch
from solving import each_float, each_solver, leaf, solve

import torch_biortho as tb


@each_solver
@each_float
def test_the_narrow_wells_of_a_robust_loss_are_not_taken_for_noise(solver, dtype):
    """Each observation digs a well that is 2e-4 of the answer wide."""
    A, noise = torch.randn(8, 40, 3, dtype=dtype), 0.03 * torch.randn(8, 40, dtype=dtype)
    x, y = leaf(torch.zeros(8, 3), dtype), 250 * A.sum(2) + noise

    def loss():
        return (((A @ x[..., None])[..., 0] - y) / 0.05).square().log1p().sum(1)

    assert solve(solver, [x], loss).converged.all()
    assert (x - 250).abs().max() < 0.05


@each_solver
def test_a_fit_in_decibels_converges_though_its_bowl_is_narrower_than_a_difference(solver):
    A = torch.randn(6, 40, 4) * torch.logspace(0, 2, 4)
    x, y = leaf(torch.zeros(6, 4, 1), A.dtype), A.sum(2, True) + 0.01 * torch.randn(6, 40, 1)

    def decibels(x):
        return 10 * (A.to(x) @ x - y).square().mean((1, 2)).log10()

    assert solve(solver, [x], lambda: decibels(x), max_eval=1500).converged.all()
    least = decibels(torch.linalg.lstsq(A.double(), y.double()).solution)
    assert (decibels(x.double()) - least).max() < 0.02


@each_solver
def test_a_difference_does_not_reach_through_a_barrier(solver):
    """Beyond it the loss is NaN, and the gradient is finite and meaningless."""
    A, c = torch.randn(24, 20, 5), 100 * torch.randn(24, 5, 1)
    A, x = torch.cat([A, -A], 1), leaf(torch.zeros(24, 5, 1), A.dtype)

    def barrier(x):
        return (c * x).sum((1, 2)) - 0.1 * (1 - A.to(x) @ x).log().sum((1, 2))

    report = solve(solver, [x], lambda: barrier(x))
    assert report.converged.all()
    slack = 1 - A.double() @ x.double()
    gradient, root = c + 0.1 * A.double().mT @ slack.reciprocal(), A / slack
    newton_s_gain = (gradient * torch.linalg.solve(0.1 * root.mT @ root, gradient)).sum((1, 2)) / 2
    assert (newton_s_gain / report.loss.abs()).max() < 3e-5


def test_a_fall_far_beyond_the_noise_is_taken_whatever_the_slopes_say():
    """The first step lands in a narrow well, on the side that slopes steeply back."""
    optimizer = tb.optim.TrustRegion([x := leaf([1.0])], max_iter=1)

    def closure():
        loss = (1e12 + 1e-3 * (x - 1.2) ** 2 - 10 * (-(((x - 1.19) / 0.02) ** 2)).exp()).sum()
        loss.backward()
        return loss

    first = optimizer.step(closure)
    assert optimizer.report.loss < first - 5
