"""`minimize` with free variables, with NumPy, and from many starts."""

import dataclasses
import pickle
from pathlib import Path

import geoopt
import numpy as np
import pytest
import torch
from oracles import conditioned_pair, relative_error, residual
from solving import each_method

import torch_biortho as tb


def coupled(X, Y, A, b, P, size=1.0):
    """Zero at X = P, A = size·P⁻¹ and b = the row sums of P over size."""
    terms = (X - P, A / size - Y, b[..., None] * size - X.sum(-1)[..., None])
    return sum((abs(term) ** 2).sum((-2, -1)) for term in terms)


def coupled_gradient(X, Y, A, b, P):
    rest = b - X.sum(-1)
    return 2 * (X - P - rest[..., None]), 2 * (Y - A), 2 * (A - Y), 2 * rest


def coupled_hessian(X, Y, A, b, U, V, dA, db, P):
    return coupled_gradient(U, V, dA, db, 0)


def problem(batch=(), dtype=torch.float64):
    P = tb.unpack(conditioned_pair(3, 3, dtype=dtype, batch=batch))[0]
    return P + 0.1 * torch.randn_like(P), (torch.randn_like(P), torch.randn_like(P[..., 0])), P


def assert_solved(result, P, size=1.0, tolerance=1e-6):
    assert result.converged.all()
    found = [torch.as_tensor(each) for each in (result.X, *result.free)]
    for value, expected in zip(found, (P, size * P.inverse(), P.sum(-1) / size), strict=True):
        assert relative_error(value, expected) < tolerance


@each_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("batch", [(), (2, 3)], ids=str)
def test_free_variables_are_solved_for_and_copied(method, dtype, batch):
    X0, free, P = problem(batch, dtype)
    before = [each.requires_grad_().detach().clone() for each in free]
    result = tb.minimize(coupled, X0, free=free, data=(P,), method=method)
    assert_solved(result, P)
    assert residual(result.X, result.Y) < 1e-12
    assert all(torch.equal(a, b) and a.grad is None for a, b in zip(free, before))
    assert not any(each.requires_grad for each in result.free)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("start", [0, 1])
def test_free_variables_of_very_different_scales(size, start):
    X0, (A, b), P = problem()
    result = tb.minimize(coupled, X0, free=(start * A * size, start * b / size), data=(P, size))
    assert_solved(result, P, size)


def test_a_batch_without_data():
    X0, free, P = problem((5,))
    assert_solved(tb.minimize(lambda *variables: coupled(*variables, P), X0, free=free), P)


@each_method
def test_numbers_and_empty_or_unused_variables(method):
    def f(X, Y, c, empty, unused):
        return (X - c).square().sum() + (c - 0.3) ** 2 + empty.sum()

    free = (1, torch.ones(0).double(), [0.1, 0.2])
    result = tb.minimize(f, torch.eye(1).double(), free=free, method=method)
    assert (result.X.item(), result.free[0].item()) == pytest.approx((0.3, 0.3))
    assert result.free[1].shape == (0,)
    assert result.free[2].tolist() == [0.1, 0.2]


@each_method
@pytest.mark.parametrize("batch", [(12,), (3, 4)])
def test_an_empty_variable_is_cut_with_the_data(method, batch):
    Phi = torch.eye(3) + 0.2 * torch.randn(*batch, 3, 3)
    X0, sizes = torch.eye(3).repeat(*batch, 1, 1), set()
    X0[0] = Phi[0]  # these end at once

    def f(X, Y, empty, Phi):
        sizes.add(X.numel())
        return (X - Phi).square().sum((-2, -1)) + empty.sum(-1)

    result = tb.minimize(f, X0, free=[torch.zeros(*batch, 0)], data=[Phi], method=method)
    assert len(sizes) > 1
    assert result.free[0].shape == (*batch, 0)
    assert (result.X - Phi).abs().max() < 1e-4


def test_one_problem_may_share_a_variable_between_its_pairs():
    P = torch.tensor([1.0, 3.0]).double().view(2, 1, 1)
    result = tb.minimize(lambda X, Y, c: ((X - P) ** 2 + (X - c) ** 2).sum(), P, free=(0.0,))
    assert result.best().free[0].item() == pytest.approx(2)
    assert result.best().X.flatten().tolist() == pytest.approx([1.5, 2.5])


