"""What the layer computes, and the ways to make one."""

import numpy as np
import pytest
import torch
from layer_training import round_trip_error
from oracles import DTYPES, conditioned_pair, residual

import torch_biortho as tb
from torch_biortho.nn import BiorthogonalLinear


@pytest.fixture(params=["manifold", "parametrized"])
def finish(request):
    return tb.nn.parametrize if request.param == "parametrized" else lambda layer: layer


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("r", [1, 3, 5])
def test_forward_and_inverse_follow_their_formulas(finish, r, dtype):
    X, Y = tb.unpack(conditioned_pair(r, 5, dtype=dtype))
    b, x, y = (torch.randn(*shape, dtype=dtype) for shape in [(r,), (2, 7, 5), (2, 7, r)])
    layer = finish(BiorthogonalLinear.from_weights(X, Y, b))
    torch.testing.assert_close(layer(x), torch.einsum("ij,...j->...i", X, x) + b)
    torch.testing.assert_close(layer.inverse(y), torch.einsum("ij,...j->...i", Y, y - b))
    torch.testing.assert_close(layer(layer.inverse(y)), y)
    if r == 5:
        torch.testing.assert_close(layer.inverse(layer(x)), x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_log_abs_det_and_its_gradient(dtype):
    X, Y = tb.unpack(conditioned_pair(4, 4, scale=3.0, dtype=dtype))
    layer = BiorthogonalLinear.from_weights(X, Y)
    assert layer.log_abs_det().item() == pytest.approx(4 * np.log(3))
    layer.log_abs_det().backward()
    torch.testing.assert_close(layer.pair.grad[0], Y.mH)
    assert tb.nn.parametrize(layer).log_abs_det().item() == pytest.approx(4 * np.log(3))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("r", [3, 40])
def test_start_is_balanced_and_random(r, dtype):
    layer = BiorthogonalLinear(40, r, dtype=dtype, metric="invariant")
    X, Y = tb.unpack(layer.pair.detach().clone())
    torch.testing.assert_close(X @ X.mH, torch.eye(r, dtype=dtype))
    assert torch.equal(Y, X.mH)
    assert layer.pair.manifold.metric == "invariant"
    assert layer.pair.manifold.check_point_on_manifold(layer.pair)
    pair = layer.pair
    layer.bias.data += 1
    layer.reset_parameters()
    assert layer.pair is pair
    assert not torch.allclose(pair[0], X)
    assert not layer.bias.any()


@pytest.mark.parametrize("bias", [True, False])
def test_from_linear_copies_the_function(bias):
    linear, x = torch.nn.Linear(5, 3, bias).eval(), torch.randn(4, 5)
    linear.weight.requires_grad_(False)
    random_state = torch.get_rng_state()
    layer = BiorthogonalLinear.from_linear(linear, metric="invariant")
    assert torch.equal(random_state, torch.get_rng_state())
    expected = linear(x)
    torch.testing.assert_close(tb.unpack(layer.pair)[1], torch.linalg.pinv(linear.weight))
    for parameter in linear.parameters():
        parameter.data.zero_()
    torch.testing.assert_close(layer(x), expected)
    assert (layer.bias is not None, layer.pair.requires_grad, layer.training) == (
        bias,
        False,
        False,
    )
    assert layer.pair.manifold.metric == "invariant"


def test_from_numpy_and_half_precision():
    layer = BiorthogonalLinear.from_weights(np.diag([2.0, 4.0])[::-1], bias=np.ones(2))
    assert layer.inverse(torch.tensor([5.0, 3.0]).to(layer.bias)).tolist() == [1, 1]
    X, Y = tb.unpack(conditioned_pair(3, 5).bfloat16())
    for given in (Y, None):
        layer = BiorthogonalLinear.from_weights(X, given)
        assert layer.pair.dtype == torch.bfloat16
        assert torch.equal(layer.pair[0], X)
        assert residual(layer.pair) < 2e-2


@pytest.mark.parametrize("r", [3, 5])
def test_assignment_keeps_the_parameters(finish, r):
    layer = finish(BiorthogonalLinear(5, r))
    identities = list(map(id, layer.parameters()))
    for form in (lambda pair: pair, tb.unpack, lambda pair: tb.unpack(pair.double())):
        pair = conditioned_pair(r, 5, dtype=torch.float32)
        layer.pair = form(pair)
        torch.testing.assert_close(layer.pair, pair)
    layer.pair = pair[0], None
    torch.testing.assert_close(tb.unpack(layer.pair)[1], torch.linalg.pinv(pair[0]))
    assert list(map(id, layer.parameters())) == identities
    assert round_trip_error(layer) < 1e-5


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (lambda: (torch.eye(3, 5), 2 * torch.eye(5, 3)), ValueError, "far off.*residual"),
        (lambda: (torch.ones(3, 5), None), ValueError, "rank-deficient"),
        (lambda: (torch.eye(3, 5) / 0, None), ValueError, "NaN"),
        (lambda: (torch.eye(2, 5), None), ValueError, r"X of shape \(3, 5\)"),
        (lambda: (torch.eye(3, 5) * 1j, None), TypeError, "dtype=torch.complex64"),
        (lambda: torch.eye(3, 5), TypeError, r"Assign \(X, Y\)"),
        (lambda: None, TypeError, r"Assign \(X, Y\)"),
    ],
)
def test_bad_assignment_changes_nothing(finish, value, error, message):
    layer = finish(BiorthogonalLinear(5, 3))
    before = layer.pair.detach().clone()
    with pytest.raises(error, match=message):
        layer.pair = value()
    assert torch.equal(layer.pair, before)


def test_bad_input_names_cause_and_remedy():
    layer, make, I = BiorthogonalLinear(5, 3), BiorthogonalLinear.from_weights, torch.eye(3)
    for call, error, message in [
        (lambda: BiorthogonalLinear(3, 5), ValueError, "swap the two"),
        (lambda: BiorthogonalLinear(3, 0), ValueError, "1 <= out_features"),
        (lambda: BiorthogonalLinear(3, 3, dtype=torch.int64), TypeError, "floating point"),
        (lambda: BiorthogonalLinear(3, 3, metric="flat"), ValueError, "Unknown metric"),
        (lambda: BiorthogonalLinear.from_linear(torch.nn.Linear(3, 5)), ValueError, "swap the two"),
        (lambda: BiorthogonalLinear.from_linear(I), TypeError, "from_weights"),
        (lambda: make(I.expand(2, 3, 3)), ValueError, "one matrix"),
        (lambda: make(I, bias=torch.ones(2)), ValueError, "one for each row"),
        (lambda: make(I, bias=I[0] / 0), ValueError, "bias contains NaN"),
        (lambda: make(I, bias=I[0] * 1j), TypeError, "bias has dtype"),
        (layer.log_abs_det, ValueError, "square"),
        (lambda: layer.inverse(torch.ones(4, 1)), ValueError, r"Pass \(..., 3\)"),
        (lambda: setattr(layer, "pair", tb.parameter(I)), ValueError, "from_weights"),
    ]:
        with pytest.raises(error, match=message):
            call()
