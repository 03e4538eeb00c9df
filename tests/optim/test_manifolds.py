"""One contract for every manifold that geoopt ships."""

import inspect

import geoopt
import pytest
import torch
from solving import closure_of, each_solver, leaf, solve

import torch_biortho as tb

DOUBLE, COMPLEX = torch.float64, torch.complex128


def randn(*shape, dtype=DOUBLE):
    return torch.randn(*shape, dtype=dtype)


def symmetric(count, dtype=DOUBLE):
    A = randn(count, 3, 3, dtype=dtype)
    return (A + A.mT) / 2


def positive(count):
    return torch.matrix_exp(symmetric(count))


def within(radius):
    """Points of a ball, out to 0.95 of the way to its rim."""
    return lambda count: (
        radius * unit(count) * torch.empty(count, 1, dtype=DOUBLE).uniform_(0.3, 0.95)
    )


def unit(count):
    return torch.nn.functional.normalize(randn(count, 4), dim=-1)


def orthonormal(count):
    return torch.linalg.qr(randn(count, 5, 2)).Q


def hyperboloid(count):
    space = 30 * randn(count, 3)
    return torch.cat([(25 + space.square().sum(1, keepdim=True)).sqrt(), space], 1)


def doubly_stochastic(count):
    P = randn(count, 6, 6).exp()
    for _ in range(300):
        P = (P / P.sum(-1, keepdim=True)).mT
    return P.contiguous()


def contraction(count):
    Z = symmetric(count, COMPLEX)
    return 0.95 * Z / torch.linalg.matrix_norm(Z, 2, keepdim=True)


def joined(*draws):
    return lambda count: torch.cat([draw(count).flatten(1) for draw in draws], 1)


# For each class: its arguments, and points of it, far from unit scale where it has such points.
CASES = {
    geoopt.Euclidean: (lambda: [1], within(1e3)),
    geoopt.Sphere: (list, unit),
    geoopt.SphereExact: (list, unit),
    geoopt.CanonicalStiefel: (list, orthonormal),
    geoopt.EuclideanStiefel: (list, orthonormal),
    geoopt.EuclideanStiefelExact: (list, orthonormal),
    geoopt.BirkhoffPolytope: (list, doubly_stochastic),
    geoopt.SymmetricPositiveDefinite: (list, lambda count: 1e3 * positive(count)),
    geoopt.UpperHalf: (list, lambda count: 30 * torch.complex(symmetric(count), positive(count))),
    geoopt.BoundedDomain: (list, contraction),
    geoopt.Stereographic: (lambda: [-1e-4], within(100)),
    geoopt.StereographicExact: (lambda: [-1e-4], within(100)),
    geoopt.PoincareBall: (lambda: [25.0], within(0.2)),
    geoopt.PoincareBallExact: (lambda: [25.0], within(0.2)),
    geoopt.SphereProjection: (lambda: [0.01], within(100)),
    geoopt.SphereProjectionExact: (lambda: [0.01], within(100)),
    geoopt.Lorentz: (lambda: [25.0], hyperboloid),
    geoopt.Scaled: (lambda: [geoopt.PoincareBallExact(25.0), 10.0], within(0.2)),
    geoopt.ProductManifold: (
        lambda: [(geoopt.BirkhoffPolytope(), (6, 6)), (geoopt.Sphere(), 4)],
        joined(doubly_stochastic, unit),
    ),
    geoopt.StereographicProductManifold: (
        lambda: [(geoopt.PoincareBallExact(25.0), 4), (geoopt.SphereProjection(0.01), 4)],
        joined(within(0.2), within(100)),
    ),
}


def shipped(base=geoopt.Manifold):
    found = {kind for child in base.__subclasses__() for kind in shipped(child)}
    is_usable = base.__module__.startswith("geoopt.") and not inspect.isabstract(base)
    return found | {base} if is_usable else found


each_manifold = pytest.mark.parametrize(
    "kind", sorted(shipped(), key=lambda kind: kind.__name__), ids=lambda kind: kind.__name__
)


def nearest_point_problem(kind, batch):
    """A parameter, its loss and the minimiser. A class that geoopt adds needs a line in CASES."""
    arguments, draw = CASES[kind]
    manifold = kind(*arguments()).double()
    start, answer = (draw(batch) if batch else draw(1)[0] for _ in range(2))
    x = geoopt.ManifoldParameter(start, manifold=manifold)
    return x, lambda: 1e3 * (x - answer).abs().square().flatten(min(batch, 1)).sum(-1), answer


