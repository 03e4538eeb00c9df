"""1,024 model problems of size 8 in one `minimize`, against a loop of `torch.optim.LBFGS`.

Both are timed under two rules: to their own default tolerances, and until every problem has come
within 1e-6 of its minimum. The loop runs on every 16th problem, and its time is scaled up.
"""

from collections.abc import Sequence
from statistics import mean, median
from typing import Any

import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness
from ._peers import lbfgs_through_inverse
from ._problems import floor_seconds, nearness, random_targets
from ._race import is_as_low

COUNT, SIZE, SEEDS = 1024, 8, range(5)


class Trace:
    """The time and the value of each evaluation."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.entries, self.start = device, [], _harness.now(device)

    def __call__(self, loss: Any) -> None:
        self.entries.append((_harness.now(self.device) - self.start, loss))

    def finish(self) -> tuple[float, float, Tensor]:
        """Seconds until now and until every loss was within 1e-6, and the minima."""
        whole, (times, losses) = _harness.now(self.device) - self.start, zip(*self.entries)
        lowest = torch.stack([torch.as_tensor(v, dtype=torch.float64) for v in losses]).cummin(0)[0]
        arrived = is_as_low(lowest, lowest[-1]).reshape(len(times), -1).all(1)
        return whole, times[int(arrived.nonzero()[0])], lowest[-1]


def one_seed(seed: int, device: torch.device, stride: int) -> dict[str, Any]:
    Phi, Psi = random_targets(seed, (COUNT, SIZE, SIZE), device)
    cost, loop = nearness(Phi, Psi), []

    def traced(X: Tensor, Y: Tensor) -> Tensor:
        trace((loss := cost(X, Y)).detach())
        return loss

    tb.minimize(cost, Phi, max_iter=2)  # each side's first call loads code
    lbfgs_through_inverse(nearness(Phi[0], Psi[0]), Phi[0], lambda loss: None)
    for i in range(0, COUNT, stride):
        if len(loop) == COUNT // stride // 2:  # amid the loop, under the same load
            trace = Trace(device)
            result = tb.minimize(traced, Phi)
            seconds, near, _ = trace.finish()
        trace = Trace(device)
        lbfgs_through_inverse(nearness(Phi[i], Psi[i]), Phi[i], trace)
        loop.append(trace.finish())
    loop_seconds, loop_near = (COUNT * mean(run[column] for run in loop) for column in (0, 1))
    minima = list(zip(result.loss[::stride].tolist(), (float(run[2]) for run in loop)))
    return {
        "seconds": seconds,
        "loop_seconds": loop_seconds,
        "speedup": loop_seconds / seconds,
        "speedup_to_1e-6": loop_near / near,
        "over_floor": seconds / floor_seconds(Phi, Psi) / result.iterations.double().mean().item(),
        "evaluations": int(result.evaluations.max()),
        "converged": int(result.converged.sum()),
        "compared": len(minima),
        "ours_lower": sum(not is_as_low(theirs, mine) for mine, theirs in minima),
        "ours_higher": sum(not is_as_low(mine, theirs) for mine, theirs in minima),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__, threads=(1, 2))
    parser.add_argument("--stride", type=int, default=16, help="1 loops over every problem")
    args, results = parser.parse_args(argv), []
    for threads in args.threads:
        with _harness.using_threads(threads):
            runs = {f"seed {seed}": one_seed(seed, args.device, args.stride) for seed in SEEDS}
        medians = {key: median(run[key] for run in runs.values()) for key in runs["seed 0"]}
        _harness.show(f"The batch, {threads} thread(s)", runs | {"median": medians})
        results.append({"threads": threads, **medians, "runs": runs})
    _harness.record("batch", args, results)


if __name__ == "__main__":
    main()
