"""Split a large batch of independent problems across ranks, and gather the results.

    torchrun --standalone --nproc-per-node 2 examples/split_batch.py

The problems share nothing, so `minimize` gets no process group and the ranks meet only at the end.
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist

import torch_biortho as tb


def solve_share(count, device):
    """Every rank could make the whole batch; it keeps its own slice."""
    generator = torch.Generator().manual_seed(0)
    targets = torch.rand(count, 2, 8, 8, dtype=torch.float64, generator=generator)
    Phi, Psi = targets.tensor_split(dist.get_world_size())[dist.get_rank()].to(device).unbind(1)
    result = tb.minimize(
        lambda X, Y: (X - Phi).square().sum((1, 2)) + (Y - Psi).square().sum((1, 2)), X0=Phi
    )
    return {name: getattr(result, name).cpu() for name in ("X", "Y", "loss", "converged")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4096, help="problems in the batch")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the results")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error("start this with torchrun --standalone --nproc-per-node 2")
    if args.count < int(os.environ["WORLD_SIZE"]):
        parser.error("--count must be at least the number of ranks")

    on_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
    dist.init_process_group("gloo")  # the results are gathered on the CPU
    shares = [None] * dist.get_world_size() if dist.get_rank() == 0 else None
    dist.gather_object(solve_share(args.count, device), shares)
    dist.destroy_process_group()

    if shares:
        whole = {name: torch.cat([share[name] for share in shares]) for name in shares[0]}
        args.out.mkdir(parents=True, exist_ok=True)
        torch.save(whole, path := args.out / "split_batch.pt")
        print(f"{whole['converged'].sum()} of {args.count} converged on {len(shares)} ranks")
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
