"""Costs that ignore some directions, along which steps can drift, or all but ignore them."""

import numpy as np
import pytest
import torch
from solving import closure_of, leaf, resumed_lbfgs, rotations, solve, squares

import torch_biortho as tb
from torch_biortho import _solver
from torch_biortho._cost import objective_of


def pham(X, Y, C):
    """How far the matrices XCXᵀ are from diagonal, whatever the scales of X's rows."""
    variances = (X[:, None] @ C @ X[:, None].mT).diagonal(0, 2, 3)
    return variances.log().sum(2).mean(1) - 2 * X.slogdet()[1]


def test_a_minimum_is_in_a_bowl_though_its_rows_have_drifted():
    """As after a solve from a rotation, whose last growth was that drift and so gained nothing."""
    mixing = rotations(16, 4) * torch.logspace(0, 3, 4) @ rotations(16, 4)
    variances = torch.stack([torch.ones(4), torch.arange(1.0, 5)]).double()
    C = mixing[:, None] * variances[:, None] @ mixing[:, None].mT
    X0 = 30 * torch.logspace(-0.5, 0.5, 4)[:, None] * mixing.inverse()
    objective = objective_of(pham, X0, None, None, (C,), False, None)

    def look(this):
        run, everyone = this.run, np.ones(16, dtype=bool)
        run.progress.start_sizes = np.full((16, 2), 2.0)
        run.progress.milestones[:, 1:3] = run.at.loss[:, None]
        run.region._look_for_bowl(run.at, run.progress, everyone)

    run = _solver.solve(objective, _solver.Settings("trust-region", 0), finish=look).run
    assert (run.progress.verdict != tb.Status.DIVERGED).all()
    assert torch.equal(run.at.x.view(16, 2, 4, 4)[:, 0], X0)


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
    assert (~result.converged).sum() >= 3
    # Rounding can blur a zero beside a nearly singular pair. Double precision must then find it.
    assert (blurred := result.converged & ~is_zero).sum() <= 1
    if blurred.any():
        X, Y, A = (each[blurred].double() for each in (result.X, result.Y, A))
        exact = tb.minimize(cost, X, Y, data=(A,))
        assert exact.loss < 1e-18
        assert squares(exact.Y @ exact.X).item() == pytest.approx(squares(Y @ X).item(), 0.05)


def test_weight_decay_that_the_scale_of_a_pair_undoes_diverges_soon():
    """(cX, Y/c, W/c) lowers the decay, and leaves the rest as it is."""

    def cost(X, Y, W, D, T):
        return squares(D - Y @ (X @ D)) + squares(W @ X @ D - T) + squares(W)

    D, X0 = torch.randn(6, 5, 30).double(), torch.eye(2, 5).double().expand(6, 2, 5)
    T = torch.randn(6, 2, 5).double() @ D + torch.randn(6, 2, 30)
    result = tb.minimize(cost, X0, free=[D.new_zeros(6, 2, 2)], data=(D, T), max_iter=300)
    assert (result.status == tb.Status.DIVERGED).all()


@pytest.mark.no_kernels
@pytest.mark.parametrize("solver", [tb.optim.LBFGS, tb.optim.TrustRegion])
def test_a_factorisation_has_a_minimum_just_where_both_factors_decay(solver):
    """That minimum shrinks the singular values by the geometric mean of the two decays."""
    M, decays = torch.randn(6, 4, 4).double(), torch.tensor([0, 0, 0, 1e-9, 1e-7, 1e-5]).double()
    U, V = leaf(0.3 * torch.randn(6, 4, 2)), leaf(0.3 * torch.randn(6, 2, 4))

    def loss():
        return squares(U @ V - M) + decays * squares(U) + 0.1 * squares(V)

    report = solve(solver, [U, V], loss, max_iter=500)
    values, shrink = torch.linalg.svdvals(M), (0.1 * decays).sqrt()
    least = values[:, 2:].square().sum(1) + 2 * shrink * (values[:, :2].sum(1) - shrink)
    assert report.status.tolist() == [tb.Status.DIVERGED] * 3 + [tb.Status.CONVERGED] * 3
    assert report.loss[3:].tolist() == pytest.approx(least[3:].tolist(), 1e-9)


@pytest.mark.no_kernels
def test_a_product_of_three_factors_diverges_if_only_the_middle_one_decays():
    M = torch.randn(12, 3, 3).double()
    U, V, W = (leaf(torch.randn(12, *shape) / 2) for shape in [(3, 2), (2, 2), (2, 3)])
    report = solve(tb.optim.LBFGS, [U, V, W], lambda: squares(U @ V @ W - M) + squares(V) / 10, 400)
    assert (report.status == tb.Status.DIVERGED).all()


