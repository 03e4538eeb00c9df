"""The solvers on a device other than the CPU, shown without a GPU."""

import shutil
import subprocess
import weakref
from pathlib import Path

import pytest
import torch
from oracles import known_problem, nearness, pack, relative_error
from remote import DEVICE, Remote, RemoteDevice
from solving import METHODS, closure_of, each_method, each_solver, rosenbrock, squares
from torch.utils._pytree import tree_leaves

import torch_biortho as tb
from torch_biortho.geometry import _coordinates, _sylvester


@pytest.fixture
def device():
    return torch.device("cpu")


def problem(shape, batch):
    """On the remote device: a cost and a start. On the CPU: the minimiser."""
    _, X0, answer = known_problem(*shape, batch=batch)
    return nearness(answer.to(DEVICE), answer.pinverse().to(DEVICE)), X0.to(DEVICE), answer


@each_method
@pytest.mark.parametrize("shape", [(3, 3), (2, 4)], ids=str)
def test_minimize_follows_its_start(method, shape):
    with RemoteDevice():
        cost, X0, answer = problem(shape, batch=(5,))
        result = tb.minimize(cost, X0, method=method, tolerance_change=1e-5)
        fields = [*vars(result).values(), *result.history.values()]
        assert {field.device for field in fields if torch.is_tensor(field)} == {DEVICE}
        assert relative_error(result.X.cpu(), answer) < 1e-4


def test_a_half_turn_is_reached_on_the_device():
    with RemoteDevice():
        half_turn = torch.tensor([[-1.0, 0], [0, -2]]).to(DEVICE)  # the straight way is singular
        X0 = torch.eye(2).to(DEVICE)
        result = tb.minimize(lambda X, Y: (X - half_turn).square().sum(), X0, method="lbfgs")
        assert relative_error(result.X.cpu(), half_turn.cpu()) < 1e-4


def test_a_jump_past_singular_pairs_stays_on_the_device():
    """Steps stop where the first entry is 0. Only a mirrored jump makes it negative."""
    with RemoteDevice():
        X0 = torch.eye(3, dtype=torch.float64).to(DEVICE)
        T = torch.tensor([-30, 1, 1], dtype=X0.dtype).diag().to(DEVICE)
        result = tb.minimize(lambda X, Y: squares(X - T), X0, method="lbfgs", max_iter=40)
        assert result.X.cpu()[0, 0] < -1
        assert result.X.cpu().det() > 0


@each_solver
def test_the_state_keeps_its_vectors_on_the_device(solver):
    with RemoteDevice():
        cost, X0, _ = problem((2, 4), batch=(3,))
        w = pack(X0, X0.cpu().pinverse().to(DEVICE))
        w.manifold = tb.Biorthogonal("invariant")  # a Remote cannot be a ManifoldParameter as well
        x = torch.zeros(3, 2, dtype=torch.float64, device=DEVICE)
        optimizer = solver([w.requires_grad_(), x.requires_grad_()], max_iter=2)
        for _ in range(2):
            optimizer.step(closure_of(lambda: cost(*tb.unpack(w)) + rosenbrock(x)))
            optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.report.iterations.cpu().tolist() == [4, 4, 4]
    state = optimizer.state_dict()["state"][0]["fields"]
    # Only the few numbers that steer a problem stay on the host.
    on_host = {key: value[0].numel() for key, value in state.items() if value.is_cpu}
    assert on_host.pop("progress.milestones") == 5
    assert max(on_host.values()) <= 3
    assert any(value.device == DEVICE for value in state.values())


def test_functional_maps_follow_their_data(monkeypatch):
    monkeypatch.setattr(torch, "inference_mode", lambda mode: torch.no_grad())  # beyond a Remote
    A, C = torch.randn(2, 9, 3), torch.linalg.qr(torch.randn(2, 3, 3)).Q
    B, W = A @ C + 0.1 * torch.randn_like(A), tb.fmaps.funnel_mask(3)
    with RemoteDevice():
        maps = tb.fmaps.solve(A.to(DEVICE), B.to(DEVICE), W=W)
        assert {field.device for field in vars(maps).values()} == {DEVICE}
        found = maps.C1.cpu()
    assert relative_error(found, tb.fmaps.solve(A, B, W=W).C1) < 1e-5


def test_a_planted_cpu_tensor_is_caught(monkeypatch):
    monkeypatch.setattr(_coordinates, "identity", lambda like: torch.eye(like.shape[-1]))
    far = torch.tensor([[100.0, 0], [0, 1]])
    with RemoteDevice(), pytest.raises(RuntimeError, match="different devices"):
        tb.minimize(nearness(far.to(DEVICE), far.inverse().to(DEVICE)), torch.eye(2).to(DEVICE))


