"""Evaluations and time on costs with known minima, with every default, beside torch's L-BFGS.

A run ends at its first evaluation within a gap of the minimum, relative where that exceeds 1. A
Hessian product counts as an evaluation, and a miss as the whole budget and the time that it ran.

The synthetic costs recover a planted pair, take matrix roots, do PCA and ICA, diagonalise, balance
and more, real and complex, some from badly conditioned starts. The applied ones use real tables, a
photograph, uneven weights, and models of springs. Those with `free` variables are small and well
scaled, which suits torch. It has a strong-Wolfe search and a history of 10, and writes Y as inv(X),
or as Z inv(XZ) if X is wide.

The time of one evaluation is the mean over the first 40, setting up included. On the paper's
problem the default method takes Newton's steps, and has finished after about 10, so setting up
weighs more. On a weighted distance, a fit of XAY and an ICA it takes those of L-BFGS.
The work of confirming compares whole solves with ones whose `tolerance_change` is just too loose
for that check. It is negative where the check's second-order steps shorten a solve.
"""

import contextlib
import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_biortho as tb

from . import _costs, _harness
from ._costs import Problem
from ._free_costs import with_free_variables

BUDGET, GAPS, ROUNDS = 1000, {"double": 1e-7, "single": 1e-4}, 2
# Any `tolerance_change` above the default asks for short steps only, and skips the confirmation.
UNCONFIRMED = 1.01e-8


class Over(Exception):
    result: Any = None


class Watched:
    """The cost, which ends the run at the goal or at the end of the budget."""

    def __init__(self, problem: Problem, gap: float, budget: int) -> None:
        self.problem, self.goal = problem, problem.minimum + gap * max(abs(problem.minimum), 1)
        self.calls, self.budget, self.arrived = 0, budget, False
        self.start = self.end = _harness.now(problem.X0.device)

    def __call__(self, X: Tensor, Y: Tensor, *free: Tensor) -> Tensor:
        loss = self.problem.cost(X, Y, *free, *self.problem.data)
        self.calls, self.arrived = self.calls + 1, loss.item() <= self.goal
        self.end = _harness.now(X.device)
        if self.arrived or self.calls >= self.budget:
            raise Over
        return loss


def ours(f: Watched, **options: Any) -> int:
    """Each contender returns the number of its Hessian products."""
    _, _, X0, Y0, _, free = f.problem
    try:
        return int(tb.minimize(f, X0, Y0, free=free, **options).hessian_products)
    except Over as over:
        return int(over.result.hessian_products)


