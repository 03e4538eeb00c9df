"""The metric that a solver is given, or finds for itself."""

import pytest
import torch
from oracles import conditioned_pair, dense_projection, known_problem, pack, relative_error
from solving import each_method, each_solver, leaf, solve, squares

import torch_biortho as tb

first_order = pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
each_field = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)


def whitening(dtype, n=5):
    """A cost of X·data with the minimum 0, which the relative metric suits."""
    M, inverse = tb.unpack(conditioned_pair(n, n, cond=100, dtype=dtype))
    target = torch.eye(n, dtype=dtype) + 0.1 * torch.randn(n, n, dtype=dtype)
    return lambda X, Y: squares(X @ inverse - target), M


def projecting(dtype):
    """A cost of YX with the minimum 0, which the invariant metric suits."""
    A, B = tb.unpack(conditioned_pair(3, 8, dtype=dtype))
    basis, _ = tb.unpack(conditioned_pair(3, 3, cond=100, dtype=dtype))
    return lambda X, Y: squares(Y @ X - B @ A), basis @ (A + 0.1 * torch.randn_like(A))


def approaching(dtype):
    """A cost of the entries with the minimum 0, which the Euclidean metric suits."""
    A, B = tb.unpack(conditioned_pair(5, 5, cond=100, dtype=dtype))
    X0 = A @ (torch.eye(5) + 0.003 * torch.randn_like(A))
    return lambda X, Y: squares(X - A) + squares(Y - B), X0


@first_order
@each_field
@pytest.mark.parametrize(
    ("draw", "right", "wrong"),
    [
        (whitening, "relative", "euclidean"),
        (projecting, "invariant", "euclidean"),
        (approaching, "euclidean", "relative"),
    ],
)
def test_auto_does_nearly_as_well_as_the_right_metric(method, dtype, draw, right, wrong):
    cost, X0 = draw(dtype)
    auto, best = (
        tb.minimize(cost, X0, method=method, metric=m, max_eval=400) for m in ("auto", right)
    )
    allowed = 2 * int(best.evaluations) + 10
    worst = tb.minimize(cost, X0, method=method, metric=wrong, max_eval=min(allowed + 1, 400))
    assert auto.converged
    assert auto.loss < 1e-12
    assert auto.evaluations <= allowed < worst.evaluations


@first_order
def test_each_problem_of_a_batch_finds_its_own(method):
    (first, X1), (second, X2) = whitening(torch.float64), approaching(torch.float64)
    both = lambda X, Y: torch.stack([first(X[0], Y[0]), second(X[1], Y[1])])  # noqa: E731
    together = tb.minimize(both, torch.stack([X1, X2]), method=method)
    alone = [tb.minimize(f, X, method=method) for f, X in ((first, X1), (second, X2))]
    assert together.converged.all()
    assert together.iterations.tolist() == [each.iterations for each in alone]


@pytest.mark.parametrize("solver", [tb.optim.ConjugateGradient, tb.optim.LBFGS])
def test_a_pair_finds_its_metric_beside_other_parameters(solver):
    cost, X0 = whitening(torch.float64)

    def evaluations(metric):
        w, b = tb.parameter(X0), leaf([1.0, 2.0])
        loss = lambda: cost(*tb.unpack(w)) + (b - 3).square().sum()  # noqa: E731
        report = solve(solver, [w, b], loss, metric=metric, max_eval=400)
        assert metric == "euclidean" or report.loss < 1e-12
        return report.evaluations

    assert 3 * evaluations("auto") < evaluations("euclidean")


@first_order
@pytest.mark.parametrize("shape", [(6, 6), (3, 6)], ids=str)
@pytest.mark.parametrize("beside_another", [False, True])
def test_an_ill_conditioned_start_does_not_crawl_in_the_euclidean_metric(
    method, shape, beside_another
):
    """The loss's own Hessian fits that metric at every step, however little the step gains."""
    A, B = tb.unpack(conditioned_pair(*shape, cond=2, batch=(16,)))
    W = 0.5 + torch.rand_like(A)
    U = torch.linalg.qr(torch.randn(16, shape[0], shape[0], dtype=A.dtype)).Q
    values = torch.ones(16, 1, shape[0], dtype=A.dtype)
    values[:8, :, 0], values[8:, :, 0] = 1e-4, 1e4

    def cost(X, Y, *others):
        *free, A, B, W = others
        rest = sum(b.square().sum(1) for b in free)
        return squares(W * (X - A)) + squares(W.mT * (Y - B)) + rest

    free = [torch.ones(16, 2, dtype=A.dtype)] * beside_another
    options = {"free": free, "data": (A, B, W), "method": method, "max_eval": 250}
    result = tb.minimize(cost, U * values @ U.mT @ A, **options)
    assert result.converged.all()
    assert (result.loss < 1e-12).all()
    assert (result.evaluations + result.hessian_products).max() < 250


