"""The paper's model problem, n = 100, float64: the time to within 1e-6 of the minimum."""

import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness
from ._peers import lbfgs_through_inverse, paper_recipe
from ._problems import floor_seconds, nearness, random_targets
from ._race import Watch, is_as_low, minimum_of, race

SIZE, SEEDS = 100, range(5)
# pymanopt's rules differ by a few per cent here, and no one of them wins on every seed.
PYMANOPT_RULE = "HestenesStiefel"


def ours(Phi: Tensor, Psi: Tensor, watch: Watch, **options: Any) -> tb.Result:
    cost = nearness(Phi, Psi)

    def watched(X: Tensor, Y: Tensor) -> Tensor:
        watch((loss := cost(X, Y)).item())
        return loss

    return tb.minimize(watched, Phi, **options)


def one_seed(seed: int, device: torch.device, thread_counts: list[int]) -> list[dict[str, Any]]:
    Phi, Psi = random_targets(seed, (SIZE, SIZE), device)
    recipe = partial(paper_recipe, Phi, Psi, rule=PYMANOPT_RULE)
    contenders = {
        "minimize": partial(ours, Phi, Psi),
        "minimize, lbfgs": partial(ours, Phi, Psi, method="lbfgs"),
        "minimize, trust-region": partial(ours, Phi, Psi, method="trust-region"),
        "recipe, SVDs kept": partial(recipe, keep_svds=True),
        "torch LBFGS": partial(lbfgs_through_inverse, nearness(Phi, Psi), Phi),
    }
    with _harness.using_threads(1):
        minima = {name: minimum_of(contender) for name, contender in contenders.items()}
        losses = tb.minimize(nearness(Phi, Psi), Phi).history["loss"].tolist()
    contenders["recipe in pymanopt"] = partial(recipe, keep_svds=False)
    minima["recipe in pymanopt"] = minima["recipe, SVDs kept"]  # the same iterates
    iterations = next(i for i, loss in enumerate(losses) if is_as_low(loss, losses[-1]))
    runs = []
    for threads in thread_counts:
        with _harness.using_threads(threads):
            finishes = race(contenders, minima, device, rounds=3 if threads == 1 else 1)
            run = {"seed": seed, "floor_seconds": iterations * floor_seconds(Phi, Psi)}
        runs.append(run | {"finishes": {name: it._asdict() for name, it in finishes.items()}})
    return runs


def summarise(runs: list[dict[str, Any]]) -> dict[str, Any]:
    summary = {}
    for name in runs[0]["finishes"]:
        pairs = [(run["finishes"][name], run["finishes"]["minimize"]) for run in runs]
        summary[name] = {
            "seconds": statistics.median(it["seconds"] for it, _ in pairs),
            "evaluations": statistics.median(it["evaluations"] for it, _ in pairs),
            "times_slower": statistics.median(it["seconds"] / us["seconds"] for it, us in pairs),
            "lower_minima": sum(not is_as_low(us["minimum"], it["minimum"]) for it, us in pairs),
            "higher_minima": sum(not is_as_low(it["minimum"], us["minimum"]) for it, us in pairs),
        }
    return summary


def main(argv: Sequence[str] | None = None) -> None:
    args, results = _harness.parser(__doc__, threads=(1, 2)).parse_args(argv), []
    by_seed = [one_seed(seed, args.device, args.threads) for seed in SEEDS]
    for threads, runs in zip(args.threads, map(list, zip(*by_seed))):
        summary = summarise(runs)
        over = statistics.median(
            run["finishes"]["minimize"]["seconds"] / run["floor_seconds"] for run in runs
        )
        _harness.show(f"The paper's problem, {threads} thread(s): {over:.2f}x the floor", summary)
        results.append({"threads": threads, "over_floor": over, "summary": summary, "runs": runs})
    _harness.record("paper_problem", args, results, peers=("pymanopt", "scipy"))


if __name__ == "__main__":
    main()
