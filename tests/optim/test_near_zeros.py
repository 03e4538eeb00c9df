"""Fits in single precision whose least residual is a few rounding errors, and not zero."""

import geoopt
import pytest
import torch
from solving import each_solver, each_way, solve, squares

import torch_biortho as tb

COUNT, EPS = 12, torch.finfo(torch.float32).eps


def blurred(exact, roundings):
    return exact + roundings * EPS * exact.square().mean().sqrt() * torch.randn_like(exact)


@each_way
@pytest.mark.parametrize("roundings", [5, 15])
@pytest.mark.parametrize("shape", [(4, 4), (3, 6)], ids=str)
def test_a_regression_converges_within_rounding_of_its_answer(method, shape, roundings):
    X0, D = torch.eye(*shape).repeat(COUNT, 1, 1), torch.randn(COUNT, shape[1], 20)
    T = blurred((X0 + 0.15 * torch.randn_like(X0)) @ D, roundings)
    result = tb.minimize(lambda X, Y: squares(X @ D - T), X0, method=method)
    assert result.converged.all()
    assert (result.X - T.double() @ D.double().pinverse()).abs().max() < 8 * EPS


@each_way
@pytest.mark.parametrize("shape", [(4, 4), (3, 6)], ids=str)
def test_a_target_just_off_the_manifold_is_reached(method, shape):
    X0 = torch.eye(*shape).repeat(COUNT, 1, 1)
    Phi = X0 + 0.1 * torch.randn_like(X0)
    data = blurred(Phi, 15), Phi.pinverse()

    def cost(X, Y, Phi, Psi):
        return squares(X - Phi) + squares(Y - Psi)

    result = tb.minimize(cost, X0, data=data, method=method)
    exact = tb.minimize(cost, X0.double(), data=[each.double() for each in data])
    assert result.converged.all()
    assert (result.X - exact.X).abs().max() < 8 * EPS


@each_solver
@pytest.mark.parametrize("roundings", [15, 100])
@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.Sphere()], ids=str)
def test_a_fit_on_another_manifold_converges_too(solver, manifold, roundings):
    """Its gradient has entries for directions that leave the manifold, where only rounding is."""
    answer, D = manifold.projx(torch.randn(30, 6, 3)), torch.randn(30, 20, 6)
    T, start = blurred(D @ answer, roundings), answer + 0.1 * torch.randn_like(answer)
    w = geoopt.ManifoldParameter(manifold.projx(start), manifold=manifold)
    assert solve(solver, [w], lambda: squares(D @ w - T)).converged.all()
    assert (w - answer).abs().max() < 2 * roundings * EPS


@each_way
def test_a_wrong_gradient_is_not_excused_by_a_tiny_entry(method):
    """The step that it asks for is a rounding error of the point's size, but not of that entry."""
    units, wrong = torch.tensor([1.0, 1e8]), torch.tensor([1.0, 4.0])
    result = tb.minimize(
        lambda X, Y: squares(units * X - 1),
        torch.tensor([[1.0, 3e-8]]),
        gradient=lambda X, Y: (2 * units * (units * X - wrong), 0 * Y),
        hessian=lambda X, Y, U, V: (2 * units**2 * U, 0 * V),
        method=method,
    )
    assert result.loss > 1
    assert not result.converged


@pytest.mark.parametrize("roundings", [30, 150])
def test_a_slight_fall_far_off_is_not_put_down_to_rounding(roundings):
    """Only the noise says that the projection should be orthogonal."""
    basis = torch.eye(3, 6) + 0.15 * torch.randn(100, 3, 6)
    D = blurred(basis.mT @ torch.randn(100, 3, 20), roundings)
    X0 = torch.eye(3, 6).repeat(100, 1, 1)
    result = tb.minimize(lambda X, Y, D: squares(Y @ (X @ D) - D), X0, data=[D], max_eval=200)
    X, Y, D = (each.double() for each in (result.X, result.Y, D))
    excess = squares(Y @ X @ D - D) / torch.linalg.svdvals(D)[:, 3:].square().sum(1) - 1
    assert (is_short := excess > 0.01).sum() >= 5
    assert not result.converged[is_short].any()


@each_solver
def test_a_direction_that_only_scales_the_residual_is_not_overlooked(solver):
    """Scaling X's rows reweighs what is left off the diagonals, which is 100 rounding errors."""
    mixing = torch.eye(4) + 0.2 * torch.randn(COUNT, 1, 4, 4)
    C = blurred(mixing.inverse() @ torch.randn(COUNT, 5, 4).diag_embed() @ mixing, 100)

    def left(X, Y):
        return (X[:, None] @ C.to(X) @ Y[:, None] * (1 - torch.eye(4))).square().sum(1)

    w = tb.parameter(mixing[:, 0] + 0.1 * torch.randn(COUNT, 4, 4))
    report = solve(solver, [w], lambda: left(*tb.unpack(w)).sum((1, 2)), max_iter=200)
    table = left(*tb.unpack(w.detach().double()))
    # The best factor for one row turns its row's and its column's sums into their geometric mean.
    fall = (table.sum(1).sqrt() - table.sum(2).sqrt()).square().amax(1) / table.sum((1, 2))
    assert (is_short := fall > 0.01).sum() >= COUNT / 2
    assert not report.converged[is_short].any()
