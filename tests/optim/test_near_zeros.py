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
def test_a_tiny_entry_that_matters_is_still_moved(method):
    """Its whole way is a rounding error of the point's size, but not of its own."""
    start = torch.tensor([[1.0, 3e-8]]).repeat(COUNT, 1)
    answer = 1 + torch.rand(COUNT)

    def cost(X, Y, b):
        return squares(X - 1) + (b[:, 0] - 1) ** 2 + (1e8 * b[:, 1] - answer) ** 2

    result = tb.minimize(cost, torch.ones(COUNT, 1, 1), free=[start], method=method)
    assert result.converged.any()
    assert result.loss[result.converged].max() < 1e-9
