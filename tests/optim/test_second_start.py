"""Drifts along directions that the cost ignores, and that no listed symmetry leads back from."""

import copy
from pathlib import Path

import pytest
import torch
from solving import closure_of, each_solver, each_way, resumed_lbfgs, rotations, squares

import torch_biortho as tb
from torch_biortho.geometry import evened

FIXTURE = Path(__file__).parents[1] / "fixtures" / "solvers" / "held_back.pt"
UNDER_WAY = FIXTURE.with_name("second_start.pt")
YARDSTICKS = ("first_loss", "largest_reach")  # a second start keeps those of the first


def crossed_rows(X, Y, A, T, U):
    return squares(X[..., :2, :] @ A - T) + squares(Y[..., 2:4] @ U - A)


def crossed_data(count, dtype=torch.float32):
    A = rotations(count, 6, dtype) * torch.logspace(0, 1.5, 6) @ torch.randn(count, 6, 30).to(dtype)
    return A, *(0.3 * torch.randn(2, count, 2, 6).to(dtype) @ A + torch.randn(2, count, 2, 30))


def unexplained_slope(X, Y, data):
    """As a share of the loss. Any X₁ and Y₂ of full rank with X₁Y₂ = 0 are part of a pair."""
    X_1, Y_2, A, T, U = (t.double() for t in (X[..., :2, :], Y[..., 2:4], *data))
    of_X, of_Y = (X_1 @ A - T) @ A.mT, (Y_2 @ U - A) @ U.mT
    multiplier = -of_X @ Y_2.pinverse().mT
    left = squares(of_X + multiplier @ Y_2.mT) + squares(of_Y + X_1.mT @ multiplier)
    return left.sqrt() / crossed_rows(X, Y, *data)


def test_a_cost_of_other_rows_of_X_than_of_Y_does_not_diverge():
    data = crossed_data(48)
    result = tb.minimize(crossed_rows, torch.randn(48, 6, 6), data=data)
    assert result.converged.sum() >= 47
    assert unexplained_slope(result.X, result.Y, data)[result.converged].max() < 0.01


def test_an_autoencoder_with_more_rows_than_its_input_has_rank_does_not_crawl():
    A = rotations(24, 8) * torch.logspace(0, 1.5, 8) @ torch.randn(24, 8, 2, dtype=torch.float64)
    A = A @ torch.randn(24, 2, 30, dtype=A.dtype)
    T = A + torch.randn_like(A)
    X0 = torch.randn(24, 4, 8, dtype=A.dtype)
    result = tb.minimize(lambda X, Y, A, T: squares(Y @ X @ A - T), X0, data=(A, T), max_iter=400)
    assert result.converged.all()
    assert torch.allclose(result.loss, squares(T - T @ A.pinverse(1e-9) @ A), rtol=1e-6)


@each_way
def test_a_pair_that_has_drifted_before_the_solve_reaches_the_minimum(method):
    stored = torch.load(FIXTURE, weights_only=True, map_location=torch.get_default_device())
    (X0, Y0), data = tb.unpack(stored["pair"]), stored["data"]
    result = tb.minimize(lambda X, Y: crossed_rows(X, Y, *data), X0, Y0, method=method)
    assert result.converged
    assert unexplained_slope(result.X, result.Y, data) < 0.01
    assert result.X.det() * X0.det() > 0


def test_a_tail_keeps_the_end_of_its_first_start():
    """Without a minimum, the second start only costs evaluations."""
    N = torch.tensor([[1.0, 1], [0, 1]], dtype=torch.float64)
    result = tb.minimize(lambda X, Y: squares(X @ N @ Y), torch.eye(2, dtype=N.dtype) + 0.1)
    assert result.status == tb.Status.DIVERGED
    assert result.history["loss"].diff().max() < 1e-12
    assert result.loss == squares(result.X @ N @ result.Y)
    assert result.loss - 2 < 1e-8


def test_a_failure_does_not_wait_for_the_end_of_a_slow_problem():
    """The first pair is on a tail. The second has a long valley, and uses up the calls."""

    def cost(X, Y, slow):
        x = X.flatten(1)
        valley = 1e8 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (x[:, 0] - 4) ** 2
        valley = valley + x[:, 2] ** 2 + (x[:, 3] - 1) ** 2
        return torch.where(slow, valley, squares(X @ X.new_ones(2, 2).triu() @ Y))

    X0, slow = torch.eye(2, dtype=torch.float64).repeat(2, 1, 1), torch.tensor([False, True])
    result = tb.minimize(cost, X0, data=[slow], max_eval=600)
    assert result.status.tolist() == [tb.Status.DIVERGED, tb.Status.MAX_EVAL]


def is_held_back(state):
    fields = state["state"][0]["fields"]
    return bool(fields["progress.verdict"] != 0) and not fields["progress.second_order"]


