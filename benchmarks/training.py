"""Time to train to a fixed loss: the manifold layer against other ways to get XY = I.

Every method starts from the same pairs, sees the same batches in float32, and has its own tuned
learning rate. All are judged on a feasible pair, so the penalty method's Y is corrected first.
Judging is not timed. Rates are tuned on other seeds than those that are reported.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import geotorch
import torch
from sklearn.datasets import load_digits
from torch import Tensor

import torch_biortho as tb

from . import _harness

# isort: split
import geoopt  # after torch_biortho, which silences its warnings on import

BATCH, JUDGE_EVERY = 128, 5
SEEDS, TUNING_SEEDS = (0, 1, 2, 3, 4), (10, 11)
Pairs = list[tuple[Tensor, Tensor]]


class Task(NamedTuple):
    shapes: list[tuple[int, int]]
    loss: Callable[[Pairs, Tensor, Tensor], Tensor]
    target: float
    max_steps: int


def denoising_loss(pairs: Pairs, x: Tensor, noise: Tensor) -> Tensor:
    """Shrink the coefficients of a noisy image in a learnt basis."""
    ((X, Y),) = pairs
    return (torch.nn.functional.tanhshrink((x + noise) @ X.T) @ Y.T - x).square().mean()


def autoencoder_loss(pairs: Pairs, x: Tensor, noise: Tensor) -> Tensor:
    """A smaller form of the model in examples/autoencoder.py, without biases."""
    z = x
    for X, _ in pairs:
        z = torch.sinh(torch.asinh(z @ X.T) + 0.5)
    for _, Y in reversed(pairs):
        z = torch.sinh(torch.asinh(z) - 0.5) @ Y.T
    return (z - x).square().mean()


TASKS = {
    "denoiser 64x64": Task([(64, 64)], denoising_loss, 0.34, 600),
    "denoiser 256x256": Task([(256, 256)], denoising_loss, 0.27, 150),
    "autoencoder 64-32-8": Task([(32, 64), (8, 32)], autoencoder_loss, 0.29, 600),
}


class Method(NamedTuple):
    pairs: Callable[[], Pairs]
    optimizer: torch.optim.Optimizer
    penalty: float = 0.0


def on_manifold(starts: list[Tensor], lr: float, metric: str, optimizer: Any) -> Method:
    layers = [tb.nn.BiorthogonalLinear.from_weights(X, metric=metric) for X in starts]
    parameters = [layer.pair for layer in layers]
    return Method(lambda: list(map(tb.unpack, parameters)), optimizer(parameters, lr=lr))


def parametrized(starts: list[Tensor], lr: float) -> Method:
    layers = torch.nn.ModuleList(
        tb.nn.parametrize(tb.nn.BiorthogonalLinear.from_weights(X)) for X in starts
    )
    optimizer = torch.optim.Adam(layers.parameters(), lr=lr)
    return Method(lambda: [tb.unpack(layer.pair) for layer in layers], optimizer)


def with_geotorch(starts: list[Tensor], lr: float, triv: str) -> Method:
    """For r < n, the first r rows of an invertible matrix and r columns of its inverse."""
    layers = torch.nn.ModuleList()
    for X in starts:
        square = torch.cat([X, torch.linalg.svd(X).Vh[len(X) :]])
        square[-1] *= square.det().sign()
        layers.append(torch.nn.Linear(*square.shape, bias=False, device=X.device))
        geotorch.invertible(layers[-1], triv=triv)
        layers[-1].weight = square

    def pairs() -> Pairs:
        weights = [(layer.weight, len(X)) for layer, X in zip(layers, starts)]
        return [(W[:r], torch.linalg.inv_ex(W)[0][:, :r]) for W, r in weights]

    return Method(pairs, torch.optim.Adam(layers.parameters(), lr=lr))


def penalised(starts: list[Tensor], lr: float, alpha: float) -> Method:
    pairs = [(X.clone().requires_grad_(), X.T.contiguous().requires_grad_()) for X in starts]
    return Method(lambda: pairs, torch.optim.Adam(itertools.chain(*pairs), lr=lr), alpha)


ADAM = partial(on_manifold, optimizer=geoopt.optim.RiemannianAdam)
SGD = partial(on_manifold, optimizer=partial(geoopt.optim.RiemannianSGD, momentum=0.9))
SMALL_RATES, LARGE_RATES = [0.003, 0.01, 0.03, 0.1], [0.03, 0.1, 0.3, 1, 3, 10]
# Each method, and the settings that --sweep tries.
METHODS: dict[str, tuple[Callable[..., Method], dict[str, list[Any]]]] = {
    "euclidean, Adam": (partial(ADAM, metric="euclidean"), {"lr": LARGE_RATES}),
    "invariant, Adam": (partial(ADAM, metric="invariant"), {"lr": LARGE_RATES}),
    "euclidean, SGD": (partial(SGD, metric="euclidean"), {"lr": LARGE_RATES}),
    "invariant, SGD": (partial(SGD, metric="invariant"), {"lr": LARGE_RATES}),
    "parametrization": (parametrized, {"lr": SMALL_RATES}),
    "geotorch": (with_geotorch, {"lr": SMALL_RATES, "triv": ["cayley", "expm"]}),
    "penalty": (penalised, {"lr": SMALL_RATES, "alpha": [0.001, 0.01, 0.1, 1]}),
}
# The fastest of those settings on the tuning seeds, for each task in turn.
TUNED: dict[str, list[tuple[Any, ...]]] = {
    "euclidean, Adam": [(1,), (3,), (1,)],
    "invariant, Adam": [(1,), (3,), (0.3,)],
    "euclidean, SGD": [(3,), (3,), (0.3,)],
    "invariant, SGD": [(3,), (3,), (0.3,)],
    "parametrization": [(0.01,), (0.01,), (0.03,)],
    "geotorch": [(0.01, "cayley"), (0.03, "cayley"), (0.01, "cayley")],
    "penalty": [(0.03, 0.1), (0.01, 0.01), (0.03, 0.01)],
}


def images(size: int, device: torch.device) -> Tensor:
    """The digits, resampled to `size` pixels, centred, and of unit variance overall."""
    digits = torch.tensor(load_digits().images, dtype=torch.float32, device=device)
    x = torch.nn.functional.interpolate(digits[:, None], math.isqrt(size), mode="bilinear")
    x = (x - x.mean(0)).flatten(1)
    return x / x.std()


def defect(X: Tensor, Y: Tensor) -> Tensor:
    return X @ Y - torch.eye(len(X), device=X.device)


def take_step(task: Task, method: Method, x: Tensor, noise: Tensor) -> None:
    method.optimizer.zero_grad()
    pairs = method.pairs()
    loss = task.loss(pairs, x, noise)
    if method.penalty:
        loss = loss + method.penalty * sum(defect(*pair).square().sum() for pair in pairs)
    loss.backward()
    method.optimizer.step()


@torch.no_grad()
def judge(task: Task, pairs: Pairs, x: Tensor, noise: Tensor) -> float:
    manifold = tb.Biorthogonal()
    feasible = [tb.unpack(manifold.projx(manifold.pack_point(*pair))) for pair in pairs]
    return task.loss(feasible, x, noise).item()


def run(task: Task, build: Callable[..., Method], x: Tensor, seed: int) -> dict[str, Any]:
    """Train until the loss on all images reaches the target, diverges, or the steps run out."""
    torch.manual_seed(seed)
    starts = [tb.Biorthogonal().random(2, *shape, device=x.device)[0] for shape in task.shapes]
    if starts[0].shape[0] == starts[0].shape[1]:  # geotorch needs det X > 0
        starts[0][-1] *= starts[0].det().sign()
    method = build(starts)
    torch.manual_seed(seed)  # geotorch has drawn numbers of its own
    fixed_noise = torch.randn_like(x)
    seconds, losses = 0.0, []
    while len(losses) * JUDGE_EVERY < task.max_steps:
        batches = x[torch.randint(len(x), (JUDGE_EVERY, BATCH), device=x.device)]
        noises = torch.randn_like(batches)
        before = _harness.now(x.device)
        try:
            for batch, noise in zip(batches, noises):
                take_step(task, method, batch, noise)
        except torch.linalg.LinAlgError:
            losses.append(math.nan)
            break
        seconds += _harness.now(x.device) - before
        losses.append(judge(task, method.pairs(), x, fixed_noise))
        if not task.target < losses[-1] < 100:
            break
    residual = max(defect(*pair).abs().max().item() for pair in method.pairs())
    return {
        "reached": losses[-1] <= task.target,
        "steps": len(losses) * JUDGE_EVERY,
        "seconds": seconds,
        "loss": losses[-1] if math.isfinite(losses[-1]) else None,
        "residual": residual if math.isfinite(residual) else None,
    }


def settings_to_try(name: str, method: str, sweep: bool) -> list[dict[str, Any]]:
    grid = METHODS[method][1]
    choices = itertools.product(*grid.values()) if sweep else [TUNED[method][[*TASKS].index(name)]]
    return [dict(zip(grid, choice)) for choice in choices]


def measure(name: str, device: torch.device, sweep: bool) -> list[dict[str, Any]]:
    """One task's rows. The methods take turns, so that a busy machine slows all alike."""
    task = TASKS[name]
    x = images(task.shapes[0][1], device)
    rows: list[dict[str, Any]] = [
        {"task": name, "target": task.target, "method": method, "settings": settings, "runs": []}
        for method in METHODS
        for settings in settings_to_try(name, method, sweep)
    ]
    builders = [partial(METHODS[row["method"]][0], **row["settings"]) for row in rows]
    for build in builders:
        run(task._replace(max_steps=JUDGE_EVERY), build, x, seed=0)  # warm up
    for seed in TUNING_SEEDS if sweep else SEEDS:
        for row, build in zip(rows, builders):
            row["runs"].append({"seed": seed, **run(task, build, x, seed)})
    return [row | {key: median(row["runs"], key) for key in ("steps", "seconds")} for row in rows]


def median(runs: list[dict[str, Any]], key: str) -> float | None:
    """A run that misses the target counts as infinitely slow."""
    value = statistics.median(run[key] if run["reached"] else math.inf for run in runs)
    return value if math.isfinite(value) else None


def describe(row: dict[str, Any]) -> str:
    runs = row["runs"]
    return (
        f"{row['task']:20} {row['method']:16}"
        f" reached {sum(run['reached'] for run in runs)}/{len(runs)}"
        f"  {row['steps'] or math.inf:4.0f} steps  {row['seconds'] or math.inf:5.2f} s"
        f"  residual {max(run['residual'] or math.inf for run in runs):.0e}  {row['settings']}"
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__)
    parser.add_argument("--sweep", action="store_true", help="try every setting; takes 15 minutes")
    args = parser.parse_args(argv)
    results = []
    for threads, name in itertools.product(args.threads, TASKS):
        with _harness.using_threads(threads):
            rows = measure(name, args.device, args.sweep)
        print("\n".join(map(describe, rows)), flush=True)
        results += [{"threads": threads, **row} for row in rows]
    _harness.record("training_sweep" if args.sweep else "training", args, results, ("geotorch",))


if __name__ == "__main__":
    main()