@pytest.mark.parametrize(
    ("free", "options", "error", "words"),
    [
        (torch.ones(2), {}, TypeError, "Pass a tuple"),
        ((torch.ones(3),), {}, ValueError, r"free\[0\] has shape \(3,\).*batch shape \(2,\)"),
        ((torch.tensor([1.0, torch.nan]),), {}, ValueError, r"free\[0\] contains NaN"),
        ((torch.ones(2, dtype=torch.int64),), {}, TypeError, r"free\[0\]"),
        (("A",), {}, TypeError, r"free\[0\] is a str"),
        ((geoopt.Sphere().origin(2),), {}, TypeError, "lies on a manifold"),
        ((torch.ones(2),), {"gradient": lambda X, Y, b: (X, Y)}, TypeError, "Return 3 values"),
        ((torch.ones(2),), {"gradient": lambda X, Y, b: (X, Y, X)}, ValueError, r"For free\[0\]"),
        ((torch.ones(2),), {"numpy": True}, ValueError, "needs `gradient`"),
    ],
)
def test_bad_free_variables_name_their_cause(free, options, error, words):
    with pytest.raises(error, match=words):
        tb.minimize(
            lambda X, Y, b: X.sum((1, 2)) + b.sum(), torch.ones(2, 1, 1), free=free, **options
        )


def on_arrays_only(function):
    def call(*arguments):
        assert all(type(argument) is np.ndarray for argument in arguments)
        return function(*arguments)

    return call


@each_method
@pytest.mark.parametrize("batch", [(), (4,)], ids=str)
def test_numpy_in_and_out(method, batch):
    X0, free, P = problem(batch)
    seen = []
    result = tb.minimize(
        on_arrays_only(coupled),
        X0.cpu().numpy(),
        free=[each.cpu().numpy() for each in free],
        data=(P.cpu().numpy(),),
        numpy=True,
        method=method,
        gradient=on_arrays_only(coupled_gradient),
        hessian=on_arrays_only(coupled_hessian),
        preconditioner=on_arrays_only(lambda *arguments: arguments[4:8]),
        callback=seen.append,
    )
    assert_solved(result, P)
    assert (result.hessian_products > 0).all() or method != "trust-region"
    for each in (result, result.best(), seen[0], pickle.loads(pickle.dumps(result))):
        fields = dict(vars(each))
        values = [*fields.pop("history").values(), *fields.pop("free"), *fields.values()]
        assert all(isinstance(value, np.ndarray if value.ndim else np.generic) for value in values)
    assert result.message == ("4 converged" if batch else "converged")


TARGET = np.array([[1.0, 2], [0, 3]])


def numpy_cost(X, Y):
    return np.sum((X - TARGET) ** 2, axis=(-2, -1))


def numpy_gradient(X, Y):
    return 2 * (X - TARGET), 0 * Y


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy's, on meeting a tensor
@pytest.mark.parametrize("call", [tb.minimize, tb.check_gradient, tb.check_hessian])
@pytest.mark.parametrize("gradient", [None, numpy_gradient])
def test_a_numpy_cost_given_tensors_names_the_option(call, gradient):
    with pytest.raises(AttributeError, match=r"(?s)astype.*numpy=True"):
        call(lambda X, Y: X.astype(float).sum(), np.eye(2), gradient=gradient)


@pytest.mark.parametrize(("start", "good_calls"), [(np.eye(2), 1), (torch.eye(2, device="cpu"), 0)])
def test_other_errors_get_no_hint(start, good_calls):
    weights = [1.0] * good_calls
    with pytest.raises(IndexError) as caught:
        tb.minimize(lambda X, Y: weights.pop() * (X - 2).square().sum(), start)
    assert caught.value.args == ("pop from empty list",)


@pytest.mark.parametrize(
    "start", [([[1.0, 0], [0, 1]],), ([[1, 0], [0, 1]], [[1, 0], [0, 1]]), ([np.eye(2)] * 3,)]
)
def test_numpy_reads_lists_as_float64_and_gives_scalars(start):
    result = tb.minimize(numpy_cost, *start, gradient=numpy_gradient, numpy=True)
    assert result.X.dtype == np.float64
    assert np.abs(result.X - TARGET).max() < 1e-7
    for single in [result.best(), *[result] * (result.X.ndim == 2)]:
        assert isinstance(single.loss, float)
        assert isinstance(single.iterations, np.integer)
        assert single.converged is np.True_
        assert single.message == "converged"


