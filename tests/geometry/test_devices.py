"""Everything follows its inputs' device, shown without a GPU.

Fake CUDA tensors run torch's own device checks, but no backward pass and no optimizer. Meta tensors
run both, under a check of our own, because torch lets them mix with CPU tensors in products.
"""

import contextlib

import geoopt
import pytest
import torch
from synchronisation import Synchronisations
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_biortho as tb
from torch_biortho.geometry import _retraction

METHODS = {
    "pack_point": lambda m, x, u: m.pack_point(*m.unpack_tensor(x)),
    "inner": lambda m, x, u: (m.inner(x, u), m.inner(x, u, u, keepdim=True)),
    "component_inner": lambda m, x, u: m.component_inner(x, u),
    "norm": lambda m, x, u: m.norm(x, u),
    "proju": lambda m, x, u: m.proju(x, u),
    "egrad2rgrad": lambda m, x, u: m.egrad2rgrad(x, u),
    "projx": lambda m, x, u: m.projx(x),
    "retr": lambda m, x, u: m.retr(x, u),
    "expmap": lambda m, x, u: m.expmap(x, u),
    "transp": lambda m, x, u: m.transp(x, x, u),
    "retr_transp": lambda m, x, u: m.retr_transp(x, u, u),
    "expmap_transp": lambda m, x, u: m.expmap_transp(x, u, u),
    "transp_follow_retr": lambda m, x, u: m.transp_follow_retr(x, u, u),
    "transp_follow_expmap": lambda m, x, u: m.transp_follow_expmap(x, u, u),
}

every_metric = pytest.mark.parametrize("metric", ["euclidean", "invariant"])
every_shape = pytest.mark.parametrize("r", [3, 5])


class OneDevice(TorchDispatchMode):
    """CUDA's rule: an operation's tensors share a device, except for CPU scalars."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if len({t.device for t in tensors if t.ndim or not t.is_cpu}) > 1:
            raise RuntimeError(f"{func} got tensors on different devices")
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def pretending(name):
    """Yield a device other than the default one, which is the CPU for this while."""
    fake = name == "cuda"  # recording a graph on it would abort a CPU build of torch
    mode = FakeTensorMode() if fake else OneDevice()
    with torch.device("cpu"), torch.set_grad_enabled(not fake), mode:
        yield torch.device("cuda:0" if fake else name)


@pytest.fixture(params=["cuda", "meta"])
def elsewhere(request):
    with pretending(request.param) as device:
        yield device


def devices(values):
    return {value.device for value in tree_leaves(values) if isinstance(value, torch.Tensor)}


@every_metric
@every_shape
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_geometry(elsewhere, metric, r, dtype):
    x, u = (torch.empty(4, 2, r, 5, dtype=dtype, device=elsewhere) for _ in range(2))
    manifold = tb.Biorthogonal(metric)
    for name, method in METHODS.items():
        assert devices(method(manifold, x, u)) == {elsewhere}, name
    if r == 5:
        assert devices([manifold.group_product(x, x), manifold.group_inverse(x)]) == {elsewhere}


@every_shape
def test_new_points(r):
    with pretending("meta") as device:
        manifold, X = tb.Biorthogonal(), torch.empty(r, 5, device=device)
        points = [manifold.random(2, r, 5, device=device), manifold.origin(2, r, 5, device=device)]
        assert devices([*points, tb.parameter(X), tb.parameter(X, X.mT)]) == {device}


def layer_on(device, r, parametrized=False, metric="euclidean"):
    layer = tb.nn.BiorthogonalLinear(5, r, device=device, metric=metric)
    return tb.nn.parametrize(layer) if parametrized else layer


@every_shape
@pytest.mark.parametrize("parametrized", [False, True])
def test_layers(elsewhere, r, parametrized):
    layer = layer_on(elsewhere, r, parametrized).eval()
    y = layer(torch.empty(7, 5, device=elsewhere))
    results = [y, layer.inverse(y), layer.log_abs_det() if r == 5 else None]
    assert devices([results, layer.state_dict()]) == {elsewhere}


def ready_to_step(layer, optimizer=geoopt.optim.RiemannianAdam, **options):
    layer.inverse(layer(layer.bias.new_ones(7, 5))).sum().backward()
    return optimizer(layer.parameters(), lr=0.1, stabilize=2, **options)


@every_metric
@every_shape
@pytest.mark.parametrize(
    "options", [{"amsgrad": True}, {"optimizer": geoopt.optim.RiemannianSGD, "momentum": 0.9}]
)
def test_optimizer_state(metric, r, options):
    layer = layer_on("cpu", r, metric=metric).to("meta")
    with pretending("meta") as device:
        optimizer = ready_to_step(layer, **options)
        optimizer.step()
        optimizer.step()
    assert layer.pair.manifold.metric == metric
    assert devices([layer.pair, layer.pair.grad]) == {device}
    assert devices(optimizer.state[layer.pair]) == {device}


def test_a_planted_cpu_tensor_is_caught(elsewhere, monkeypatch):
    x = torch.empty(2, 3, 5, device=elsewhere)
    monkeypatch.setattr(_retraction, "identity", lambda like: torch.eye(like.shape[-2]))
    with pytest.raises(RuntimeError, match="different devices|same device"):
        METHODS["retr"](tb.Biorthogonal(), x, x)
    layer = layer_on(elsewhere, 3)
    with pytest.raises(RuntimeError, match="different devices|same device"):
        layer(torch.empty(7, 5))


def test_a_planted_cpu_tensor_is_caught_in_a_step():
    layer = layer_on("meta", 3)
    optimizer = ready_to_step(layer)
    optimizer.step()
    optimizer.state[layer.pair]["exp_avg"] = torch.zeros(2, 3, 5, device="cpu")
    with pretending("meta"), pytest.raises(RuntimeError, match="different devices"):
        optimizer.step()


def waits_in_two_steps(r, metric, device):
    # On the CPU, where reading a value is free, `projx` takes a shortcut that no GPU takes.
    layer = layer_on("meta" if device.type == "cpu" else device, r, metric=metric)
    with Synchronisations() as waits:
        optimizer = ready_to_step(layer)
        optimizer.step()
        optimizer.step()
    return waits


@every_shape
def test_an_invariant_step_never_waits_for_the_device(r, device):
    assert waits_in_two_steps(r, "invariant", device) == []
    assert {"_linalg_eigh", "_local_scalar_dense"} <= {*waits_in_two_steps(r, "euclidean", device)}
