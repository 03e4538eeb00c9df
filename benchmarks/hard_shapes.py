"""Shape matching on remeshed pairs that it was not tuned on: errors, warnings and time.

Each folder holds OFF files. The folder `corres`, inside or beside it, has a .vts file for each,
whose lines name corresponding vertices, counting from 1. The remeshed SCAPE and SMAL are in the
GitHub repository nicolasdonati/DUO-FM, and TOSCA in llorz/SGA18_orientation_BCICP_dataset. The
shapes have about 5,000 vertices or more.

pyFM runs on the first two pairs of each set only, so the ratio of times depends on whether those
take the wider search of `match`. Both gorilla pairs and one pair of poses do, and the rest do not.
"""

import itertools
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from string import digits
from typing import Any

import numpy as np
import torch
import trimesh

import torch_biortho as tb

from . import _harness
from .shapes import PEERS, pyfm

# SCAPE's first ten, and three shapes whose failures were studied, took part in the tuning.
TUNED_ON = {*(f"mesh{n:03}" for n in (*range(52, 62), 65)), "hippo_alpha", "fox"}
SPECIES = {
    "horse": ("ferrari", "muybridge"),
    "dog": ("dog", "fox", "wolf"),
    "lion": ("lion",),
    "cow": ("cow",),
    "hippo": ("hippo",),
}
COUNTS = {"scape": 16, "smal": 24, "gorillas": 12, "isometric": 12}
SCORED_VERTICES = 300
# The first few pairs of each set also go to pyFM, and are matched again with part of the source.
FEW, PART = 2, 0.7
GOOD, FAILED = 0.04, 0.1


def species(path: Path) -> str:
    return next(
        name for name, words in SPECIES.items() if any(w in path.stem.lower() for w in words)
    )


def pairs(name: str, folder: Path) -> list[tuple[Path, Path]]:
    files = sorted(path for path in folder.glob("*.off") if path.stem not in TUNED_ON)
    every = list(itertools.permutations(files, 2))
    if name == "smal":
        every = [(a, b) for a, b in every if species(a) != species(b)]
    if name == "gorillas":
        every = [(a, b) for a, b in every if "gorilla" in a.stem and "gorilla" not in b.stem]
    if name == "isometric":
        every = [(a, b) for a, b in every if a.stem.rstrip(digits) == b.stem.rstrip(digits)]
    return [every[i] for i in np.random.default_rng(0).permutation(len(every))[: COUNTS[name]]]


def labels(path: Path) -> np.ndarray:
    folder = path.parent if (path.parent / "corres").is_dir() else path.parents[1]
    index = np.loadtxt(folder / "corres" / f"{path.stem}.vts").astype(int) - 1
    return index[np.random.default_rng(0).permutation(len(index))[:SCORED_VERTICES]]


def part_of(path: Path, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """What lies on one side of a random plane."""
    mesh = tb.shapes.load(path)
    whole = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    order = np.argsort(whole.triangles_center @ np.random.default_rng(seed).normal(size=3))
    return mesh.vertices, mesh.faces[order[whole.area_faces[order].cumsum() < PART * whole.area]]


def watched(source: Any, target: Any) -> tuple[tb.shapes.Match, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        match = tb.shapes.match(source, target)
    return match, any("doubtful" in str(each.message) for each in caught)


def measure(number: int, source: Path, target: Path) -> dict[str, Any]:
    start = time.process_time()
    match, warned = watched(source, target)
    row = {"seconds": time.process_time() - start, "warned": warned}
    maps = [match.source_to_target]
    if number < FEW:
        start = time.process_time()
        maps.append(pyfm(source, target))
        row["pyfm_seconds"] = time.process_time() - start
        row["part_warned"] = watched(part_of(source, number), match.target)[1]
    errors = tb.shapes.geodesic_error(target, np.array(maps)[:, labels(source)], labels(target))
    row |= dict(zip(("error", "pyfm_error"), errors.mean(axis=1)), confidence=match.confidence)
    print(source.stem, "to", target.stem, *(f"{k} {v:.3g}" for k, v in row.items()), flush=True)
    return {"pair": [source.stem, target.stem], **row}


def summary(rows: list[dict[str, Any]]) -> dict[str, float]:
    errors, warned, seconds = (
        np.array([r[k] for r in rows]) for k in ("error", "warned", "seconds")
    )
    return {
        "mean": errors.mean(),
        "median": np.median(errors),
        "failed": (errors > FAILED).sum(),
        "and warned": warned[errors > FAILED].sum(),
        "good": (errors < GOOD).sum(),
        "but warned": warned[errors < GOOD].sum(),
        "parts warned": sum(row["part_warned"] for row in rows[:FEW]),
        "seconds": seconds.mean(),
        "times pyFM": sum(row["pyfm_seconds"] for row in rows[:FEW]) / seconds[:FEW].sum(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__)
    parser.add_argument("--scape", type=Path, help="SCAPE, remeshed anisotropically")
    parser.add_argument("--smal", type=Path, help="SMAL's remeshed test shapes")
    parser.add_argument("--gorillas", type=Path, help="TOSCA's remeshed gorillas and people")
    parser.add_argument("--isometric", type=Path, help="TOSCA's remeshed poses of each figure")
    args = parser.parse_args(argv)
    args.device = torch.device("cpu")  # the pipeline uses no other
    chosen = {name: pairs(name, folder) for name in COUNTS if (folder := getattr(args, name))}
    if not chosen or not all(chosen.values()):
        parser.error("give at least one folder, each with the OFF files of its set")
    with _harness.using_threads(1):
        results = {
            name: [measure(number, *pair) for number, pair in enumerate(each)]
            for name, each in chosen.items()
        }
    _harness.show("Hard pairs", {name: summary(rows) for name, rows in results.items()})
    _harness.record("hard_shapes", args, results, PEERS)


if __name__ == "__main__":
    main()
