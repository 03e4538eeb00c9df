"""Limits that cut an iteration short, so that it is spread over several calls of `step`."""

import copy
import io
import itertools
import time
from pathlib import Path

import pytest
import torch
from solving import closure_of, each_float, each_solver, leaf, rosenbrock, squares

import torch_biortho as tb

FIXTURE = Path(__file__).parents[1] / "fixtures" / "solvers" / "journal.pt"
PAUSED = torch.tensor([tb.Status.MAX_EVAL, tb.Status.MAX_TIME], device="cpu")


def stiff_fit(dtype=torch.float64):
    """A pair and a plain vector with 15 variables, their loss, and its minimum, which is 1."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(15, 15, generator=generator, device="cpu").to(torch.empty(0).device)
    weights = (torch.logspace(0, 2, 15)[:, None] * torch.linalg.qr(noise).Q).to(dtype)
    w, b = tb.parameter(torch.eye(3, dtype=dtype)), leaf([0] * 6, dtype)

    def loss():
        error = torch.cat(
            [(tb.unpack(w)[0] - 2 * torch.eye(3) - 0.3).flatten(-2), b.sinh() - 1], -1
        )
        return 1 + squares(weights @ error[..., None])

    return [w, b], loss


def finish(optimizer, loss, between=lambda optimizer: optimizer):
    """The last report, and the most calls that one step made."""
    most = 0
    for _ in range(1000):
        calls = []
        optimizer.step(closure_of(lambda calls=calls: calls.append(None) or loss()))
        report, most = optimizer.report, max(most, len(calls))
        if not torch.isin(report.status.cpu(), PAUSED).any():
            break
        optimizer = between(optimizer)
    return report, most


@each_solver
@each_float
def test_a_max_eval_far_below_the_dimension_ends_at_the_minimum(solver, dtype):
    (parameters, loss), (twins, twins_loss) = stiff_fit(dtype), stiff_fit(dtype)
    report, most = finish(solver(parameters, max_eval=7), loss)
    whole, _ = finish(solver(twins, max_iter=5000), twins_loss)
    assert report.converged
    assert report.loss - 1 < 1000 * torch.finfo(dtype).eps
    assert most == 7
    assert report.evaluations < 2 * whole.evaluations


def test_short_steps_take_the_iterates_of_one_long_step_through_checkpoints():
    def reloaded(optimizer):
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        new = tb.optim.TrustRegion(parameters)
        new.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        return new

    (parameters, loss), (twins, twins_loss) = stiff_fit(), stiff_fit()
    report, _ = finish(tb.optim.TrustRegion(parameters, max_eval=6), loss, reloaded)
    whole, _ = finish(tb.optim.TrustRegion(twins), twins_loss)
    assert (report.status, report.iterations) == (tb.Status.CONVERGED, whole.iterations)
    assert all(map(torch.equal, parameters, twins))


def test_an_iteration_that_takes_longer_than_max_time_still_ends(monkeypatch):
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    parameters, loss = stiff_fit()
    report, most = finish(tb.optim.TrustRegion(parameters, max_time=6), loss)
    assert report.converged
    assert report.loss - 1 < 1e-12
    assert most <= 7


def test_no_problem_holds_up_its_batch_even_if_it_starts_afresh_in_every_step():
    x, shift = leaf(torch.randn(4, 6) / 4 + 1), torch.tensor([0, 0, 0, torch.nan])
    report, _ = finish(tb.optim.TrustRegion([x], max_eval=4), lambda: rosenbrock(x) + shift)
    assert report.status.tolist() == [tb.Status.CONVERGED] * 3 + [tb.Status.NOT_FINITE]
    assert (x[:3] - 1).abs().max() < 1e-6


def test_a_loss_that_changes_in_every_step_stops_neither_its_problem_nor_another():
    D = torch.randn(2, 12, 40).double() * torch.linspace(1, 0.1, 12)[:, None]
    w = tb.parameter(torch.randn(2, 3, 12).double())
    optimizer = tb.optim.TrustRegion([w], max_eval=10)

    def loss(step):
        X, Y = tb.unpack(w)
        return squares(D - Y @ (X @ D)) + torch.tensor([step, 0])

    for step in range(60):
        optimizer.step(closure_of(lambda step=step: loss(step)))
    least = torch.linalg.svdvals(D)[:, 3:].square().sum(1)
    assert loss(0).tolist() == pytest.approx(least.tolist(), 1e-3)


def cut_short():
    """A trust region that has some calls of an iteration on record."""
    parameters, loss = stiff_fit()
    optimizer = tb.optim.TrustRegion(parameters, max_eval=4)
    for _ in range(100):
        optimizer.step(closure_of(loss))
        if len(optimizer.state_dict()["state"][0].get("journal", {}).get("calls", ())) > 3:
            return optimizer, parameters, loss
    raise AssertionError("No iteration was cut short twice.")


def test_a_changed_loss_gets_no_answer_from_the_record():
    """A constant leaves every trial point where it was."""
    optimizer, _, loss = cut_short()
    optimizer.step(closure_of(lambda: loss() + 5))
    assert len(optimizer.state_dict()["state"][0].get("journal", {}).get("calls", ())) == 0
    report, _ = finish(optimizer, lambda: loss() + 5)
    assert report.converged
    assert report.loss.item() == pytest.approx(6, abs=1e-12)


def test_a_damaged_record_is_refused():
    optimizer = cut_short()[0]
    state_dict = copy.deepcopy(optimizer.state_dict())
    journal = state_dict["state"][0]["journal"]
    (checksum, loss, gradient), work = journal["calls"][0], journal["work"]
    calls = [[checksum, loss], ["text", loss, gradient], [checksum, loss.repeat(2), gradient]]
    calls += [[checksum, loss, gradient.long()], [checksum, None, gradient]]
    changes = [{"work": work.repeat(2)}, {"work": None}, {"calls": None}]
    changes += [{"calls": [call]} for call in calls]
    for wrong in ["text", {}, *(journal | change for change in changes)]:
        state_dict["state"][0]["journal"] = wrong
        with pytest.raises(ValueError, match="damaged"):
            optimizer.load_state_dict(state_dict)


def test_a_stored_record_goes_on_to_the_minimum(device):
    """The file has the parameters and the state of `cut_short`. Never write it again."""
    stored = torch.load(FIXTURE, map_location=device, weights_only=True)
    parameters, loss = stiff_fit()
    for parameter, value in zip(parameters, stored["parameters"]):
        parameter.data.copy_(value)
    optimizer = tb.optim.TrustRegion(parameters)
    optimizer.load_state_dict(stored["optimizer"])
    optimizer.param_groups[0]["max_eval"] = None
    report, _ = finish(optimizer, loss)
    assert report.converged
    assert report.loss - 1 < 1e-12
    assert report.evaluations > stored["optimizer"]["state"][0]["fields"]["evaluations"].item()
