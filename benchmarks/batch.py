"""Batches of 1,024 model problems in one `minimize`, against the fastest peer at each size.

The problem is that of `paper_problem`. Our loss is written in torch, and passed with `data=`. The
peers remove the constraint by writing Y as inv(X), or as the right inverse nearest to Psi if X is
wide, except for pymanopt, which takes square pairs only.

Each side runs to its own tolerances. A peer that loops over the batch is timed on every 16th
problem, and scaled up. Optimistix runs under `vmap`, so as long as its slowest problem. It is
stopped at the step by which 99% converge on the first seed, or at 500. On wide pairs and at
16 x 16 it is timed on every 4th problem. Up to 4 rows it also runs unrolled: its inverse or solve
is then written out by hand, without pivoting, so that XLA fuses it. SciPy's time is the better of
two lengths of history.

Every peer runs on the first seed, and those within 4 times the fastest's time on the others too.
pymanopt and torch run at 8 x 8 only. That size runs again with `max_iter=50`, which has the loss
evaluate every step, and with `method="lbfgs"`, whose steps are those of a cost that is no distance.
A minimum counts as lower if it is so by more than 1e-6 of its value.
"""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness, _jax_peer
from ._peers import paper_recipe, scipy_by_hand
from ._problems import nearness, random_targets
from ._race import is_as_low, minimum_of
from .paper_problem import PYMANOPT_RULE, torch_lbfgs

COUNT, STRIDE, SEEDS = 1024, 16, range(5)
# Other load on the second core moves one measurement of two threads by a fifth.
THREAD_REPEATS = 15
SHAPES = ((3, 3), (8, 8), (16, 16), (3, 4), (3, 16), (4, 8), (6, 7), (8, 16), (12, 16))
# Here the slow peers show their place too.
USUAL = (8, 8)
# On larger and on wide pairs, optimistix would take minutes for the whole batch.
JAX_STRIDE = 4
# Optimistix's best of 2, 4 and 10, or of 1, 2 and 4 if unrolled. At 8 rows that gains nothing.
JAX_HISTORY, USUAL_JAX_HISTORY, UNROLLED_HISTORY, UNROLLED_ROWS = 2, 4, 1, 4
SCIPY_HISTORIES = (4, 10)
HUGE = (100_000, 4, 4)

# (Φ, Ψ) -> the minima of every STRIDE-th problem, and the seconds for the whole batch
Peer = Callable[[Tensor, Tensor], tuple[np.ndarray, float]]


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    start, outcome = _harness.now(device), work()
    return outcome, _harness.now(device) - start


def looped(solver: Callable[..., None], Phi: Tensor, Psi: Tensor) -> tuple[np.ndarray, float]:
    sample = [partial(solver, *targets) for targets in zip(Phi[::STRIDE], Psi[::STRIDE])]
    minimum_of(sample[0])  # the first call loads code
    minima, seconds = timed(lambda: list(map(minimum_of, sample)), Phi.device)
    return np.array(minima), STRIDE * seconds


def in_scipy(Phi: Tensor, Psi: Tensor) -> tuple[np.ndarray, float]:
    runs = [looped(partial(scipy_by_hand, maxcor=m), Phi, Psi) for m in SCIPY_HISTORIES]
    return min(runs, key=lambda run: run[1])


