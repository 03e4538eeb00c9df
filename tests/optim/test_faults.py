"""What every solver survives."""

import gc
import itertools
import logging

import pytest
import torch
from oracles import known_problem, nearness, relative_error, residual
from solving import (
    closure_of,
    each_float,
    each_method,
    each_solver,
    leaf,
    pair_problem,
    rosenbrock,
    solve,
    thorough,
)

import torch_biortho as tb


@each_solver
@each_float
@pytest.mark.parametrize("beyond", [None, torch.inf, -torch.inf], ids=["nan", "inf", "-inf"])
def test_it_backs_off_from_a_loss_that_is_not_finite(solver, dtype, beyond):
    x, seen = leaf(30.0, dtype), []

    def loss():
        seen.append(x.item())
        value = x - x.log()
        return value if beyond is None else torch.where(x > 0, value, beyond)

    assert solve(solver, [x], loss).converged
    assert x.item() == pytest.approx(1, abs=1e-4)
    assert min(seen) <= 0


@each_solver
def test_a_failed_search_leaves_the_parameters_as_they_were(solver):
    w, loss, answer = pair_problem()
    before, optimizer = w.detach().clone(), solver([w])

    def wrong_gradient():
        (-loss()).backward()
        return loss()

    optimizer.step(wrong_gradient)
    assert optimizer.report.status == tb.Status.NO_DESCENT
    assert torch.equal(w, before)
    optimizer.step(closure_of(loss))
    assert relative_error(tb.unpack(w)[0], answer) < 1e-6


@each_solver
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("batch", [(), (3,)], ids=str)
@pytest.mark.parametrize("at_call", [1, 2, 7, 12])
def test_an_exception_leaves_the_last_accepted_point(solver, error, batch, at_call):
    w, loss, answer = pair_problem(batch=batch)
    accepted, calls = [w.detach().clone()], []

    def failing():
        calls.append(None)
        if len(calls) == at_call:
            raise error
        return loss()

    optimizer = solver([w], callback=lambda report: accepted.append(w.detach().clone()))
    with pytest.raises(error):
        optimizer.step(closure_of(failing))
    assert torch.equal(w, accepted[-1])
    optimizer.step(closure_of(failing))
    assert optimizer.report.converged.all()
    assert relative_error(tb.unpack(w)[0], answer) < 1e-6


def failing_after(calls, cost, error):
    left = iter(range(calls))

    def failing(X, Y):
        if next(left, None) is None:
            raise error
        return cost(X, Y)

    return failing


@each_method
def test_an_interrupted_minimize_returns_its_progress(method, caplog):
    cost, X0, _ = known_problem(4, 4)
    with caplog.at_level(logging.WARNING):
        result = tb.minimize(failing_after(6, cost, KeyboardInterrupt), X0, method=method)
    assert result.status == tb.Status.INTERRUPTED
    assert "Interrupted" in caplog.text
    assert result.loss == cost(result.X, result.Y) < result.history["loss"][0]


@each_method
def test_an_exception_in_minimize_carries_its_progress(method):
    cost, X0, _ = known_problem(4, 4)
    with pytest.raises(ZeroDivisionError) as caught:
        tb.minimize(failing_after(6, cost, ZeroDivisionError), X0, method=method)
    result = caught.value.result
    assert result.loss == cost(result.X, result.Y) < result.history["loss"][0]


@each_method
@each_float
@pytest.mark.parametrize("shape", [(3, 3), (2, 4)], ids=str)
@pytest.mark.parametrize("kind", ["exact", "to rounding", "constant", "normal gradient"])
def test_a_start_at_the_optimum_is_converged(method, dtype, shape, kind):
    cost, X0 = None, torch.eye(*shape, dtype=dtype)
    if kind == "to rounding":
        X0 = X0 + 0.2 * torch.randn_like(X0)
        cost = nearness(X0, X0.double().pinverse().to(dtype))
    cost = cost or {
        "exact": nearness(X0, X0.T),
        "constant": lambda X, Y: 0 * X.sum() + 3,
        "normal gradient": lambda X, Y: (X @ Y).trace(),
    }.get(kind)
    result = tb.minimize(cost, X0, method=method)
    assert result.converged
    assert result.evaluations < 40
    assert relative_error(result.X, X0) < 100 * torch.finfo(dtype).eps


@each_solver
def test_a_minimum_at_zero_is_converged(solver):
    x = leaf([1.0, -2.0])
    assert solve(solver, [x], lambda: (x * x * torch.tensor([1, 5])).sum()).converged
    assert x.abs().max() < 1e-8


