"""Nothing leaves the manifold in silence, and what has left it can be brought back."""

import copy
import pickle

import geoopt
import pytest
import torch
from layer_training import Model, assert_trains, data, train, trained
from oracles import conditioned_pair, residual
from synchronisation import Synchronisations
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.flop_counter import FlopCounterMode

import torch_biortho as tb

KEY = "block.0.pair"
PLAIN = r"residual max\|XY - I\| is \d.*plain optimizer.*RiemannianAdam.*parametrize.*repair"


@pytest.fixture
def mistrained():
    model = Model()
    train(model, torch.optim.Adam(model.parameters(), lr=1e-3), 5)
    return model


@pytest.mark.parametrize("action", [Model.eval, Model.state_dict, pickle.dumps, copy.deepcopy])
def test_a_plain_optimizer_is_named(mistrained, action):
    with pytest.warns(RuntimeWarning, match=PLAIN):
        action(mistrained)
    action(tb.nn.repair(mistrained))
    assert_trains(mistrained)


def test_unpickling_warns(mistrained):
    with pytest.warns(RuntimeWarning):
        content = pickle.dumps(mistrained)
    with pytest.warns(RuntimeWarning, match="restored.*" + PLAIN):
        pickle.loads(content)


@pytest.mark.parametrize("options", [{}, {"assign": True}, {"strict": False}])
def test_a_far_checkpoint_is_refused_until_repaired(options):
    source, model = trained()[0], Model()
    checkpoint, before = source.state_dict(), copy.deepcopy(model.layer.state_dict())
    checkpoint[KEY] = far = 1.1 * checkpoint[KEY]
    with pytest.raises(RuntimeError, match=f'"{KEY}" in the checkpoint.*is 0.21.*repair'):
        model.load_state_dict(checkpoint, **options)
    torch.testing.assert_close(model.layer.state_dict(), before, atol=0, rtol=0)
    assert tb.nn.residuals(checkpoint) == {KEY: pytest.approx(0.21, abs=1e-4)}
    model.load_state_dict(tb.nn.repair(checkpoint), **options)
    assert torch.equal(model.layer.pair[0], far[0])
    assert residual(far) > 0.2
    assert_trains(model)


def test_a_slightly_off_checkpoint_loads_with_a_warning():
    model, checkpoint = Model(), Model().state_dict()
    checkpoint[KEY] *= 1.0002
    with pytest.warns(RuntimeWarning, match=f'loaded "{KEY}"'):
        model.load_state_dict(checkpoint)
    assert torch.equal(model.layer.pair, checkpoint[KEY])


def test_torch_still_reports_missing_and_misshapen_pairs():
    assert KEY in Model().load_state_dict({}, strict=False).missing_keys
    with pytest.raises(RuntimeError, match=f"size mismatch for {KEY}"):
        Model().load_state_dict(Model(r=3).state_dict())


def test_nan_is_named_and_not_repaired(mistrained):
    mistrained.last = tb.nn.BiorthogonalLinear(3, 3)
    mistrained.last.pair.data[0, 0, 0] = torch.nan
    before = mistrained.layer.pair.detach().clone()
    with pytest.raises(ValueError, match='"last.pair" contains NaN'):
        tb.nn.repair(mistrained)
    assert torch.equal(mistrained.layer.pair, before)
    with pytest.warns(RuntimeWarning, match="NaN.*diverged"):
        checkpoint = mistrained.last.state_dict()
    with pytest.raises(RuntimeError, match="NaN.*diverged"):
        tb.nn.BiorthogonalLinear(3, 3).load_state_dict(checkpoint)


def test_rounding_raises_no_false_alarm():
    pair = conditioned_pair(20, 20, cond=1e5, dtype=torch.float32)
    assert residual(pair) > 1.5e-4
    layer = tb.nn.BiorthogonalLinear.from_weights(*tb.unpack(pair)).eval()
    layer.load_state_dict(layer.double().eval().state_dict())


@pytest.mark.parametrize("parametrized", [False, True])
@pytest.mark.parametrize("average_fn", [None, get_ema_multi_avg_fn(0.9)], ids=["swa", "ema"])
def test_weight_averaging(average_fn, parametrized):
    model, optimizer = trained(steps=0, parametrized=parametrized)
    average = AveragedModel(model, multi_avg_fn=average_fn)
    for _ in range(20):
        train(model, optimizer, 1)
        average.update_parameters(model)
    layer = average.module.layer
    expected = layer(data(model))
    assert tb.nn.residuals(average) == {
        f"module.{KEY}": pytest.approx(residual(layer.pair), abs=1e-6)
    }
    if not parametrized:
        with pytest.warns(RuntimeWarning, match="weight averaging.*repair"):
            average.eval()
    tb.nn.repair(average).eval()
    assert residual(layer.pair) < 1e-6
    assert torch.equal(layer(data(model)), expected)
    assert_trains(average.module)


def test_every_kind_of_pair_is_found_and_nothing_else():
    model, pair = Model(), conditioned_pair(2, 3, batch=(4,))
    model.own = tb.parameter(*tb.unpack(pair))
    model.scaled = geoopt.ManifoldParameter(2 * pair, geoopt.Scaled(tb.Biorthogonal(), 2.0))
    model.sphere = geoopt.ManifoldParameter(torch.ones(2, 2, 3), geoopt.Sphere())
    model.pair = torch.nn.Parameter(torch.ones(2, 2, 3))
    model.own.data[1] *= 3
    expected = {"own": 8, "scaled": 3, KEY: 0}
    assert tb.nn.residuals(model) == pytest.approx(expected, abs=1e-6)
    untouched = model.layer.pair.detach().clone()
    tb.nn.repair(model)
    assert max(residual(model.own), residual(model.scaled)) < 1e-13
    assert torch.equal(model.own[0], pair[0])
    assert torch.equal(model.layer.pair, untouched)
    assert (model.pair == 1).all()
    with pytest.raises(TypeError, match="nn.Module or its state_dict"):
        tb.nn.residuals(model.own)


@pytest.mark.parametrize("parametrized", [False, True])
def test_forward_costs_what_a_linear_layer_costs(parametrized):
    model = Model(parametrized=parametrized)
    x = data(model)
    with FlopCounterMode(display=False) as counter, Synchronisations() as waits:
        model.layer(x)
    assert counter.get_total_flops() == 2 * 32 * 6 * 4
    assert waits == []


def test_a_nested_checkpoint_is_not_passed_over():
    checkpoint = {"model": tb.nn.BiorthogonalLinear(4, 2).state_dict(), "epoch": 3}
    with pytest.raises(ValueError, match=r"checkpoint\['model'\]"):
        tb.nn.repair(checkpoint)


def test_parametrize_points_to_repair_and_warns_of_nan():
    layer = tb.nn.BiorthogonalLinear(4, 2)
    layer.pair.data *= 2
    with pytest.raises(ValueError, match=r"tb\.nn\.repair"):
        tb.nn.parametrize(layer)
    tb.nn.parametrize(tb.nn.repair(layer)).parametrizations.pair.original1.data.fill_(torch.nan)
    with pytest.warns(RuntimeWarning, match="contains NaN"):
        layer.eval()
