"""The constraint as a function of unconstrained tensors."""

import copy

import pytest
import torch
from layer_training import Model, assert_trains, trained
from oracles import conditioned_pair, relative_error, residual
from torch.func import functional_call
from torch.nn.utils.parametrize import is_parametrized, remove_parametrizations

import torch_biortho as tb


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop])
@pytest.mark.parametrize("r", [4, 6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_trains_with_plain_optimizers(optimizer, r, dtype):
    model = copy.deepcopy(Model(r, parametrized=True)).to(dtype)
    assert_trains(model, optimizer(model.parameters(), lr=0.01))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("r", [2, 4])
def test_reaches_a_distant_oblique_pair(r, dtype):
    target = conditioned_pair(r, 4, dtype=dtype)
    layer = tb.nn.parametrize(tb.nn.BiorthogonalLinear.from_weights(target[0] / 2 + 0.05))
    trainable = [p for p in layer.parameters() if p.requires_grad]
    optimizer = torch.optim.Adam(trainable, lr=0.03, betas=(0.8, 0.99))
    for _ in range(200):
        optimizer.zero_grad()
        (layer.pair - target).abs().square().sum().backward()
        optimizer.step()
    assert relative_error(layer.pair, target) < 1e-2


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("r", [2, 3])
def test_gradient_at_the_identity(r, dtype):
    layer = tb.nn.parametrize(tb.nn.BiorthogonalLinear.from_weights(torch.eye(r, 3, dtype=dtype)))
    chain = layer.parametrizations.pair
    free = {name: p for name, p in chain.named_parameters() if p.requires_grad}
    assert torch.autograd.gradcheck(
        lambda *values: functional_call(chain, dict(zip(free, values))), tuple(free.values())
    )


@pytest.mark.parametrize("r", [4, 6])
def test_weight_decay_returns_to_the_start(r):
    model = Model(r, parametrized=True).requires_grad_(True)
    start = model.layer.pair.detach()
    assert_trains(model)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.1, weight_decay=1.0)
    for _ in range(150):
        optimizer.zero_grad()
        (0 * model.layer.pair).sum().backward()
        optimizer.step()
    torch.testing.assert_close(model.layer.pair, start)


@pytest.mark.parametrize("n", [20, 50])
def test_residual_grows_with_the_condition_number_not_its_square(n):
    pair = conditioned_pair(20, n, cond=1e3, dtype=torch.float32)
    layer = tb.nn.parametrize(tb.nn.BiorthogonalLinear.from_weights(*tb.unpack(pair)))
    assert residual(layer.pair) < 1e3 * 2e-7
    assert relative_error(layer.pair, pair) < 1e3 * 2e-7


def test_any_module_and_a_batch_of_pairs():
    module, pair = torch.nn.Module(), conditioned_pair(2, 5, batch=(3,))
    module.w = tb.parameter(torch.randn(3, 2, 5, dtype=torch.float64))
    tb.nn.parametrize(module, "w").w = tb.unpack(pair)
    torch.testing.assert_close(module.w, pair)
    with pytest.raises(ValueError, match=r"X of shape \(3, 2, 5\)"):
        module.w = pair[0, 0], None
    assert tb.nn.residuals(module) == {"w": pytest.approx(0, abs=1e-13)}


def test_removal_gives_the_manifold_layer_back():
    model, _ = trained(parametrized=True, metric="invariant")
    pair = model.layer.pair.detach()
    remove_parametrizations(model.layer, "pair")
    assert torch.equal(model.layer.pair, pair)
    assert model.layer.pair.manifold.metric == "invariant"
    assert_trains(model)


def test_bad_input_names_cause_and_remedy():
    with pytest.raises(ValueError, match="Linear has no pair.*from_linear"):
        tb.nn.parametrize(torch.nn.Linear(3, 3), "weight")
    with pytest.raises(ValueError, match="already parametrized"):
        tb.nn.parametrize(Model(parametrized=True).layer)
    layer = Model().layer
    layer.pair.data *= 2
    with pytest.raises(ValueError, match="off the manifold.*repair"):
        tb.nn.parametrize(layer)
    assert not is_parametrized(layer)


@pytest.mark.parametrize("frozen", [False, True])
def test_removal_without_autograd_gives_back_a_manifold_parameter(frozen):
    layer = tb.nn.parametrize(tb.nn.BiorthogonalLinear(6, 3)).requires_grad_(not frozen)
    with torch.set_grad_enabled(frozen):
        torch.nn.utils.parametrize.remove_parametrizations(layer, "pair")
    assert isinstance(dict(layer.named_parameters())["pair"].manifold, tb.Biorthogonal)
    assert layer.pair.requires_grad != frozen
