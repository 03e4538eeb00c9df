"""DIVERGED is said of costs with no minimum, and not of drifts or of minima far out."""

import math

import numpy as np
import pytest
import torch
from oracles import conditioned_pair, pack, relative_error
from solving import (
    closure_of,
    each_float,
    each_solver,
    each_way,
    leaf,
    marked_group,
    second_order,
    solve,
    squares,
)

import torch_biortho as tb
from torch_biortho._solver.spaces import Block, space_of
from torch_biortho.geometry import balanced, idle_jumps, idle_resets


@each_way
def test_a_drift_that_the_cost_ignores_is_no_divergence(method):
    D = torch.randn(8, 5, 40, dtype=torch.float64)
    D[:, -1] *= 100
    least = torch.linalg.svdvals(D)[:, 2:].square().sum(1)
    X0 = torch.eye(2, 5).repeat(8, 1, 1)
    result = tb.minimize(
        lambda X, Y, D: squares(D - Y @ (X @ D)), X0, data=[D.float()], method=method
    )
    assert result.converged.all()
    assert (result.loss / least - 1).abs().max() < 1e-3


@each_way
@each_float
@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1e4])
def test_a_minimum_at_another_scale_is_no_divergence(method, dtype, scale):
    X0, T = torch.eye(4, dtype=dtype) + 0.15 * torch.randn(2, 8, 4, 4, dtype=dtype)
    result = tb.minimize(lambda X, Y, T: squares(X - T), X0, data=[scale * T], method=method)
    assert result.converged.all()
    assert relative_error(result.X, scale * T) < 1e-4


@pytest.mark.parametrize("half", [0, 1])
def test_the_half_that_a_cost_ignores_may_drift(half):
    target = torch.eye(3, 8) + 0.3 * torch.randn(4, 3, 8)
    X0 = torch.linalg.qr(torch.randn(4, 8, 3)).Q.mT * (1e-3, 1e3)[half]
    result = tb.minimize(lambda X, Y, T: squares((X, Y.mT)[half] - T) + 1, X0, data=[target])
    assert result.converged.all()
    assert (result.loss < 1.0001).all()


@pytest.mark.parametrize("used", ["rows", "mixed rows", "columns", "rows of Y"])
def test_the_part_of_a_half_that_a_cost_ignores_may_fall_into_the_span_of_the_rest(used):
    """The ignored part can give det X either sign, so every start has the minimum on its side."""
    A, T, X0 = torch.randn(32, 12, 3), torch.randn(32, 12, 4), torch.randn(32, 4, 4)
    P = torch.linalg.qr(torch.randn(4, 4)).Q[1:] if used == "mixed rows" else torch.eye(4)[1:]
    least = squares(A @ torch.linalg.lstsq(A, T).solution - T)

    def cost(X, Y, A, T):
        return squares(A @ (P @ {"columns": X.mT, "rows of Y": Y}.get(used, X)) - T)

    result = tb.minimize(cost, X0, data=(A, T))
    assert (result.loss / least - 1).abs().max() < 1e-4
    assert result.converged.all()
    assert torch.equal(result.X.det().sign(), X0.det().sign())


@each_float
@pytest.mark.parametrize("used", ["rows", "columns", "rows of Y"])
def test_the_part_that_a_cost_uses_may_lose_rank_on_the_straight_way_to_the_minimum(used, dtype):
    """The target mirrors the start in one row, so the gradient leads exactly through rank 2."""
    X0 = torch.eye(4, dtype=dtype).repeat(3, 1, 1)
    T = X0[:, 1:] * (1 - 3 * torch.eye(3, dtype=dtype))[:, :, None]

    def cost(X, Y, T):
        return squares({"columns": X.mT, "rows of Y": Y}.get(used, X)[:, 1:] - T) + 1

    result = tb.minimize(cost, X0, data=[T], method="lbfgs")
    assert (result.loss < 1.0001).all()
    assert result.converged.all()
    assert (result.X.det() > 0).all()


USED_OF_A_WIDE_PAIR = {
    "a row": lambda X, Y: X[:, :1],
    "mixed rows": lambda X, Y: X.sum(1, keepdim=True),
    "a column of Y": lambda X, Y: Y.mH[:, :1],
}


@pytest.mark.parametrize("used", USED_OF_A_WIDE_PAIR.values(), ids=USED_OF_A_WIDE_PAIR)
def test_the_rows_that_only_a_projector_sees_may_drift_while_another_travels(used):
    """PCA with one supervised code. Its target lies in the principal subspace, so it can be met."""
    D = torch.randn(32, 4, 30, dtype=torch.float64) * torch.logspace(0, 1, 4)[:, None]
    U, values, _ = torch.linalg.svd(D, full_matrices=False)
    target = 1000 * torch.randn(32, 1, 2, dtype=D.dtype) @ U[..., :2].mT
    X0 = torch.linalg.qr(torch.randn(32, 4, 2, dtype=D.dtype)).Q.mT

    def cost(X, Y, D, target):
        return squares(D - Y @ (X @ D)) + squares((used(X, Y) - target) @ D)

    result = tb.minimize(cost, X0, data=(D, target))
    assert result.converged.all()
    assert (result.loss / values[:, 2:].square().sum(1) - 1).abs().max() < 1e-6