def test_messages_allow_for_arrays():
    with pytest.raises(ValueError, match=r"For Y.*NoneType.*array of shape \(2, 2\), with zeros"):
        tb.minimize(numpy_cost, np.eye(2), gradient=lambda X, Y: (X, None), numpy=True)
    with pytest.raises(TypeError, match=r"f returned NoneType.*an array"):
        tb.minimize(lambda X, Y: None, np.eye(2), gradient=numpy_gradient, numpy=True)


def test_numpy_keeps_float32_and_takes_numbers_for_a_gradient():
    result = tb.minimize(
        # NumPy 1 would make float64 of a scalar and a Python number.
        lambda X, Y, c: ((X - 2) ** 2).sum() + np.square(c - np.float32(3)),
        np.eye(1, dtype=np.float32),
        free=(0.0,),
        gradient=lambda X, Y, c: (2 * (X - 2), 0 * Y, 2 * (float(c) - 3)),
        numpy=True,
    )
    assert result.X.dtype == result.loss.dtype == result.free[0].dtype == np.float32
    assert result.free[0] == pytest.approx(3, abs=1e-3)


def test_arrays_are_accepted_without_the_flag():
    X0, free, P = problem((2,))

    def returning_arrays(function):
        return lambda *arguments: function(*(each.cpu().numpy() for each in arguments))

    options = {
        "free": free,
        "data": (P,),
        "gradient": returning_arrays(coupled_gradient),
        "hessian": returning_arrays(coupled_hessian),
        "method": "trust-region",
    }
    result = tb.minimize(returning_arrays(coupled), X0, **options)
    assert_solved(result, P)
    assert isinstance(result.X, torch.Tensor)
    stopped = tb.minimize(coupled, X0, callback=lambda _: np.array([True, False]), **options)
    assert stopped.status.tolist() == [tb.Status.CALLBACK, tb.Status.CONVERGED]


def test_the_best_start_has_the_right_sign_of_the_determinant():
    X0, free, P = problem()
    starts = torch.stack([X0 * torch.tensor([-1, 1, 1]), X0]).view(2, 1, 3, 3)
    free = [each.expand(2, 1, *each.shape) for each in free]

    def f(X, Y, A, b):  # the last term gives the wrong sign a minimum too
        return coupled(X, Y, A, b, P) + (Y - P.inverse()).square().sum((-2, -1))

    result = tb.minimize(f, starts, free=free, max_iter=200)
    best = result.best()
    assert_solved(best, P)
    assert (best.loss.shape, best.X.shape, best.message) == ((), (3, 3), "converged")
    assert best.history["loss"].shape == (best.iterations + 1,)
    assert best.history["loss"][-1] == best.loss == result.loss[1, 0]
    assert torch.equal(best.best().X, best.X)


@pytest.mark.parametrize(
    ("losses", "statuses", "expected"),
    [
        ([0.0, 2.0, 1.0], ["DIVERGED", "CONVERGED", "CONVERGED"], 2),
        ([torch.nan, 2.0, 3.0], ["NOT_FINITE", "MAX_ITER", "STALLED"], 1),
        ([-torch.inf, torch.nan, 3.0], ["NOT_FINITE", "NOT_FINITE", "MAX_ITER"], 2),
    ],
)
def test_best_prefers_converged_problems_and_finite_losses(losses, statuses, expected):
    X0, free, P = problem((3,))
    result = dataclasses.replace(
        tb.minimize(coupled, X0, free=free, data=(P,), max_iter=1),
        loss=torch.tensor(losses),
        status=torch.tensor([tb.Status[name] for name in statuses]),
    )
    assert torch.equal(result.best().X, result.X[expected])
    assert torch.equal(result.best().free[1], result.free[1][expected])


def test_there_is_no_best_among_nans():
    result = tb.minimize(lambda X, Y: (-X).log().sum((1, 2)), torch.ones(2, 1, 1))
    with pytest.raises(ValueError, match="No problem has a finite loss"):
        result.best()


def test_a_result_pickled_by_the_first_release_loads_and_prints():
    # Of X² + Y² + X, from X = 1 and X = −1.
    result = pickle.loads((Path(__file__).parent / "fixtures/results/batch.pickle").read_bytes())
    assert repr(result).startswith("Result(loss=tensor(")
    assert (result.free, result.message) == ((), "2 converged")
    assert result.hessian_products.tolist() == [0, 0]
    assert result.best().X.item() == pytest.approx(np.roots([2, 1, 0, 0, -2]).real.min())