def torchs(f: Watched) -> int:
    """On Y = X⁻¹ or Z(XZ)⁻¹, with tolerances that do not stop it early."""
    starts = (f.problem.X0, f.problem.Y0, *f.problem.free)
    X, Z, *free = (start.clone().requires_grad_() for start in starts)
    is_square = X.shape == Z.shape
    optimizer = torch.optim.LBFGS(
        [X, *free] if is_square else [X, Z, *free],
        max_iter=BUDGET,
        tolerance_grad=0,
        tolerance_change=1e-14,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = f(X, torch.linalg.inv(X) if is_square else Z @ torch.linalg.inv(X @ Z), *free)
        loss.backward()
        return loss

    with contextlib.suppress(Over, RuntimeError, IndexError):  # it may crash on NaN
        optimizer.step(closure)
    return 0


Contender = Callable[[Watched], int]
CONTENDERS: dict[str, Contender] = {
    "torch": torchs,
    "auto": ours,
    "cg": partial(ours, method="cg"),
}


def race(
    problem: Problem, gap: float, rounds: int, budget: int = BUDGET, **others: Contender
) -> dict[str, Any]:
    """The contenders take turns, and each has its best round's time."""
    figures: dict[str, Any] = {}
    for _ in range(rounds):
        for name, contender in (CONTENDERS | others).items():
            products = contender(f := Watched(problem, gap, budget))
            solved = f.arrived and f.calls + products <= budget
            figures[name] = {
                "solved": solved,
                "evaluations": f.calls + products if solved else budget,
                "calls": f.calls,
                "seconds": min(f.end - f.start, figures.get(name, {}).get("seconds", math.inf)),
            }
    return figures


def summary(races: list[dict[str, Any]], name: str) -> dict[str, float]:
    def ratios(figure: str) -> list[float]:
        return [each[name][figure] / each["torch"][figure] for each in races]

    return {
        "solved": sum(each[name]["solved"] for each in races),
        "evaluations": statistics.geometric_mean(ratios("evaluations")),
        "time": statistics.geometric_mean(ratios("seconds")),
        "worst evaluations": max(ratios("evaluations")),
    }


def one_evaluation(problem: Problem, device: torch.device) -> dict[str, dict[str, float]]:
    """Over the first 40 evaluations, setting up included."""
    problem, lbfgs = problem.to(device, single=False), partial(ours, method="lbfgs")
    figures = race(problem, -math.inf, 30, budget=40, lbfgs=lbfgs)
    each = {name: f["seconds"] / f["calls"] for name, f in figures.items()}
    return {
        n: {"ms": 1e3 * time, "against torch": time / each["torch"]} for n, time in each.items()
    }


def small_problems() -> dict[str, Problem]:
    """Cheap costs of an 8 × 8 pair. The first is the paper's."""
    torch.manual_seed(0)
    Phi, Psi = torch.rand(2, 8, 8, dtype=torch.float64)
    A, W, D = torch.rand_like(Phi), 0.2 + 3 * torch.rand_like(Phi), _costs.normal(8, 200)

    def distance(X: Tensor, Y: Tensor, Phi: Tensor, Psi: Tensor) -> Tensor:
        return (X - Phi).square().sum() + (Y - Psi).square().sum()

    def weighted(X: Tensor, Y: Tensor, Phi: Tensor, Psi: Tensor, W: Tensor) -> Tensor:
        return (W * (X - Phi)).square().sum() + (W * (Y - Psi)).square().sum()

    def similar(X: Tensor, Y: Tensor, A: Tensor, B: Tensor) -> Tensor:
        return (X @ A @ Y - B).square().sum()

    def likelihood(X: Tensor, Y: Tensor, D: Tensor) -> Tensor:
        return (X @ D).cosh().log().mean(1).sum() - torch.linalg.slogdet(X)[1]

    I = torch.eye(8, dtype=torch.float64)
    return {
        "the paper's": Problem(distance, (Phi, Psi), Phi, Phi.inverse(), 0),
        "weighted": Problem(weighted, (Phi, Psi, W), Phi, Phi.inverse(), 0),
        "similar": Problem(similar, (A, Psi @ A @ Psi.inverse()), I, I, 0),
        "ICA": Problem(likelihood, (D**3,), I, I, 0),
    }


def added_by_confirming(problem: Problem) -> float:
    """As a share of the evaluations and products of a solve without it."""

    def work(**options: Any) -> int:
        result = tb.minimize(
            lambda *variables: problem.cost(*variables, *problem.data),
            *problem[2:4],
            free=problem.free,
            max_eval=BUDGET,
            **options,
        )
        return int(result.evaluations + result.hessian_products)

    return work() / work(tolerance_change=UNCONFIRMED) - 1


def main(argv: Sequence[str] | None = None) -> None:
    args, results = _harness.parser(__doc__).parse_args(argv), {}
    with _harness.using_threads(args.threads[0]):
        small = {n: one_evaluation(p, args.device) for n, p in small_problems().items()}
        for name, figures in small.items():  # which has also warmed all up
            _harness.show(f"One evaluation of an 8 x 8 pair: {name}", figures)
        results["one evaluation"], *results["other evaluations"] = small.values()
        groups = {"synthetic": _costs.synthetic(), "applied": _costs.applied()}
        for group, problems in (groups | {"with `free`": with_free_variables()}).items():
            for precision, gap in GAPS.items():
                single, title = precision == "single", f"{len(problems)} {group}, {precision}"
                races = {
                    name: race(problem.to(args.device, single), gap, 1 if single else ROUNDS)
                    for name, problem in problems.items()
                }
                totals = {name: summary(list(races.values()), name) for name in CONTENDERS}
                results[title] = {"summary": totals, "costs": races}
                counts = {c: {n: f["evaluations"] for n, f in r.items()} for c, r in races.items()}
                _harness.show(f"{title}: evaluations", counts)
                _harness.show(f"{title}: against torch's L-BFGS", totals)
            added = {n: added_by_confirming(p.to(args.device, False)) for n, p in problems.items()}
            results[f"{group}, added by confirming"] = added
            shares = {"median": statistics.median(added.values()), "most": max(added.values())}
            _harness.show("Share added by confirming", {group: shares})
    _harness.record("costs", args, results)


if __name__ == "__main__":
    main()