def distance(X, Y, Phi, Psi):
    return nearness(Phi, Psi)(X, Y)


def targets(count, shape, dtype=torch.float64):
    """The paper's: their problems search, finish and renew their factors at different times."""
    return [torch.rand(count, *each, dtype=dtype).to(DEVICE) for each in (shape, shape[::-1])]


each_shape = pytest.mark.parametrize("shape", [(4, 4), (3, 7)], ids=str)


def test_the_pretend_device_counts_each_kind_of_wait():
    with RemoteDevice() as remote:
        x = torch.eye(2).to(DEVICE, non_blocking=True)
        assert (remote.reads, remote.uploads) == (0, 0)
        x.cpu(), x.sum().item(), torch.linalg.eigh(x), x.nonzero(), x[x > 0]
        torch.eye(2).to(DEVICE), x.copy_(torch.eye(2)), x[torch.tensor([1, 0])]
    assert (remote.reads, remote.uploads) == (5, 3)


@each_shape
@pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
@pytest.mark.parametrize(("count", "chunk"), [(1, 16_000), (100, 16_000), (20, 2)])
def test_an_evaluation_waits_five_times_at_most_on_average(
    monkeypatch, shape, method, count, chunk
):
    """Over a whole call, with its checks and its result. A small chunk stands for a huge batch."""
    monkeypatch.setattr(_sylvester, "_EIGH_CHUNK", chunk)
    calls = []
    with RemoteDevice() as remote:
        data = targets(count, shape)
        remote.uploads = 0
        result = tb.minimize(
            lambda *given: calls.append(1) or distance(*given), data[0], data=data, method=method
        )
        waits = remote.reads + remote.uploads
        assert result.converged.all()
        rounds = len(calls) + int(result.hessian_products.max())
    assert 1 <= waits / rounds <= 5


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.parametrize("ill", [1, 4, 8])
def test_ill_conditioned_wide_pairs_add_no_wait(method, ill):
    def waits(scale):
        answer, marks = torch.eye(3, 6) + 0.15 * torch.randn(8, 3, 6), []
        X0 = answer + 0.1 * torch.randn_like(answer)
        answer[:ill, 0] *= scale
        X0[:ill, 0] *= scale
        with RemoteDevice() as remote:
            X0, *data = (each.to(DEVICE) for each in (X0, answer, answer.pinverse()))

            def cost(X, Y):
                marks.append(remote.reads + remote.uploads)
                return distance(X, Y, *data)

            tb.minimize(cost, X0, method=method, metric="euclidean", max_eval=7)
        return torch.tensor(marks[2:]).diff()

    assert waits(100).median() == waits(1).median() == 4


@each_shape
def test_a_regression_in_one_half_with_a_bias_waits_no_more_often(shape):
    X0, calls = torch.eye(*shape, dtype=torch.float64).repeat(10, 1, 1), []
    D = torch.randn(10, shape[1], 30, dtype=X0.dtype) * torch.logspace(0, 1, shape[1])[:, None]
    T = (X0 + 0.2 * torch.randn_like(X0)) @ D + torch.randn(10, shape[0], 30)
    with RemoteDevice() as remote:
        w, b, D, T = (each.to(DEVICE) for each in (pack(X0, X0.mT), 0 * X0[..., :1], D, T))
        w.manifold, remote.uploads = tb.Biorthogonal(), 0
        optimizer = tb.optim.LBFGS([w.requires_grad_(), b.requires_grad_()], max_iter=200)
        optimizer.step(closure_of(lambda: calls.append(1) or squares(tb.unpack(w)[0] @ D + b - T)))
        assert remote.reads + remote.uploads <= 5 * len(calls)
        assert optimizer.report.converged.all()