OF_THE_PROJECTOR = {
    "an entry": lambda P, A: P[:, 0, 1],
    "Rayleigh's trace": lambda P, A: -(P * (A + A.mT)).sum((1, 2)),
    "exponential tail": lambda P, A: 1 + (-(P * A).sum((1, 2)) / 5).exp(),
}


@each_float
@second_order
@pytest.mark.parametrize("cost", OF_THE_PROJECTOR.values(), ids=OF_THE_PROJECTOR)
def test_a_cost_that_falls_as_the_projector_grows_diverges_soon(method, dtype, cost):
    X0, A = torch.randn(32, 2, 5, dtype=dtype), torch.randn(32, 5, 5, dtype=dtype)
    result = tb.minimize(lambda X, Y, A: cost(Y @ X, A), X0, data=[A], method=method, max_iter=400)
    assert (result.status == tb.Status.DIVERGED).all()


@pytest.mark.parametrize("factor", [2, 1 / 16])
def test_a_leap_of_both_wide_halves_scales_the_oblique_part_of_the_projector(factor, device):
    X, Y = tb.unpack(conditioned_pair(2, 5, dtype=torch.complex128, batch=(3,)).detach())
    orthogonal = X.pinverse() @ X
    Y = Y + (torch.eye(5) - orthogonal) @ torch.randn_like(Y)
    space = space_of([Block(0, tb.Biorthogonal(), (2, 2, 5), X.dtype)], (3,), device, "auto")
    x = space.stretch(space.flat(pack(X, Y), 3), np.ones((3, 2)), 0.0, np.full(3, factor))
    new_X, new_Y = tb.unpack(space.shaped(x, (3, 2, 2, 5)))
    assert relative_error(new_X, X) < 1e-12
    assert relative_error(new_Y @ new_X, orthogonal + factor * (Y @ X - orthogonal)) < 1e-12


def test_a_stall_far_from_the_start_is_no_divergence_while_the_pair_is_well_conditioned():
    """Many starts, since it is chance whether one stalls at a kink or zigzags along it."""
    X, Y = tb.unpack(conditioned_pair(3, 3, dtype=torch.float32, batch=(48,)))
    result = tb.minimize(
        lambda X, Y, T: (Y - T).abs().sum((1, 2)), X, Y, data=[300 * Y], max_iter=120
    )
    is_far = squares(result.Y) > 250**2 * squares(Y)
    status = result.status[is_far & (torch.linalg.cond(result.X) < 30)]
    assert ((status == tb.Status.STALLED) | (status == tb.Status.NO_DESCENT)).any()
    assert (status != tb.Status.DIVERGED).all()


def test_an_ill_conditioned_minimum_is_no_divergence():
    M, spectrum = torch.randn(24, 30, 30, dtype=torch.float64), torch.arange(1.0, 31)
    S = (M * spectrum @ M.inverse()).float()[torch.linalg.cond(M) < 1000]
    result = tb.minimize(lambda X, Y, S: squares(X @ S @ Y), torch.eye(30).expand_as(S), data=[S])
    assert result.converged.all()
    assert relative_error(result.loss, spectrum.square().sum().expand(len(S))) < 1e-4


@each_way
def test_features_in_very_different_units_are_no_divergence(method):
    """The whitening X has a condition of 1e5, but only by the scales of its columns."""
    D = (torch.eye(4) + 0.2 * torch.randn(8, 4, 4)) @ torch.randn(8, 4, 60)
    D *= torch.logspace(-2.5, 2.5, 4)[:, None]
    least = 2 + (D.double() @ D.double().mT / 60).logdet() / 2

    def cost(X, Y, D):
        return squares(X @ D) / 120 - X.slogdet().logabsdet

    result = tb.minimize(cost, torch.eye(4).repeat(8, 1, 1), data=[D], method=method)
    assert result.converged.all()
    assert (result.loss - least).abs().max() < 1e-4
    assert (result.X.double() @ result.Y.double() - torch.eye(4)).abs().max() < 1e-5


@second_order
def test_a_wide_fit_whose_outputs_are_dependent_diverges_as_an_exact_pair(method):
    """The best X has rank 2, and Newton's step lands on it."""
    D = torch.randn(32, 6, 60)
    T = torch.randn(32, 3, 6) @ D + 0.1 * torch.randn(32, 3, 60)
    T[:, 2] = T[:, 0] + T[:, 1]
    X0, D = torch.eye(3, 6).repeat(32, 1, 1), D * torch.logspace(-2.5, 2.5, 6)[:, None]
    result = tb.minimize(lambda X, Y, D, T: squares(X @ D - T), X0, data=(D, T), method=method)
    assert (result.status == tb.Status.DIVERGED).all()
    assert (result.X.double() @ result.Y.double() - torch.eye(3)).abs().max() < 1e-2


