"""The metric that a problem learns when its data are badly scaled."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import conditioned_pair, relative_error
from remote import DEVICE, RemoteDevice
from sklearn.datasets import load_breast_cancer, load_wine
from solving import METHODS, closure_of, leaf, resumed_lbfgs, solve, squares, thorough

import torch_biortho as tb
from torch_biortho._solver.spaces import Block, space_of
from torch_biortho._solver.spaces._kronecker import Kronecker

FIXTURES = Path(__file__).parents[1] / "fixtures" / "solvers"
first_order = pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
each_field = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)


def misfit(X, Y, D):
    return squares(D - Y @ (X @ D))


def least_misfit(D, r):
    return torch.linalg.svdvals(D)[..., r:].square().sum(-1)


def orthonormal(*shape, dtype=torch.float64):
    return torch.linalg.qr(torch.randn(*shape, dtype=dtype).mT).Q.mH


def correlated(n, *batch, dtype=torch.float64):
    """Data whose variances differ by a factor of a million, along no feature's own axis."""
    return orthonormal(*batch, n, n, dtype=dtype) * torch.logspace(2, -1, n)


def work(report):
    return int((report.evaluations + report.hessian_products).max())


@each_field
@pytest.mark.parametrize("n", [3, 5, 130])
@pytest.mark.no_kernels
def test_the_factors_find_the_inverse_of_a_kronecker_hessian(dtype, n):
    def positive(size):
        Q = orthonormal(size, size, dtype=dtype) if size < 100 else torch.eye(size, dtype=dtype)
        return Q * torch.logspace(0, 3, size) @ Q.mH

    A, B, steps = positive(3), positive(n), torch.randn(400, 2, 1, 3, n, dtype=dtype)
    metric = Kronecker(steps[0])
    for s in steps:
        metric.learn(s, A @ s @ B, np.array([True, False]))
    s = torch.randn_like(steps[0])
    learnt, untouched = torch.cosine_similarity(
        *(torch.view_as_real(v.cdouble()).flatten(1) for v in (s, metric.gradient(A @ s @ B)))
    )
    assert learnt > 0.8 > 0.6 > untouched
    assert torch.equal(metric.gradient(s)[1], s[1])


@first_order
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(("table", "r"), [(load_wine, 3), (load_breast_cancer, 4)])
def test_pca_of_raw_features_takes_a_few_hundred_evaluations(method, dtype, table, r):
    """In any fixed metric, it takes over a thousand."""
    D = torch.tensor(table().data).T
    D, X0 = D - D.mean(1, keepdim=True), orthonormal(r, len(D), dtype=dtype)
    result = tb.minimize(lambda X, Y: misfit(X, Y, D.to(dtype)), X0, method=method)
    gap = result.loss / least_misfit(D, r) - 1
    assert abs(gap) < (1e-3 if dtype == torch.float32 else 1e-9)
    assert result.converged
    assert work(result) < 500 or (dtype, table) == (torch.float32, load_breast_cancer)


@first_order
@each_field
@pytest.mark.parametrize("shape", [(10, 10), (3, 10), (3, 150)], ids=str)
def test_auto_beats_every_fixed_metric_on_badly_scaled_data(method, dtype, shape):
    r, n = shape
    if r == n:
        D, (T, _) = correlated(n, dtype=dtype), tb.unpack(conditioned_pair(n, n, 2, dtype=dtype))
        cost, X0, least = lambda X, Y: 1 + squares((X - T) @ D), T + 0.05 * torch.randn_like(T), 1
    else:
        units = 100 / torch.arange(1.0, n + 1)[:, None] ** 2
        D = correlated(n, dtype=dtype) if n < 100 else units * torch.randn(n, 20, dtype=dtype)
        cost, X0 = lambda X, Y: misfit(X, Y, D), orthonormal(r, n, dtype=dtype)
        least = least_misfit(D, r)
    auto = tb.minimize(cost, X0, method=method)
    assert auto.converged
    assert auto.loss / least - 1 < 1e-9
    assert (auto.X @ auto.Y - torch.eye(r)).abs().max() < 1e-10
    limit = {"max_eval": (most := 2 * work(auto))}
    if method == "auto":  # it turns to exact products, which `max_eval` does not count
        limit["callback"] = lambda now: work(now) > most
    for metric in ["euclidean", "invariant", "relative"][: 2 + (r == n)]:
        fixed = tb.minimize(cost, X0, method=method, metric=metric, **limit)
        assert not fixed.converged or work(fixed) > most


