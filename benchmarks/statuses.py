"""How often each solver's status is wrong on awkward costs of pairs, where the truth is known.

Each kind of cost is a batch of random problems with known minima, or with none. `minimize` runs
with its defaults, and the three solvers of `tb.optim` with a closure, for at most 1,000 iterations.
A point is at the minimum if its loss in float64 is within 1e-5 of it, or 1e-3 for a float32 solve.
A success anywhere else counts as false, though a solver only promises a local minimum.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness
from ._verdicts import KINDS, Batch
from .nist import FAILURES, SHARES

MAX_ITER = 1000
COLUMNS = ("right", "false success", "false DIVERGED", "failure at the minimum", "gave up")


def by_minimize(batch: Batch) -> tuple[Any, list[Tensor]]:
    """The report, and X, Y and the free variables."""
    result = tb.minimize(batch.cost, batch.X0, free=batch.free, data=batch.data, max_iter=MAX_ITER)
    return result, [result.X, result.Y, *result.free]


def by_optimizer(solver: Any, batch: Batch) -> tuple[Any, list[Tensor]]:
    w, free = tb.parameter(batch.X0), [each.clone().requires_grad_() for each in batch.free]
    optimizer = solver([w, *free], max_iter=MAX_ITER)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = batch.cost(*tb.unpack(w), *free, *batch.data)
        loss.sum().backward()
        return loss

    optimizer.step(closure)
    return optimizer.report, [each.detach() for each in (*tb.unpack(w), *free)]


SOLVERS = {
    "minimize": by_minimize,
    "CG": partial(by_optimizer, tb.optim.ConjugateGradient),
    "L-BFGS": partial(by_optimizer, tb.optim.LBFGS),
    "trust region": partial(by_optimizer, tb.optim.TrustRegion),
}


def converted(batch: Batch, *to: Any) -> Batch:
    data, free = (tuple(each.to(*to) for each in part) for part in (batch.data, batch.free))
    return batch._replace(data=data, X0=batch.X0.to(*to), free=free)


def judge(batch: Batch, status: Tensor, point: list[Tensor]) -> dict[str, Tensor]:
    """The problems that count in each column. Each counts in one."""
    status, share = status.cpu(), SHARES[point[0].dtype]
    converged, diverged = status == tb.Status.CONVERGED, status == tb.Status.DIVERGED
    if batch.minimum is None:
        never = torch.zeros_like(converged)
        columns = diverged, converged, never, never
    else:
        X, Y, *free = (each.cpu().double() for each in point)
        loss = batch.cost(X, Y @ torch.linalg.inv(X @ Y), *free, *batch.data)
        is_there = loss <= batch.minimum + share * batch.minimum.abs()
        failed = torch.isin(status, torch.tensor(FAILURES)) & ~diverged
        columns = converged & is_there, converged & ~is_there, diverged, failed & is_there
    return dict(zip(COLUMNS, (*columns, ~torch.stack(columns).any(0))))


def counts(batch: Batch, device: torch.device, dtype: torch.dtype) -> dict[str, dict[str, int]]:
    by_solver = {}
    for name, run in SOLVERS.items():
        report, point = run(converted(batch, device, dtype))
        by_solver[name] = {c: int(m.sum()) for c, m in judge(batch, report.status, point).items()}
        by_solver[name]["work"] = int((report.evaluations + report.hessian_products).sum())
    return by_solver


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__)
    parser.add_argument("--count", type=int, default=50, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", default="", help="a regular expression for their names")
    args, batches, results = parser.parse_args(argv), {}, {}
    for name in filter(re.compile(args.kinds).search, KINDS):
        torch.manual_seed(args.seed)
        batches[name] = KINDS[name](args.count)
    if not batches:
        parser.error(f"no kind matches {args.kinds!r}. They are: {'; '.join(KINDS)}")
    with _harness.using_threads(args.threads[0]):
        for dtype in SHARES:
            kinds = {name: counts(batch, args.device, dtype) for name, batch in batches.items()}
            totals = {
                name: {c: sum(each[c] for each in solvers.values()) for c in (*COLUMNS, "work")}
                for name, solvers in kinds.items()
            }
            _harness.show(f"Of {len(SOLVERS) * args.count} runs, in {dtype}", totals)
            results[str(dtype)] = kinds
    has_minimum = {name: batch.minimum is not None for name, batch in batches.items()}
    _harness.record("statuses", args, {"has minimum": has_minimum, "counts": results})


if __name__ == "__main__":
    main()