JORDAN = torch.tensor([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]])
WITHOUT_MINIMUM = {
    "linear": lambda X, Y: (X * JORDAN.to(X)).sum(),
    "jordan": lambda X, Y: squares(X @ JORDAN.to(X) @ Y),
    "exponential tail": lambda X, Y: 1 + torch.exp(-Y.norm()),
    "singular": lambda X, Y: squares(X[:1]) + squares(X[1:] - 1),
    "algebraic tail": lambda X, Y: 1 + 1 / squares(Y),
}


@each_way
@each_float
@pytest.mark.parametrize("cost", WITHOUT_MINIMUM.values(), ids=WITHOUT_MINIMUM)
def test_a_bounded_or_flat_cost_without_a_minimum_diverges(method, dtype, cost):
    result = tb.minimize(cost, torch.eye(3, dtype=dtype), method=method)
    assert result.status == tb.Status.DIVERGED


@each_float
def test_an_exponential_tail_is_followed_until_it_is_level_and_no_further(dtype):
    """Y runs off, often behind an X that has drifted to be larger."""
    X0 = torch.eye(3, dtype=dtype) + 0.2 * torch.randn(32, 3, 3, dtype=dtype)
    result = tb.minimize(
        lambda X, Y: 1 + (-squares(Y).sqrt()).exp(), X0, method="trust-region", max_iter=200
    )
    assert (result.status == tb.Status.DIVERGED).sum() >= 31


@each_way
@each_float
def test_a_projector_that_runs_off_diverges(method, dtype):
    X, Y = tb.unpack(conditioned_pair(2, 4, dtype=dtype))
    result = tb.minimize(lambda X, Y: 1 + 1 / squares(Y @ X), X, Y, method=method)
    assert result.status == tb.Status.DIVERGED


TAILS = {
    "linear": lambda a: -a,
    "concave": lambda a: -(a + 2).square(),
    "logarithmic": lambda a: -(1 + (a + 2).square()).log(),
    "exponential": lambda a: (-a).exp(),
}


@pytest.mark.parametrize(
    ("method", "tail"), [*zip(["auto", "lbfgs", "trust-region", "cg"], TAILS.values())], ids=TAILS
)
def test_a_free_variable_that_runs_off_beside_a_pair_with_a_minimum_diverges(method, tail):
    X0, T = torch.eye(3) + 0.25 * torch.randn(2, 3, 3, 3, dtype=torch.float64)

    def cost(X, Y, a, T):
        return squares(X - T) + squares(Y - T.mT) + tail(a[:, 0]) + (a[:, 1] - 1) ** 2

    free = [torch.rand(3, 2, dtype=torch.float64)]
    result = tb.minimize(cost, X0, free=free, data=[T], method=method, max_iter=600)
    assert (result.status == tb.Status.DIVERGED).all()


@each_way
@each_float
@pytest.mark.parametrize(("half", "shape"), [(0, (3, 3)), (1, (2, 4))], ids=["X", "wide Y"])
def test_one_entry_on_a_tail_diverges_while_the_others_have_a_minimum(method, dtype, half, shape):
    X0, T = torch.eye(*shape) + 0.15 * torch.randn(2, 4, *shape, dtype=dtype)

    def cost(X, Y, T):
        error = ((X, Y.mT)[half] - T).flatten(1)
        return 1 + error[:, 1:].square().sum(1) + (-error[:, 0] / 2).exp()

    result = tb.minimize(cost, X0, data=[T], method=method)
    assert (result.status == tb.Status.DIVERGED).all()


@second_order
@each_float
def test_a_logistic_fit_diverges_if_one_group_has_only_one_answer(method, dtype):
    """The intercept and that group's dummy run off together, while their sum has a minimum."""
    D, in_group = marked_group(12, 5, dtype)
    signs = 2 * (torch.randn(12, 2, 5, dtype=dtype) @ D / 2).sigmoid().bernoulli() - 1
    ordinary = signs.clone()
    signs[:, 0, in_group] = 1

    def cost(X, Y, D, signs):
        return torch.nn.functional.softplus(-signs * (X @ D)).mean((1, 2))

    X0 = torch.linalg.qr(torch.randn(24, 5, 2, dtype=dtype)).Q.mT
    data = D.repeat(2, 1, 1), torch.cat([signs, ordinary])
    result = tb.minimize(cost, X0, data=data, method=method)
    assert (result.status[:12] == tb.Status.DIVERGED).sum() >= 11
    assert result.converged[12:].all()


def test_a_tail_is_still_found_after_a_retreat_along_a_symmetry():
    """Softmax ignores what all rows share. Every member of one group is in the first class."""
    D, in_group = marked_group(24, 4)
    labels = torch.distributions.Categorical(logits=D.mT).sample() * ~in_group

    def cost(X, Y, D, labels):
        return torch.nn.functional.cross_entropy(X @ D, labels, reduction="none").mean(1)

    result = tb.minimize(cost, torch.eye(4) + 0.1 * torch.randn(24, 4, 4), data=(D, labels))
    assert (result.status == tb.Status.DIVERGED).sum() >= 21