def test_a_crawl_towards_a_singular_pair_ends_once_it_gains_nothing_material():
    """X wants to be imaginary and Y real. Gains that shrink let the columns of Y run off."""

    def cost(X, Y, gain, A):
        return squares(X - 1j * A) + squares(Y * gain.exp() - A.inverse())

    A = torch.eye(2) + 0.3 * torch.randn(2, 2, 2, dtype=torch.float64)
    X0 = torch.eye(2, dtype=torch.complex128).expand(2, 2, 2)
    result = tb.minimize(cost, X0, free=[A.new_zeros(2, 1, 2)], data=[A], max_iter=400)
    assert (result.status == tb.Status.DIVERGED).all()


def test_a_drift_is_undone_though_descent_has_picked_a_low_sample_of_its_noise():
    """Fisher's ratio squares the condition, so far out its value is good to one digit."""

    def cost(X, Y, B, W):
        between, within = X @ B, X @ W
        return -(between * torch.linalg.solve_ex(within @ within.mT, between)[0]).sum((1, 2))

    B, W = torch.randn(160, 6, 4), rotations(160, 6, torch.float32) * torch.logspace(0, 1, 6)
    X0 = rotations(160, 2) * torch.tensor([0.1, 10]) @ rotations(160, 6)[:, :2]
    result = tb.minimize(cost, X0.float(), data=(B, W))
    least = -torch.linalg.svdvals(W.double().inverse() @ B.double())[:, :2].square().sum(1)
    is_there = cost(result.X.double(), None, B.double(), W.double()) / least > 0.999
    assert (result.converged & is_there).sum() >= 158


def finished_after_a_drift(fields):
    """PCA, resumed with these fields from a scale that is 100 times its start's."""
    D = torch.randn(5, 30, dtype=torch.float64) * torch.linspace(3, 1, 5)[:, None]
    w = tb.parameter(100 * torch.eye(2, 5, dtype=D.dtype))
    closure = closure_of(lambda: squares(D - w[1].mT @ (w[0] @ D)))
    (first := tb.optim.LBFGS([w], max_iter=3)).step(closure)
    stored = (state := first.state_dict())["state"][0]["fields"]
    for name, value in (fields | {"progress.start_sizes": 2**0.5, "progress.growth": 100}).items():
        stored[name] = torch.full_like(stored[name], value)
    optimizer = resumed_lbfgs(state, [w], closure, 500)
    assert optimizer.report.converged
    assert optimizer.report.loss / torch.linalg.svdvals(D)[2:].square().sum() < 1 + 1e-9
    assert w.norm() < 10
    return optimizer.state_dict()["state"][0]["fields"]


def test_the_noise_of_a_drifted_pair_is_left_behind_with_it():
    failed = {"progress.verdict": tb.Status.STALLED, "progress.second_order": True}
    fields = finished_after_a_drift(failed | {"point.measured_noise": 10})
    assert fields["point.measured_noise"] < 1e-9


def test_a_drift_whose_ray_has_passed_for_a_tail_is_undone(monkeypatch):
    """Chance makes that error a few times in a thousand."""

    def mistaken(at, progress, accept, hessian_at, wanted):
        progress.find_tail(wanted & (progress.growth > 8) & (progress.verdict != 0))
        return wanted & False

    monkeypatch.setattr("torch_biortho._solver.methods._trust_region.leap", mistaken)
    finished_after_a_drift({})


@pytest.mark.parametrize(("solver", "decades"), [(tb.optim.TrustRegion, 2), (None, 3)])
def test_a_cost_that_ignores_its_pair_s_size_has_no_tail_there(solver, decades):
    """Tyler's estimator of scatter. The oracle is his fixed point."""
    mixing = rotations(150, 4) * torch.logspace(0, decades, 4) @ rotations(150, 4)
    Z = (mixing @ torch.randn(150, 4, 60).double() / torch.randn(150, 1, 60).abs()).float()

    def cost(X, Y):
        return 2 * (X @ Z.to(X)).square().sum(1).log().mean(1) - X.slogdet()[1]

    best = X0 = torch.eye(4).repeat(150, 1, 1)
    for _ in range(100):
        W = torch.nn.functional.normalize(best.double() @ Z.double(), dim=1)
        best = torch.linalg.cholesky(W @ W.mT / 15).inverse() @ best.double()
    w = tb.parameter(X0)
    report = solve(solver, [w], lambda: cost(*tb.unpack(w))) if solver else tb.minimize(cost, X0)
    assert report.converged.all()
    assert (report.loss / cost(best, None) - 1).abs().max() < 1e-4