def in_jax(Phi: Tensor, Psi: Tensor, **tuning: Any) -> Peer:
    """Compiled for batches like this one."""
    step = 1 if Phi.shape[1] == Phi.shape[2] <= USUAL[0] else JAX_STRIDE
    compiled = _jax_peer.batched(Phi[::step], Psi[::step], **tuning)

    def peer(Phi: Tensor, Psi: Tensor) -> tuple[np.ndarray, float]:
        minima, seconds = timed(partial(compiled, Phi[::step], Psi[::step]), Phi.device)
        return minima[:: STRIDE // step], step * seconds

    return peer


def peers_for(Phi: Tensor, Psi: Tensor, slow: bool) -> dict[str, Peer]:
    history = USUAL_JAX_HISTORY if Phi.shape[1:] == USUAL else JAX_HISTORY
    peers: dict[str, Peer] = {"SciPy": in_scipy, "optimistix": in_jax(Phi, Psi, history=history)}
    if Phi.shape[1] <= UNROLLED_ROWS:
        peers["optimistix, unrolled"] = in_jax(Phi, Psi, history=UNROLLED_HISTORY, unrolled=True)
    if slow:
        peers["pymanopt"] = partial(looped, partial(paper_recipe, rule=PYMANOPT_RULE))
        peers["torch"] = partial(looped, torch_lbfgs)
    return peers


def ours(Phi: Tensor, Psi: Tensor, **options: Any) -> tuple[tb.Result, float]:
    return timed(partial(tb.minimize, nearness, Phi, data=(Phi, Psi), **options), Phi.device)


def compared(result: tb.Result, seconds: float, minima: np.ndarray, theirs: float) -> Any:
    mine = result.loss[::STRIDE].cpu().numpy()
    return {
        "seconds": seconds,
        "peer_seconds": theirs,
        "speedup": theirs / seconds,
        "problems": len(result.loss),
        "converged": int(result.converged.sum()),
        "evaluations": result.evaluations.double().mean().item(),
        "compared": len(mine),
        "ours_lower": int((~is_as_low(minima, mine)).sum()),
        "ours_higher": int((~is_as_low(mine, minima)).sum()),
    }


def one_shape(shape: tuple[int, int], device: torch.device, **options: Any) -> dict[str, Any]:
    targets = [random_targets(seed, (COUNT, *shape), device) for seed in SEEDS]
    peers = peers_for(*targets[0], slow=shape == USUAL and not options)
    runs: dict[str, list[Any]] = {name: [] for name in peers}
    for each in targets:
        mine = ours(*each, **options)
        for name, peer in peers.items():
            runs[name].append(compared(*mine, *peer(*each)))
        fastest = min(run[0]["peer_seconds"] for run in runs.values())
        peers = {n: peer for n, peer in peers.items() if runs[n][0]["peer_seconds"] < 4 * fastest}
    medians = {n: {key: median(run[key] for run in runs[n]) for key in runs[n][0]} for n in runs}
    name = min(peers, key=lambda name: medians[name]["speedup"])
    title = f"{COUNT} of {shape[0]} x {shape[1]}, {options or 'defaults'}"
    _harness.show(f"{title}; the fastest peer is {name}", medians)
    return {"peer": name, **medians[name], "peers": medians, "runs": runs[name]}


def two_threads(device: torch.device) -> float:
    """The usual shape's speed on two threads, against one."""

    def best(threads: int, targets: list[Tensor]) -> float:
        with _harness.using_threads(threads):
            return min(ours(*targets)[1] for _ in range(2))

    targets = (random_targets(seed, (COUNT, *USUAL), device) for seed in SEEDS)
    return median(best(1, each) / best(2, each) for each in targets)


def one_problem(device: torch.device) -> dict[str, float]:
    """A case that we lose."""
    runs = []
    for seed in SEEDS:
        Phi, Psi = random_targets(seed, USUAL, device)
        peer = partial(minimum_of, partial(scipy_by_hand, Phi, Psi))
        runs.append(_harness.fastest({"ours": partial(ours, Phi, Psi), "SciPy": peer}, device, 5))
    return {
        "seconds": median(run["ours"] for run in runs),
        "peer_seconds": median(run["SciPy"] for run in runs),
        "speedup": median(run["SciPy"] / run["ours"] for run in runs),
    }


def main(argv: Sequence[str] | None = None) -> None:
    args = _harness.parser(__doc__).parse_args(argv)
    with _harness.using_threads(args.threads[0]):
        ours(*random_targets(0, (COUNT, *USUAL), args.device))  # the first call loads code
        shapes = {f"{r} x {n}": one_shape((r, n), args.device) for r, n in SHAPES}
        alone, general = one_problem(args.device), one_shape(USUAL, args.device, method="lbfgs")
        stepwise = one_shape(USUAL, args.device, max_iter=50)
        result, seconds = ours(*random_targets(0, HUGE, args.device))
    huge = {"seconds": seconds, "converged": int(result.converged.sum())}
    threaded = [two_threads(args.device) for _ in range(THREAD_REPEATS)]
    _harness.show("One problem", {"against SciPy": alone})
    print(f"\n{HUGE[0]:,} of {HUGE[1]} x {HUGE[2]}: {seconds:.1f} s, {result.message}")
    print(f"Two threads against one: {np.round(threaded, 2)}. Kernels: {tb.kernels_in_use()}")
    results = {"shapes": shapes, "one_problem": alone, "huge": huge, "two_threads": threaded}
    results |= {"stepwise": stepwise, "by_lbfgs": general, "kernels": tb.kernels_in_use()}
    _harness.record("batch", args, results, peers=("pymanopt", "scipy", "optimistix", "jax"))


if __name__ == "__main__":
    main()