@each_method
@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "tolerance"),
    [
        (torch.float64, 1e-200, 0, 1e-6),
        (torch.float64, 1e200, 0, 1e-6),
        (torch.float64, 1, 1e12, 1e-6),
        (torch.float32, 1e-25, 0, 1e-3),
        (torch.float32, 1e25, 0, 1e-3),
        (torch.float32, 1, 1e6, 1e-3),
    ],
)
def test_no_early_stop_for_a_tiny_huge_or_shifted_loss(method, dtype, scale, offset, tolerance):
    cost, X0, answer = known_problem(4, 4, dtype)
    result = tb.minimize(lambda X, Y: scale * cost(X, Y) + offset, X0, method=method)
    assert result.converged
    assert relative_error(result.X, answer) < tolerance


@each_method
def test_float32_stops_promptly_at_its_noise_floor(method):
    cost, X0, answer = known_problem(8, 8, torch.float32)
    result = tb.minimize(cost, X0, method=method, tolerance_change=0)
    assert result.evaluations < 150
    assert result.converged
    assert relative_error(result.X, answer) < 1e-5


def solve_with_a_stiff_entry(method, weight, max_iter):
    """The result, and its distance from the minimum."""
    weights, target = torch.tensor([[[weight, 1], [1, 1]], [[2, 1], [0, 5]]], dtype=torch.float64)
    cost = lambda X, Y: (weights * (X - target) ** 2).sum()  # noqa: E731
    result = tb.minimize(cost, torch.eye(2).double(), method=method, max_iter=max_iter)
    assert relative_error(result.X[0, 0], target[0, 0]) < 1e-5
    return result, relative_error(result.X, target)


@pytest.mark.parametrize(
    ("method", "weight"),
    [
        *itertools.product(["auto", "cg", "lbfgs"], [1e4, 1e8]),
        *itertools.product(["trust-region"], [1e8, 1e12, 1e14]),
    ],
)
def test_a_pair_with_a_stiff_entry_reaches_its_minimum(method, weight):
    result, error = solve_with_a_stiff_entry(method, weight, 500)
    assert result.converged
    assert error < 1e-3


@pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
@pytest.mark.parametrize("weight", [1e12, 1e14])
def test_steps_that_crawl_are_not_taken_for_convergence(method, weight):
    result, error = solve_with_a_stiff_entry(method, weight, 500)
    if result.status == tb.Status.MAX_ITER:
        assert result.loss < result.history["loss"][-100]
    else:
        assert result.converged
        assert error < 1e-3


@each_solver
@each_float
@pytest.mark.parametrize("scales", [[1e4, 1], [1e4, 1, 3e3, 1], [1e3, 1]], ids=str)
@pytest.mark.no_kernels
def test_unnormalised_features_converge_or_say_that_they_did_not(solver, dtype, scales):
    features = torch.randn(100, len(scales), dtype=dtype) * torch.tensor(scales)
    labels = features @ torch.linspace(2, 5, len(scales), dtype=dtype) + 3
    w, b = leaf([0.1] * len(scales), dtype), leaf(0.1, dtype)
    report = solve(solver, [w, b], lambda: (features @ w + b - labels).square().mean())
    assert report.converged or (dtype, report.status) == (torch.float32, tb.Status.STALLED)
    assert not report.converged or b.item() == pytest.approx(3, abs=0.2)


@each_solver
def test_a_large_entry_does_not_hide_the_small_ones(solver):
    x = leaf([1e4, -1.2, 1], torch.float32)
    report = solve(solver, [x], lambda: (x[0] - 1e4) ** 2 + rosenbrock(x[1:]), max_iter=200)
    assert report.converged == (report.loss < 1e-3)
    assert report.converged or solver is tb.optim.TrustRegion  # its differences span the tensor


@each_solver
def test_noise_far_above_rounding_is_not_called_convergence(solver):
    w, loss, _ = pair_problem()
    report = solve(solver, [w], lambda: loss() + 0.3 * (w * torch.randn_like(w)).sum())
    assert report.status in (tb.Status.STALLED, tb.Status.NO_DESCENT)


