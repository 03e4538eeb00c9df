"""Costs that ignore some directions, along which the trust region's steps can drift."""

import pytest
import torch
from solving import squares

import torch_biortho as tb


def rotations(count, n):
    return torch.linalg.qr(torch.randn(count, n, n, dtype=torch.float64)).Q


def pham(X, Y, C):
    """How far the matrices XCXᵀ are from diagonal, whatever the scales of X's rows."""
    variances = (X[:, None] @ C @ X[:, None].mT).diagonal(0, 2, 3)
    return variances.log().sum(2).mean(1) - 2 * X.slogdet()[1]


def test_a_drift_that_only_the_loss_s_noise_leads_is_no_divergence():
    """The covariances have a condition of a million, so the loss is noisy in float64."""
    mixing = rotations(32, 6) * torch.logspace(0, -3, 6) @ rotations(32, 6)
    sources = torch.randn(32, 12, 6, 200).double() * (0.2 + torch.rand(32, 12, 6, 1))
    C = sources @ sources.mT / 200
    mixed = mixing[:, None] @ C @ mixing[:, None].mT
    result = tb.minimize(pham, rotations(32, 6), data=(mixed,))
    assert result.converged.sum() >= 30
    unmixed = tb.minimize(pham, torch.eye(6).to(C).expand(32, 6, 6), data=(C,))
    assert (result.loss - unmixed.loss - 2 * mixing.slogdet()[1]).abs().median() < 1e-9


def test_the_trust_region_finishes_quickly_where_a_symmetry_is_curved():
    """PCA with a mean ignores the code's basis, and the mean's part in the subspace."""

    def cost(X, Y, mean, D):
        return squares(D - mean - Y @ (X @ (D - mean)))

    D = torch.randn(16, 12, 60).double() * torch.linspace(0.4, 0.05, 12)[:, None]
    D += 0.3 * torch.randn(16, 12, 1)
    X0, free = torch.eye(3, 12).to(D).expand(16, 3, 12), [torch.zeros_like(D[..., :1])]
    result = tb.minimize(cost, X0, free=free, data=(D,), method="trust-region")
    least = torch.linalg.svdvals(D - D.mean(2, keepdim=True))[:, 3:].square().sum(1)
    assert result.converged.all()
    assert result.loss.tolist() == pytest.approx(least.tolist(), 1e-12)
    assert result.hessian_products.double().mean() < 450


def test_a_loss_that_fades_as_its_pair_runs_off_is_not_taken_for_zero():
    """Some starts reach an invariant subspace. The others approach 0 by ever more oblique pairs."""

    def cost(X, Y, A):
        return squares(A @ Y - Y @ X @ A @ Y) + squares(X @ A - X @ A @ Y @ X)

    A = torch.randn(24, 12, 12)
    A = A + A.mT + 0.3 * torch.randn(24, 12, 12)
    result = tb.minimize(cost, rotations(24, 12)[:, :3].float(), data=(A,))
    is_zero = result.loss < 1e-6
    assert is_zero.sum() >= 8
    assert result.converged[is_zero].all()
    assert (~is_zero).sum() >= 3
    assert not result.converged[~is_zero].any()
