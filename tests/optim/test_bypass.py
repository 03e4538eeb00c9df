"""A cost of one half is finite on singular pairs, which must not keep it from its minimum."""

import pytest
import torch
from oracles import relative_error
from solving import each_float, each_solver, each_way, leaf, solve, squares

import torch_biortho as tb
from torch_biortho.geometry import mirrored, with_least_partner


def mixed_weights(count, entries):
    """Of up to 100, on combinations of all the entries."""
    weights = 100 ** torch.rand(count, entries, 1, dtype=torch.float64)
    return weights * torch.linalg.qr(torch.randn(count, entries, entries, dtype=weights.dtype)).Q


def targets(count, n, sign=1):
    """Of condition 4, and far from the identity."""
    U, _, Vh = torch.linalg.svd(torch.randn(count, n, n, dtype=torch.float64))
    T = U * torch.linspace(0.5, 2, n) @ Vh
    T[:, 0] *= sign * T.det().sign()[:, None]
    return T


def misfit(M, A, T):
    return 1 + squares(A @ (M - T).flatten(1)[..., None])


@each_way
@pytest.mark.parametrize(("half", "dtype"), [(0, torch.float32), (1, torch.float64)], ids=str)
def test_a_minimum_behind_singular_pairs_is_reached(method, half, dtype):
    A, T = mixed_weights(16, 9).to(dtype), targets(16, 3).to(dtype)
    X0 = torch.eye(3, dtype=dtype).repeat(16, 1, 1)
    result = tb.minimize(
        lambda X, Y, A, T: misfit((X, Y)[half], A, T), X0, data=(A, T), method=method
    )
    assert result.converged.all()
    assert relative_error((result.X, result.Y)[half], T) < 1e-3
    assert (result.X @ result.Y - X0).abs().max() < 100 * torch.finfo(dtype).eps


@each_solver
def test_other_variables_jump_along_or_stay_on_their_manifolds(solver):
    """The bias is mixed with X. The second pair uses both halves, and so has no unbound entry."""
    A, T = mixed_weights(16, 12), torch.cat([targets(16, 3), torch.randn(16, 3, 1)], 2)
    I, near = torch.eye(3, dtype=T.dtype), torch.eye(3) + 0.1 * torch.randn(16, 3, 3, dtype=T.dtype)
    w, other = (tb.parameter(I.repeat(16, 1, 1)) for _ in range(2))
    b = leaf(torch.zeros(16, 3, 1))

    def loss():
        X, Y = tb.unpack(other)
        distance = squares(X - near) + squares(Y - near.inverse())
        return misfit(torch.cat([tb.unpack(w)[0], b], 2), A, T) + distance

    assert solve(solver, [w, b, other], loss).converged.all()
    assert relative_error(torch.cat([tb.unpack(w)[0], b], 2), T) < 1e-3
    assert relative_error(tb.unpack(other)[1], near.inverse()) < 1e-3


@each_float
@pytest.mark.parametrize("penalty", [torch.square, lambda r: r * r + r**4 / 100], ids=["2", "4"])
def test_an_affine_map_is_fitted_in_homogeneous_coordinates(penalty, dtype):
    p = 100 * torch.randn(16, 4, 30, dtype=dtype) + 500 * torch.randn(16, 4, 1)
    p[:, 3] = 1
    I, S = torch.eye(4, dtype=dtype).repeat(16, 1, 1), 0.2 * torch.randn(16, 3, 3)
    T = I.clone()
    T[:, :3] = torch.cat([torch.matrix_exp(S - S.mT), 20 * torch.randn(16, 3, 1)], 2)
    result = tb.minimize(lambda X, Y, p, q: penalty(X @ p - q).sum((1, 2)), I, data=(p, T @ p))
    assert relative_error(result.X, T) < 1e-3


def test_a_robust_cost_whose_newton_step_is_far_too_long_is_not_jammed():
    T = 30 * targets(24, 4).float()
    result = tb.minimize(
        lambda X, Y, T: (1 + (X - T).square()).sqrt().sum((1, 2)),
        torch.eye(4).repeat(24, 1, 1),
        data=[T],
    )
    assert result.converged.all()
    assert relative_error(result.X, T) < 1e-3


@each_solver
@pytest.mark.parametrize(("half", "dtype"), [(1, torch.float32), (0, torch.float64)], ids=str)
def test_a_half_that_symmetry_shrinks_to_nothing_jumps_past_zero(solver, half, dtype):
    T, w = -torch.diag(torch.tensor([1, 2], dtype=dtype)), tb.parameter(torch.eye(2, dtype=dtype))
    assert solve(solver, [w], lambda: squares(tb.unpack(w)[half] - T)).converged
    assert relative_error(tb.unpack(w)[half], T) < 1e-4


def test_a_penalty_for_orthogonality_is_not_led_into_a_singular_pair():
    """A metric learnt in X's own entries would lead a few in a thousand there."""
    T, X0 = torch.randn(2, 1000, 4, 4) / 2
    X0[:, 0] *= (T.det() * X0.det()).sign()[:, None]
    result = tb.minimize(
        lambda X, Y, T: squares(X @ X.mT - torch.eye(4)) + 0.3 * squares(X - T), X0, data=[T]
    )
    assert result.converged.all()


@each_solver
def test_no_jump_and_no_difference_changes_the_sign_of_the_determinant(solver):
    A, T, signs = mixed_weights(4, 9).float(), targets(4, 3, sign=-1).float(), set()
    w = tb.parameter(torch.eye(3).repeat(4, 1, 1))

    def loss():
        signs.update(tb.unpack(w)[0].detach().double().det().sign().tolist())
        return misfit(tb.unpack(w)[0], A, T)

    assert (solve(solver, [w], loss).status == tb.Status.DIVERGED).all()
    assert signs == {1}


@pytest.mark.parametrize("half", [0, 1])
def test_a_mirrored_pair_moves_its_half_by_twice_the_least_singular_value(half, device):
    M = torch.randn(5, 4, 4, dtype=torch.float64)
    x = torch.stack([M, M.inverse().mT], 1).roll(half, 1)
    new = mirrored(x, torch.full((5,), bool(half)))
    assert relative_error(new[:, half].det(), -M.det()) < 1e-9
    assert relative_error(squares(new[:, half] - M), 4 * torch.linalg.svdvals(M)[:, -1] ** 2) < 1e-9
    assert relative_error(new[:, 0].inverse(), new[:, 1].mT) < 1e-9


@pytest.mark.parametrize("shape", [(3, 3), (2, 5)], ids=str)
def test_the_half_that_leads_gets_its_pseudo_inverse(shape, device):
    x = torch.randn(3, 2, *shape, dtype=torch.complex128)
    found = with_least_partner(x, torch.tensor([[1, 0], [0, 1], [0, 0]], dtype=torch.bool))
    x[0, 1], x[1, 0] = x[0, 0].pinverse().mH, x[1, 1].pinverse().mH
    assert relative_error(found, x) < 1e-12


def test_leaps_further_into_a_jam_do_not_keep_the_jump_from_its_turn():
    U, values, Vh = torch.linalg.svd(torch.randn(300, 4, 4, dtype=torch.float64) / 2)
    values[:, -1] = 0.003
    T, X0 = U * values[:, None] @ Vh, torch.randn_like(U) / 2
    X0[:, 0] *= (T.det() * X0.det()).sign()[:, None]
    result = tb.minimize(
        lambda X, Y, T: squares(X - T) + squares((X - T) ** 2), X0, data=[T], max_iter=250
    )
    assert result.converged.all()
    assert relative_error(result.X, T) < 1e-6