@each_method
@each_float
@pytest.mark.parametrize(
    ("shape", "cost"),
    [
        ((3, 3), lambda X, Y: X.square().sum()),
        ((2, 4), lambda X, Y: X.square().sum()),
        ((3, 3), lambda X, Y: -X.square().sum()),
        ((3, 3), lambda X, Y: torch.linalg.slogdet(X)[1]),
        ((3, 3), lambda X, Y: (X - torch.ones(3, 3)).square().sum()),
    ],
    ids=["to zero", "wide to zero", "to infinity", "log det", "to rank one"],
)
def test_a_cost_without_a_minimum_diverges_to_a_feasible_pair(method, dtype, shape, cost):
    X0 = torch.eye(*shape, dtype=dtype) + 0.1 * torch.randn(*shape, dtype=dtype)
    result = tb.minimize(cost, X0, method=method)
    assert result.status == tb.Status.DIVERGED
    assert "no minimum" in result.message
    assert residual(result.X, result.Y) < 10 * torch.finfo(dtype).eps ** 0.5
    assert tb.Biorthogonal().check_point_on_manifold(tb.parameter(result.X, result.Y))


@each_method
@pytest.mark.parametrize("n", [1, 3])
def test_no_trial_crosses_the_pole_of_the_retraction(method, n):
    target = torch.eye(n, dtype=torch.float64)
    target[0, 0], determinants = -30, []  # its determinant has the other sign

    def cost(X, Y):
        determinants.append(X.detach().det().item())
        return (X - target).square().sum()

    tb.minimize(cost, torch.eye(n).double(), method=method, max_iter=20)
    assert 0 < min(determinants) < 0.01


@each_method
def test_a_distant_minimum_is_not_called_divergence(method):
    target = torch.diag(torch.tensor([100, 1, 0.01], dtype=torch.float64))
    result = tb.minimize(nearness(target, target.inverse()), torch.eye(3).double(), method=method)
    assert result.converged
    assert relative_error(result.X, target) < 1e-6


@each_solver
@pytest.mark.parametrize("max_iter", [1, 100])
def test_a_loss_that_changes_between_steps(solver, max_iter):
    w, target = tb.parameter(torch.eye(3).double()), torch.eye(3).double()
    optimizer = solver([w], max_iter=max_iter)
    loss = lambda: (tb.unpack(w)[0] - target).square().sum()  # noqa: E731
    for _ in range(4):
        target += 0.1 * torch.randn(3, 3)
        before = loss().detach()
        assert optimizer.step(closure_of(loss)) == before
        assert optimizer.report.loss == loss() < (before if max_iter == 1 else 1e-12)


@each_solver
def test_parameters_changed_between_steps_are_the_new_start(solver):
    x = leaf([0.0, 0.0])
    optimizer = solver([x], max_iter=500)
    for start in (0.0, 2.0):
        x.data.fill_(start)
        optimizer.step(closure_of(lambda: rosenbrock(x)))
        torch.testing.assert_close(x, torch.ones_like(x), atol=1e-5, rtol=0)


def live_bytes():
    gc.collect()
    tensors = (o for o in gc.get_objects() if type(o) is torch.Tensor and o.layout == torch.strided)
    return sum(t.nbytes for t in tensors)


@pytest.mark.parametrize(
    "solver", [thorough(tb.optim.ConjugateGradient), tb.optim.LBFGS, thorough(tb.optim.TrustRegion)]
)
def test_thousands_of_iterations_neither_drift_nor_grow(solver):
    square, wide = tb.parameter(torch.eye(4)), tb.parameter(torch.eye(2, 5))
    options = {"max_inner": 1} if solver is tb.optim.TrustRegion else {}
    optimizer, sizes = solver([square, wide], max_iter=25, tolerance_change=0, **options), []

    def step():
        a, b = torch.randn_like(square), torch.randn_like(wide)
        optimizer.step(closure_of(lambda: (square - a).square().sum() + (wide - b).square().sum()))

    for goal in (100, 2000):
        while optimizer.report is None or optimizer.report.iterations < goal:
            step()
        # Some losses leave a learnt metric behind, but none does after one iteration.
        optimizer.param_groups[0]["max_iter"] = 1
        step()
        optimizer.param_groups[0]["max_iter"] = 25
        sizes.append(live_bytes())
    assert max(residual(square), residual(wide)) < 1e-5
    assert sizes[1] <= sizes[0]


@each_solver
@pytest.mark.no_kernels
def test_memory_does_not_grow_within_a_step(solver):
    x, sizes = leaf([0.0] * 30), []

    def measure(report):
        if report.iterations in (15, 40):
            sizes.append(live_bytes())

    solve(solver, [x], lambda: rosenbrock(x), max_iter=40, callback=measure)
    assert sizes[1] <= sizes[0]