@first_order
def test_the_easy_problems_of_a_batch_do_not_learn_with_the_hard_ones(method):
    D, X0 = correlated(8, 6), orthonormal(6, 3, 8)
    D[::2] = orthonormal(3, 8, 8) * torch.linspace(3, 0.5, 8)
    together = tb.minimize(misfit, X0, data=[D], method=method)
    easy = tb.minimize(misfit, X0[::2], data=[D[::2]], method=method)
    assert together.converged.all()
    assert relative_error(together.loss, least_misfit(D, 3)) < 1e-9
    assert work(together) < 400
    torch.testing.assert_close(together.history["loss"][:20, ::2], easy.history["loss"][:20])


def test_a_wide_pair_learns_mild_correlations_too():
    """In the fixed metrics, the median is 79."""
    R, Q = torch.matrix_exp(0.25 * torch.randn(2, 16, 10, 10, dtype=torch.float64))
    X0 = torch.eye(3, 10, dtype=R.dtype).repeat(16, 1, 1)
    result = tb.minimize(lambda X, Y, R, Q: squares(Q @ (R - Y @ X @ R)), X0, data=(R, Q))
    assert result.converged.all()
    assert relative_error(result.loss, least_misfit(Q @ R, 3)) < 1e-10
    assert (result.evaluations + result.hessian_products).median() < 60


def test_two_pairs_of_one_parameter_learn_beside_a_plain_one():
    D, w, b = correlated(8, 2), tb.parameter(orthonormal(2, 3, 8)), leaf([1.0, 2.0])
    report = solve(
        tb.optim.LBFGS, [w, b], lambda: misfit(*tb.unpack(w), D).sum() + (b - 3).square().sum()
    )
    assert report.converged
    assert report.loss / least_misfit(D, 3).sum() - 1 < 1e-9
    assert work(report) < 500


def learning_run(method, steps):
    """Two problems, of which only the first has begun to learn after 40 steps."""
    D, w = correlated(8, 2), tb.parameter(orthonormal(2, 3, 8))
    D[1] = torch.linspace(3, 0.5, 8).diag()
    optimizer = METHODS[method]([w], max_iter=steps)
    optimizer.step(closure_of(lambda: misfit(*tb.unpack(w), D)))
    return w, D, optimizer


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_a_resumed_solve_keeps_what_it_has_learnt(method):
    w, D, first = learning_run(method, 40)
    twin = copy.deepcopy(w)
    second = METHODS[method]([twin])
    second.load_state_dict(first.state_dict())
    assert "point.space.learnt.left" in second.state_dict()["state"][0]["fields"]
    for optimizer, pair in ((first, w), (second, twin)):
        optimizer.step(closure_of(lambda pair=pair: misfit(*tb.unpack(pair), D)))
    assert torch.equal(w, twin)
    assert second.report.iterations[0] > 40


def test_a_problem_whose_loss_has_changed_forgets_it_and_the_others_do_not():
    w, D, optimizer = learning_run("lbfgs", 40)
    optimizer.param_groups[0]["max_iter"] = 1
    for changed, is_learning in ((1, True), (0, False)):
        D[changed] *= 2
        optimizer.step(closure_of(lambda: misfit(*tb.unpack(w), D)))
        scores = optimizer.state_dict()["state"][0]["fields"]["point.space.scores"]
        assert scores[:, 2].isfinite().tolist() == [is_learning, False]