@pytest.mark.parametrize("count", [1, 8, 200])
def test_a_product_of_the_trust_region_waits_a_bounded_number_of_times(count):
    marks = []
    with RemoteDevice() as remote:
        cost, X0, _ = problem((3, 3), batch=(count,))

        def marked(X, Y):
            marks.append(remote.reads + remote.uploads)
            return cost(X, Y)

        def gradient(X, Y):  # so that the products are evaluations
            with torch.enable_grad():
                return torch.autograd.grad(
                    cost(X.requires_grad_(), Y.requires_grad_()).sum(), (X, Y)
                )

        tb.minimize(marked, X0, method="trust-region", gradient=gradient, max_iter=8)
    waits = torch.tensor(marks[1:]).diff()
    assert len(waits) >= 5
    assert 0 < waits.max() <= 10


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.parametrize(
    ("shape", "metric"), [((4, 4), "invariant"), ((4, 4), "relative"), ((3, 7), "invariant")]
)
def test_only_the_euclidean_metric_needs_eigh_for_its_steps(method, shape, metric):
    def counts(metric):
        seen = []
        with RemoteDevice() as remote:
            data = targets(5, shape)

            def cost(*given):
                seen.append(remote.calls["_linalg_eigh"])
                return distance(*given)

            tb.minimize(cost, data[0], data=data, method=method, metric=metric, max_iter=12)
        return seen[-1] - seen[1]

    assert counts(metric) == 0 < counts("euclidean")


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("shape", [(4, 4), (3, 7), (4, 300)], ids=str)
def test_a_float32_solve_needs_no_float64_and_no_call_that_loops(method, shape):
    with RemoteDevice() as remote:
        Phi, Psi = targets(6, shape, torch.float32)
        Phi[0, 0] *= 100
        bias = torch.zeros(6, 2)
        tb.minimize(distance, Phi, data=(Phi, Psi), method=method, max_iter=10).best()
        tb.minimize(
            lambda X, Y, b: distance(X, Y, Phi, Psi) + rosenbrock(b),
            Phi,
            free=(bias,),
            method=method,
            max_iter=10,
        )
    assert torch.float32 in remote.dtypes
    assert not remote.dtypes & {torch.float64, torch.complex128}
    looping = ("_qr", "geqrf", "svd", "pinv", "lstsq")
    assert not [name for name in remote.calls if any(word in name for word in looping)]


def test_one_ill_conditioned_problem_takes_the_slow_path_alone(monkeypatch):
    sizes, slow = [], _sylvester._inverse_grams
    monkeypatch.setattr(_sylvester, "_inverse_grams", lambda x: sizes.append(len(x)) or slow(x))
    X0 = torch.eye(4, 30).repeat(16, 1, 1)
    X0[3, 0] *= 100
    data = (X0 + 0.02 * torch.randn_like(X0), 1.1 * X0.pinverse())
    with RemoteDevice():
        X0, *data = (each.to(DEVICE) for each in (X0, *data))
        tb.minimize(distance, X0, data=data, metric="euclidean", max_iter=5)
    assert set(sizes) == {1}


@each_shape
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_nan_problem_stops_no_other(shape, method):
    with RemoteDevice():
        Phi, Psi = targets(4, shape)
        Psi[2] *= torch.nan
        status = tb.minimize(distance, Phi, data=(Phi, Psi), method=method).status.cpu()
    assert status.tolist() == [1, 1, tb.Status.NOT_FINITE, 1]


class Memory(RemoteDevice):
    """Also finds the peak of the device's bytes, and the most matrices that `eigh` gets."""

    def __init__(self):
        super().__init__()
        self.live, self.peak, self.most_matrices = {}, 0, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if func.overloadpacket.__name__ == "_linalg_eigh":
            self.most_matrices = max(self.most_matrices, args[0].shape[:-2].numel())
        for tensor in (each for each in tree_leaves(result) if isinstance(each, Remote)):
            if id(storage := tensor.values_on_cpu.untyped_storage()) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return result


@pytest.mark.parametrize("shape", [(2, 2), (2, 3)], ids=str)
def test_a_hundred_thousand_problems_take_memory_in_proportion(shape):
    def run(count):
        start = torch.eye(*shape).repeat(count, 1, 1)
        with Memory() as memory:
            data = targets(count, shape, torch.float32)
            result = tb.minimize(distance, start.to(DEVICE), data=data, max_iter=3)
            assert (result.loss < result.history["loss"][0]).all()
        return memory

    small, large = run(1000), run(100_000)
    assert large.most_matrices <= 16_000
    assert large.reads <= small.reads + 3
    assert 80 < large.peak / small.peak < 120


def test_the_default_solves_a_huge_pair_within_a_gigabyte():
    with Memory() as memory:
        Phi, Psi = targets(1, (16, 100_000), torch.float32)
        tb.minimize(distance, Phi, data=(Phi, Psi), max_iter=1)
    assert 2 * memory.peak < 0.75e9  # in float64, and with room for torch itself


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize("target", ["test", "bench"])
def test_make_passes_the_device_on(target):
    command = ["make", "--dry-run", "--no-print-directory", target, "DEVICE=cuda"]
    shown = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert shown.stdout.rstrip().splitlines()[-1].endswith("--device cuda")
