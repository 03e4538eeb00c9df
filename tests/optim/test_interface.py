"""The habits of `torch.optim`, and the ways to stop."""

import copy
import io
import itertools
import sys
import time

import pytest
import torch
from oracles import nearness, relative_error
from solving import METHODS, closure_of, each_solver, leaf, pair_problem, rosenbrock, solve

import torch_biortho as tb


def hard_problem(start=None, shape=(4, 4), batch=(), dtype=torch.float64):
    torch.manual_seed(1)
    Phi, Psi = (
        torch.rand(*batch, *shape, dtype=dtype),
        torch.rand(*batch, *shape[::-1], dtype=dtype),
    )
    w, x = start or (tb.parameter(Phi), leaf(torch.zeros(*batch, 3), dtype.to_real()))
    return [w, x], closure_of(lambda: nearness(Phi, Psi)(*tb.unpack(w)) + rosenbrock(x))


def through_a_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


@each_solver
@pytest.mark.parametrize("carry", [lambda state: state, through_a_file], ids=["as is", "file"])
@pytest.mark.parametrize(
    "kind",
    [{}, {"shape": (2, 5), "dtype": torch.complex128}, {"batch": (3,)}, {"dtype": torch.float32}],
    ids=["square", "wide complex", "batch", "float32"],
)
def test_a_resumed_optimizer_takes_the_same_iterates(solver, carry, kind):
    straight, closure = hard_problem(**kind)
    solver(straight, max_iter=12).step(closure)

    first, closure = hard_problem(**kind)
    old = solver(first, max_iter=6)
    old.step(closure)
    second, new_closure = hard_problem(copy.deepcopy(first), **kind)
    new = solver(second)
    new.load_state_dict(carry(old.state_dict()))
    new.step(new_closure)
    old.step(closure)
    assert (new.report.iterations == 12).all()
    torch.testing.assert_close(second, first, atol=0, rtol=0)
    torch.testing.assert_close(second, straight, atol=1e-12, rtol=0)


@each_solver
def test_a_loss_that_only_rounds_otherwise_keeps_its_history(solver):
    straight, stepwise = leaf([-1.2, 1.0]), leaf([-1.2, 1.0])
    solve(solver, [straight], lambda: rosenbrock(straight), max_iter=8)
    optimizer, signs = solver([stepwise], max_iter=1), itertools.cycle([1, 0, -1])
    for _ in range(8):
        optimizer.step(closure_of(lambda: rosenbrock(stepwise) * (1 + 1e-15 * next(signs))))
    assert relative_error(stepwise, straight) < 1e-5


@each_solver
def test_a_deep_copy_goes_on_like_the_original(solver):
    parameters, closure = hard_problem()
    optimizer = solver(parameters, max_iter=4)
    optimizer.step(closure)
    twin = copy.deepcopy(optimizer)
    copies, twin_closure = hard_problem(twin.param_groups[0]["params"])
    optimizer.step(closure)
    twin.step(twin_closure)
    torch.testing.assert_close(copies, parameters, atol=0, rtol=0)


def test_a_state_of_another_class_or_a_later_version_is_refused():
    parameters, closure = hard_problem()
    optimizer = tb.optim.LBFGS(parameters, max_iter=2)
    optimizer.step(closure)
    state = optimizer.state_dict()
    with pytest.raises(ValueError, match="class that saved it"):
        tb.optim.ConjugateGradient(parameters).load_state_dict(state)
    state["state"][0]["format"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        optimizer.load_state_dict(state)


@each_solver
def test_groups_hooks_and_added_parameters_work(solver):
    w, pair_loss, answer = pair_problem()
    x, y, events = leaf([0.0]), leaf([0.0]), []
    optimizer = solver([{"params": [w], "name": "pair"}, {"params": [x]}], max_iter=3)
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda *_: events.append("after"))

    def closure():
        optimizer.zero_grad(set_to_none=False)
        loss = pair_loss() + ((x - 1) ** 2 + (y - 2) ** 2).sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert (events, y.item()) == (["before", "after"], 0)
    optimizer.add_param_group({"params": [y]})
    for _ in range(30):
        optimizer.step(closure)
    assert (x.item(), y.item()) == pytest.approx((1, 2))
    assert relative_error(tb.unpack(w)[0], answer) < 1e-6


@each_solver
def test_what_cannot_work_is_refused_at_once(solver):
    x, y = leaf([0.0]), leaf([0.0])
    with pytest.raises(ValueError, match="groups differ in `max_iter`"):
        solver([{"params": [x]}, {"params": [y], "max_iter": 3}])
    with pytest.raises(ValueError, match="no learning rate"):
        solver([x]).add_param_group({"params": [y], "lr": 0.1})
    with pytest.raises(ValueError, match="no option 'weight_decay'"):
        solver([{"params": [x], "weight_decay": 0.1}])
    with pytest.raises(TypeError, match="'lr'"):
        solver([x], lr=1)
    with pytest.raises(ValueError, match="max_iter is -1"):
        solver([x], max_iter=-1)
    with pytest.raises(TypeError, match="needs a closure"):
        solver([x]).step()
    with pytest.raises(ValueError, match=r"does not call backward\(\)"):
        solver([x]).step(x.sum)
    with pytest.raises(TypeError, match="Return the loss"):
        solver([x]).step(lambda: x.sum().backward())


