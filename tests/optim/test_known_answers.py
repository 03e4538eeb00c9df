import geoopt
import pytest
import torch
from oracles import DTYPES, known_problem, nearness, relative_error, residual
from solving import (
    METHODS,
    closure_of,
    each_method,
    each_solver,
    leaf,
    pair_problem,
    rosenbrock,
    solve,
)

import torch_biortho as tb

DOUBLE = torch.float64
RULES = ["fletcher-reeves", "polak-ribiere", "hestenes-stiefel", "dai-yuan", "hager-zhang"]


def symmetric(n):
    A = torch.randn(n, n, dtype=DOUBLE)
    return A + A.T


def matrix_function(S, function):
    values, vectors = torch.linalg.eigh(S)
    return vectors * function(values).unsqueeze(-2) @ vectors.mT


@each_solver
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", [(4, 4), (3, 7)], ids=str)
@pytest.mark.parametrize("metric", ["euclidean", "invariant"])
def test_pairs_reach_a_planted_minimum(solver, dtype, shape, metric):
    w, loss, answer = pair_problem(*shape, dtype, metric=metric)
    assert solve(solver, [w], loss).converged
    eps = torch.finfo(dtype).eps
    assert relative_error(tb.unpack(w)[0], answer) < (1e-3 if eps > 1e-10 else 1e-6)
    assert residual(w) < 100 * eps


@each_solver
@pytest.mark.parametrize("canonical", [False, True])
def test_smallest_eigenvalues_on_stiefel(solver, canonical):
    A, manifold = symmetric(12), geoopt.Stiefel(canonical=canonical)
    Q = geoopt.ManifoldParameter(torch.eye(12, 3, dtype=DOUBLE), manifold=manifold)
    assert solve(solver, [Q], lambda: (Q * (A @ Q)).sum()).converged
    torch.testing.assert_close(torch.linalg.eigvalsh(Q.T @ A @ Q), torch.linalg.eigvalsh(A)[:3])


@each_solver
def test_smallest_eigenvalue_on_a_batch_of_spheres(solver):
    A = torch.stack([symmetric(10) for _ in range(5)])
    x = geoopt.ManifoldParameter(torch.eye(5, 10, dtype=DOUBLE), manifold=geoopt.Sphere())
    report = solve(solver, [x], lambda: torch.einsum("bi,bij,bj->b", x, A, x))
    assert report.converged.all()
    torch.testing.assert_close(report.loss, torch.linalg.eigvalsh(A)[:, 0])


@each_solver
def test_karcher_mean_of_two_matrices_is_their_midpoint(solver):
    A, B = points = torch.stack([torch.matrix_exp(symmetric(4) / 3) for _ in range(2)])
    root, inverse_root = matrix_function(A, torch.sqrt), matrix_function(A, torch.rsqrt)
    midpoint = root @ matrix_function(inverse_root @ B @ inverse_root, torch.sqrt) @ root
    S = geoopt.ManifoldParameter(points.mean(0), manifold=geoopt.SymmetricPositiveDefinite())
    whiten = matrix_function(points, torch.rsqrt)
    report = solve(
        solver, [S], lambda: torch.linalg.eigvalsh(whiten @ S @ whiten).log().square().sum()
    )
    assert report.converged
    assert relative_error(S, midpoint) < 1e-7


@each_solver
@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0] * 10])
@pytest.mark.no_kernels
def test_rosenbrock(solver, start):
    x = leaf(start)
    assert solve(solver, [x], lambda: rosenbrock(x)).converged
    torch.testing.assert_close(x, torch.ones_like(x), atol=1e-5, rtol=0)


@each_method
def test_eigenvectors_of_a_non_normal_complex_matrix(method):
    values = torch.arange(5) * (1 + 0.5j) + torch.zeros(5, dtype=torch.complex128)
    basis = torch.eye(5) + 0.2 * torch.randn(5, 5, dtype=torch.complex128)
    A = basis * values @ basis.inverse()
    off_diagonal = 1 - torch.eye(5)
    result = tb.minimize(
        lambda X, Y: (X @ A @ Y * off_diagonal).abs().square().sum(),
        torch.eye(5, dtype=A.dtype),
        method=method,
    )
    found = (result.X @ A @ result.Y).diagonal()
    assert result.converged
    torch.testing.assert_close(found[found.real.argsort()], values)
    assert relative_error(A @ result.Y, result.Y * found) < 1e-6
    assert relative_error(result.X @ A, found[:, None] * result.X) < 1e-6


@pytest.mark.parametrize(
    ("method", "orthonormal"),
    [*((m, True) for m in METHODS), ("cg", False), ("trust-region", False)],
)
def test_pca_ends_at_the_value_of_the_svd(method, orthonormal):
    D = torch.randn(12, 40, dtype=DOUBLE) * torch.linspace(3, 0.5, 12)[:, None]
    X0 = torch.eye(3, 12, dtype=DOUBLE) if orthonormal else torch.randn(3, 12, dtype=DOUBLE)
    result = tb.minimize(lambda X, Y: (D - Y @ X @ D).square().sum(), X0, method=method)
    assert result.converged
    assert relative_error(result.loss, torch.linalg.svdvals(D)[3:].square().sum()) < 1e-7


