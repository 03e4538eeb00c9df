"""Fits in single precision whose least residual is a few rounding errors, and not zero."""

import pytest
import torch
from solving import each_way, squares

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


def test_a_slight_fall_far_off_is_not_put_down_to_rounding():
    """Only the noise says that the projection should be orthogonal."""
    basis = torch.eye(3, 6) + 0.15 * torch.randn(100, 3, 6)
    D = blurred(basis.mT @ torch.randn(100, 3, 20), 150)
    X0 = torch.eye(3, 6).repeat(100, 1, 1)
    result = tb.minimize(lambda X, Y, D: squares(Y @ (X @ D) - D), X0, data=[D], max_eval=200)
    X, Y, D = (each.double() for each in (result.X, result.Y, D))
    excess = squares(Y @ X @ D - D) / torch.linalg.svdvals(D)[:, 3:].square().sum(1) - 1
    assert (is_short := excess > 0.01).sum() >= 5
    assert not result.converged[is_short].any()
