import numpy as np
import pytest
import torch
from oracles import dense_projection, known_problem, nearness, pack, relative_error, residual
from solving import closure_of, each_method
from synchronisation import Synchronisations

import torch_biortho as tb


@each_method
def test_the_result_describes_its_pair(method):
    cost, X0, _ = known_problem(2, 5, batch=(3,))
    result = tb.minimize(cost, X0, method=method, max_iter=2)
    assert result.status.tolist() == [tb.Status.MAX_ITER] * 3
    assert not result.converged.any()
    assert result.iterations.tolist() == [2, 2, 2]
    assert not result.X.requires_grad
    losses = result.history["loss"]
    torch.testing.assert_close(losses[0], cost(X0, X0.pinverse()))
    torch.testing.assert_close(losses[-1], cost(result.X, result.Y))
    assert losses.shape == (3, 3)
    assert (losses.diff(dim=0) < 0).all()


@each_method
@pytest.mark.parametrize("shape", [(4, 4), (2, 5)], ids=str)
def test_the_gradient_norm_is_the_riemannian_one(method, shape):
    Phi, Psi = torch.rand(shape).double(), torch.rand(shape[::-1]).double()
    result = tb.minimize(nearness(Phi, Psi), Phi, method=method, tolerance_grad=1e-3)
    point = pack(result.X, result.Y)
    expected = dense_projection(point, 2 * (point - pack(Phi, Psi))).norm()
    assert relative_error(result.gradient_norm, expected) < 1e-8
    assert expected <= 1e-3


def test_the_callback_sees_each_iterate():
    cost, X0, _ = known_problem(3, 3)
    seen = []
    result = tb.minimize(cost, X0, callback=lambda now: seen.append(cost(now.X, now.Y)))
    torch.testing.assert_close(torch.stack(seen), result.history["loss"][1:])


@pytest.mark.parametrize("shape", [(6, 6), (3, 7)], ids=str)
def test_the_default_path_has_at_most_one_eigh_an_iterate(shape, monkeypatch):
    monkeypatch.setenv("TORCH_BIORTHO_KERNELS", "torch")
    Phi = torch.rand(shape).double()
    with Synchronisations() as waits:
        result = tb.minimize(nearness(Phi, torch.rand(shape[::-1]).double()), Phi)
    assert 0 < waits.count("_linalg_eigh") <= result.iterations + 1
    assert not {"_linalg_svd", "linalg_matrix_exp", "linalg_pinv"} & set(waits)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda X: X.mT.contiguous().mT,
        lambda X: X.expand(2, 3, 3),
        lambda X: X.cpu().numpy(),
        lambda X: np.asfortranarray(X.cpu().numpy()[::-1].copy())[::-1],
        lambda X: X.clone().requires_grad_() * 1,
    ],
    ids=["transposed", "expanded", "numpy", "negative strides", "part of a graph"],
)
def test_any_layout_of_the_start_works_and_is_untouched(disguise):
    cost, X0, answer = known_problem(3, 3)
    start = disguise(X0.clone())
    result = tb.minimize(cost, start)
    assert relative_error(result.X, answer.expand_as(result.X)) < 1e-6
    assert np.array_equal(start.tolist(), disguise(X0).tolist())


def test_it_works_inside_a_custom_operator():
    """There, autograd is switched off below the level of grad mode."""

    @torch.library.custom_op("torch_biortho_tests::nearest", mutates_args=())
    def nearest(target: torch.Tensor) -> torch.Tensor:
        return tb.minimize(lambda X, Y: (X - target).square().sum(), torch.eye(2)).X

    target = torch.tensor([[2.0, 1.0], [0.0, 3.0]])
    torch.testing.assert_close(nearest(target), target)


def test_it_works_in_inference_mode_and_leaves_other_gradients_alone():
    target = (2 * torch.eye(2)).requires_grad_()
    cost = lambda X, Y: (X - target).square().sum()  # noqa: E731
    with torch.inference_mode():
        assert relative_error(tb.minimize(cost, torch.eye(2)).X, target) < 1e-4
    assert target.grad is None


@each_method
def test_a_cost_of_y_alone(method):
    result = tb.minimize(lambda X, Y: (Y - 2).square().sum(), torch.eye(1, 4), method=method)
    assert relative_error(result.Y, torch.full((4, 1), 2.0)) < 1e-4
    assert residual(result.X, result.Y) < 1e-6


