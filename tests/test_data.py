"""`minimize(data=...)`."""

import sys
import warnings

import pytest
import torch
from oracles import conditioned_pair, relative_error
from solving import each_method

import torch_biortho as tb


def cost(X, Y, A, B, weights):
    return ((X - A) * weights).square().sum((-2, -1)) + (Y - B).square().sum((-2, -1))


def problems(batch=(12,)):
    """Planted pairs, of which the first is much the slowest."""
    A, B = tb.unpack(conditioned_pair(3, 3, batch=batch))
    weights = torch.ones_like(A)
    weights.view(-1, 3, 3)[0] = 30 ** torch.rand(3, 3)
    return A + 0.1 * torch.randn_like(A), (A, B, weights)


@pytest.mark.parametrize("method", ["auto", "cg", "lbfgs"])
@pytest.mark.parametrize("batch", [(12,), (3, 4)], ids=str)
def test_one_slow_problem_does_not_cost_a_whole_batch(method, batch):
    (X0, data), seen = problems(batch), []

    def counted(X, *others):
        seen.append(X[..., 0, 0].numel())
        return cost(X, *others)

    result = tb.minimize(counted, X0, data=data, method=method)
    assert result.converged.all()
    assert relative_error(result.X, data[0]) < 1e-6
    assert seen[-1] == 1
    assert sum(seen) == result.evaluations.sum() < 6 * len(seen)


@each_method
def test_every_function_gets_its_own_problems_data_last(method):
    (X0, data), called = problems(), set()

    def gradient(X, Y, A, B, weights):
        called.add("gradient")
        return 2 * weights**2 * (X - A), 2 * (Y - B)

    def hessian(X, Y, U, V, A, B, weights):
        called.add("hessian")
        return 2 * weights**2 * U, 2 * V

    def preconditioner(X, Y, U, V, A, B, weights):
        called.add("preconditioner")
        return U / weights, V

    functions = {"gradient": gradient, "hessian": hessian, "preconditioner": preconditioner}
    result = tb.minimize(cost, X0, data=data, method=method, **functions)
    assert result.converged.all()
    assert relative_error(result.X, data[0]) < 1e-6
    assert called >= set(functions) - (set() if method == "trust-region" else {"hessian"})


@each_method
def test_data_made_in_inference_mode(method):
    with torch.inference_mode():
        X0, data = problems((2,))
        result = tb.minimize(cost, X0, data=data, method=method)
    assert relative_error(result.X, data[0]) < 1e-6


def test_a_compiled_cost_follows_the_shrinking_batch():
    """Once it is compiled for any batch size, its backward pass refuses to keep the graph."""
    X0, data = problems()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the compiler's, of its own deprecated parts
        result = tb.minimize(torch.compile(cost, backend="aot_eager"), X0, data=data)
    torch.compiler.reset()
    assert result.converged.all()
    assert relative_error(result.X, data[0]) < 1e-6


@each_method
def test_a_graph_that_the_cost_closes_over_survives(method):
    X0, (A, B, weights) = problems((2,))
    source = weights.log().requires_grad_()
    weights = source.exp()
    result = tb.minimize(lambda X, Y: cost(X, Y, A, B, weights), X0, method=method)
    assert relative_error(result.X, A) < 1e-6
    assert source.grad is None
    weights.sum().backward()
    assert torch.equal(source.grad, weights)


def test_data_gets_no_gradient_and_is_not_changed():
    X0, (A, B, weights) = problems((2,))
    before = A.clone()
    tb.minimize(cost, X0, data=(A.requires_grad_(), B, weights))
    assert A.grad is None
    assert torch.equal(A, before)


@pytest.mark.parametrize("cut", [lambda B: B[0], lambda B: B[:1], lambda B: B[0, 0, 0]])
def test_data_without_the_batchs_dimensions_is_refused(cut):
    X0, (A, B, weights) = problems()
    with pytest.raises(ValueError, match=r"data\[1\].*\(12,\)"):
        tb.minimize(cost, X0, data=(A, cut(B), weights))


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        lambda A: {"A": A},
        lambda A: (A,),
        lambda A: ["name"] * 12,
        lambda A: {"A": A.tolist()},
    ],
)
def test_data_that_cannot_shrink_with_the_batch_is_refused(wrap):
    """A list would go on giving its first entries to the problems that are left."""
    X0, (A, B, weights) = problems()
    with pytest.raises(TypeError, match=r"data\[1\].*cannot be removed.*stacked"):
        tb.minimize(cost, X0, data=(B, wrap(A), weights))


@pytest.mark.parametrize("shared", ["twelve chars", 2.0, None, (1, 2), {"power": 2}], ids=str)
def test_an_object_that_all_problems_share_passes_as_it_is(shared):
    def checking(X, Y, given, *data):
        assert given is shared
        return cost(X, Y, *data)

    X0, data = problems()
    assert tb.minimize(checking, X0, data=(shared, *data)).converged.all()


def test_one_problems_data_may_be_a_list():
    X0, data = problems(())
    result = tb.minimize(lambda X, Y, data: cost(X, Y, *data), X0, data=(list(data),))
    assert relative_error(result.X, data[0]) < 1e-6


def test_sparse_data_stays_coalesced_or_is_refused_at_once():
    def of_values(X, Y, A, B, weights):
        return cost(X, Y, A, B, weights.values().view_as(A))

    X0, (A, B, weights) = problems()
    assert relative_error(tb.minimize(of_values, X0, data=(A, B, weights.to_sparse())).X, A) < 1e-6
    X0, (A, B, weights) = problems((3, 4))
    with pytest.raises(TypeError, match=r"data\[2\].*Pass it dense"):
        tb.minimize(of_values, X0, data=(A, B, weights.to_sparse()))


def test_a_loss_that_kept_its_dimensions_is_named_as_the_cause():
    X0, data = problems()
    with pytest.raises(ValueError, match=r"\(12, 1, 1\).*keepdim"):
        tb.minimize(lambda *given: cost(*given)[:, None, None], X0, data=data)


@pytest.mark.parametrize("count", [2, 12])
def test_a_tensor_that_was_left_out_of_the_data_is_named_as_the_cause(count):
    """It broadcasts against a last problem, and not against several."""
    X0, (A, B, weights) = problems((count,))
    with pytest.raises((ValueError, RuntimeError)) as raised:
        tb.minimize(lambda X, Y, A, weights: cost(X, Y, A, B, weights), X0, data=(A, weights))
    said = " ".join([str(raised.value), *getattr(raised.value, "__notes__", ())])
    assert "must hold every tensor" in said or sys.version_info < (3, 11)
