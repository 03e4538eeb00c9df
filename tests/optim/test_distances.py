"""Losses that are exactly a distance, whose steps the kernels take with no call of the loss."""

import pytest
import torch
from oracles import dense_projection, known_problem, pack, relative_error, residual
from solving import squares

import torch_biortho as tb
from torch_biortho._solver.spaces._choice import MetricChoice

pytestmark = pytest.mark.skipif(tb.kernels_in_use() == "torch", reason="only the kernels do so")
# The dual problem takes the second kind to the minimum at once.
BY_STEPS, BY_DUAL = [(3, 3), (8, 8), (5, 6), (9, 12)], [(3, 4), (2, 9)]
each_shape = pytest.mark.parametrize("shape", BY_STEPS + BY_DUAL, ids=str)
COUNT = 64


@pytest.fixture
def device():
    return torch.device("cpu")


def distance(X, Y, Phi, Psi):
    return squares(X - Phi) + 3 * squares(Y - Psi)


def random_targets(shape, dtype=torch.float64, count=COUNT):
    return torch.rand(count, *shape, dtype=dtype), torch.rand(count, *shape[::-1], dtype=dtype)


@each_shape
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_a_large_batch_reaches_its_known_minima_in_three_calls(shape, dtype):
    cost, X0, answer = known_problem(*shape, dtype, (COUNT,))
    result = tb.minimize(cost, X0)
    assert result.converged.all()
    assert result.evaluations.median() == 3
    assert relative_error(result.X, answer) < 1e-10
    assert residual(result.X, result.Y) < 1e-14
    torch.testing.assert_close(result.loss, cost(result.X, result.Y), rtol=1e-14, atol=0)


@each_shape
def test_skipping_steps_changes_no_problems_minimum(shape):
    """These have several local minima, so the steps themselves must be the same."""
    Phi, Psi = random_targets(shape, count=300)
    skipping = tb.minimize(distance, Phi, data=(Phi, Psi))
    small = tb.minimize(distance, Phi[:20], data=(Phi[:20], Psi[:20]))
    seen = []
    watched = tb.minimize(distance, Phi, data=(Phi, Psi), callback=lambda now: seen.append(now.X))
    assert len(seen) >= watched.iterations.max()
    if shape == (2, 9):  # which has no step left to skip
        assert (watched.iterations == 2).all()
    else:
        assert watched.iterations.max() > 2 * skipping.iterations.max()
    assert torch.equal(small.iterations, watched.iterations[:20])
    assert relative_error(skipping.X, watched.X) < 1e-8
    assert relative_error(skipping.X[:20], small.X) < 1e-8


def multiplier_norm(X, Y, Phi):
    """At a stationary point of `distance`, X − Φ = √3 ΛYᵀ. Below 1, it is the global minimum."""
    return torch.linalg.matrix_norm((X - Phi) @ X.mT, 2) / 3**0.5


@pytest.mark.parametrize("shape", [(3, 4), (4, 5)], ids=str)
def test_a_wide_pair_ends_at_its_global_minimum_if_that_has_a_certificate(shape):
    Phi, _ = data = random_targets(shape, count=300)
    result = tb.minimize(distance, Phi, data=data)
    starts = (Phi, *torch.randn(3, *Phi.shape, dtype=Phi.dtype))
    others = [tb.minimize(distance, X0, data=data, method="cg") for X0 in starts]
    assert result.converged.all()
    for other in others:
        is_global = multiplier_norm(other.X, other.Y, Phi) < 0.95
        assert (result.loss - other.loss)[is_global].abs().max() < 1e-9
    assert (result.loss < others[0].loss - 1e-6).sum() >= 5


def test_many_starts_keep_their_own_minima_where_the_dual_has_no_solution():
    Phi, Psi = torch.randn(2, 40, 1, 3, 4, dtype=torch.float64).expand(-1, -1, 30, -1, -1)
    starts, data = torch.randn_like(Phi), (Phi, Psi.mT)
    result = tb.minimize(distance, starts, data=data)
    expected = tb.minimize(distance, starts, data=data, method="cg")
    has_none = multiplier_norm(expected.X, expected.Y, Phi).amin(1) > 1
    assert (has_several := has_none & (expected.loss.std(1) > 0.1)).sum() >= 3
    assert (result.loss[has_several].std(1) > 1e-6).all()
    torch.testing.assert_close(result.loss.amin(1), expected.loss.amin(1))