@each_solver
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("StepLR", [1]),
        ("CosineAnnealingLR", [5]),
        ("ReduceLROnPlateau", []),
        ("OneCycleLR", [0.1, 10, None, None, 0.3, "cos", False]),
    ],
)
def test_schedulers_are_refused_at_once(solver, name, arguments):
    with pytest.raises(ValueError, match="no learning rate"):
        getattr(torch.optim.lr_scheduler, name)(solver([leaf([0.0])]), *arguments)


@each_solver
def test_a_parameter_off_its_manifold_is_refused(solver):
    w, loss, _ = pair_problem()
    w.data *= 2
    with pytest.raises(ValueError, match=r"residual max\|XY - I\| is 3"):
        solve(solver, [w], loss)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="needs an exception's notes")
@pytest.mark.parametrize("early", [lambda X: X, torch.exp], ids=["view", "graph"])
def test_a_closure_that_uses_an_old_graph_is_told_what_to_do(early):
    w = tb.parameter(torch.eye(2))
    X = early(tb.unpack(w)[0])
    with pytest.raises(RuntimeError, match="inside the closure"):
        solve(tb.optim.LBFGS, [w], lambda: (X - 2).square().sum())
    assert torch.equal(w, tb.parameter(torch.eye(2)))


@each_solver
def test_each_limit_stops_with_its_own_status(solver, monkeypatch):
    def run(**options):
        x, calls = leaf([-1.2, 1.0]), []
        report = solve(solver, [x], lambda: calls.append(None) or rosenbrock(x), **options)
        assert report.evaluations == len(calls)
        assert report.loss == rosenbrock(x)
        return report

    whole = run()
    report = run(max_iter=5)
    assert (report.status, report.iterations) == (tb.Status.MAX_ITER, 5)
    report = run(max_eval=9)
    assert (report.status, report.evaluations) == (tb.Status.MAX_EVAL, 9)
    report = run(callback=lambda report: report.iterations == 4)
    assert (report.status, report.iterations) == (tb.Status.CALLBACK, 4)
    report = run(tolerance_grad=1e-1)
    assert report.converged
    assert whole.gradient_norm < report.gradient_norm <= 1e-1
    report = run(tolerance_change=1e-2)
    assert report.converged
    assert report.iterations < whole.iterations
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    report = run(max_time=6)
    assert report.status == tb.Status.MAX_TIME
    assert 0 < report.evaluations <= 6


@each_solver
def test_the_progress_bar_shows_loss_gradient_and_count(solver, capsys):
    w, loss, _ = pair_problem(batch=(3,))
    report = solve(solver, [w], loss, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"loss={report.loss.mean():.6g}, gradient=" in last
    assert "done=3/3" in last


def test_progress_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    w, loss, _ = pair_problem()
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(METHODS["cg"], [w], loss, progress=True)


@each_solver
def test_it_works_under_no_grad_and_autocast(solver, device):
    w, loss, answer = pair_problem(dtype=torch.float32)
    with torch.no_grad(), torch.autocast(device.type, torch.bfloat16):
        assert solve(solver, [w], loss).converged
    assert relative_error(tb.unpack(w)[0], answer) < 1e-3


def amplifier(batch=()):
    """Its softness counts only once the output passes 2. The minimum, 1, is at (2, 0.2)."""
    gain, softness = leaf(torch.full((*batch, 1), 0.3)), leaf(torch.full((*batch, 1), 0.02))
    given, calls = torch.linspace(0, 2, 20, dtype=gain.dtype), []
    wanted = 2 * given - 0.2 * (2 * given - 2).relu().square()

    def loss():
        calls.append(None)
        output = gain * given
        if (output > 2).any():
            output = output - softness * (output - 2).relu().square()
        return 1 + (output - wanted).square().sum(-1)

    return [gain, softness], loss, calls


@each_solver
@pytest.mark.parametrize("batch", [(), (3,)], ids=str)
def test_a_parameter_that_the_closure_only_comes_to_use_is_fitted_in_the_same_step(solver, batch):
    parameters, loss, calls = amplifier(batch)
    first, optimizer = loss().detach(), solver(parameters, max_iter=200)
    assert torch.equal(optimizer.step(closure_of(loss)), first)
    assert optimizer.report.converged.all()
    assert (optimizer.report.evaluations == len(calls) - 1).all()
    assert torch.allclose(torch.cat(parameters, -1), torch.tensor([2, 0.2]).double())


@each_solver
@pytest.mark.parametrize("limit", ["max_eval", "max_iter"])
def test_no_limit_is_passed_and_no_success_is_claimed_without_such_a_parameter(solver, limit):
    for most in range(1, 30):
        parameters, loss, calls = amplifier()
        report = solve(solver, parameters, loss, **{limit: most})
        assert (len(calls) if limit == "max_eval" else report.iterations) <= most
        assert report.loss == loss()
        assert report.status == tb.Status[limit.upper()] or report.loss < 1 + 1e-9