@second_order
def test_a_hinge_that_one_output_clears_is_no_tail_in_single_precision(method):
    """Among 360 terms, the first that a step back revives is as faint as an exponential."""
    D = torch.randn(16, 6, 120)
    scores = torch.randn(16, 3, 6) @ D / 2
    signs = 2 * scores.sigmoid().bernoulli() - 1
    signs[:, 0] = scores[:, 0].sign()

    def cost(X, Y, D, signs):
        return (1 - signs * (X @ D)).relu().square().mean((1, 2))

    result = tb.minimize(cost, torch.eye(3, 6).repeat(16, 1, 1), data=(D, signs), method=method)
    assert result.converged.sum() >= 14


def three_groups(dtype, count=16):
    """An intercept, two dummies and a feature. The first group is all in the first class."""
    group, D = torch.arange(60) % 3, torch.randn(count, 4, 60, dtype=dtype)
    D[:, 0], D[:, 1], D[:, 2] = 1, group == 1, group == 2
    return D, torch.randint(3, (count, 60)) * (group > 0)


@each_float
def test_rounding_does_not_lead_the_trust_region_along_a_symmetry(dtype):
    """Smoothed labels have a minimum, and their gradient is biased where all rows move together."""

    def cost(X, Y, D, labels):
        options = {"reduction": "none", "label_smoothing": 1e-3}
        return torch.nn.functional.cross_entropy(X @ D, labels, **options).mean(1)

    X0 = torch.eye(3, 4, dtype=dtype) + 0.1 * torch.randn(16, 3, 4, dtype=dtype)
    result = tb.minimize(cost, X0, data=three_groups(dtype), method="trust-region", max_iter=100)
    assert result.converged.all()
    assert result.X.abs().max() < 30


def test_a_hinge_that_one_group_clears_is_no_tail():
    D, labels = three_groups(torch.float32, 64)
    signs = 2.0 * (labels[:, None] == torch.arange(2)[:, None]) - 1

    def cost(X, Y, D, signs):
        return (1 - signs * (X @ D)).relu().square().mean((1, 2))

    assert tb.minimize(cost, 0.02 * torch.randn(64, 2, 4), data=(D, signs)).converged.all()


@second_order
def test_a_square_fit_to_dependent_outputs_diverges_whatever_its_features_units(method):
    D, noise = torch.randn(2, 12, 4, 60, dtype=torch.float64)
    T = (torch.eye(4) + 0.2 * torch.randn(12, 4, 4, dtype=D.dtype)) @ D + 0.1 * noise
    T[:, 3] = T[:, 0] + T[:, 1]
    X0, D = torch.eye(4) + 0.1 * noise[..., :4], D * torch.logspace(-2, 2, 4)[:, None]
    result = tb.minimize(lambda X, Y, D, T: squares(X @ D - T), X0, data=(D, T), method=method)
    assert (result.status == tb.Status.DIVERGED).all()


def test_a_half_that_runs_off_behind_a_larger_one_that_has_stopped_is_seldom_missed():
    """A known limit: about 3% say CONVERGED. It is 15% if only the larger half sets milestones."""
    X0 = torch.eye(2) + 0.1 * torch.randn(256, 2, 2, dtype=torch.float64)

    def cost(X, Y):
        a, b, c, d = X.flatten(1).unbind(1)
        return 1 + (a / 1000 - 1) ** 2 + b**2 + c**2 + d**4

    assert (tb.minimize(cost, X0).status != tb.Status.DIVERGED).sum() <= 20


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_a_defective_matrix_with_a_simple_eigenvalue_too_is_not_converged(method):
    X0, M = torch.eye(3) + 0.2 * torch.randn(2, 4, 3, 3, dtype=torch.float64)
    N = M @ torch.tensor([[1.0, 1, 0], [0, 1, 0], [0, 0, 3]]).to(M) @ M.inverse()
    result = tb.minimize(
        lambda X, Y, N: squares(X @ N @ Y), X0, data=[N], method=method, max_iter=200
    )
    assert ((result.status == tb.Status.DIVERGED) | (result.status == tb.Status.MAX_ITER)).all()


FAR_MINIMA = {
    "direction only": lambda a: 100 * (a / a.norm(dim=1, keepdim=True) - 0.6).square().sum(1),
    "hinge": lambda a: (20 - a.sum(1)).relu().square(),
    "weak decay": lambda a: ((-a).exp() + 1e-6 * a.square()).sum(1),
}


@each_solver
@each_float
@pytest.mark.parametrize("cost", FAR_MINIMA.values(), ids=FAR_MINIMA)
@pytest.mark.no_kernels
def test_a_minimum_far_out_is_not_taken_for_a_tail(solver, dtype, cost):
    a = leaf(0.5 + torch.rand(8, 2), dtype)
    assert solve(solver, [a], lambda: 1 + cost(a)).converged.all()


def test_a_local_minimum_far_out_is_kept_though_the_loss_falls_beyond_a_ridge():
    a = leaf([1.0])
    report = solve(tb.optim.TrustRegion, [a], lambda: ((a - 10) ** 2 - (a - 15).relu() ** 4).sum())
    assert report.converged
    assert a.item() == pytest.approx(10)