@each_method
@each_field
@pytest.mark.parametrize(
    ("metric", "shape"),
    [("euclidean", (2, 5)), ("invariant", (2, 5)), ("invariant", (4, 4)), ("relative", (4, 4))],
)
def test_the_gradient_norm_and_its_tolerance_stay_euclidean(method, dtype, metric, shape):
    cost, X0, _ = known_problem(*shape, dtype)
    result = tb.minimize(cost, X0, method=method, metric=metric, tolerance_grad=1e-3)
    X, Y = (M.clone().requires_grad_() for M in (result.X, result.Y))
    gradient = dense_projection(pack(X, Y), pack(*torch.autograd.grad(cost(X, Y), (X, Y))))
    assert result.converged
    assert result.gradient_norm.item() == pytest.approx(gradient.norm().item(), 1e-5, abs=1e-13)
    assert result.gradient_norm <= 1e-3


@each_field
@pytest.mark.parametrize("metric", ["euclidean", "invariant", "relative"])
def test_the_first_step_is_along_the_metrics_gradient(dtype, metric):
    (X, Y), tried = tb.unpack(conditioned_pair(3, 3, dtype=dtype)), []
    Phi, Psi = torch.randn(2, 3, 3, dtype=dtype)

    def cost(X, Y):
        tried.append(X.detach().clone())
        return (X * Phi.conj() + Y * Psi.conj()).real.sum()

    tb.minimize(cost, X, Y, method="cg", metric=metric, max_eval=2)
    if metric == "relative":
        U = (Phi @ X.mH - Y.mH @ Psi) @ X
    elif metric == "invariant":
        U = X @ X.mH @ (Phi - Y.mH @ Psi @ Y.mH)
    else:
        U = tb.unpack(dense_projection(pack(X, Y), pack(Phi, Psi)))[0]
    step = X - tried[1]
    assert relative_error(step / step.norm(), U / U.norm()) < 0.15


@each_solver
def test_a_metric_that_cannot_serve_is_refused(solver):
    w = tb.parameter(torch.eye(2, 4))
    with pytest.raises(ValueError, match="'invariant'"):
        solver([w], metric="canonical")
    with pytest.raises(ValueError, match="square"):
        solve(solver, [w], lambda: w.square().sum(), metric="relative")
    assert torch.equal(w, tb.parameter(torch.eye(2, 4)))


def oblique(dtype, r=4, n=400):
    """Targets whose nearest pair has ‖X‖‖Y‖ in the hundreds, and that pair's loss."""
    Phi, Psi = torch.randn(r, n, dtype=dtype), torch.randn(n, r, dtype=dtype)
    X = Phi
    Y = Psi + X.pinverse() @ (torch.eye(r) - X @ Psi)
    multiplier = 0.2 * torch.randn(r, r, dtype=dtype) / r**0.5  # below 1, so the minimum is global
    Phi, Psi = X + multiplier @ Y.mH, Y + X.mH @ multiplier
    cost = lambda X, Y: squares(X - Phi) + squares(Y - Psi)  # noqa: E731
    return cost, Phi, cost(X, Y)


@each_field
@pytest.mark.parametrize(("method", "work"), [("auto", 40), ("cg", 60), ("trust-region", 120)])
@pytest.mark.parametrize("beside_another", [False, True])
def test_an_oblique_wide_pair_takes_no_more_work_than_any(method, work, dtype, beside_another):
    cost, X0, minimum = oblique(dtype)
    if beside_another:
        free = (torch.ones(3, dtype=torch.float64),)
        result = tb.minimize(lambda X, Y, b: cost(X, Y) + b @ b, X0, free=free, method=method)
    else:
        result = tb.minimize(cost, X0, method=method)
    assert result.converged
    assert relative_error(result.loss, minimum) < 1e-9
    assert result.evaluations + result.hessian_products <= work * (1 + beside_another)


@each_field
def test_the_model_of_an_oblique_wide_pair_is_of_second_order(dtype):
    cost, X0, _ = oblique(dtype, n=40)
    Z = torch.randn_like(X0.mH)
    assert tb.check_hessian(cost, X0, Z @ (X0 @ Z).inverse()).passed
