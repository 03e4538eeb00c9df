"""`fmaps.solve` as a layer, forward and backward, beside the closed form of deep functional maps.

The closed form solves for C1 and for C2 apart, by one linear system a column, all in one batch.
The features come from a small network, before and after it is trained on two sample poses. It has
256 outputs, the mask is the resolvent one, and each side's time is its best run. Ours iterates in
both directions, and untrained features take many more steps, and both signs of det C1.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torch_biortho as tb

from . import _harness

POSES = Path(__file__).parents[1] / "examples" / "data" / "poses"
SIZES, FEATURES, MU, STEPS = (30, 100, 200), 256, 100.0, 150

Pair = tuple[Tensor, Tensor]


def closed_form(A: Tensor, B: Tensor, W: Tensor) -> Pair:
    def one_way(A: Tensor, B: Tensor, W: Tensor) -> Tensor:
        systems = A.mT @ A + torch.diag_embed(MU * W.mT.square())
        return torch.linalg.solve(systems, (B.mT @ A).unsqueeze(-1)).squeeze(-1).mT

    return one_way(A, B, W), one_way(B, A, W.mT)


def ours(A: Tensor, B: Tensor, W: Tensor) -> Pair:
    maps = tb.fmaps.solve(A, B, W=W, W2=W.mT, mu=MU)
    assert maps.converged, maps.message
    return maps.C1, maps.C2


def features() -> tuple[dict[str, Pair], list[Tensor]]:
    """A and B at the largest size, untrained and trained, and the two shapes' eigenvalues."""
    meshes = [tb.shapes.load(POSES / f"{name}.off") for name in ("walk", "male_walk")]
    bases = [tb.shapes.basis(mesh, max(SIZES)) for mesh in meshes]
    single = partial(torch.tensor, dtype=torch.float32)
    inputs = [single(np.c_[np.log(tb.shapes.wks(m, count=32)), 3 * m.vertices]) for m in meshes]
    projections = [single(b.mass[:, None] * b.eigenvectors) for b in bases]
    truth = single(bases[1].project(bases[0].eigenvectors))  # the poses share a numbering
    torch.manual_seed(0)
    layers = torch.nn.Linear(35, 128), torch.nn.Linear(128, 128), torch.nn.Linear(128, FEATURES)
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])

    def coefficients() -> Pair:
        A, B = (network(x).T @ projection for x, projection in zip(inputs, projections))
        return A, B

    def snapshot() -> Pair:
        A, B = (each.detach() for each in coefficients())
        return A, B

    found, optimizer = {"untrained": snapshot()}, torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(STEPS):
        # A ridge stands in for the mask, so that a step takes one linear system.
        A, B = coefficients()
        C = torch.linalg.solve(A.T @ A + 1e-2 * torch.eye(len(truth)), A.T @ B)
        optimizer.zero_grad()
        (C - truth).square().sum().backward()
        optimizer.step()
    return found | {"trained": snapshot()}, [single(b.eigenvalues) for b in bases]


def forward_and_backward(layer: Callable[..., Pair], A: Tensor, B: Tensor, W: Tensor) -> None:
    maps = layer(A.clone().requires_grad_(), B.clone().requires_grad_(), W)
    identity = torch.eye(len(W), device=W.device)
    sum((C @ C.mT - identity).square().sum() for C in maps).backward()


def main(argv: Sequence[str] | None = None) -> None:
    args, results = _harness.parser(__doc__).parse_args(argv), {}
    with _harness.using_threads(args.threads[0]):
        found, eigenvalues = features()
        cases = [("trained", k) for k in SIZES] + [("untrained", k) for k in SIZES[:2]]
        for name, k in cases:
            W = tb.fmaps.resolvent_mask(*(values[:k] for values in eigenvalues))
            problem = [each[:, :k].to(args.device) for each in (*found[name], W)]
            layers = {"seconds": ours, "closed_form_seconds": closed_form}
            work = {n: partial(forward_and_backward, f, *problem) for n, f in layers.items()}
            row = _harness.fastest(work, args.device, rounds=15 if k == 30 else 3)
            row["times_as_long"] = row["seconds"] / row["closed_form_seconds"]
            results[f"{name}, k = {k}"] = row
    _harness.show("The layer, forward and backward", results)
    _harness.record("map_layer", args, results)


if __name__ == "__main__":
    main()
