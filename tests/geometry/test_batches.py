"""A batch runs as one on CUDA, whatever its size, and its problems do not disturb each other."""

import geoopt
import pytest
import torch
from oracles import conditioned_pair, dense_projection, relative_error, residual
from remote import DEVICE, RemoteDevice
from torch.utils._python_dispatch import TorchDispatchMode

import torch_biortho as tb
from torch_biortho.geometry import _jacobi, _sylvester, right_inverse

every_metric = pytest.mark.parametrize("metric", ["euclidean", "invariant"])


class Factorisations(TorchDispatchMode):
    """How many matrices each call of `eigh` gets, and the calls that CUDA makes one by one."""

    def __init__(self):
        super().__init__()
        self.eigh, self.looping = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name == "_linalg_eigh":
            self.eigh.append(args[0].shape[:-2].numel())
        if any(word in name for word in ("_qr", "geqrf", "svd", "pinv", "lstsq")):
            self.looping.append(name)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("n", [2, 3])
def test_eigh_goes_in_chunks(n):
    x = conditioned_pair(2, n, batch=(2, 8_001))
    u = torch.randn_like(x)
    with Factorisations() as calls:
        found = tb.Biorthogonal().proju(x, u)
    assert max(calls.eigh) == 16_000
    for index in [(0, 0), (0, 8_000), (1, 8_000)]:
        assert relative_error(found[index], dense_projection(x[index], u[index])) < 1e-13


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("r", "n"), [(1, 3), (2, 2), (2, 3), (5, 5), (6, 9)])
def test_a_batch_beyond_one_chunk_waits_once(monkeypatch, dtype, r, n):
    monkeypatch.setattr(_sylvester, "_EIGH_CHUNK", 4)
    with torch.device("cpu"):
        conditions = [1, 10, 1e3] if r > 1 else [1]
        x = torch.stack([conditioned_pair(r, n, c, dtype=dtype, batch=(5,)) for c in conditions])
        u = torch.randn_like(x)
        x[0, 4] = torch.nan
        with RemoteDevice() as device:
            found = tb.Biorthogonal().proju(x.to(DEVICE), u.to(DEVICE))
            assert (device.reads, device.calls["_linalg_eigh"]) == (1, 0)
            found = found.cpu()
        for place, condition in enumerate(conditions):
            error = relative_error(found[place, 0], dense_projection(x[place, 0], u[place, 0]))
            assert error < 30 * condition * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_only_the_matrices_that_need_more_rotations_get_them(monkeypatch, dtype):
    sizes, rotated = [], _jacobi._rotated
    monkeypatch.setattr(_jacobi, "_rotated", lambda A, n: sizes.append(len(A)) or rotated(A, n))
    rows = torch.linalg.qr(torch.randn(60, 12, 12, dtype=dtype)).Q
    rows[:20, :, ::2] *= 2  # two clusters of eigenvalues take the longest
    values, vectors = _jacobi.gram_eigenpairs(rows)
    assert sizes[0] == 60
    assert 0 < sizes[1] <= 20
    assert relative_error(vectors * values[:, None] @ vectors.mH, rows @ rows.mH) < 1e-14
    assert (vectors.mH @ vectors - torch.eye(12)).abs().max() < 1e-14


