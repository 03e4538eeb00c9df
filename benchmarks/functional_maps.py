"""The whole call of `fmaps.solve`, against `torch.optim.LBFGS` on C1 with C2 = inv(C1).

The peer is given the start that `solve` has to find, and stops within 1e-6 of the stored cost.
"""

import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness
from ._peers import lbfgs_through_inverse
from ._race import time_to

SAMPLES = sorted((Path(__file__).parents[1] / "examples/data/coefficients").glob("*.npz"))
ROUNDS, CALLS = 9, 15


def compare(path: Path, device: torch.device) -> dict[str, Any]:
    data = {name: torch.tensor(value, device=device) for name, value in np.load(path).items()}
    A, B, W, mu = data["A"], data["B"], data["W"], float(data["mu"])

    def cost(C1: Tensor, C2: Tensor) -> Tensor:
        fit = (A @ C1 - B).square().sum() + (A - B @ C2).square().sum()
        return fit + mu * ((W * C1).square().sum() + (W * C2).square().sum())

    solve = partial(tb.fmaps.solve, A, B, W=W, mu=mu)
    peer = partial(lbfgs_through_inverse, cost, data["start"])
    maps, minimum = solve(), float(data["cost"])
    rounds = [
        (_harness.seconds(solve, device, CALLS), time_to(peer, minimum, device))
        for _ in range(ROUNDS)
    ]
    return {
        "seconds": statistics.median(ours for ours, _ in rounds),
        "peer_seconds": statistics.median(theirs.seconds for _, theirs in rounds),
        "speedup": statistics.median(theirs.seconds / ours for ours, theirs in rounds),
        "iterations": int(maps.iterations),
        "peer_evaluations": rounds[0][1].evaluations,
        "above_stored": float(maps.loss / data["cost"] - 1),
    }


def main(argv: Sequence[str] | None = None) -> None:
    args, results = _harness.parser(__doc__, threads=(1, 2)).parse_args(argv), []
    for threads in args.threads:
        with _harness.using_threads(threads):
            files = {path.stem: compare(path, args.device) for path in SAMPLES}
        _harness.show(f"Functional maps, {threads} thread(s)", files)
        results.append({"threads": threads, "files": files})
    _harness.record("functional_maps", args, results)


if __name__ == "__main__":
    main()
