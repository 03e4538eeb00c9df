"""A layer still trains, and still has its inverse, after all that people do to models."""

import copy
import io
import pickle

import geoopt
import pytest
import torch
from layer_training import Model, adam_for, assert_trains, round_trip_error, train, trained

import torch_biortho as tb


def through_file(value, weights_only):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=weights_only)


def loaded(model, into, **options):
    into.load_state_dict(through_file(model.state_dict(), weights_only=True), **options)
    return into


def fresh(**options):
    return Model(metric="invariant", **options)


def loaded_from_parameters(model, assign):
    other = fresh()
    other.load_state_dict(model.state_dict(keep_vars=True), assign=assign)
    return other


OPERATIONS = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "torch.save": lambda model: through_file(model, weights_only=False),
    "double": lambda model: model.double(),
    "float": lambda model: model.float(),
    "there and back": lambda model: model.to(torch.float64).to(model.gain.device, torch.float32),
    "load": lambda model: loaded(model, fresh()),
    "load, assign": lambda model: loaded(model, fresh(), assign=True),
    "load into meta": lambda model: loaded(model, fresh(device="meta"), assign=True),
    "load parameters": lambda model: loaded_from_parameters(model, assign=False),
    "load parameters, assign": lambda model: loaded_from_parameters(model, assign=True),
}


@pytest.fixture(params=[None, "swap", "overwrite"])
def conversion_flag(request):
    if request.param is None:
        yield
        return
    set_flag = getattr(torch.__future__, f"set_{request.param}_module_params_on_conversion")
    set_flag(True)
    yield request.param
    set_flag(False)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_survives(operation, conversion_flag):
    model, _ = trained(metric="invariant")
    before = model.layer.pair.detach().clone()
    model = OPERATIONS[operation](model)
    assert torch.equal(model.layer.pair.float(), before)
    assert model.layer.pair.manifold.metric == "invariant"
    assert_trains(model)


@pytest.mark.parametrize("parametrized", [False, True])
def test_meta_then_to_empty(parametrized, conversion_flag, device):
    with torch.device("meta"):
        model = Model(parametrized=parametrized).eval()
    model.to_empty(device=device)
    model.layer.reset_parameters()
    torch.nn.init.ones_(model.gain)
    assert_trains(model)


@pytest.mark.parametrize("conversion_flag", [None, "swap"], indirect=True)
def test_an_optimizer_outlives_conversion_and_loading(conversion_flag):
    model = Model()
    optimizer = adam_for(model)
    loaded(Model(), model.double())
    assert_trains(model, optimizer)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("parametrized", [False, True])
def test_resumed_run_matches_an_unbroken_one(parametrized, assign):
    model, optimizer = trained(parametrized=parametrized)
    resumed = loaded(model, Model(parametrized=parametrized), assign=assign)
    resumed_optimizer = adam_for(resumed)
    resumed_optimizer.load_state_dict(through_file(optimizer.state_dict(), weights_only=True))
    assert_trains(resumed, resumed_optimizer)
    train(model, optimizer, 30)
    torch.testing.assert_close(resumed.layer.pair, model.layer.pair, atol=1e-4, rtol=0)


@pytest.mark.parametrize("conversion_flag", [None, "swap"], indirect=True)
def test_tied_layers_stay_tied(conversion_flag):
    model = Model()
    model.twin = tb.nn.BiorthogonalLinear(6, 4, metric="invariant")
    model.twin.pair = model.layer.pair
    model = through_file(copy.deepcopy(model), weights_only=False).half().double()
    model = loaded(model, model)
    assert_trains(model)
    assert model.twin.pair is model.layer.pair
    assert model.twin.pair.manifold.metric == "euclidean"
    assert list(tb.nn.residuals(model)) == ["block.0.pair"]


def test_a_plain_parameter_gains_the_manifold():
    model = Model()
    model.layer.pair = torch.nn.Parameter(model.layer.pair.detach().clone())
    assert_trains(model)


def test_a_frozen_pair_stays_frozen(conversion_flag):
    model = Model().requires_grad_(False)
    model = loaded(Model(), copy.deepcopy(model).double(), assign=True)
    assert not model.layer.pair.requires_grad
    assert_trains(model.requires_grad_(True))


def test_pickles_name_public_paths():
    content = pickle.dumps(tb.nn.BiorthogonalLinear(3, 2))
    assert b"torch_biortho.nn" in content
    assert b"torch_biortho.nn._" not in content
    assert b"torch_biortho.geometry" not in content


@pytest.mark.parametrize("parametrized", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float16, 1e-2), (torch.bfloat16, 1e-1)])
def test_half_precision_infers_and_comes_back(dtype, error, parametrized, conversion_flag):
    model = trained(parametrized=parametrized)[0].to(dtype).eval()
    assert model.layer.pair.dtype == dtype
    assert round_trip_error(model.layer) < error
    X = model.layer.pair[0].float().detach()
    for wide in (loaded(model, Model(parametrized=parametrized)), model.float()):
        assert round_trip_error(wide.eval().layer) < 1e-5
        assert parametrized or torch.equal(wide.layer.pair[0], X)
    assert_trains(model)


@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_half_precision_training_is_refused(optimizer):
    layer = tb.nn.BiorthogonalLinear(6, 4, dtype=torch.bfloat16)
    before = layer.pair.detach().clone()
    layer(torch.ones(6, dtype=torch.bfloat16)).sum().backward()
    with pytest.raises(TypeError, match="half precision.*float32.*autocast"):
        optimizer(layer.parameters(), lr=0.1).step()
    assert torch.equal(layer.pair, before)