@pytest.mark.parametrize("shape", [(4, 65), (8, 256), (1, 3000)], ids=str)
def test_a_very_wide_pair_takes_the_leap_too(shape):
    Phi, _ = data = random_targets(shape, count=2)
    result = tb.minimize(distance, Phi, data=data)
    assert result.converged.all()
    assert result.evaluations.max() <= 8
    assert (multiplier_norm(result.X, result.Y, Phi) < 1).all()
    assert relative_error(result.X - Phi, (result.X - Phi) @ result.X.mT @ result.Y.mT) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("shape", [(2, 3), (3, 4), (3, 8)], ids=str)
def test_a_target_within_a_few_columns_leads_to_no_saddle_among_them(shape, dtype):
    """All of the dual's rows stay in those columns, also where the minimum needs another."""
    Phi, Psi = torch.randn(2, 200, *shape, dtype=torch.float64)
    Phi[..., shape[0] :] = Psi[..., shape[0] :] = 0
    data, X0 = (Phi, Psi.mT), torch.eye(*shape, dtype=dtype).repeat(200, 1, 1)
    result = tb.minimize(distance, X0, data=[each.to(dtype) for each in data])
    point = pack(result.X, result.Y).double()
    shaken = tb.Biorthogonal().projx(point + 0.003 * torch.randn_like(point))
    polished = tb.minimize(distance, *tb.unpack(shaken), data=data, method="lbfgs")
    assert result.converged.all()
    assert (result.loss < polished.loss * (1 + 1e-4)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("scales", [(1e-3, 1e-3), (100, 0.01), (10, 10), (0, 1), (0, 0)], ids=str)
def test_a_wide_target_of_any_scale_is_reached(scales, dtype):
    Phi, Psi = random_targets((3, 7), count=COUNT)
    X0, data = Phi * max(scales[0], 1), (scales[0] * Phi, scales[1] * Psi)
    result = tb.minimize(distance, X0.to(dtype), data=[each.to(dtype) for each in data])
    expected = tb.minimize(distance, X0, data=data, method="trust-region")
    assert result.converged.all()
    torch.testing.assert_close(result.loss, expected.loss.to(dtype), rtol=1e-4, atol=0)


@each_shape
def test_a_low_limit_on_iterations_counts_every_step(shape):
    Phi, Psi = random_targets(shape)
    result = tb.minimize(distance, Phi, data=(Phi, Psi), max_iter=3 if shape in BY_STEPS else 1)
    assert (result.status == tb.Status.MAX_ITER).all()
    assert (result.history["loss"].diff(dim=0) < 0).all()


@each_shape
@pytest.mark.parametrize("count", [4, COUNT])
def test_single_precision_loses_no_digits_to_an_ill_conditioned_start(shape, count):
    """The target, as the gradient there shows it, has only three digits."""
    Phi, Psi = random_targets(shape, torch.float32, count)
    U, values, Vh = torch.linalg.svd(Phi, full_matrices=False)
    values[:, -1] = 1e-3
    result = tb.minimize(distance, U * values[:, None] @ Vh, data=(Phi, Psi))
    assert result.converged.all()
    for X, Y, *targets in list(zip(result.X, result.Y, Phi, Psi))[:8]:
        point = pack(X, Y).double()
        gradient = (point - pack(*targets)) * point.new_tensor([2, 6]).view(2, 1, 1)
        assert dense_projection(point, gradient).norm() < 1e-5 * gradient.norm()


@each_shape
@pytest.mark.parametrize("count", [3, COUNT])
@pytest.mark.parametrize("height", [0.003, 10.0, torch.inf], ids=["slope", "hill", "wall"])
def test_a_loss_that_is_a_distance_only_at_first_is_minimised_itself(shape, count, height):
    """A hinge sets in near the distance's minimum, and a finite one moves the minimum."""
    cost, X0, answer = known_problem(*shape, batch=(count,), spread=1.0)
    way = (X0 - answer) / squares(X0 - answer)[:, None, None]

    def hinged(X, Y):
        depth = (0.02 - ((X - answer) * way).sum((1, 2))).relu()
        if height == torch.inf:
            return cost(X, Y).where(depth == 0, torch.inf)
        return cost(X, Y) + height * 1e3 * depth**2

    result = tb.minimize(hinged, X0, max_eval=60 if height == torch.inf else None)
    torch.testing.assert_close(result.loss, hinged(result.X, result.Y))
    assert (result.history["loss"].diff(dim=0) <= 1e-12).all()
    if height < torch.inf:
        assert result.converged.all()
        assert relative_error(result.X, tb.minimize(hinged, X0, method="cg").X) < 1e-6


@each_shape
def test_other_losses_of_the_batch_go_on_in_the_same_calls(shape):
    _, X0, answer = known_problem(*shape, batch=(COUNT,))
    is_distance = torch.arange(COUNT) % 2 == 0
    weights = 1 + 5 * torch.rand_like(X0) * ~is_distance.view(-1, 1, 1)
    data, calls = (answer, answer.pinverse(), weights), []

    def cost(X, Y, Phi, Psi, weights):
        calls.append(len(X))
        return squares(weights * (X - Phi)) + squares(Y - Psi)

    result = tb.minimize(cost, X0, data=data)
    assert result.converged.all()
    assert relative_error(result.X, answer) < 1e-6
    assert result.evaluations[is_distance].median() == 3
    assert calls[:3] == [COUNT] * 3


def test_a_far_minimum_of_a_distance_is_not_probed_for_a_tail():
    Phi, Psi = random_targets((3, 16))
    result = tb.minimize(distance, Phi, data=(Phi, 10 * Psi))
    assert result.converged.all()
    assert (result.Y.norm(dim=(1, 2)) > 10).all()
    assert not result.hessian_products.any()


@each_shape
def test_a_large_batch_leaves_a_saddle(shape):
    """By symmetry a diagonal start stays diagonal, and the least diagonal pair is a saddle."""
    Phi = torch.eye(*shape, dtype=torch.float64)
    X0 = Phi.repeat(COUNT, 1, 1)
    Phi[0, 0], Phi[1, 1] = -2, -3
    result = tb.minimize(lambda X, Y: distance(X, Y, Phi, Phi.pinverse()), X0)
    assert result.converged.all()
    assert result.loss.max() < 1e-20


@each_shape
@pytest.mark.parametrize("count", [3, COUNT])
@pytest.mark.parametrize("share", [0.5, 0.98])
def test_a_wrong_gradient_is_not_followed_to_its_own_minimum(shape, count, share):
    """It is that of another distance. The second step is the first that the formula proposes."""
    Phi, Psi = random_targets(shape, count=count)
    calls = []

    def cost(X, Y):
        calls.append(X)
        return distance(X, Y, Phi, Psi)

    def gradient(X, Y):
        return 2 * (X - Phi), share * 6 * (Y - Psi)

    result = tb.minimize(cost, Phi, gradient=gradient, max_eval=3)
    assert not result.converged.any()
    assert (squares(result.X - calls[2]) > 0).double().mean() > 0.9


@pytest.mark.parametrize("shape", [(3, 3), (2, 9)], ids=str)
def test_a_first_trial_compares_metrics_unless_it_shows_a_distance(shape, monkeypatch):
    Phi, Psi = random_targets(shape, count=6)
    weights, compared = torch.ones_like(Phi), []
    weights[::2, 0] = 5
    monkeypatch.setattr(MetricChoice, "score", lambda _, table, wanted: compared.append(wanted))
    tb.minimize(lambda X, Y: squares(weights * (X - Phi)) + squares(Y - Psi), Phi + 0.1, max_iter=1)
    assert compared[0][::2].any()
    assert not compared[0][1::2].any()


@pytest.mark.parametrize("n", [2, 3, 7])
def test_a_nearly_singular_start_takes_few_more_steps_than_a_good_one(n):
    Phi, Psi = random_targets((n, n))
    X0 = Phi.clone()
    X0[:, 0] = X0[:, 1] + 1e-5 * X0[:, 0]
    good, bad = (tb.minimize(distance, X, data=(Phi, Psi), max_iter=50) for X in (Phi, X0))
    assert bad.converged.all()
    assert bad.iterations.median() <= good.iterations.median() + 4


def test_a_pair_turns_before_it_grows_ill_conditioned():
    """Singular values that fit a far target at once would leave their vectors in a long valley."""
    Phi, Psi = random_targets((2, 2), count=256)
    X0, data = torch.randn_like(Phi), (1e3 * Phi, Psi / 1e3)
    assert tb.minimize(distance, X0, data=data, max_eval=300).converged.double().mean() > 0.85
