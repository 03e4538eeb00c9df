"""Where a distance's path begins, and how long it goes on."""

import itertools
import time

import pytest
import torch
from oracles import dense_projection, known_problem, pack, relative_error
from solving import squares

import torch_biortho as tb
from torch_biortho._solver.spaces._compiled import Compiled

pytestmark = pytest.mark.skipif(tb.kernels_in_use() == "torch", reason="only the kernels do so")
each_shape = pytest.mark.parametrize("shape", [(3, 3), (8, 8), (12, 12), (3, 4), (5, 6)], ids=str)
COUNT = 64


@pytest.fixture
def device():
    return torch.device("cpu")


def distance(X, Y, Phi, Psi):
    return squares(X - Phi) + squares(Y - Psi)


def normal_targets(shape, scales=(1, 1), dtype=torch.float64):
    Phi, Psi = torch.randn(2, COUNT, *shape, dtype=dtype)
    return scales[0] * Phi, scales[1] * Psi.mT


def dense_gradient_norms(result, Phi, Psi):
    points, targets = pack(result.X, result.Y).double(), pack(Phi, Psi).double()
    return torch.stack([dense_projection(x, 2 * (x - t)).norm() for x, t in zip(points, targets)])


@each_shape
@pytest.mark.parametrize("count", [4, COUNT])
def test_a_first_trial_that_overshoots_is_not_searched_on(shape, count):
    cost, X0, answer = known_problem(*shape, batch=(count,))
    least = tb.minimize(cost, X0, method="cg")
    near = pack(least.X, least.Y)
    near = tb.Biorthogonal().projx(near + 1e-3 * torch.randn_like(near))
    result = tb.minimize(cost, *tb.unpack(near))
    assert result.converged.all()
    assert relative_error(result.X, answer) < 1e-9
    assert (result.evaluations - result.iterations == 2).all()  # the start and that trial
    assert result.evaluations.max() <= (3 if count == COUNT else 5)
    assert (result.history["loss"].diff(dim=0) <= 1e-14).all()


@pytest.mark.parametrize("shape", [(3, 3), (8, 8), (3, 4)], ids=str)
def test_a_first_trial_that_falls_short_is_not_searched_on(shape):
    """Y begins far smaller than its target, so the loss is almost linear along that trial."""
    Phi, _ = data = normal_targets(shape, (30, 1))
    result = tb.minimize(distance, Phi, data=data)
    assert result.converged.all()
    assert (result.evaluations == 3).double().mean() > 0.4
    assert dense_gradient_norms(result, *data).max() < 1e-7


def test_a_start_far_below_its_first_trial_lands_as_foreseen():
    """The way back from that trial gains many orders more than the whole path does."""
    Phi, _ = data = normal_targets((3, 3), (1e3, 1e-3))
    result = tb.minimize(distance, Phi, data=data, max_eval=3)
    assert (result.iterations == 1).all()
    expected = tb.minimize(distance, Phi, data=data, method="trust-region")
    torch.testing.assert_close(result.loss, expected.loss, rtol=1e-8, atol=0)


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (3, 4)], ids=str)
def test_a_search_that_begins_again_still_leaves_a_saddle(shape):
    """The loss is no distance at the path's end. Without a nudge, every step is diagonal."""
    Phi = torch.eye(*shape, dtype=torch.float64)
    X0 = Phi.repeat(COUNT, 1, 1)
    Phi[0, 0], Phi[1, 1] = -2, -3

    def cost(X, Y):
        return distance(X, Y, Phi, Phi.pinverse()) + 0.01 * (squares(X) - 12).relu() ** 3

    result = tb.minimize(cost, X0)
    assert result.converged.all()
    assert result.loss.max() < 0.1


@pytest.mark.parametrize(("shape", "scale"), [((3, 3), 30), ((8, 8), 10), ((6, 8), 10)], ids=str)
def test_a_long_valley_takes_few_calls_in_a_batch_of_any_size(shape, scale):
    """Both halves are large at the minimum, so the pair must turn while ill-conditioned."""
    Phi, Psi = normal_targets(shape, (scale, scale))
    large = tb.minimize(distance, Phi, data=(Phi, Psi), max_eval=30)
    small = tb.minimize(distance, Phi[:32], data=(Phi[:32], Psi[:32]), max_eval=120)
    assert large.converged.all()
    assert small.converged.all()
    assert small.iterations.max() > 30
    assert dense_gradient_norms(large, Phi, Psi).max() < 1e-6 * scale
    assert ((small.loss / large.loss[:32] - 1).abs() < 1e-9).sum() >= 30


@pytest.fixture
def steps(monkeypatch):
    """One entry for each call of the kernel."""
    calls, approach = [], Compiled.approach
    monkeypatch.setattr(Compiled, "approach", lambda *given: calls.append(0) or approach(*given))
    return calls


@pytest.mark.parametrize("scales", [(3, 3), (100, 1)], ids=str)
def test_a_path_ends_where_only_rounding_moves_it(scales, steps):
    Phi, _ = data = normal_targets((12, 16), scales, torch.float32)
    tb.minimize(distance, Phi, data=data, max_eval=10)  # which leaves room for 450 steps
    assert 50 <= len(steps) < 200


def test_a_long_path_keeps_no_other_problem_waiting(steps):
    Phi, _ = data = normal_targets((8, 8), (100, 100))
    result = tb.minimize(distance, Phi, data=data, max_eval=5)
    assert 0.5 < result.converged.double().mean() < 1
    assert len(steps) <= 5 * 50


