"""A square pair learns to keep one half straight, where its loss has a valley that is."""

import copy

import numpy as np
import pytest
import torch
from oracles import conditioned_pair, relative_error
from solving import closure_of, leaf, second_order, squares

import torch_biortho as tb
from torch_biortho._solver.spaces import Block, space_of


def space_with_leads(leads, dtype, device):
    space = space_of([Block(0, tb.Biorthogonal(), (2, 4, 4), dtype)], (len(leads),), device, "auto")
    x = space.flat(conditioned_pair(4, 4, dtype=dtype, batch=(len(leads),)), len(leads))
    space.allocate(x)
    space.expect(["lead"])
    space.lead += torch.tensor(leads)[:, None]
    return space, x


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_the_leading_half_goes_straight_and_the_hessian_is_that_of_the_path(dtype, device):
    space, x = space_with_leads([2.0, -2, 0], dtype, device)
    a, egrad = torch.randn(3, space.coordinates, dtype=x.dtype), torch.randn_like(x)
    bent = (space.follow(x, a / 20) - x - space.push(x, a / 20)).view(3, 2, -1).norm(dim=2)
    assert (bent > 1e-10).tolist() == [[False, True], [True, False], [True, True]]
    acceleration = (space.follow(x, 1e-4 * a) + space.follow(x, -1e-4 * a) - 2 * x) / 1e-8
    curvature = (space.pull(x, space.bend(x, egrad, None)(a)) * a).sum(1)
    assert relative_error(curvature, (egrad * acceleration).sum(1)) < 1e-5


def test_a_straight_step_stops_short_of_a_singular_pair(device):
    space, x = space_with_leads([2.0, -2] * 50, torch.float64, device)
    a = torch.randn(100, 16, dtype=x.dtype)
    moved = space.advance(x, a, np.full(100, 10.0), np.ones(100, bool))[1]
    before, after = (each.view(100, 2, 4, 4)[:, 0].det() for each in (x, moved))
    assert (before * after > 0).all()
    assert (x != moved).any(1).all()


def regression(count):
    """Inputs far from zero, their affine images, and the least squared error."""
    D = torch.randn(count, 4, 30, dtype=torch.float64) + 300 * torch.rand(count, 4, 1)
    M = torch.eye(4) + 0.15 * torch.randn(count, 4, 4, dtype=torch.float64)
    T = M @ D + 100 * torch.randn(count, 4, 1) + 0.05 * torch.randn_like(D)
    A = torch.cat([D, torch.ones_like(D[:, :1])], 1)
    return D, T, squares(T @ A.pinverse() @ A - T)


@second_order
@pytest.mark.parametrize("half", [0, 1])
def test_a_matrix_and_its_bias_are_fitted_to_data_that_is_not_centred(method, half):
    """With a path that bends both halves, the default method takes about 1,000."""
    D, T, least = regression(4)
    result = tb.minimize(
        lambda X, Y, b, D, T: squares((X, Y)[half] @ D + b - T),
        torch.eye(4, dtype=D.dtype).repeat(4, 1, 1),
        free=[D.new_zeros(4, 4, 1)],
        data=(D, T),
        method=method,
    )
    assert result.converged.all()
    assert relative_error(result.loss, least) < 1e-7
    assert (result.evaluations + result.hessian_products).median() < 400


def test_a_resumed_solve_keeps_its_straight_half():
    D, T, _ = regression(1)

    def step(optimizer):
        w, b = optimizer.param_groups[0]["params"]
        optimizer.step(closure_of(lambda: squares(tb.unpack(w)[0] @ D + b - T).sum()))
        return w

    parameters = [tb.parameter(torch.eye(4, dtype=D.dtype)), leaf(D.new_zeros(4, 1))]
    step(first := tb.optim.TrustRegion(parameters, max_iter=14))
    assert first.state_dict()["state"][0]["fields"]["point.space.0.lead"] > 0.9
    second = tb.optim.TrustRegion(copy.deepcopy(parameters))
    second.load_state_dict(first.state_dict())
    assert torch.equal(step(first), step(second))