@pytest.mark.parametrize("half", [0, 1])
def test_a_leap_never_passes_through_a_singular_pair(half, device):
    """Doubling the largest entry takes the determinant from −10 to 10, or from 10 to 30."""
    X = torch.tensor([[[20, 5], [6, 1]], [[20, 5], [2, 1]]], dtype=torch.float64)
    block = Block(0, tb.Biorthogonal(), (2, 2, 2), X.dtype)
    halves = [X, X.inverse().mT]
    x = torch.stack(halves[::-1] if half else halves, 1).flatten(1)
    growth = np.eye(2)[[half, half]]
    space = space_of([block], (2,), device, "auto")
    new = space.stretch(x, growth, 0.5, np.full(2, 2.0)).view(2, 2, 2, 2)
    assert new[0].isnan().all()
    assert new[1, half].tolist() == [[40, 5], [2, 1]]
    assert torch.allclose(new[1, 0] @ new[1, 1].mT, torch.eye(2, dtype=X.dtype))


def test_a_drift_of_the_ignored_half_at_another_scale_is_no_divergence():
    X0, T = torch.eye(3, 6) + 0.25 * torch.randn(2, 48, 3, 6)
    result = tb.minimize(
        lambda X, Y, T: 1 + squares(1000 * X - T), X0, data=[T], method="trust-region"
    )
    assert result.converged.all()


def test_a_crawl_beside_a_singular_pair_ends_once_the_ignored_row_is_reset():
    A, T, X0 = (torch.randn(48, *s, dtype=torch.float64) for s in ((12, 3), (12, 4), (4, 4)))
    result = tb.minimize(
        lambda X, Y, A, T: squares(A @ X[:, 1:] - T), X0, data=(A, 30 * T), max_iter=400
    )
    assert result.converged.all()


@each_float
@pytest.mark.parametrize("method", ["auto", "cg"])
def test_a_pair_is_not_driven_singular_while_a_free_variable_travels(method, dtype):
    X0, w0 = torch.eye(3, dtype=dtype).repeat(512, 1, 1), 1 + torch.rand(512, 2, dtype=dtype)
    T = X0 + 0.1 * torch.randn_like(X0)

    def cost(X, Y, w, T):
        return squares(X - T) + (w.log() + 1e4 / w).sum(1)

    largest = torch.zeros(512, dtype=dtype)

    def watch(now):
        largest.copy_(largest.maximum(now.Y.norm(dim=(1, 2))))

    options = {"method": method, "max_iter": 300, "callback": watch}
    result = tb.minimize(cost, X0, free=[w0], data=[T], **options)
    assert result.converged.all()
    assert (largest > 30).sum() <= 2
    assert (result.loss - 2 * (math.log(1e4) + 1)).abs().max() < 1e-3
    assert result.evaluations.double().mean() < 140


@each_solver
def test_a_shallow_minimum_far_out_is_no_divergence_in_single_precision(solver):
    w = leaf([1.0], torch.float32)
    assert solve(solver, [w], lambda: (1 + 1 / w.abs() + w.abs() / 1e8).sum()).converged
    assert w.item() == pytest.approx(1e4, 0.05)


def status_after_short_steps(optimizer, loss, most_steps):
    for _ in range(most_steps):
        optimizer.step(closure_of(loss))
        if optimizer.report.status != tb.Status.MAX_EVAL:
            break
    return optimizer.report.status


@each_solver
@pytest.mark.parametrize(
    ("max_eval", "has_minimum"), [(3, True), (5, True), (8, False), (12, False)]
)
def test_many_short_steps_reach_the_status_of_a_point_that_has_grown(solver, max_eval, has_minimum):
    w = tb.parameter(torch.tensor([[1.1, 0.2], [-0.1, 0.9]], dtype=torch.float64))
    optimizer, N = solver([w], max_eval=max_eval), JORDAN[:2, :2].to(w)

    def loss():
        X, Y = tb.unpack(w)
        return 1 + squares(X - 30 * N) if has_minimum else squares(X @ N @ Y)

    status = status_after_short_steps(optimizer, loss, 200)
    assert status == (tb.Status.CONVERGED if has_minimum else tb.Status.DIVERGED)


def test_a_last_check_that_max_eval_has_no_room_for_is_cut_short():
    w = tb.parameter(torch.eye(2, dtype=torch.float64))
    optimizer = tb.optim.ConjugateGradient([w], max_eval=3)
    status = status_after_short_steps(optimizer, lambda: -squares(tb.unpack(w)[0][:1]), 100)
    assert status == tb.Status.DIVERGED


def separable(dtype):
    D, answer = torch.randn(4, 30, dtype=dtype), torch.randn(6, 2, 4, dtype=dtype)
    D = D[:, ((answer @ D).abs() > 0.1).all(0).all(0)]
    return D, (answer @ D).sign()


@each_way
@each_float
def test_a_classifier_of_separable_data_diverges_before_its_loss_underflows(method, dtype):
    D, signs = separable(dtype)

    def cost(X, Y, signs):
        return torch.nn.functional.softplus(-signs * (X @ D)).mean((1, 2))

    X0 = torch.eye(2, 4, dtype=dtype).repeat(6, 1, 1)
    result = tb.minimize(cost, X0, data=[signs], method=method)
    assert (result.status == tb.Status.DIVERGED).all()


