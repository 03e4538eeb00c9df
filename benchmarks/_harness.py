"""What the benchmarks share: options, clocks, and the record of a run."""

import argparse
import contextlib
import json
import os
import platform
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import threadpoolctl
import torch

RESULTS = Path(__file__).parent / "results"
_STARTED = time.monotonic()


def usable_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (AssertionError, RuntimeError) as error:
        raise argparse.ArgumentTypeError(f"cannot use {name}: {error}") from None


def parser(description: str | None, threads: tuple[int, ...] = (1,)) -> argparse.ArgumentParser:
    """Options that every benchmark has. `args.threads` is a list."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", type=usable_device, default="cpu")
    options.add_argument("--threads", type=int, nargs="+", default=list(threads))
    options.add_argument("--out", type=Path, default=RESULTS, help="folder for figures and plots")
    return options


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Set torch's threads. NumPy and SciPy keep one: on two cores their two pools fight."""
    before = torch.get_num_threads()
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def now(device: torch.device) -> float:
    """Seconds, once the device has finished what it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def seconds(work: Callable[[], Any], device: torch.device, calls: int = 1) -> float:
    """The mean time of a call."""
    start = now(device)
    for _ in range(calls):
        work()
    return (now(device) - start) / calls


def fastest(
    rivals: dict[str, Callable[[], Any]], device: torch.device, rounds: int = 3, calls: int = 1
) -> dict[str, float]:
    """Each rival's best round. They take turns, so that a busy machine slows all alike."""
    times = [{n: seconds(work, device, calls) for n, work in rivals.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in rivals}


def show(title: str, rows: dict[str, dict[str, Any]]) -> None:
    """Print rows of figures that have the same keys, as a table."""
    table = [["", *next(iter(rows.values()))]]
    table += [[name, *(f"{value:.4g}" for value in row.values())] for name, row in rows.items()]
    widths = [max(map(len, column)) for column in zip(*table)]
    print(f"\n{title}")
    for name, *cells in table:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ", flush=True)


def record(name: str, args: argparse.Namespace, results: Any, peers: tuple[str, ...] = ()) -> None:
    """Write the raw figures, with the versions of our packages and of `peers`, and the hardware."""
    packages = ("torch", "geoopt", "numpy", "torch-biortho", *peers)
    report = {
        "versions": {"python": platform.python_version(), **{p: version(p) for p in packages}},
        "hardware": _hardware(args.device),
        "device": str(args.device),
        "seconds": round(time.monotonic() - _STARTED),
        "cpu_seconds": round(time.process_time()),
        "results": results,
    }
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / f"{name}.json"
    path.write_text(json.dumps(report) + "\n")
    print(f"Wrote {path}")


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"
