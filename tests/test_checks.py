import geoopt
import pytest
import torch
from matplotlib.figure import Figure
from oracles import conditioned_pair

import torch_biortho as tb

each_pair = pytest.mark.parametrize(
    ("shape", "dtype"),
    [((4, 4), torch.float64), ((2, 5), torch.float64), ((3, 3), torch.complex128)],
    ids=str,
)


def quartic(X, Y):
    return (X.abs() ** 4).sum((-2, -1)) + (Y - 1).abs().square().sum((-2, -1))


def gradient(X, Y):
    return 4 * X.abs() ** 2 * X, 2 * (Y - 1)


def hessian(X, Y, U, V):
    return 4 * X.abs() ** 2 * U + 8 * (X.conj() * U).real * X, 2 * V


@each_pair
@pytest.mark.parametrize("analytic", [False, True])
def test_right_derivatives_have_slopes_two_and_three(shape, dtype, analytic):
    X, Y = tb.unpack(conditioned_pair(*shape, dtype=dtype, batch=(3,)))
    first = tb.check_gradient(quartic, X, Y, gradient=gradient if analytic else None)
    second = tb.check_hessian(quartic, X, Y, hessian=hessian if analytic else None)
    assert first.passed
    assert second.passed
    assert first.slope.tolist() == pytest.approx([2] * 3, abs=0.1)
    assert second.slope.tolist() == pytest.approx([3] * 3, abs=0.1)


@each_pair
@pytest.mark.parametrize("factor", [0.0, 1.01])
def test_wrong_derivatives_lose_an_order(shape, dtype, factor):
    X, Y = tb.unpack(conditioned_pair(*shape, dtype=dtype))

    def spoilt(function):
        return lambda *arguments: (function(*arguments)[0], factor * function(*arguments)[1])

    first = tb.check_gradient(quartic, X, Y, gradient=spoilt(gradient))
    second = tb.check_hessian(quartic, X, Y, hessian=spoilt(hessian))
    assert not first.passed
    assert not second.passed
    assert (first.slope.item(), second.slope.item()) == pytest.approx((1, 2), abs=0.1)


def test_float32_tells_right_from_wrong():
    X = torch.eye(3) + 0.2 * torch.randn(3, 3)
    assert tb.check_gradient(quartic, X).passed
    assert tb.check_hessian(quartic, X).passed
    assert not tb.check_gradient(quartic, X, gradient=lambda X, Y: (X, Y)).passed


def test_an_exact_model_passes_and_a_nan_loss_fails():
    X = torch.eye(2, 3).double()
    assert tb.check_gradient(lambda X, Y: (X @ Y).trace(), X).slope == torch.inf
    assert not tb.check_gradient(lambda X, Y: (X - 1).log().sum(), X).passed


@each_pair
@pytest.mark.parametrize("metric", ["euclidean", "invariant"])
def test_retractions(shape, dtype, metric):
    manifold, point = tb.Biorthogonal(metric), conditioned_pair(*shape, dtype=dtype)
    for retraction in (None, manifold.expmap):
        check = tb.check_retraction(manifold, point, retraction=retraction)
        assert check.slope.item() == pytest.approx(2, abs=0.1)
    too_far = tb.check_retraction(manifold, point, retraction=lambda x, v: manifold.retr(x, 2 * v))
    assert too_far.slope.item() == pytest.approx(1, abs=0.1)
    assert not too_far.passed
    assert not tb.check_retraction(manifold, point, retraction=torch.add).passed


def test_the_retraction_of_another_manifold():
    assert tb.check_retraction(geoopt.Sphere(), torch.eye(3).double()).passed
    point = torch.tensor([2**0.5, 1, 0], dtype=torch.float64)
    assert tb.check_retraction(geoopt.Lorentz(torch.tensor(1.0).double()), point).passed


def test_the_plot_shows_the_errors():
    check = tb.check_gradient(quartic, torch.eye(3).double())
    curve, _ = check.plot(Figure().subplots()).lines
    assert curve.get_ydata().tolist() == check.errors.tolist()


def mixed(X, Y, A, c, weight, size):
    """Quadratic in A, which lives at the scale `size`, and linear in c."""
    return (X**4).sum((-2, -1)) + weight * ((A / size - Y) ** 2).sum((-2, -1)) + c


def mixed_gradient(X, Y, A, c, weight, size):
    rest = 2 * weight[..., None, None] * (A / size - Y)
    return 4 * X**3, -rest, rest / size, 0 * c + 1


def mixed_hessian(X, Y, A, c, U, V, dA, dc, weight, size):
    return 12 * X**2 * U, *mixed_gradient(U, V, dA, dc, weight, size)[1:3], 0 * dc


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("weight", [1e-6, 1.0])
@pytest.mark.parametrize("numpy", [False, True])
def test_free_variables_of_any_scale_and_weight_are_checked(size, weight, numpy):
    X, Y = tb.unpack(conditioned_pair(2, 4, batch=(3,)))
    options = {
        "free": (size * torch.randn_like(Y), torch.zeros(3).double()),
        "data": (torch.full((3,), weight).double(), size),
        "numpy": numpy,
    }

    def spoilt(function):
        return lambda *arguments: [k * g for k, g in zip((1, 1, 1.1, 1), function(*arguments))]

    def passes(check, gradient=mixed_gradient, **more):
        return check(mixed, X, Y, gradient=gradient, **options, **more).passed

    assert passes(tb.check_gradient)
    assert passes(tb.check_hessian)
    assert passes(tb.check_hessian, hessian=mixed_hessian)
    assert numpy or passes(tb.check_hessian, gradient=None)
    assert not passes(tb.check_gradient, spoilt(mixed_gradient))
    assert not passes(tb.check_hessian, hessian=spoilt(mixed_hessian))


def test_a_quadratic_passes_at_its_own_minimum():
    X, b = torch.eye(2).double(), torch.randn(3).double()

    def f(X, Y, a):
        return (X - torch.eye(2)).square().sum() + (a - b).square().sum()

    assert tb.check_gradient(f, X, free=(b,)).passed
    assert tb.check_hessian(f, X, free=(b,)).passed


def test_a_check_is_true_only_if_it_passed():
    X, Y = tb.unpack(conditioned_pair(3, 3))
    assert tb.check_gradient(quartic, X, Y, gradient=gradient)
    assert not tb.check_gradient(quartic, X, Y, gradient=lambda X, Y: (X, Y))


@pytest.mark.parametrize("check", [tb.check_gradient, tb.check_hessian])
def test_a_check_works_in_inference_mode(check):
    with torch.inference_mode():
        assert check(quartic, *tb.unpack(conditioned_pair(3, 3))).passed
