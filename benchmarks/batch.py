"""1,024 model problems of size 8 in one `minimize`, against a loop of `torch.optim.LBFGS`.

Our whole call is timed, to its own convergence. The loop is told each minimum beforehand and stops
within 1e-6 of it. It runs on every eighth problem, and its time is multiplied by eight.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

import torch_biortho as tb

from . import _harness
from ._peers import lbfgs_through_inverse
from ._problems import floor_seconds, nearness, random_targets
from ._race import is_as_low, race

COUNT, SIZE = 1024, 8


def compare(device: torch.device, stride: int) -> dict[str, Any]:
    Phi, Psi = random_targets(0, (COUNT, SIZE, SIZE), device)
    solve = partial(tb.minimize, nearness(Phi, Psi), Phi)
    result, times, finishes = solve(), [], []
    for i in range(0, COUNT, stride):
        peer = partial(lbfgs_through_inverse, nearness(Phi[i], Psi[i]), Phi[i])
        finishes.append(race({"peer": peer}, device, rounds=1)["peer"])
        if i % (COUNT // 4) == 0:
            times.append(_harness.seconds(solve, device))
    loop = stride * sum(finish.seconds for finish in finishes)
    seconds = sum(times) / len(times)
    minima = list(zip(result.loss[::stride].tolist(), (finish.minimum for finish in finishes)))
    return {
        "seconds": seconds,
        "loop_seconds": loop,
        "speedup": loop / seconds,
        "over_floor": seconds / floor_seconds(Phi, Psi) / result.iterations.double().mean().item(),
        "converged": int(result.converged.sum()),
        "compared": len(minima),
        "ours_lower": sum(not is_as_low(theirs, ours) for ours, theirs in minima),
        "ours_higher": sum(not is_as_low(ours, theirs) for ours, theirs in minima),
        "mean_minimum": sum(ours for ours, _ in minima) / len(minima),
        "loop_mean_minimum": sum(theirs for _, theirs in minima) / len(minima),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__, threads=(1, 2))
    parser.add_argument("--stride", type=int, default=8, help="1 loops over every problem")
    args, results = parser.parse_args(argv), []
    for threads in args.threads:
        with _harness.using_threads(threads):
            results.append({"threads": threads, **compare(args.device, args.stride)})
    _harness.show("The batch", {f"{row['threads']} thread(s)": row for row in results})
    _harness.record("batch", args, results)


if __name__ == "__main__":
    main()