def test_a_new_loss_for_all_leaves_the_learnt_metric_behind():
    w, D, optimizer = learning_run("lbfgs", 40)
    assert "point.space.learnt.left" in optimizer.state[w]["fields"]
    optimizer.param_groups[0]["max_iter"] = 1
    optimizer.step(closure_of(lambda: misfit(*tb.unpack(w), 2 * D)))
    assert "point.space.learnt.left" not in optimizer.state[w]["fields"]


@pytest.mark.parametrize("key", ["learnt.left", "learnt.right", "scores"])
def test_a_state_with_part_of_a_learnt_metric_is_refused(key):
    _, _, optimizer = learning_run("lbfgs", 40)
    state_dict = copy.deepcopy(optimizer.state_dict())
    fields = state_dict["state"][0]["fields"]
    whole = fields.pop(key := f"point.space.{key}")
    for damage in ({}, {key: whole[..., :2]}):
        fields.update(damage)
        with pytest.raises(ValueError, match="damaged"):
            optimizer.load_state_dict(state_dict)


def test_a_stored_learnt_metric_goes_on_to_the_minimum(device):
    """The file has the pair, the data and the state of `learning_run`. Never write it again."""
    stored = torch.load(FIXTURES / "learnt_metric.pt", map_location=device, weights_only=True)
    w, D = tb.parameter(orthonormal(2, 3, 8)), stored["data"]
    w.data.copy_(stored["pair"])
    optimizer = resumed_lbfgs(
        stored["optimizer"], [w], closure_of(lambda: misfit(*tb.unpack(w), D)), 100
    )
    assert optimizer.report.converged.all()
    assert relative_error(optimizer.report.loss, least_misfit(D, 3)) < 1e-9


@pytest.mark.no_kernels
@pytest.mark.parametrize("method", [thorough("cg"), "lbfgs"])
def test_learning_stays_on_the_device_and_adds_no_wait(method):
    with torch.device("cpu"):
        D, X0, calls = correlated(6, 3), orthonormal(3, 2, 6), []
        with RemoteDevice() as remote:
            given = {"X0": X0.to(DEVICE), "data": [D.to(DEVICE)], "method": method}
            result = tb.minimize(lambda *args: calls.append(1) or misfit(*args), **given)
            waits, loss = remote.reads + remote.uploads, result.loss.cpu()
    assert relative_error(loss, least_misfit(D, 2)) < 1e-9
    assert waits <= 5 * len(calls) < 1500


def test_a_learnt_metric_that_crawls_is_not_passed_to_the_trust_region():
    """This stiffness mixes all entries, so no product of two factors can undo it."""
    A, B = tb.unpack(conditioned_pair(2, 4, batch=(6,)))
    W = torch.logspace(0, 5, 8)[:, None] * orthonormal(6, 8, 8)

    def cost(X, Y, A, B, W):
        return squares(W @ (X - A).flatten(1).unsqueeze(2)) + squares(Y - B)

    X0 = A + 0.05 * torch.randn_like(A)
    auto, fixed = (tb.minimize(cost, X0, data=(A, B, W), metric=m) for m in ("auto", "euclidean"))
    assert (auto.loss < 1e-10).all()
    ours, theirs = ((r.evaluations + r.hessian_products).median() for r in (auto, fixed))
    assert ours < 1.5 * theirs


@pytest.mark.no_kernels
def test_the_factors_stay_in_range_when_one_half_has_no_curvature():
    metric, has_curvature = Kronecker(torch.zeros(1, 2, 2, 5)), torch.tensor([1.0, 0]).view(2, 1, 1)
    for noise in torch.randn(1500, 1, 2, 2, 5):
        s = metric.L @ noise @ metric.R.mH
        metric.learn(s, s * has_curvature, np.array([True]))
    sizes = metric.gradient(torch.ones(1, 2, 2, 5)).norm(dim=(2, 3))
    assert 1e-12 < sizes.min() < sizes.max() / 10 < 1e12


def regression(half, dtype=torch.float64):
    """A cost of one half of a wide pair, its start, and its minimum."""
    D = torch.randn(10, 40, dtype=dtype) * torch.logspace(0, 2.5, 10)[:, None]
    T = orthonormal(3, 10, dtype=dtype) @ D + torch.randn(3, 40, dtype=dtype)
    cost = lambda X, Y: squares((X, Y.mH)[half] @ D - T)  # noqa: E731
    return cost, orthonormal(3, 10, dtype=dtype), squares(T @ D.pinverse() @ D - T)