SOON_ZERO = {
    "at five times the start": (torch.float32, lambda a: (20 - 20 * a).exp()),
    "at six times the start": (torch.float64, lambda a: (150 - 150 * a).exp()),
    "within one step": (torch.float64, lambda a: torch.nn.functional.softplus(600 - 30 * a)),
}


@each_solver
@pytest.mark.parametrize(("precision", "tail"), SOON_ZERO.values(), ids=SOON_ZERO)
@pytest.mark.no_kernels
def test_a_tail_that_underflows_to_zero_early_diverges(solver, precision, tail):
    a = leaf(1 + 0.1 * torch.rand(4, 1), precision)
    assert (solve(solver, [a], lambda: tail(a).sum(1)).status == tb.Status.DIVERGED).all()


@each_solver
def test_a_loss_that_falls_by_many_orders_on_its_way_to_a_far_minimum_converges(solver):
    a = leaf([1.0], torch.float32)
    assert solve(solver, [a], lambda: ((45 - a).exp() + (a / 1000 - 1) ** 2).sum()).converged
    assert a.item() == pytest.approx(1000, 1e-3)


@each_way
@each_float
@pytest.mark.parametrize("power", [2, 4])
def test_a_classifier_with_a_hinge_converges_far_out(method, dtype, power):
    D, signs = separable(dtype)

    def cost(X, Y, signs):
        return (20 - signs * (X @ D)).relu().pow(power).mean((1, 2))

    X0 = torch.eye(2, 4, dtype=dtype).repeat(6, 1, 1)
    result = tb.minimize(cost, X0, data=[signs], method=method)
    assert result.converged.all()


@each_way
@each_float
def test_a_likelihood_whose_variance_vanishes_diverges(method, dtype):
    """A search that hits X = T exactly goes on until the exponential overflows."""
    X0, T = torch.eye(3) + 0.1 * torch.randn(2, 6, 3, 3, dtype=dtype)

    def cost(X, Y, log_sigma, T):
        return squares(X - T) * (-2 * log_sigma).exp() + 9 * log_sigma

    result = tb.minimize(cost, X0, free=[X0.new_zeros(6)], data=[T], method=method, max_iter=300)
    assert (result.status == tb.Status.DIVERGED).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_rows_that_are_idle_in_both_halves_are_reset_within_their_span(dtype):
    X = torch.randn(3, 5, 5, dtype=dtype)
    X[:, 3] += 1e4 * X[:, 4]
    pair, gradient = pack(X, X.inverse()), torch.randn(3, 2, 5, 5, dtype=dtype)
    gradient[:, :, 3:] = 0
    reset, is_symmetry = next(idle_jumps(pair, gradient, gradient))
    assert is_symmetry
    assert relative_error(reset[:, :, :3], pair[:, :, :3]) < 1e-8
    assert torch.linalg.cond(reset[:, 0, 3:]).max() < 1.001
    assert torch.allclose(reset[:, 0].det().sgn(), X.det().sgn())


def test_a_fit_both_ways_of_some_rows_converges_though_the_others_drift():
    """Without their reset, about one in seven said DIVERGED."""
    U = torch.linalg.qr(torch.randn(48, 8, 8)).Q
    A = U * torch.logspace(0, 2, 8) @ torch.randn(48, 8, 30)
    T = 0.3 * torch.randn(48, 3, 8) @ A + torch.randn(48, 3, 30)

    def cost(X, Y, A, T):
        return squares(X[:, :3] @ A - T) + squares(Y[..., :3] @ T - A)

    result = tb.minimize(cost, torch.randn(48, 8, 8), data=(A, T), max_iter=500)
    assert result.converged.sum() >= 47
    used = result.X[:, :3].double(), result.Y[..., :3].double()
    polished = tb.minimize(cost, *used, data=(A.double(), T.double()))
    assert (result.loss / polished.loss - 1)[result.converged].max() < 1e-3


def test_an_idle_row_that_has_drifted_is_reset_without_touching_the_others():
    X = torch.randn(32, 4, 4) * torch.tensor([50, 1, 0.1, 0.01])[:, None]
    gradient = torch.randn(32, 2, 4, 4) * torch.tensor([0, 1, 30, 1000])[:, None]
    gradient[:, 1] = 0
    reset, is_symmetry = next(idle_jumps(pack(X, X.inverse()), gradient, gradient))
    assert is_symmetry
    assert (reset[:, 0, 0].norm(dim=1) < 3).all()
    assert (reset[:, 0, 1:] - X[:, 1:]).abs().max() < 1e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("half", [0, 1])
def test_the_idle_rows_of_a_wide_pair_are_reset_within_the_same_projector(dtype, half):
    even = conditioned_pair(3, 6, dtype=dtype)[None]
    drift = torch.tensor([[1, 0, 0], [50, 1e-2, 0], [-70, 3e-2, 1e-2]], dtype=dtype)
    x = torch.stack([drift, drift.inverse().mH]).roll(half, 0) @ even
    gradient = torch.zeros_like(x)
    gradient[:, half, 0] = torch.randn(6, dtype=dtype)

    reset = list(idle_resets(x, even, gradient))[half]
    (X, Y), (old_X, old_Y) = tb.unpack(reset), tb.unpack(x)
    assert relative_error(X @ Y, torch.eye(3, dtype=dtype)[None]) < 1e-10
    assert relative_error(Y @ X, old_Y @ old_X) < 1e-8
    assert relative_error(reset[:, half, 0], x[:, half, 0]) < 1e-10
    assert torch.linalg.cond(reset[:, half]).item() == pytest.approx(1)