@each_manifold
@each_solver
@pytest.mark.parametrize("batch", [0, 4], ids=["alone", "batched"])
def test_it_reaches_a_known_answer_and_stays_on_the_manifold(kind, solver, batch):
    x, loss, answer = nearest_point_problem(kind, batch)

    def check_point(report):
        x.manifold.assert_check_point_on_manifold(x)

    report = solve(solver, [x], loss, max_iter=500, callback=check_point)
    assert report.converged.all(), report.message
    assert (x - answer).abs().max() < 1e-5 * answer.abs().max()


@each_manifold
def test_a_manifold_may_keep_its_own_tensors_in_single_precision(kind):
    x, loss, answer = nearest_point_problem(kind, 0)
    x.manifold.float()
    assert solve(tb.optim.LBFGS, [x], loss, max_iter=500).converged
    assert (x - answer).abs().max() < 1e-5 * answer.abs().max()
    assert all(own.dtype == torch.float32 for own in x.manifold.parameters())


@each_manifold
def test_the_gradient_norm_is_the_manifolds_own(kind):
    x, loss, _ = nearest_point_problem(kind, 3)
    report, manifold = solve(tb.optim.LBFGS, [x], loss, max_iter=1), x.manifold
    gradient = manifold.egrad2rgrad(x, torch.autograd.grad(loss().sum(), x)[0])
    if kind is geoopt.Lorentz:  # whose gradient is tangent only for k = 1
        gradient = manifold.proju(x, gradient)
    torch.testing.assert_close(
        report.gradient_norm, manifold.inner(x, gradient, keepdim=True).real.sqrt().flatten()
    )


@each_solver
@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.PoincareBallExact])
def test_no_point_of_a_large_batch_sticks_at_the_rim(solver, kind):
    start, answer = within(1)(64), within(1)(64)
    x = geoopt.ManifoldParameter(start, manifold=kind().double())
    assert solve(solver, [x], lambda: (x - answer).square().sum(-1), max_iter=100).converged.all()
    torch.testing.assert_close(x.data, answer, atol=1e-6, rtol=0)


@each_solver
@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.Stereographic, geoopt.Lorentz])
@pytest.mark.parametrize("in_product", [False, True])
def test_a_curvature_among_the_parameters_is_refused(solver, kind, in_product):
    curved = kind(1.0, learnable=True).double()
    manifold = geoopt.ProductManifold((curved, 4)) if in_product else curved
    x = geoopt.ManifoldParameter(curved.projx(within(0.5)(1)[0]).detach(), manifold=manifold)
    parameters = [x, *curved.parameters()]
    before = [parameter.detach().clone() for parameter in parameters]
    with pytest.raises(ValueError, match=f"Parameter 1 is the curvature.*{kind.__name__}"):
        solver(parameters).step(closure_of(lambda: x.square().sum() + (curved.k + 3) ** 2))
    assert all(map(torch.equal, parameters, before))


def test_a_manifolds_parameter_is_welcome_where_it_cannot_move_the_points():
    fixed, sphere = geoopt.PoincareBall(learnable=True), geoopt.SphereProjection(learnable=True)
    scaled = geoopt.Scaled(fixed, learnable=True)
    x, y = (geoopt.ManifoldParameter(leaf([0.1, 0.2]), manifold=m) for m in (scaled, sphere))
    parameters = [x, y, *scaled.double().parameters(), *sphere.double().parameters()]

    def loss():
        return (x - 0.5).square().sum() + y.square().sum() + (scaled.scale * sphere.k - 3) ** 2

    report = solve(tb.optim.LBFGS, parameters, loss)
    assert report.converged
    assert report.loss < 1e-12


@each_solver
def test_an_ill_conditioned_covariance_is_fitted_in_single_precision(solver):
    """A step that is short beside the largest eigenvalue can overrun the smallest."""
    Q = torch.linalg.qr(torch.randn(6, 5, 5, dtype=torch.float64)).Q
    values = torch.logspace(0.5, 5, 5, dtype=torch.float64)
    C = (Q * values @ Q.mT).float()
    manifold = geoopt.SymmetricPositiveDefinite()
    x = geoopt.ManifoldParameter(torch.eye(5).repeat(6, 1, 1), manifold=manifold)

    def loss():
        return x.slogdet()[1] + torch.linalg.solve(x, C).diagonal(0, 1, 2).sum(1)

    report = solve(solver, [x], loss)
    assert (report.loss - 5 - values.log().sum()).abs().max() < 0.02
    assert not (report.status == tb.Status.DIVERGED).any()
