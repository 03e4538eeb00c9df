import pickle

import geoopt
import pytest
import torch
from oracles import DTYPES, conditioned_pair, dense_projection, relative_error, residual

import torch_biortho as tb
from torch_biortho.geometry._retraction import retract

SHAPES = [(1, 1), (1, 4), (4, 4), (3, 7)]


@pytest.fixture(params=["euclidean", "invariant"])
def manifold(request):
    return tb.Biorthogonal(request.param)


def tangent_at(manifold, x, size=0.1):
    return size * manifold.proju(x, torch.randn_like(x))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("r", "n"), SHAPES)
class TestEveryShapeAndDtype:
    def test_projection_matches_dense_solve(self, manifold, r, n, dtype):
        x = conditioned_pair(r, n, dtype=dtype)
        u = torch.randn_like(x)
        found = manifold.proju(x, u)
        assert found.dtype == dtype
        expected = dense_projection(x, u, manifold.metric)
        assert relative_error(found, expected) < 200 * torch.finfo(dtype).eps
        assert manifold.check_vector_on_tangent(x, found)
        assert not manifold.check_vector_on_tangent(x, u)

    def test_gradient_represents_the_derivative(self, manifold, r, n, dtype):
        x = conditioned_pair(r, n, dtype=dtype)
        egrad, u = torch.randn_like(x), tangent_at(manifold, x, 1)
        gradient = manifold.egrad2rgrad(x, egrad)
        assert manifold.check_vector_on_tangent(x, gradient)
        tolerance = 500 * torch.finfo(dtype).eps
        expected = (egrad.conj() * u).real.sum()
        torch.testing.assert_close(manifold.inner(x, gradient, u), expected, atol=tolerance, rtol=0)

    @pytest.mark.parametrize("size", [0, 1e-6, 1e-3, 2e-2, 0.2])
    def test_steps_stay_feasible(self, manifold, r, n, dtype, size):
        x = conditioned_pair(r, n, dtype=dtype, batch=(3,))
        u, v = tangent_at(manifold, x, size), tangent_at(manifold, x)
        for move in (manifold.retr_transp, manifold.expmap_transp):
            y, carried = move(x, u, v)
            assert residual(y) < 100 * torch.finfo(dtype).eps
            assert manifold.check_vector_on_tangent(y, carried)
        not_tangent = size * torch.randn_like(x) / 4
        assert residual(manifold.retr(x, not_tangent)) < 100 * torch.finfo(dtype).eps

    def test_projx(self, manifold, r, n, dtype):
        x = conditioned_pair(r, n, dtype=dtype, batch=(4,))
        assert torch.equal(manifold.projx(x), x)
        x[1], x[2], x[3] = torch.randn_like(x[1]), 0, 2
        repaired = manifold.projx(x)
        assert manifold.check_point_on_manifold(repaired)
        assert residual(repaired) < 1000 * torch.finfo(dtype).eps
        assert torch.equal(repaired[0], x[0])
        assert torch.equal(repaired[1, 0], x[1, 0])

    def test_random_and_origin_are_balanced(self, manifold, r, n, dtype):
        for make in (manifold.random, manifold.origin):
            x = make(5, 2, r, n, dtype=dtype)
            assert (x.shape, x.dtype, x.manifold) == ((5, 2, r, n), dtype, manifold)
            assert torch.equal(x[:, 0], x[:, 1])
            assert residual(x) < 20 * torch.finfo(dtype).eps


@pytest.mark.parametrize("scale", [0.01, 1, 100])
@pytest.mark.parametrize(("r", "n"), [(20, 20), (12, 30)])
@pytest.mark.parametrize(
    ("dtype", "cond", "bound"),
    [(torch.float32, 1e3, 1e-3), (torch.float64, 1e8, 1e-6), (torch.complex64, 1e3, 1e-3)],
)
def test_projection_of_ill_conditioned_pairs(r, n, dtype, cond, bound, scale):
    x = conditioned_pair(r, n, cond, scale, dtype)
    u = torch.randn_like(x)
    found = tb.Biorthogonal().proju(x, u)
    assert relative_error(found, dense_projection(x, u)) < bound
    assert tb.Biorthogonal().check_vector_on_tangent(x, found)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("r", "n"), SHAPES)
def test_exponential_matches_the_dense_formula(manifold, r, n, dtype):
    x = conditioned_pair(r, n, dtype=dtype)
    u = tangent_at(manifold, x, 0.5)
    (X, Y), (U, V) = tb.unpack(x), tb.unpack(u)
    A = Y @ U - V @ X + Y @ X @ V @ X
    expected = manifold.pack_point(X @ torch.matrix_exp(A), torch.matrix_exp(-A) @ Y)
    assert relative_error(manifold.expmap(x, u), expected) < 1e-12


@pytest.mark.parametrize(("r", "n"), [*SHAPES, (50, 50), (50, 60)])
def test_steps_leave_along_the_vector(manifold, r, n):
    x = conditioned_pair(r, n)
    u = tangent_at(manifold, x)
    for move in (manifold.retr, manifold.expmap):
        assert relative_error((move(x, 1e-4 * u) - move(x, -1e-4 * u)) / 2e-4, u) < 1e-6