def finished_from_the_fixture(max_eval, path=FIXTURE):
    """The file has a pair that has drifted, its data and its state. Never rewrite it."""
    stored = torch.load(path, weights_only=True, map_location=torch.get_default_device())
    w, state, steps_held = tb.parameter(torch.eye(6)), stored["optimizer"], 0
    w.data.copy_(stored["pair"])
    closure = closure_of(lambda: crossed_rows(*tb.unpack(w), *stored["data"]))
    state["param_groups"][0]["max_eval"] = max_eval
    for _ in range(1000):
        steps_held += is_held_back(state)
        optimizer = resumed_lbfgs(state, [w], closure, 1000)
        assert closure() == optimizer.report.loss
        if optimizer.report.status != tb.Status.MAX_EVAL:
            break
        state = copy.deepcopy(optimizer.state_dict())
    assert optimizer.report.converged
    assert unexplained_slope(*tb.unpack(w), stored["data"]) < 0.01
    before, after = (s["state"][0]["fields"] for s in (stored["optimizer"], optimizer.state_dict()))
    assert all(after[f"progress.{n}"] == before[f"progress.{n}"] for n in YARDSTICKS)
    return w, steps_held


def test_a_stored_problem_gets_its_second_start_in_one_long_step_or_in_many_short_ones():
    (whole, one), (in_parts, many) = map(finished_from_the_fixture, (None, 10))
    assert one == 1 < many
    assert torch.equal(whole, in_parts)


def test_a_stored_second_start_goes_on():
    assert finished_from_the_fixture(None, UNDER_WAY)[1] == 1


def test_a_damaged_second_start_is_refused():
    state_dict = torch.load(UNDER_WAY, weights_only=True)["optimizer"]
    second, optimizer = (
        state_dict["state"][0]["second"],
        tb.optim.LBFGS([tb.parameter(torch.eye(6))]),
    )
    index, fields = second["index"], second["fields"]
    changes = [
        {"index": wrong} for wrong in (index + 1, index.repeat(2), index[:0], 1.0 * index, 0)
    ]
    changes += [{"fields": fields | {"point.x": x}} for x in (None, fields["point.x"] / 0)]
    for wrong in ["text", {}, {"index": index, "fields": {}}, *(second | c for c in changes)]:
        state_dict["state"][0]["second"] = wrong
        with pytest.raises(ValueError, match="damaged"):
            optimizer.load_state_dict(state_dict)


def within_a_second_start(solver):
    """Of two problems on a tail, between two with a minimum. Also returns what they balance."""
    N = torch.tensor([[1.0, 1], [0, 1]], dtype=torch.float64).repeat(4, 1, 1)
    N[::3, 1, 1] = 2
    w = tb.parameter(torch.eye(2, dtype=N.dtype) + 0.1 * torch.randn_like(N))
    optimizer = solver([w], max_iter=1000, max_eval=5)
    closure = closure_of(lambda: squares(w[:, 0] @ N @ w[:, 1].mT))
    for _ in range(1000):
        optimizer.step(closure)
        if "second" in optimizer.state_dict()["state"][0]:
            return optimizer, closure, N
    raise AssertionError("There was no second start.")


def statuses_at_the_end(optimizer, closure):
    """In short steps, none of which has more than one model's calls to go through again."""
    for _ in range(2000):
        losses = closure().detach()
        optimizer.load_state_dict(state := copy.deepcopy(optimizer.state_dict()))
        assert len(state["state"][0].get("journal", {}).get("calls", ())) < 100
        optimizer.step(closure)
        assert not (optimizer.report.loss > losses + 1e-6).any()
        if (optimizer.report.status != tb.Status.MAX_EVAL).all():
            break
    return [tb.Status(each).name for each in optimizer.report.status.tolist()]


@each_solver
def test_a_second_start_of_some_problems_goes_on_from_step_to_step(solver):
    optimizer, closure, _ = within_a_second_start(solver)
    ends = statuses_at_the_end(optimizer, closure)
    assert ends == ["CONVERGED", "DIVERGED", "DIVERGED", "CONVERGED"]


@pytest.mark.parametrize(("entry", "end"), [(1.001, "CONVERGED"), (torch.nan, "NOT_FINITE")])
def test_a_problem_whose_loss_changes_during_its_second_start_begins_afresh(entry, end):
    optimizer, closure, N = within_a_second_start(tb.optim.LBFGS)
    N[2, 1, 1] = entry
    assert statuses_at_the_end(optimizer, closure) == ["CONVERGED", "DIVERGED", end, "CONVERGED"]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("r", [2, 4])
def test_an_evened_pair_has_the_span_and_the_volume_of_its_X(r, dtype):
    X = torch.randn(5, r, r, dtype=dtype) * torch.logspace(0, 4, r) @ torch.randn(5, r, 4).to(dtype)
    even, partner = tb.unpack(evened(tb.parameter(X).detach()))
    assert torch.allclose(even @ partner, torch.eye(r, dtype=dtype))
    assert torch.allclose(torch.linalg.cond(even), torch.ones(5).double())
    assert torch.allclose(X @ partner @ even, X)
    assert torch.allclose((X @ partner).det(), torch.ones(5, dtype=dtype))
