"""A solver's state in its present format, and torch's ways to pass it on."""

import contextlib
import copy
import re
from pathlib import Path

import geoopt
import pytest
import torch
from oracles import relative_error
from solving import METHODS, closure_of, each_method, each_solver, leaf, pair_problem
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_biortho as tb

ROOT = Path(__file__).parents[2]


def every_kind_of_block():
    """Two problems, each with a square pair, a wide complex one, a plain vector and a direction."""
    direction = torch.tensor([[1.0, 0, 0], [0, 1, 0]], dtype=torch.float64)
    return [
        tb.parameter(torch.eye(2).double().repeat(2, 1, 1)),
        tb.parameter(torch.eye(2, 3).cdouble().repeat(2, 1, 1), metric="invariant"),
        leaf([[0.5, 0], [1, 2]]),
        geoopt.ManifoldParameter(direction, manifold=geoopt.Sphere()),
    ]


def closure_towards(parameters, targets):
    pairs = list(zip(parameters, targets))
    return closure_of(lambda: sum((p - t).abs().square().flatten(1).sum(1) for p, t in pairs))


@each_method
def test_a_stored_state_of_format_2_goes_on_to_the_same_minimum(method, device):
    """The file has each solver after three iterations, and at its end. Never write it again."""
    file = ROOT / "tests" / "fixtures" / "solvers" / "format_2.pt"
    stored = torch.load(file, map_location=device, weights_only=True)[method]
    parameters = every_kind_of_block()
    for parameter, value in zip(parameters, stored["parameters"]):
        parameter.data.copy_(value)
    optimizer = METHODS[method](parameters)
    optimizer.load_state_dict(stored["optimizer"])
    optimizer.step(closure_towards(parameters, stored["targets"]))
    assert optimizer.report.iterations.tolist() == [6, 6]
    optimizer.param_groups[0]["max_iter"] = 500
    optimizer.step(closure_towards(parameters, stored["targets"]))
    assert optimizer.report.converged.all()
    torch.testing.assert_close(parameters, stored["end"], atol=1e-6, rtol=0)


def test_the_manual_names_exactly_what_a_state_holds():
    names = set()
    for solver in METHODS.values():
        point = geoopt.ManifoldParameter(torch.eye(3)[0], manifold=geoopt.Sphere())
        parameters = [tb.parameter(torch.eye(2)), leaf([1.0], torch.float32), point]
        optimizer = solver(parameters, max_iter=1)
        optimizer.step(closure_of(lambda ps=parameters: sum((p - 2).square().sum() for p in ps)))
        state = optimizer.state_dict()["state"][0]
        names |= {key.rpartition(".")[2] for key in [*state, *state["fields"]]}

    optimizer = tb.optim.LBFGS([w := tb.parameter(torch.eye(2))], max_iter=1)
    optimizer.step(closure_of(lambda: (tb.unpack(w)[0] - 2).pow(4).sum()))
    names |= {key.rpartition(".")[2] for key in optimizer.state_dict()["state"][0]["fields"]}
    stored = torch.load(ROOT / "tests/fixtures/solvers/leading_half.pt", weights_only=True)
    names |= {key.rpartition(".")[2] for key in stored["optimizer"]["state"][0]["fields"]}

    for name in ("journal.pt", "second_start.pt"):
        stored = torch.load(ROOT / "tests/fixtures/solvers" / name, weights_only=True)
        names |= set(stored["optimizer"]["state"][0])

    page = (ROOT / "docs" / "checkpoints.md").read_text("utf-8")
    rows = [line.split("|")[1:-1] for line in page.splitlines() if line.startswith("|")]
    assert names == {name for row in rows for name in re.findall(r"`(\w+)`", row[-2])}


@contextlib.contextmanager
def matmul_precision(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@each_solver
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("settings", [("high", "highest"), ("highest", "high")], ids="-".join)
def test_resuming_does_not_depend_on_the_matmul_setting(solver, dtype, settings):
    w, loss, answer = pair_problem(16, 16, dtype)
    first, second = solver([w], max_iter=2), solver([w])
    with matmul_precision(settings[0]):
        first.step(closure_of(loss))
    twin = copy.deepcopy(w)
    with matmul_precision(settings[1]):
        second.load_state_dict(first.state_dict())
        second.step(closure_of(loss))
    assert second.report.iterations == 4

    switched = w.detach().clone()
    w.data.copy_(twin)
    with matmul_precision(settings[0]):
        first.step(closure_of(loss))
    assert relative_error(switched, w) < relative_error(twin, w) / 100
    assert relative_error(tb.unpack(w)[0], answer) < relative_error(tb.unpack(twin)[0], answer)


def trained(kind):
    """A model, its optimizer after a first step, and its closure."""
    torch.manual_seed(0)
    model, inputs = torch.nn.Linear(3, 2).double(), torch.randn(9, 3).double()
    optimizer = kind(model.parameters(), max_iter=2)

    def closure():
        optimizer.zero_grad()
        loss = (model(inputs) - inputs[:, :2]).cosh().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return model, optimizer, closure


def by_torchs_checkpointing(model, optimizer, other_model, other):
    state = copy.deepcopy(get_optimizer_state_dict(model, optimizer))
    # Only the first parameter has a state.
    set_optimizer_state_dict(other_model, other, state, options=StateDictOptions(strict=False))


def by_load_hooks(model, optimizer, other_model, other):
    seen = []
    other.register_load_state_dict_pre_hook(lambda _, saved: saved["inner"])
    other.register_load_state_dict_post_hook(lambda loaded: seen.append(len(loaded.state)))
    other.load_state_dict({"inner": copy.deepcopy(optimizer.state_dict())})
    assert seen == [1]


@pytest.mark.parametrize("kind", [torch.optim.LBFGS, *METHODS.values()], ids=["torch", *METHODS])
@pytest.mark.parametrize("hand_over", [by_torchs_checkpointing, by_load_hooks])
def test_torchs_ways_to_pass_a_state_on_work_as_for_its_own_lbfgs(kind, hand_over):
    if torch.__version__ < "2.7" and hand_over is by_torchs_checkpointing:
        pytest.skip("torch 2.6 cannot do this for its own LBFGS either")
    (model, optimizer, closure), (other_model, other, other_closure) = trained(kind), trained(kind)
    optimizer.step(closure)
    other_model.load_state_dict(model.state_dict())
    hand_over(model, optimizer, other_model, other)
    optimizer.step(closure)
    other.step(other_closure)
    assert all(map(torch.equal, model.parameters(), other_model.parameters()))