@pytest.mark.parametrize("size", [1e-5, 1e-3, 0.1])
def test_series_and_solves_are_one_retraction(size):
    x = conditioned_pair(3, 7)
    u = tangent_at(tb.Biorthogonal(), x, size)
    by_solves = retract(x, u, may_synchronise=False)
    assert relative_error(tb.Biorthogonal().retr(x, u), by_solves) < 1e-15


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [40, 60])
@pytest.mark.parametrize("size", [1e-6, 1e-3, 0.03, 0.249, 0.251])
def test_series_reaches_rounding_when_it_converges_slowest(size, n, dtype):
    x = conditioned_pair(40, n, dtype=dtype, batch=(2,))
    direction = torch.randn(40, 1, dtype=dtype)
    E = -size * direction @ direction.mH / direction.norm() ** 2  # its powers shrink only by size
    u = torch.zeros_like(x)
    u[1, 0] = E @ x[1, 0]
    found, eps = tb.Biorthogonal().retr(x, u), torch.finfo(dtype).eps
    assert relative_error(found, retract(x, u, may_synchronise=False)) < 10 * eps
    assert residual(found) < 20 * eps


@pytest.mark.parametrize("n", [3, 5])
def test_broadcasting_and_keepdim(manifold, n):
    x = conditioned_pair(3, n, batch=(4, 1))
    u = 0.1 * torch.randn(3, 2, 3, n, dtype=x.dtype)
    for name in ("proju", "egrad2rgrad", "retr", "expmap", "inner", "norm"):
        found = getattr(manifold, name)(x, u)
        assert found.shape[:2] == (4, 3)
        torch.testing.assert_close(found[2, 1], getattr(manifold, name)(x[2, 0], u[1]))
    assert manifold.inner(x, u, u, keepdim=True).shape == (4, 3, 1, 1, 1)
    assert manifold.transp(x, x[0, 0], u).shape == (4, 3, 2, 3, n)
    carried = manifold.retr_transp(x, u, u)[1]
    torch.testing.assert_close(manifold.transp_follow_retr(x, u, u), carried)
    assert manifold.retr(x[:0], manifold.proju(x[:0], u)).shape == (0, 3, 2, 3, n)


@pytest.mark.parametrize("n", [3, 5])
def test_vmap_over_points(manifold, n):
    x = conditioned_pair(3, n, batch=(4,))
    u = 0.1 * torch.randn_like(x[0])
    for method in (manifold.proju, manifold.retr, lambda x, u: manifold.transp(x, x, u)):
        torch.testing.assert_close(torch.vmap(method, in_dims=(0, None))(x, u), method(x, u))


@pytest.mark.parametrize("n", [3, 5])
def test_derivatives_exist_at_the_origin(manifold, n):
    origin = manifold.origin(2, 3, n, dtype=torch.float64)
    u = torch.randn_like(origin).requires_grad_()
    step = torch.zeros_like(u).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda step, u: manifold.proju(manifold.retr(origin, step), u), (step, u)
    )


def test_group(manifold):
    x, y = conditioned_pair(4, 4, dtype=torch.complex128, batch=(2,))
    (X1, Y1), (X2, Y2) = tb.unpack(x), tb.unpack(y)
    torch.testing.assert_close(tb.unpack(manifold.group_product(x, y)), (X1 @ X2, Y2 @ Y1))
    torch.testing.assert_close(tb.unpack(manifold.group_inverse(x)), (Y1, X1))
    with pytest.raises(ValueError, match="square"):
        manifold.group_inverse(conditioned_pair(2, 4))


def test_checks_and_missing_methods_give_reasons(manifold):
    x = conditioned_pair(2, 4)
    assert "max|XY - I| = 0.21" in manifold.check_point_on_manifold(1.1 * x, explain=True)[1]
    assert not manifold.check_point_on_manifold(x * torch.nan)
    assert not manifold.check_point_on_manifold(x * (1 + 1e-7), atol=1e-9, rtol=0)
    assert not manifold.check_point(x.mT)
    for method in (manifold.dist, manifold.logmap):
        with pytest.raises(NotImplementedError, match="closed form"):
            method(x, x)
    with pytest.raises(ValueError, match="euclidean"):
        tb.Biorthogonal("frobenius")


def test_inside_scaled_and_product(manifold):
    x = conditioned_pair(2, 4, dtype=torch.float32)
    u = tangent_at(manifold, x)
    scaled = geoopt.Scaled(manifold, 2.0)
    torch.testing.assert_close(scaled.retr_transp(x, u, u), manifold.retr_transp(x, u / 2, u))
    product = geoopt.ProductManifold((scaled, (2, 2, 4)), (geoopt.Sphere(), 3))
    point = geoopt.ManifoldParameter(product.projx(product.random(5, 19)), manifold=product)
    target = product.random(5, 19)
    before = (point - target).square().sum()
    optimizer = geoopt.optim.RiemannianAdam([point], lr=0.05, stabilize=7)
    for _ in range(30):
        optimizer.zero_grad()
        (point - target).square().sum().backward()
        optimizer.step()
    assert (point - target).square().sum() < 0.8 * before
    assert product.check_point_on_manifold(point)


def test_pickles_name_the_public_class():
    stored = pickle.dumps(tb.parameter(torch.eye(2, 3), metric="invariant"))
    assert b"_manifold\x94" not in stored.replace(b"_rebuild_manifold_tensor", b"")
    assert pickle.loads(stored).manifold.metric == "invariant"