@pytest.mark.parametrize(
    ("limit", "jumps"), [({"max_eval": 2}, 0), ({"max_time": 2}, 0), ({"max_time": 16}, 1)], ids=str
)
def test_a_limit_that_cuts_the_first_path_short_keeps_its_gain(limit, jumps, monkeypatch):
    """The clock ticks whenever it is read, as it is for each step."""
    Phi, Psi = data = normal_targets((8, 8), (3, 3))
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    result = tb.minimize(distance, Phi, data=data, **limit)
    assert result.converged.double().mean() < 0.5
    assert (result.loss < 0.999 * distance(Phi, Phi.inverse(), Phi, Psi)).double().mean() > 0.9
    assert result.iterations.median() >= 1 + jumps


def lowest_nearby(result, Phi, Psi):
    X = result.X.double()
    shaken, data = X + 1e-2 * torch.randn_like(X) @ X, (Phi.double(), Psi.double())
    return tb.minimize(distance, shaken, data=data, method="lbfgs").loss


def test_a_symmetry_between_the_halves_leads_to_no_saddle():
    """With Ψ = Φᵀ, an orthogonal X stays so. Newton's first steps undo the start's nudge."""
    Phi = torch.randn(4000, 2, 2)
    result = tb.minimize(distance, torch.eye(2).repeat(4000, 1, 1), data=(Phi, Phi.mT))
    assert result.converged.all()
    assert (result.loss < lowest_nearby(result, Phi, Phi.mT) * (1 + 1e-4) + 1e-6).all()


@pytest.mark.parametrize("n", [4, 12])
def test_diagonal_targets_lead_to_no_saddle(n):
    """The best diagonal pair has a loss of 364."""
    Phi, Psi, X0 = torch.eye(n, dtype=torch.float64).repeat(3, 1, 1)
    Phi[:4, :4] = Phi.new_tensor([-3.35, 3.92, 9.43, 3.81]).diag()
    Psi[:4, :4] = Phi.new_tensor([-14.47, -17.36, -21.04, 2.68]).diag()
    result = tb.minimize(distance, X0, data=(Phi, Psi))
    assert result.converged
    assert result.loss < min(lowest_nearby(result, Phi, Psi) + 1e-9, 300)


@each_shape
def test_the_gradients_norm_is_measured_at_the_paths_end(shape):
    """Single precision leaves a gradient there that double precision can check."""
    Phi, _ = data = normal_targets(shape, dtype=torch.float32)
    result = tb.minimize(distance, Phi, data=data, tolerance_change=1e-2)
    assert (result.iterations == 1).all()
    ratios = result.gradient_norm / dense_gradient_norms(result, *data)
    assert ratios.log().abs().median() < 0.3
    assert torch.equal(result.history["gradient_norm"][-1], result.gradient_norm)


def test_a_loose_bound_on_the_gradient_accepts_the_paths_end():
    Phi, _ = data = normal_targets((8, 8), dtype=torch.float32)
    Phi[:, 0] = Phi[:, 1] + Phi[:, 0] / 30  # which costs the first path some digits
    strict, loose = (tb.minimize(distance, Phi, data=data, tolerance_grad=g) for g in (0, 0.05))
    assert strict.evaluations.max() > 3
    assert loose.converged.all()
    assert loose.evaluations.max() == 3


@pytest.mark.parametrize("metric", ["invariant", "relative"])
def test_another_metric_rules_the_path_out(metric, steps):
    cost, X0, answer = known_problem(3, 3, batch=(COUNT,))
    assert relative_error(tb.minimize(cost, X0, metric=metric).X, answer) < 1e-6
    assert not steps


def test_steps_that_only_rounding_leads_along_a_symmetry_end_soon():
    """With Ψ = Φᵀ, two singular values of Φ below 2 leave a whole family of nearest pairs."""
    Phi = torch.rand(100, 3, 16)
    result = tb.minimize(lambda X, Y, P: squares(X - P) + squares(Y - P.mT), Phi, data=[Phi])
    assert result.converged.all()
    assert result.iterations.max() < 50
    # Each singular value s is met by 1 and 1, or above 2 by the roots of d + 1/d = s.
    values = torch.linalg.svdvals(Phi.double())
    least = torch.where(values > 2, values**2 - 2, 2 * (values - 1) ** 2)
    assert (result.loss <= least.sum(1) * (1 + 1e-5)).all()


@pytest.mark.parametrize("scale", [3, 10])
def test_a_start_far_smaller_than_both_targets_ends_as_low_as_by_plain_steps(scale):
    """Rescaling at once would give X every direction, also those that Y needs more."""
    Phi, Psi = torch.randn(2, 256, 3, 3, dtype=torch.float64)
    result, plain = (
        tb.minimize(distance, Phi, data=(scale * Phi, scale * Psi), method=method)
        for method in ("auto", "lbfgs")
    )
    assert result.converged.all()
    assert (result.loss > 1.001 * plain.loss).sum() <= 7


@pytest.mark.parametrize("shape", [(3, 3), (8, 8), (5, 6)], ids=str)
@pytest.mark.parametrize("options", [{}, {"tolerance_change": 1e-3}], ids=["strict", "loose"])
def test_a_far_minimum_is_not_probed_for_a_tail_if_the_loss_sees_each_step(shape, options):
    Phi, Psi = torch.rand(2, 20, *shape, dtype=torch.float64)
    data = 10 * Phi, 10 * Psi.mT
    result = tb.minimize(distance, Phi, data=data, **options)
    assert result.converged.all()
    assert (result.evaluations <= result.iterations + 2).all()
    assert dense_gradient_norms(result, *data).max() < (1e-2 if options else 1e-6)