@every_metric
@pytest.mark.parametrize("n", [4, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_one_nan_pair_leaves_the_others_to_train(metric, n, dtype, bad):
    def trained(target):
        w = tb.parameter(torch.eye(4, n, dtype=dtype).repeat(len(target), 1, 1), metric=metric)
        optimizer = geoopt.optim.RiemannianAdam([w], lr=0.1, stabilize=2)
        for _ in range(4):
            w.grad = w.detach() - target
            optimizer.step()
        return w.detach()

    target, others = torch.randn(5, 2, 4, n, dtype=dtype), [0, 1, 3, 4]
    target[2, 0, 0, 0] = bad
    found = trained(target)
    assert not found[2].isfinite().all()
    torch.testing.assert_close(found[others], trained(target[others]))


@pytest.mark.parametrize("n", [4, 8])
def test_a_run_that_is_all_nan_says_so(n):
    w = tb.parameter(torch.eye(4, n))
    optimizer = geoopt.optim.RiemannianAdam([w], lr=0.1)
    for _ in range(2):  # first the gradient is NaN, and then the pair too
        w.grad = torch.full_like(w, torch.nan)
        with pytest.warns(RuntimeWarning, match="NaN in the data"):
            optimizer.step()


def test_an_ill_conditioned_pair_shares_the_others_eigh():
    x = conditioned_pair(4, 30, dtype=torch.float32, batch=(2, 5))
    x[1, 2] = conditioned_pair(4, 30, cond=1e3, dtype=torch.float32)
    u = torch.randn_like(x)
    with Factorisations() as calls:
        found = tb.Biorthogonal().proju(x, u)
    assert (calls.eigh, calls.looping) == ([20], [])
    assert relative_error(found[1, 2], dense_projection(x[1, 2], u[1, 2])) < 1e-3
    assert relative_error(found[1, 1], dense_projection(x[1, 1], u[1, 1])) < 1e-5


@every_metric
@pytest.mark.parametrize("n", [3, 7])
def test_no_call_loops_over_the_batch(metric, n):
    X = conditioned_pair(3, n, cond=1e3, dtype=torch.float32, batch=(4,))[:, 0]
    with Factorisations() as calls:
        module = torch.nn.Module()
        module.w = w = tb.parameter(X, metric=metric)
        w.grad = torch.randn_like(w)
        geoopt.optim.RiemannianAdam([w]).step()
        w.manifold.projx(torch.stack([1.1 * w, 0 * w]))
        w.manifold.random(4, 2, 3, n)
        tb.nn.parametrize(module, "w").w.sum().backward()
    assert calls.looping == []
    with Factorisations() as calls:
        torch.linalg.qr(X)
    assert calls.looping


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(("r", "n"), [(3, 5), (60, 100), (4, 5_000)])
@pytest.mark.parametrize(
    ("dtype", "cond"), [(torch.float32, 1e5), (torch.complex64, 1e3), (torch.float64, 1e13)]
)
def test_the_pseudo_inverse_loses_the_condition_number_only_once(remote, r, n, dtype, cond):
    with torch.device("cpu"):
        X = conditioned_pair(r, n, cond, dtype=dtype, batch=(3,))[:, 0]
        with RemoteDevice() as device:
            Y = right_inverse(X.to(DEVICE) if remote else X)
            assert device.reads == 0
            Y = Y.cpu()
        expected = torch.linalg.pinv(X.to(torch.promote_types(dtype, torch.float64)), rtol=0)
        bound = cond * torch.finfo(dtype).eps
        assert residual(X, Y) < bound
        assert relative_error(Y, expected) < (5 * bound if n < 1000 else 50 * bound)


def test_the_pseudo_inverse_has_exact_derivatives():
    X = conditioned_pair(2, 4, cond=30, dtype=torch.complex128)[0].requires_grad_()
    assert torch.autograd.gradcheck(right_inverse, X)
    assert torch.autograd.gradgradcheck(right_inverse, X)


def test_rank_is_restored_without_a_read():
    with torch.device("cpu"):
        x = torch.stack([torch.zeros(2, 3, 5), torch.ones(2, 3, 5), torch.randn(2, 3, 5)])
        with RemoteDevice() as device:
            found = tb.Biorthogonal("invariant").projx(x.to(DEVICE))
            assert device.reads == 0
            found = found.cpu()
        assert residual(found) < 1e-5
    assert torch.equal(found[2, 0], x[2, 0])


def test_random_points_are_the_q_of_a_gaussian_matrix():
    torch.manual_seed(1)
    Q, R = torch.linalg.qr(torch.randn(2_000, 6, 6, dtype=torch.float64))
    torch.manual_seed(1)
    found = tb.Biorthogonal().random(2_000, 2, 6, 6, dtype=torch.float64)
    torch.testing.assert_close(tb.unpack(found)[1], Q * R.diagonal(0, -2, -1).sign()[:, None])
    assert residual(tb.Biorthogonal().random(50_000, 2, 4, 4)) < 2e-6


def test_a_step_does_without_the_private_query_of_torch(monkeypatch):
    x = conditioned_pair(3, 5)
    u = torch.randn_like(x)
    with monkeypatch.context() as patch:
        patch.delattr(torch._C, "_are_functorch_transforms_active", raising=False)
        found = tb.Biorthogonal().proju(x, u)
    assert relative_error(found, dense_projection(x, u)) < 1e-13