@each_way
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("owner", ["pair", "free"])
def test_a_tail_is_found_behind_a_larger_entry_that_has_a_minimum(method, dtype, owner):
    """The pair's entry often overshoots so far that its slope underflows."""
    X0 = torch.eye(2, dtype=dtype) + 0.1 * torch.randn(6, 2, 2, dtype=dtype)

    def cost(X, Y, free):
        own, rest = (X, free) if owner == "pair" else (free, X)
        large, b, c, tail = own.real.flatten(1).unbind(1)
        other = squares(rest - torch.eye(2)) + squares(own - own.real)
        return 1 + other + (large / 300 - 1) ** 2 + b**2 + c**2 + (-tail).exp()

    result = tb.minimize(cost, X0, free=[X0], method=method, max_iter=600)
    assert (result.status == tb.Status.DIVERGED).all()


@each_way
def test_a_pair_is_not_frozen_while_a_coupled_free_variable_travels_far(method):
    D = torch.randn(16, 6, 40, dtype=torch.float64)
    X0, W = torch.linalg.qr(torch.randn(2, 16, 6, 2, dtype=torch.float64)).Q.mT

    def cost(X, Y, b, D, W):
        return squares(b * (X @ D) / 1e6 - W @ D) + squares(X - W)

    result = tb.minimize(cost, X0, free=[D.new_zeros(16, 1, 1)], data=(D, W), method=method)
    assert result.converged.all()
    assert (result.loss < 1e-12).all()


@each_solver
@each_float
@pytest.mark.parametrize("certain", ["all", "some"])
@pytest.mark.no_kernels
def test_a_logistic_regression_diverges_though_its_gradient_cancels_to_zero(solver, dtype, certain):
    """With "some", one feature marks five cases that all have one label."""
    A = torch.randn(12, 40, 3, dtype=dtype)
    labels = A[..., 0] > 0 if certain == "all" else torch.rand(12, 40) < A[..., 0].sigmoid()
    if certain == "some":
        A[..., 2], labels[:, :5] = torch.arange(40) < 5, True
    w = leaf(torch.zeros(12, 3, 1), dtype)

    def loss():
        logits, logistic = (A @ w).squeeze(2), torch.nn.functional.binary_cross_entropy_with_logits
        return logistic(logits, labels.to(dtype), reduction="none").mean(1)

    assert (solve(solver, [w], loss).status == tb.Status.DIVERGED).sum() >= 11


@second_order
@pytest.mark.parametrize("degree", [5, 6])
def test_the_large_coefficients_of_a_polynomial_are_no_divergence(method, degree):
    t = torch.rand(16, 60, 1)
    A, y = t ** torch.arange(degree + 1), (5 * t).sin() + 0.02 * torch.randn_like(t)
    least = squares(A.double() @ torch.linalg.lstsq(A.double(), y.double()).solution - y)
    X0 = torch.eye(1, degree + 1).repeat(16, 1, 1)
    result = tb.minimize(lambda X, Y, A, y: squares(A @ X.mT - y), X0, data=(A, y), method=method)
    assert not (result.status == tb.Status.DIVERGED).any()
    assert (result.loss / least - 1)[result.converged].abs().max() < 1e-2


@second_order
def test_a_bias_that_travels_after_a_huge_first_fall_is_not_taken_for_a_tail(method):
    """Survey points 40 km out. Noise hides some minima, and those say STALLED."""
    p = 200 * torch.randn(32, 3, 30) + torch.tensor([[5e3], [4e4], [300]])
    S = 0.01 * torch.randn(32, 3, 3)
    q = torch.matrix_exp(S - S.mT) @ p + 100 * torch.randn(32, 3, 1) + 0.5 * torch.randn_like(p)
    result = tb.minimize(
        lambda X, Y, t, p, q: squares(X @ p + t - q),
        torch.eye(3).repeat(32, 1, 1),
        free=[torch.zeros(32, 3, 1)],
        data=(p, q),
        method=method,
    )
    assert (result.status != tb.Status.DIVERGED).all()


@second_order
def test_a_shallow_bowl_beside_a_singular_pair_is_no_tail(method):
    """The translation makes cond X about 1,000, and its last growth gains 1e-5 of the loss."""
    p = 100 * torch.randn(12, 4, 30) + 500 * torch.randn(12, 4, 1)
    p[:, 3] = 1
    I, S = torch.eye(4).repeat(12, 1, 1), 0.2 * torch.randn(12, 3, 3)
    T = I.clone()
    T[:, :3] = torch.cat([torch.matrix_exp(S - S.mT), 20 * torch.randn(12, 3, 1)], 2)

    def cost(X, Y, p, q):
        return 1 + ((X @ p - q).square() / 100).log1p().mean((1, 2))

    result = tb.minimize(cost, I, data=(p, T @ p), method=method)
    assert result.converged.all()
    assert (result.loss < 1 + 3e-5).all()