@each_field
@pytest.mark.parametrize("half", [0, 1])
def test_a_cost_of_one_half_gains_too(half, dtype):
    cost, X0, least = regression(half, dtype)
    auto, fixed = (tb.minimize(cost, X0, metric=metric) for metric in ("auto", "euclidean"))
    assert auto.converged
    assert auto.loss / least - 1 < 1e-10
    assert (auto.X @ auto.Y - torch.eye(3)).abs().max() < 1e-10
    assert work(auto) < work(fixed) / 1.5


@pytest.mark.parametrize("half", [0, 1])
def test_the_half_that_a_cost_ignores_stays_small_while_the_other_turns_far(half):
    """Kept in its first span, it grows into the thousands, and the other half crawls."""
    D = torch.randn(24, 8, 30, dtype=torch.float64) * torch.logspace(0, 2.5, 8)[:, None]
    T, largest = orthonormal(24, 2, 8) @ D + torch.randn_like(D[:, :2]), []
    result = tb.minimize(
        lambda X, Y, D, T: squares((X, Y.mT)[half] @ D - T),
        orthonormal(24, 2, 8),
        data=(D, T),
        callback=lambda now: largest.append(squares((now.Y, now.X)[half]).max().sqrt()),
    )
    assert result.converged.all()
    assert relative_error(result.loss, squares(T @ D.pinverse() @ D - T)) < 1e-9
    assert max(largest) < 100


def leading_run():
    torch.manual_seed(0)
    with torch.device("cpu"):
        cost, X0, least = regression(0)
    w = tb.parameter(X0)
    return w, closure_of(lambda: cost(*tb.unpack(w))), least


def test_a_resumed_solve_keeps_its_leading_half():
    (w, closure, _), (twin, twins_closure, _) = leading_run(), leading_run()
    whole, halves = tb.optim.LBFGS([w], max_iter=100), tb.optim.LBFGS([twin], max_iter=50)
    whole.step(closure)
    halves.step(twins_closure)
    assert halves.state_dict()["state"][0]["fields"]["point.space.lead"] > 3
    halves.load_state_dict(halves.state_dict())
    halves.step(twins_closure)
    assert torch.equal(w, twin)


def test_a_stored_leading_half_goes_on_to_the_minimum():
    """The file has the pair and the state of `leading_run` after 50 steps. Never write it again."""
    stored = torch.load(FIXTURES / "leading_half.pt", weights_only=True)
    w, closure, least = leading_run()
    w.data.copy_(stored["pair"])
    optimizer = resumed_lbfgs(stored["optimizer"], [w], closure, 1000)
    assert optimizer.report.loss / least - 1 < 1e-9


@each_field
@pytest.mark.parametrize("lead", [5.0, -5.0, 15.0, -15.0])
def test_a_leading_half_moves_straight_and_has_the_right_hessian(lead, dtype, device):
    pair = conditioned_pair(2, 5, dtype=dtype)[None]
    space = space_of([Block(0, tb.Biorthogonal(), (2, 2, 5), dtype)], (1,), device, "auto")
    space.allocate(x := space.flat(pair, 1))
    space.expect(["learnt.left", "lead"])
    space.metric, space.lead = np.array([2]), space.lead + lead
    a, egrad = space.project(x, torch.randn_like(x)), torch.randn_like(x)
    ahead, behind = (space.follow(x, t * a) for t in (1e-4, -1e-4))
    acceleration = (ahead + behind - 2 * x) / 1e-8
    of_X, of_Y = acceleration.view(2, -1).norm(dim=1)
    assert (of_X / of_Y if lead > 0 else of_Y / of_X) < 1e-5
    bend = space.bend(x, egrad, None)(a)
    assert relative_error((bend * a).sum(), (egrad * acceleration).sum()) < 1e-4
