"""The manifold under geoopt's own optimizers."""

import geoopt
import pytest
import torch
from oracles import conditioned_pair, relative_error, residual
from torch.utils._python_dispatch import TorchDispatchMode

import torch_biortho as tb
from torch_biortho.geometry._retraction import retract

OPTIMIZERS = {
    "adam": lambda w: geoopt.optim.RiemannianAdam([w], lr=3e-2),
    "sgd": lambda w: geoopt.optim.RiemannianSGD([w], lr=1e-3, momentum=0.9),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("metric", ["euclidean", "invariant"])
@pytest.mark.parametrize(("r", "n"), [(12, 12), (6, 20)])
def test_no_drift_in_3000_noisy_steps(r, n, metric, optimizer):
    w = tb.parameter(torch.eye(r, n), metric=metric)
    target = w.detach() + 0.3 * torch.randn_like(w)
    before = (w - target).norm()
    optimizer = OPTIMIZERS[optimizer](w)
    for _ in range(3000):
        w.grad = w.detach() - target + torch.randn_like(w)
        optimizer.step()
    assert residual(w) < 1e-5
    assert (w - target).norm() < 0.8 * before


@pytest.mark.parametrize("n", [12, 20])
def test_no_drift_by_solves_alone(n):
    """The path of the invariant metric on a GPU, which the CPU takes only for long steps."""
    x = tb.Biorthogonal().origin(2, 12, n)
    for _ in range(1000):
        x = retract(x, 1e-3 * torch.randn_like(x), may_synchronise=False)
    assert residual(x) < 1e-6


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                self.entries = max(self.entries, tensor.numel())
        return result


@pytest.mark.parametrize("metric", ["euclidean", "invariant"])
def test_no_tensor_outgrows_the_point(metric):
    with LargestTensor() as largest:
        w = tb.parameter(torch.randn(16, 100_000) / 316, metric=metric)
        w.grad = torch.randn_like(w)
        OPTIMIZERS["adam"](w).step()
        u = w.manifold.proju(w.detach(), w.grad / 1e4)
        w.manifold.projx(1.1 * w.manifold.expmap(w.detach(), u))
    assert largest.entries == w.numel()
    assert residual(w) < 1e-5


@pytest.fixture(params=["autocast", "reduced matmuls"])
def coarse_products(request, device):
    if request.param == "autocast":
        return lambda: torch.autocast(device.type, torch.bfloat16)

    class Reduced:
        def __enter__(self):
            torch.set_float32_matmul_precision("medium")

        def __exit__(self, *_):
            torch.set_float32_matmul_precision("highest")

    return Reduced


@pytest.mark.parametrize("metric", ["euclidean", "invariant"])
@pytest.mark.parametrize("n", [64, 100])
def test_geometry_ignores_coarse_products(coarse_products, metric, n):
    manifold = tb.Biorthogonal(metric)
    x = conditioned_pair(64, n, dtype=torch.float32)
    u = torch.randn_like(x) / 100
    for method in (manifold.egrad2rgrad, manifold.retr, manifold.expmap, manifold.inner):
        expected = method(x.double(), u.double())
        with coarse_products():
            found = method(x, u)
        assert found.dtype == torch.float32
        assert relative_error(found, expected) < 1e-5
    with coarse_products():
        assert manifold.check_point_on_manifold(x)
        assert residual(manifold.projx(x + u)) < 1e-5
        assert residual(tb.parameter(x[0])) < 1e-5


def test_half_precision_training_is_refused():
    w = tb.parameter(torch.eye(2, 3))
    w.data = w.data.bfloat16()
    w.grad = torch.ones_like(w)
    with pytest.raises(TypeError, match="half precision.*autocast"):
        OPTIMIZERS["adam"](w).step()
