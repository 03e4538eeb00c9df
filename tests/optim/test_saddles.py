"""The methods that promise to leave a saddle do."""

import pytest
import torch
from solving import each_float, each_way, leaf, second_order, solve, squares

import torch_biortho as tb


def with_a_constant_feature():
    D = torch.randn(6, 40, dtype=torch.float64) * torch.linspace(1, 3, 6)[:, None]
    D[0] = 0
    return D


@second_order
@each_float
@pytest.mark.parametrize(
    "draw", [lambda: torch.linspace(0.5, 3, 6).diag(), with_a_constant_feature], ids=["on", "to"]
)
def test_a_saddle_is_left_without_the_global_random_stream(method, dtype, draw):
    D = draw().to(dtype)
    stream = torch.get_rng_state()
    X0 = torch.eye(2, 6, dtype=dtype)
    result = tb.minimize(lambda X, Y: squares(D - Y @ X @ D), X0, method=method)
    assert result.converged
    assert result.loss.item() == pytest.approx(
        torch.linalg.svdvals(D)[2:].square().sum().item(), 1e-4
    )
    assert torch.equal(torch.get_rng_state(), stream)


@second_order
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("cost", ["misfit", "variance"])
def test_a_saddle_is_left_where_autograd_has_a_wrong_second_derivative(method, dtype, cost):
    """At an exact zero, autograd gives |z|² no curvature."""
    D = torch.randn(6, 5, 30, dtype=dtype)
    D[:, :2] = 0
    values = torch.linalg.svdvals(D).square()

    def misfit(X, Y, D):
        return (D - Y @ X @ D).abs().square().sum((1, 2))

    def variance(X, Y, D):
        return -(X @ D).abs().square().sum((1, 2)) / squares(X)

    f, r, least = (misfit, 2, values[:, 2]) if cost == "misfit" else (variance, 1, -values[:, 0])
    result = tb.minimize(f, torch.eye(r, 5, dtype=dtype).repeat(6, 1, 1), data=[D], method=method)
    assert result.converged.all()
    assert (result.loss / least - 1).abs().max() < 1e-4


@second_order
@pytest.mark.parametrize("stiffest", [100, 1000])
def test_a_saddle_in_a_stiff_valley_is_left(method, stiffest):
    D = torch.tensor([stiffest, 3, 1, 1.2, 0.5, 0.1]).diag()
    result = tb.minimize(lambda X, Y: squares(D - Y @ X @ D), torch.eye(3, 6), method=method)
    assert result.loss.item() == pytest.approx(1 + 0.5**2 + 0.1**2, 1e-3)


