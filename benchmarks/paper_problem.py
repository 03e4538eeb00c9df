"""The paper's model problem, n = 100, float64: the time to within 1e-6 of the minimum.

It minimises |X - Phi|^2 + |Y - Psi|^2 from X = Phi, with Phi and Psi uniform on [0, 1). pymanopt
runs CG by the paper's recipe, with each point's SVDs computed only once. The other peers write Y as
inv(X): SciPy's L-BFGS-B with a gradient by hand in NumPy, optimistix's L-BFGS with the time to
compile left out, both with a history of 4, and torch's L-BFGS with a strong-Wolfe search and a
history of 10.
"""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness, _jax_peer
from ._peers import lbfgs_through_inverse, paper_recipe, scipy_by_hand
from ._problems import nearness, random_targets
from ._race import Watch, is_as_low, minimum_of, race

SIZE, SEEDS = 100, range(5)
# pymanopt's rules differ by a few per cent here, and no one of them wins on every seed.
PYMANOPT_RULE = "HestenesStiefel"
# The best of 2, 4 and 10, for SciPy and for optimistix.
HISTORY = 4


def ours(Phi: Tensor, Psi: Tensor, watch: Watch, **options: Any) -> None:
    def watched(X: Tensor, Y: Tensor) -> Tensor:
        watch((loss := nearness(X, Y, Phi, Psi)).item())
        return loss

    tb.minimize(watched, Phi, **options)


def torch_lbfgs(Phi: Tensor, Psi: Tensor, watch: Watch) -> None:
    lbfgs_through_inverse(partial(nearness, Phi=Phi, Psi=Psi), Phi, watch)


def one_seed(seed: int, solvers: dict[str, Callable[..., None]], device: torch.device) -> Any:
    targets = random_targets(seed, (SIZE, SIZE), device)
    contenders = {name: partial(solver, *targets) for name, solver in solvers.items()}
    minima = {name: minimum_of(contender) for name, contender in contenders.items()}
    return {name: it._asdict() for name, it in race(contenders, minima, device, rounds=2).items()}


def summarise(runs: list[dict[str, Any]]) -> dict[str, Any]:
    summary = {}
    for name in runs[0]:
        pairs = [(run[name], run["minimize"]) for run in runs]
        summary[name] = {
            "seconds": statistics.median(it["seconds"] for it, _ in pairs),
            "evaluations": statistics.median(it["evaluations"] for it, _ in pairs),
            "times_slower": statistics.median(it["seconds"] / us["seconds"] for it, us in pairs),
            "lower_minima": sum(not is_as_low(us["minimum"], it["minimum"]) for it, us in pairs),
            "higher_minima": sum(not is_as_low(it["minimum"], us["minimum"]) for it, us in pairs),
        }
    return summary


def main(argv: Sequence[str] | None = None) -> None:
    args = _harness.parser(__doc__).parse_args(argv)
    solvers = {"minimize": ours, "minimize, cg": partial(ours, method="cg")}
    peers = {
        "SciPy": partial(scipy_by_hand, maxcor=HISTORY),
        "pymanopt": partial(paper_recipe, rule=PYMANOPT_RULE),
        "optimistix": _jax_peer.watched((SIZE, SIZE), max_steps=2000, history=HISTORY),
        "torch": torch_lbfgs,
    }
    with _harness.using_threads(args.threads[0]):
        runs = [one_seed(seed, solvers | peers, args.device) for seed in SEEDS]
    summary = summarise(runs)
    peer = min(peers, key=lambda name: summary[name]["times_slower"])
    _harness.show(
        f"The paper's problem ({tb.kernels_in_use()}); the fastest peer is {peer}", summary
    )
    results = {"peer": peer, "speedup": summary[peer]["times_slower"], "summary": summary}
    packages = ("pymanopt", "scipy", "optimistix", "jax")
    _harness.record("paper_problem", args, results | {"runs": runs}, peers=packages)


if __name__ == "__main__":
    main()
