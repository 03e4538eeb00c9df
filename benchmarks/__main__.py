"""Run every benchmark, each in a process of its own, then draw the plot and fill the tables."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from . import _harness, _plots, tables

BENCHMARKS = (
    "paper_problem",
    "batch",
    "adam_step",
    "functional_maps",
    "map_layer",
    "known_answers",
    "costs",
    "nist",
    "statuses",
    "fields",
    "scaling",
    "projection",
    "training",
    "shapes",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=_harness.usable_device, default="cpu")
    parser.add_argument("--out", type=Path, default=_harness.RESULTS)
    args, start = parser.parse_args(), time.monotonic()
    for name in BENCHMARKS:
        print(f"\n== {name}, at {time.monotonic() - start:.0f} s ==", flush=True)
        options = ["--device", str(args.device), "--out", str(args.out)]
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *options], check=True)
    _plots.draw(args.out)
    if args.out == _harness.RESULTS and args.device.type == "cpu":
        tables.main()
    print(f"Done in {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
