"""One problem, with its loss spread over two processes."""

import itertools
import time
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from oracles import nearness, relative_error
from ranks import run_on_two_ranks
from solving import METHODS, closure_of, leaf

import torch_biortho as tb


def shares():
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(2, 2, 3, 3, dtype=torch.float64, generator=generator, device="cpu")
    return [nearness(*(torch.eye(3, device="cpu") + 0.3 * each)) for each in noise]


def attempt(solver, loss_of, **options):
    w, x = tb.parameter(torch.eye(3).double()), leaf(30.0)
    optimizer = solver([w, x], max_iter=500, process_group=dist.group.WORLD, **options)
    try:
        optimizer.step(closure_of(lambda: loss_of(*tb.unpack(w), x)))
    except (RuntimeError, ZeroDivisionError) as error:
        return {"error": repr(error), "X": tb.unpack(w)[0].detach()}
    return {"status": int(optimizer.report.status), "X": tb.unpack(w)[0].detach(), "x": x.item()}


def in_short_steps(rank, cost):
    """Only rank 1 has a clock, which lets it make two calls in a step."""
    w = tb.parameter(torch.eye(3).double())
    optimizer = tb.optim.TrustRegion([w], max_time=rank * 2 or None, process_group=dist.group.WORLD)
    with mock.patch.object(time, "monotonic", itertools.count().__next__):
        while optimizer.report is None or optimizer.report.status == tb.Status.MAX_TIME:
            optimizer.step(closure_of(lambda: cost(*tb.unpack(w))))
    return optimizer.report.message, int(optimizer.report.evaluations), w.tolist()


def watched_by_one(rank):
    """Alone, so many distances would skip their steps unless they had a callback."""
    generator = torch.Generator().manual_seed(0)
    Phi, Psi = torch.rand(2, 64, 3, 3, dtype=torch.float64, generator=generator, device="cpu")
    options = {"callback": None if rank else lambda _: False, "process_group": dist.group.WORLD}
    result = tb.minimize(nearness(Phi, Psi), Phi, **options)
    return result.message, result.X.tolist()


def scenarios(rank):
    cost, outcomes = shares()[rank], {}
    for name, solver in METHODS.items():
        nans, calls = [], []

        def walled(X, Y, x, nans=nans):  # only rank 1 meets the wall
            loss = cost(X, Y) + (x if rank == 0 else 0 * (x - 0.99).sqrt() - x.log())
            if rank == 1 and x < 27 and not any(nans):  # for a search that would never overshoot
                loss = loss * torch.nan
            nans.append(bool(loss.isnan()))
            return loss

        def crashing(X, Y, x, calls=calls):
            calls.append(None)
            return cost(X, Y) * (1 / (rank == 0 or len(calls) < 5))

        def plain(X, Y, x):
            return cost(X, Y)

        stop = {"callback": lambda report: rank == 1 and report.iterations == 2}
        result = tb.minimize(
            cost, torch.eye(3).double(), method=name, process_group=dist.group.WORLD
        )
        outcomes[name] = {
            "wall": attempt(solver, walled),
            "always nan": attempt(solver, lambda X, Y, x: cost(X, Y) * (torch.nan if rank else 1)),
            "crash": attempt(solver, crashing),
            "callback": attempt(solver, plain, **stop),
            "clock": attempt(solver, plain, max_time=0 if rank else None),
            "minimize": {"status": int(result.status), "X": result.X},
            "nans": sum(nans),
        }
    with pytest.raises(RuntimeError, match="different parameters"):
        tb.minimize(cost, (1 + rank) * torch.eye(3).double(), process_group=dist.group.WORLD)
    return outcomes | {"short steps": in_short_steps(rank, cost), "watched": watched_by_one(rank)}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    return run_on_two_ranks(scenarios, tmp_path_factory.mktemp("ranks"))


def test_ranks_stay_in_step_when_one_cuts_every_iteration_short(outcomes):
    first, second = (outcome["short steps"] for outcome in outcomes)
    assert first == second
    assert first[0] == "converged"


def test_a_callback_on_one_rank_changes_no_step(outcomes):
    first, second = (outcome["watched"] for outcome in outcomes)
    assert first == second
    assert first[0] == "64 converged"


def test_ranks_agree_and_never_hang(outcomes):
    one, other = shares()
    start = torch.eye(3, device="cpu").double()
    joined = tb.minimize(lambda X, Y: one(X, Y) + other(X, Y), start).X
    statuses = {
        "wall": tb.Status.CONVERGED,
        "minimize": tb.Status.CONVERGED,
        "always nan": tb.Status.NOT_FINITE,
        "callback": tb.Status.CALLBACK,
        "clock": tb.Status.MAX_TIME,
    }
    for method in METHODS:
        first, second = (outcome[method] for outcome in outcomes)
        for name, status in statuses.items():
            assert first[name]["status"] == second[name]["status"] == status, (method, name)
        for name in (*statuses, "crash"):
            assert torch.equal(first[name]["X"], second[name]["X"]), (method, name)
        assert relative_error(first["wall"]["X"], joined) < 1e-5
        assert relative_error(first["minimize"]["X"], joined) < 1e-6
        assert first["wall"]["x"] == pytest.approx(1, abs=1e-5)
        assert first["nans"] == 0 < second["nans"]
        assert "Another rank" in first["crash"]["error"]
        assert "ZeroDivisionError" in second["crash"]["error"]