@pytest.mark.parametrize("start", [[0.0, 0.0], [1.0, 0.0]], ids=["on", "to"])
def test_the_trust_region_leaves_a_saddle_of_plain_parameters(start):
    x = leaf(start)
    report = solve(tb.optim.TrustRegion, [x], lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
    assert report.converged
    assert report.loss < 1e-12


@second_order
@each_float
def test_a_saddle_is_left_from_a_start_that_is_small_by_chance(method, dtype):
    """Both means of a mixture start at the sample's mean. The loss ignores the pair."""
    y = torch.randn(16, 100, 1, dtype=dtype) + torch.tensor([-2, 2]).repeat(50)[:, None]

    def cost(X, Y, means, y):
        return -(-0.5 * (y - means) ** 2).logsumexp(2).sum(1)

    X0, start = y.new_ones(16, 1, 1), y.mean(1, keepdim=True).repeat(1, 1, 2)
    result = tb.minimize(cost, X0, free=[start], data=[y], method=method)
    assert result.converged.all()
    assert (result.free[0].sort().values - torch.tensor([-2, 2])).abs().max() < 0.6


@each_float
@pytest.mark.parametrize("unit", [1e4, 1e7])
def test_a_factorisation_of_large_data_leaves_zero(dtype, unit):
    M = unit * torch.rand(8, 6, dtype=dtype)
    U, V = leaf(torch.zeros(8, 2), dtype), leaf(torch.zeros(2, 6), dtype)
    report = solve(tb.optim.TrustRegion, [U, V], lambda: squares(U @ V - M))
    assert report.converged
    assert abs(report.loss / torch.linalg.svdvals(M)[2:].square().sum() - 1) < 1e-4


@each_float
def test_a_saddle_is_left_though_every_conjugate_direction_is_nearly_level(dtype):
    """That happens by chance, to one of these in fifty in single precision."""
    variances = 10 ** torch.rand(300, 1, 6, dtype=dtype)
    X0, D = torch.eye(2, 6, dtype=dtype).repeat(300, 1, 1), variances.sqrt() * torch.eye(6)
    result = tb.minimize(lambda X, Y, D: squares(D - Y @ (X @ D)), X0, data=[D])
    assert result.converged.all()
    assert (result.loss / variances.topk(4, largest=False).values.sum((1, 2)) - 1).max() < 1e-2


def weighted_distance(X, Y, Phi, Psi, W):
    return squares(W * (X - Phi)) + squares(W.mT * (Y - Psi))


def least_curvature(X, *data):
    """Of that distance along square pairs, from a dense Hessian, for a move of norm 1."""

    def least(x, *data):
        def pair(x):
            X = x.view(data[0].shape)
            return torch.stack([X, X.inverse()])

        H = torch.func.jacrev(torch.func.grad(lambda x: weighted_distance(*pair(x), *data)))(x)
        L = torch.linalg.qr(torch.func.jacrev(pair)(x).flatten(0, 2)).R.inverse()
        return torch.linalg.eigvalsh(L.T @ H @ L)[0]

    return torch.func.vmap(least)(X.double().flatten(1), *(each.double() for each in data))


@pytest.mark.parametrize(("n", "size"), [(2, 20), (3, 10)])
def test_a_saddle_is_left_whose_valley_is_too_curved_for_a_clear_fall(n, size):
    """Large diagonal targets make the pair ill-conditioned."""
    X0 = torch.eye(n).repeat(1000, 1, 1)
    data = (*(size * torch.randn(2, 1000, n, n) * X0), 1 + 0.7 * torch.rand(1000, n, n))
    result = tb.minimize(weighted_distance, X0, data=data, method="trust-region", max_iter=60)
    assert result.converged.sum() > 900
    assert least_curvature(result.X, *data)[result.converged].min() > -0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("symmetry", ["diagonal", "swap"])
def test_a_symmetry_that_outlasts_the_nudge_leaves_no_saddle(dtype, symmetry):
    X0, W = torch.eye(3).repeat(3000, 1, 1), 1 + 0.7 * torch.rand(3000, 3, 3)
    Phi, Psi = torch.randn(2, 3000, 3, 3)
    data = (3 * Phi * X0, 3 * Psi * X0, W) if symmetry == "diagonal" else (Phi, Phi.mT, W)
    result = tb.minimize(weighted_distance, X0.to(dtype), data=data, max_iter=60)
    assert result.converged.sum() > 2900
    # A real point that is a minimum among complex pairs is one among real pairs too.
    # Beside these losses, a shallower saddle hides no material fall.
    ended = result.converged & (squares(result.X - result.X.real) < 1e-6)
    assert ended.sum() > 300
    assert least_curvature(result.X.real[ended], *(v[ended] for v in data)).min() > -0.05


@pytest.mark.parametrize("r", [4, 6])
def test_a_regular_start_needs_no_search_unless_the_loss_shares_its_symmetry(r):
    X0, W = torch.eye(r, 6).repeat(20, 1, 1), 1 + 0.7 * torch.rand(20, r, 6)
    Phi, Psi = 3 * X0 + 0.3 * torch.randn(2, 20, r, 6)
    Phi[:10], Psi[:10] = Phi[:10] * X0[0], Psi[:10] * X0[0]
    result = tb.minimize(weighted_distance, X0, data=(Phi, Psi.mT, W))
    assert result.converged.all()
    # A model that confirms a minimum may take a few products too.
    assert (result.hessian_products > 8).tolist() == [True] * 10 + [False] * 10


@each_float
def test_a_saddle_of_a_product_is_left_though_one_factor_has_no_curvature_of_its_own(dtype):
    """A negative target draws A and B to 0 together, and C's curvature with them."""
    M = torch.diag_embed(torch.randn(60, 3, dtype=dtype))
    A, B, C = factors = [leaf(torch.eye(3).repeat(60, 1, 1), dtype) for _ in range(3)]
    report = solve(tb.optim.TrustRegion, factors, lambda: squares(A @ B @ C - M))
    assert report.converged.all()
    assert report.loss.max() < 1e-9


def biased_fit():
    """A cost in raw units, its start at zero, its targets, and their squared singular values."""
    T = 1000 * (torch.randn(200, 5, 4) + 20)
    start = [torch.zeros(200, *shape) for shape in ((5, 2), (2, 4), (1, 4))]
    squared = torch.linalg.svdvals(T - T.mean(1, keepdim=True)).square()
    return lambda U, W, bias, T: squares(U @ W + bias - T), start, T, squared


def test_a_stiff_bias_does_not_hide_the_saddle_of_two_zero_factors():
    cost, start, T, squared = biased_fit()
    variables = [each.requires_grad_() for each in start]
    report = solve(tb.optim.TrustRegion, variables, lambda: cost(*variables, T))
    assert (report.loss < 1.002 * squared[:, 1:].sum(1)).all()


@second_order
def test_a_model_that_leads_off_a_saddle_does_not_confirm_where_it_lands(method):
    (cost, start, T, squared), X0 = biased_fit(), torch.ones(200, 1, 1)
    result = tb.minimize(lambda X, Y, *rest: cost(*rest), X0, free=start, data=[T], method=method)
    assert result.converged.all()
    assert (result.loss < 1.002 * squared[:, 2:].sum(1)).all()


@each_way
@each_float
@pytest.mark.parametrize("centre", [0.0, 3.0])
def test_steps_get_past_an_inflection(method, dtype, centre):
    """From the right, each of Newton's steps covers half of the way to where x³ is level."""
    targets = -0.2 - torch.rand(40, 1, 1, dtype=dtype)

    def cost(X, Y, x, targets):
        return squares((x - centre) ** 3 - targets) + squares(X - 2)

    X0, start = torch.ones_like(targets), centre + 0.5 + torch.rand_like(targets)
    result = tb.minimize(cost, X0, free=[start], data=[targets], method=method)
    assert result.converged.all()
    assert result.loss.max() < 1e-9


@each_way
@each_float
def test_a_quartic_minimum_is_not_taken_for_an_inflection(method, dtype):
    Phi = torch.eye(3, dtype=dtype) + 0.2 * torch.randn(20, 3, 3, dtype=dtype)
    X0 = torch.eye(3, dtype=dtype).repeat(20, 1, 1)
    result = tb.minimize(lambda X, Y, P: 1 + squares(X - P) ** 2, X0, data=[Phi], method=method)
    assert result.converged.all()
    assert (result.loss - 1).max() < 100 * torch.finfo(dtype).eps