@pytest.mark.parametrize(
    ("f", "options", "error", "words"),
    [
        (lambda X, Y: (X * 1j).sum(), {}, TypeError, "must be real"),
        (lambda X, Y: (X > 0).sum(), {}, TypeError, "must be real"),
        (lambda X, Y: torch.tensor(1.0), {}, ValueError, "does not depend on X or Y"),
        (lambda X, Y: X.detach().sum().item(), {}, ValueError, "does not depend on X or Y"),
        (lambda X, Y: torch.ones(1, requires_grad=True).sum(), {}, ValueError, "does not depend"),
        (lambda X, Y: None, {}, TypeError, "Return the loss"),
        (lambda X, Y: X.square(), {}, ValueError, r"loss\.sum\(\)"),
        (torch.eye(2), {}, TypeError, "Pass a function"),
        (lambda X, Y: X.sum(), {"method": "newton"}, ValueError, "Choose one of"),
        (lambda X, Y: X.sum(), {"rule": "best"}, ValueError, "Choose one of"),
        (lambda X, Y: X.sum(), {"history_size": 5}, TypeError, "no option 'history_size'"),
        (lambda X, Y: X.sum(), {"gradient": lambda X, Y: X}, TypeError, "Return a pair"),
        (lambda X, Y: X.sum(), {"gradient": lambda X, Y: (X, X)}, ValueError, "For Y"),
    ],
)
def test_a_bad_cost_or_option_names_its_cause(f, options, error, words):
    with pytest.raises(error, match=words):
        tb.minimize(f, torch.eye(2, 3), **options)


def test_a_stored_pair_is_not_taken_for_a_batch_of_two():
    with pytest.raises(TypeError, match="unpack"):
        tb.minimize(lambda X, Y: X.sum(), tb.parameter(torch.eye(2)))


def test_the_trust_region_does_without_a_second_derivative():
    P = 1.5 * torch.eye(3).double() + 0.1 * torch.rand(3, 3)

    def cost(X, Y):
        return torch.cdist(X[:, None], P[:, None]).square().sum() + (Y - P).square().sum()

    found = tb.minimize(cost, torch.eye(3).double(), method="trust-region")
    assert relative_error(found.X, tb.minimize(nearness(P, P), torch.eye(3).double()).X) < 1e-6


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_large_pairs_keep_double_precision(method, dtype):
    # From this size on, the metric is solved in single precision.
    cost, X0, answer = known_problem(64, 64, dtype)
    result = tb.minimize(cost, X0, method=method, tolerance_change=1e-12)
    assert result.converged.all()
    assert relative_error(result.X, answer) < 1e-10
    assert residual(result.X, result.Y) < 1e-13


ODD_GRADIENTS = {
    "transposed": lambda Y: (Y.mT.contiguous() - 2).square(),
    "expanded": lambda Y: Y,
    "zero without memory": torch.sgn,
    "sign pending": lambda Y: torch.complex(Y.detach() * 0, Y).conj().imag,
}


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 3)], ids=str)
@pytest.mark.parametrize("name", ODD_GRADIENTS)
def test_a_batchs_gradient_may_have_any_layout(name, shape):
    def cost(X, Y):
        return (X - 3).square().sum((-2, -1)) + ODD_GRADIENTS[name](Y).sum((-2, -1))

    X0 = torch.eye(*shape[1:], dtype=torch.float64) + 0.1 * torch.rand(shape)
    together = tb.minimize(cost, X0, max_iter=0).gradient_norm
    torch.testing.assert_close(together[0], tb.minimize(cost, X0[0], max_iter=0).gradient_norm)


@pytest.mark.parametrize("method", ["auto", "trust-region"])
def test_sparse_gradients(method):
    def cost(X, Y, table):
        rows = (torch.nn.functional.embedding(torch.arange(3), v, sparse=True) for v in (X, table))
        return sum((each - 2 * torch.eye(3)).square().sum() for each in rows)

    result = tb.minimize(cost, torch.eye(3), free=[torch.ones(3, 3)], method=method)
    assert result.converged
    for found in (result.X, *result.free):
        torch.testing.assert_close(found, 2 * torch.eye(3), atol=1e-4, rtol=0)


def test_a_start_with_nan_is_refused_with_its_place_in_the_batch():
    w = tb.parameter(X0 := torch.eye(2, 3).repeat(4, 1, 1))
    X0[2, 1, 0] = w.data[2, 0, 1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"X contains NaN or inf \(first at index \(2, 1, 0\)\)"):
        tb.minimize(lambda X, Y: X.square().sum((1, 2)), X0)
    with pytest.raises(ValueError, match=r"NaN or inf \(first at index \(2, 0, 1, 0\)\)"):
        tb.optim.LBFGS([w]).step(closure_of(lambda: w.square().sum((1, 2, 3))))


@pytest.mark.parametrize("n", [2, 5])
def test_a_start_beyond_its_precision_is_refused_even_if_its_inverse_is_exact(n):
    X0 = torch.eye(2, n)
    X0[1, 1] = 2.0**-19
    assert tb.minimize(lambda X, Y: X.sum(), X0, max_iter=0).Y[1, 1] == 2.0**19
    X0[1, 1] = 2.0**-20
    with pytest.raises(ValueError, match="singular or rank-deficient"):
        tb.minimize(lambda X, Y: X.sum(), X0)