@second_order
def test_a_stall_in_a_valley_that_narrows_without_end_is_a_divergence(method):
    def cost(X, Y, a):
        return 1 + squares(X - torch.eye(2)) + (a.prod(1) - 1) ** 2 + a[:, 1] ** 2

    X0 = torch.eye(2) + 0.2 * torch.randn(8, 2, 2)
    result = tb.minimize(cost, X0, free=[2 + torch.rand(8, 2)], method=method)
    assert (result.status == tb.Status.DIVERGED).all()


def test_a_stall_whose_model_has_nothing_left_of_the_last_fall_is_no_divergence():
    """The intercept of a fit to raw years goes to 2,000, where differences cannot confirm it."""
    x = torch.cat([1990 + 30 * torch.rand(24, 1, 40), torch.randn(24, 1, 40)], 1)
    M = torch.eye(2) + 0.2 * torch.randn(24, 2, 2)
    y = M @ (x - x.mean(2, keepdim=True)) + 0.1 * torch.randn_like(x)
    w, b = tb.parameter(torch.eye(2).repeat(24, 1, 1)), leaf(torch.zeros(24, 2, 1), torch.float32)

    def loss():
        X, Y = tb.unpack(w)
        return squares(X @ x + b - y) + squares(Y @ (y - b) - x)

    assert (solve(tb.optim.LBFGS, [w, b], loss).status != tb.Status.DIVERGED).all()


def test_a_pair_in_small_units_that_turns_singular_diverges():
    """Y has to cross to the other sign of the determinant. X stays far below 1 all the way."""
    T = 1e6 * torch.tensor([1.0, 1, -1]).diag() + 1e5 * torch.randn(8, 3, 3)
    result = tb.minimize(
        lambda X, Y, T: squares(Y - T), 1e-6 * torch.eye(3).repeat(8, 1, 1), data=[T]
    )
    assert (result.status == tb.Status.DIVERGED).all()


def test_a_drift_of_the_scale_alone_has_a_way_back():
    X = torch.randn(1, 3, 3) * torch.tensor([1, 10, 100])
    pairs = balanced(pack(1e3 * X, X.inverse() / 1e3))
    shrunk = [x[:, 0] / X for x in pairs]
    assert any(ratio.max() < 1 and ratio.std() < 1e-4 * ratio.mean() for ratio in shrunk)


def test_weight_decay_on_the_encoder_alone_diverges():
    """(X/c, cY) always lowers it, but the slope is lost among those of the reconstruction."""
    D, X0 = torch.randn(24, 4, 12, dtype=torch.float64), torch.eye(2, 4, dtype=torch.float64)
    result = tb.minimize(
        lambda X, Y, D: squares(D - Y @ (X @ D)) + 1e-3 * squares(X), X0.repeat(24, 1, 1), data=[D]
    )
    assert (result.status == tb.Status.DIVERGED).sum() >= 23


def test_a_slope_within_the_rounding_of_the_loss_is_no_rise_beyond_a_tail():
    """The decay has sunk below the last digit, so only rounding gives the slope a sign."""
    torch.manual_seed(1)
    D = torch.randn(24, 4, 12, dtype=torch.float64)[[0, 18]]  # that sign is rarely wrong
    X0 = torch.eye(2, 4, dtype=D.dtype).repeat(2, 1, 1)
    result = tb.minimize(
        lambda X, Y, D: squares(D - Y @ (X @ D)) + 1e-2 * squares(X), X0, data=[D], method="cg"
    )
    assert (result.status == tb.Status.DIVERGED).all()


def discriminant(X, between, within):
    """Fisher's, for diagonal covariances. It depends on the span of X's rows alone."""
    ratio = torch.linalg.solve_ex(X * within @ X.mT, X * between @ X.mT)[0]
    return -ratio.diagonal(dim1=1, dim2=2).sum(1)


@each_float
def test_a_drift_of_the_basis_of_a_subspace_is_no_divergence(dtype):
    """A known limit: in single precision, a few in a thousand are taken for a tail."""
    within, ratios = 0.3 + torch.rand(2, 200, 1, 6, dtype=dtype)
    X0, data = torch.linalg.qr(torch.randn(200, 6, 2, dtype=dtype)).Q.mT, (within * ratios, within)
    result = tb.minimize(lambda X, Y, *data: discriminant(X, *data), X0, data=data)
    assert result.converged.sum() >= (198 if dtype == torch.float32 else 200)
    assert (result.loss + ratios.topk(2).values.sum((1, 2)))[result.converged].abs().max() < 1e-3


def test_a_drift_of_a_free_variable_s_scale_has_a_way_back(device):
    space = space_of([Block(0, None, (3,), torch.float64)], (2,), device, "auto")
    x = torch.tensor([[300, 0, -400], [0.1, 0.2, 0]], dtype=torch.float64)
    ((back, is_symmetry),) = space.retreats(x, x, None)
    assert is_symmetry
    assert back.tolist() == [[0.6, 0, -0.8], [0.1, 0.2, 0]]