@each_solver
def test_every_kind_of_parameter_in_one_problem(solver):
    w, pair_loss, answer = pair_problem(2, 5, torch.complex128)
    product = geoopt.ProductManifold(
        (geoopt.Scaled(tb.Biorthogonal(), 3.0), (2, 2, 2)), (geoopt.Sphere(), 3)
    )
    start = product.pack_point(tb.parameter(torch.eye(2)).data, torch.eye(3)[0]).double()
    mixed = geoopt.ManifoldParameter(start, manifold=product)
    ball = geoopt.ManifoldParameter(torch.zeros(2, dtype=DOUBLE), manifold=geoopt.PoincareBall())
    plain, unused, frozen = leaf([0.0, 0.0], torch.float32), leaf([7.0]), torch.tensor([2.0])

    def loss():
        X, direction = tb.unpack(product.take_submanifold_value(mixed, 0))[0], mixed[-3:]
        own = (X - 2 * torch.eye(2)).square().sum() - direction[2] + (ball - 0.5).square().sum()
        return pair_loss() + own + (plain - frozen).square().sum()

    assert solve(solver, [w, mixed, ball, plain, unused, frozen], loss).converged
    assert relative_error(tb.unpack(w)[0], answer) < 1e-3
    expected = torch.tensor([2, 0, 0, 2, 0.5, 0, 0, 0.5, 0, 0, 1, 0.5, 0.5, 2, 2], dtype=DOUBLE)
    assert relative_error(torch.cat([mixed, ball, plain]), expected) < 1e-3
    assert (unused.item(), frozen.item()) == (7, 2)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.no_kernels
def test_each_rule_beats_steepest_descent(rule):
    curvatures = torch.logspace(0, 2, 10, dtype=DOUBLE)

    def iterations(rule):
        x = leaf([0.0] * 10)
        loss = lambda: (curvatures * (x - 1).square()).sum()  # noqa: E731
        report = solve(tb.optim.ConjugateGradient, [x], loss, rule=rule, tolerance_grad=1e-4)
        torch.testing.assert_close(x, torch.ones_like(x), atol=1e-4, rtol=0)
        return report.iterations

    assert iterations(rule) < iterations("steepest") / 2


# β from the new gradient g, the old one h, their difference y and the old direction d.
TEXTBOOK_RULES = {
    "polak-ribiere": lambda g, h, y, d: g @ y / (h @ h),
    "hestenes-stiefel": lambda g, h, y, d: g @ y / (d @ y),
    "hager-zhang": lambda g, h, y, d: (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y),
}


@pytest.mark.parametrize("rule", TEXTBOOK_RULES)
def test_the_steps_follow_the_rules_formula(rule):
    curvatures, x = torch.logspace(0, 2, 10, dtype=DOUBLE), leaf([0.0] * 10)
    points, positive = [x.detach().clone()], 0
    solve(
        tb.optim.ConjugateGradient,
        [x],
        lambda: (curvatures * (x - 1).cosh()).sum(),
        rule=rule,
        metric="euclidean",
        max_iter=10,
        callback=lambda report: points.append(x.detach().clone()),
    )
    steps, gradients = (
        torch.stack(points).diff(dim=0),
        curvatures * (torch.stack(points) - 1).sinh(),
    )
    direction = -gradients[0]
    for step, h, g in zip(steps[1:], gradients, gradients[1:]):
        beta = TEXTBOOK_RULES[rule](g, h, g - h, direction).clamp_min(0)
        direction, positive = beta * direction - g, positive + (beta > 0)
        torch.testing.assert_close(step / step.norm(), direction / direction.norm())
    assert positive >= 5


@pytest.mark.parametrize("rule", [*RULES, "steepest"])
def test_each_rule_solves_a_pair(rule):
    cost, X0, answer = known_problem(3, 5)
    assert relative_error(tb.minimize(cost, X0, rule=rule).X, answer) < 1e-6


@pytest.mark.parametrize("shape", [(6, 6), (3, 7)], ids=str)
@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex128], ids=str)
def test_the_trust_region_converges_superlinearly(shape, dtype):
    # Targets far off the manifold make its curvature a large part of the Hessian.
    Phi = torch.randn(*shape, dtype=dtype)
    cost = nearness(Phi, torch.randn(*shape[::-1], dtype=dtype))
    result = tb.minimize(cost, Phi, method="trust-region", tolerance_grad=1e-11)
    norms = result.history["gradient_norm"]
    ratios = (norms[1:] / norms[:-1])[(norms[:-1] < 1e-2) & (norms[1:] > 1e-13)]
    assert result.converged
    assert 2 <= len(ratios) <= 5
    assert ratios.min() < 1e-3
    assert ratios[-1] < ratios[0] / 5


@each_solver
def test_a_preconditioner_removes_bad_scaling(solver):
    curvatures, calls = torch.logspace(0, 4, 20, dtype=DOUBLE), []
    for preconditioner in (None, lambda parameter, vector: vector / curvatures):
        x = leaf([0.0] * 20)
        optimizer = solver([x], preconditioner=preconditioner, max_iter=150)
        optimizer.step(closure_of(lambda x=x: (curvatures * (x - 1).square()).sum()))
        calls.append(optimizer.report.evaluations)
    torch.testing.assert_close(x, torch.ones_like(x))
    assert calls[1] < calls[0] / 4


@each_method
def test_minimize_takes_a_preconditioner_and_an_analytic_gradient(method):
    weights = torch.logspace(0, 3, 6, dtype=DOUBLE)
    target = torch.eye(6, dtype=DOUBLE) + 0.001 * torch.randn(6, 6, dtype=DOUBLE)
    inverse = target.inverse()

    def cost(X, Y):
        assert not X.requires_grad
        return (weights * (X - target) ** 2).sum() + (weights * (Y - inverse) ** 2).sum()

    def gradient(X, Y):
        return 2 * weights * (X - target), 2 * weights * (Y - inverse)

    plain, helped = (
        tb.minimize(cost, torch.eye(6).double(), method=method, gradient=gradient, preconditioner=p)
        for p in (None, lambda X, Y, U, V: (U / weights, V / weights))
    )
    assert max(relative_error(plain.X, target), relative_error(helped.X, target)) < 1e-5
    assert helped.evaluations < plain.evaluations / 2
