"""Shape matching beside pyFM: geodesic error and time from two files to a map, and scaling.

Both run on one CPU thread, taking turns on the same files, and are timed by CPU time. Every file
has its vertices shuffled, so that neither can gain from a shared numbering. pyFM runs on meshes
of unit area with wave kernel signatures, its orientation term, ICP, and ZoomOut from 30 to 100.

With no folder, this runs the sample poses and the scaling, and writes shapes.json. With --faust it
writes shapes_faust.json. FAUST is not included, since it may not be redistributed.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import trimesh
from pyFM.functional import FunctionalMapping
from pyFM.mesh import TriMesh
from scipy.spatial import KDTree

import torch_biortho as tb

from . import _harness

POSES = Path(__file__).parents[1] / "examples" / "data" / "poses"
SIX_PAIRS = ((1, 0), (4, 0), (8, 0), (13, 10), (16, 10), (22, 10))
SCORED_VERTICES = 1000
THRESHOLDS = (0.05, 0.10, 0.25)
# The shares of their vertices that a decimated source and target keep.
DECIMATED = (0.5, 0.7)
SIZES = (7_000, 70_000)
PEERS = ("pyfmaps", "scipy", "robust_laplacian", "potpourri3d")


class Case(NamedTuple):
    """Two files that share a numbering, and the share of its vertices that each is to keep."""

    source: Path
    target: Path
    shares: tuple[float, float] = (1, 1)


def ours(source: Path, target: Path) -> np.ndarray:
    return tb.shapes.match(source, target).source_to_target


def pyfm(source: Path, target: Path) -> np.ndarray:
    """Wave kernel signatures, the orientation term, ICP, and ZoomOut from 30 to 100."""
    # pyFM's point map runs from its second mesh to its first.
    model = FunctionalMapping(*(TriMesh.load(str(p), normalize=True) for p in (target, source)))
    model.preprocess(descr_type="WKS", subsample_step=5)
    model.fit(K=(30, 30), w_orient=1)
    return model.get_p2p(model.zoomout_refine(model.icp_refine(), nit=14, step=5))


MATCHERS: dict[str, Callable[[Path, Path], np.ndarray]] = {"ours": ours, "pyFM": pyfm}


def collapse_edges(vertices: np.ndarray, faces: np.ndarray, count: int) -> np.ndarray:
    """Merge the ends of short edges until `count` vertices are left; return each one's survivor."""
    survivor = np.arange(len(vertices))
    excess = len(vertices) - count
    while excess > 0:
        edges = trimesh.Trimesh(vertices, faces, process=False).edges_unique
        rings = trimesh.graph.neighbors(edges, len(vertices))
        lengths = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
        step, touched = np.arange(len(vertices)), set()
        for a, b in edges[np.argsort(lengths)[: len(edges) // 2]].tolist():
            # Ends with a third common neighbour would pinch the surface.
            if excess and not touched & {a, b} and len({*rings[a]} & {*rings[b]}) == 2:
                step[b], excess = a, excess - 1
                touched.update(rings[a], rings[b])
        if not touched:
            break
        survivor, faces = step[survivor], proper(step[faces])
    return survivor


def proper(faces: np.ndarray) -> np.ndarray:
    return faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


def remesh(original: Path, share: float, path: Path, seed: int) -> np.ndarray:
    """Write a shuffled copy with `share` times the vertices; return each old vertex's new index."""
    mesh = tb.shapes.load(original)
    vertices, faces, count = mesh.vertices, mesh.faces, round(share * len(mesh.vertices))
    while len(vertices) < count:
        vertices, faces = trimesh.remesh.subdivide(vertices, faces)
    survivor = collapse_edges(vertices, faces, count)
    kept = np.random.default_rng(seed).permutation(np.unique(survivor))
    place = np.empty(len(vertices), int)
    place[kept] = np.arange(len(kept))
    trimesh.Trimesh(vertices[kept], proper(place[survivor[faces]]), process=False).export(path)
    return place[survivor[: len(mesh.vertices)]]


def measure(case: Case, matchers: Sequence[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, _harness.using_threads(1):
        files = Path(folder, "source.off"), Path(folder, "target.off")
        asked, _ = map(remesh, case[:2], case.shares, files, (1, 2))
        scored = np.random.default_rng(0).permutation(len(asked))[:SCORED_VERTICES]
        maps, seconds = [], []
        for name in matchers:
            start = time.process_time()
            maps.append(MATCHERS[name](*files))
            seconds.append(time.process_time() - start)
        # Distances on the original, where they are cheap and the same at every resolution.
        target, original = tb.shapes.load(files[1]), tb.shapes.load(case.target)
        found = target.vertices[np.array(maps)[:, asked[scored]]]
        predicted = KDTree(original.vertices).query(found)[1]
        errors = tb.shapes.geodesic_error(original, predicted, scored)
    row: dict[str, Any] = {
        "pair": [case.source.stem, case.target.stem],
        "vertices": [len(maps[0]), len(target.vertices)],
    }
    for name, error, spent in zip(matchers, errors, seconds):
        within = tb.shapes.error_curve(error, THRESHOLDS).tolist()
        row[name] = {"error": error.mean(), "within": within, "seconds": spent}
    figures = (f"{n} {row[n]['error']:.4f} in {row[n]['seconds']:.1f} s" for n in matchers)
    print(" to ".join(row["pair"]), row["vertices"], *figures, sep="  ", flush=True)
    return row


def measure_size(case: Case, size: int) -> dict[str, Any]:
    share = size / len(tb.shapes.load(case.source).vertices)
    row = measure(case._replace(shares=(share, share)), ["ours"])
    unit = 1 if sys.platform == "darwin" else 1024
    return row | {"peak_bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit}


def scaling(case: Case) -> list[dict[str, Any]]:
    """In a fresh process and from small to large, so that each peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        # The first run pays for imports, which would flatter the growth.
        _, small, large = pool.map(measure_size, [case] * 3, (SIZES[0], *SIZES))
    growth = large["ours"]["seconds"] / small["ours"]["seconds"]
    print(f"time grows {growth:.1f} times; peak memory {large['peak_bytes'] / 1e9:.2f} GB")
    return [small, large]


def different_people(count: int) -> list[tuple[int, int]]:
    """Random pairs of FAUST registrations, of which each person has ten in a row."""
    generator, pairs = np.random.default_rng(0), []
    while len(pairs) < count:
        a, b = generator.integers(100, size=2).tolist()
        if a // 10 != b // 10 and (a, b) not in pairs:
            pairs.append((a, b))
    return pairs


def mesh_files(folder: Path, pattern: str, least: int) -> list[Path]:
    files = sorted(p for p in folder.glob(pattern) if p.suffix.lower() in (".off", ".obj", ".ply"))
    if len(files) < least:
        sys.exit(f"{folder} has {len(files)} mesh files named {pattern}, and needs {least}.")
    return files


def choose_cases(args: argparse.Namespace) -> tuple[str, dict[str, list[Case]]]:
    """The name of the record, and its groups of cases."""
    if args.faust:
        files = mesh_files(args.faust, "tr_reg_*", 100)
        six = [Case(files[a], files[b]) for a, b in SIX_PAIRS]
        people = [Case(files[a], files[b]) for a, b in different_people(20)]
        decimated = [case._replace(shares=DECIMATED) for case in people[:6]]
        return "shapes_faust", {"six": six, "different people": people, "decimated": decimated}
    if args.poses:
        groups = {}
        for folder in args.poses:
            files = mesh_files(folder, "*", 2)
            groups[folder.name] = [Case(a, b) for a, b in zip(files[::2], files[1::2])]
        return "shapes_poses", groups
    poses = [Case(POSES / "male_walk.off", POSES / "rest.off")]
    decimated = [Case(POSES / "walk.off", POSES / "wave.off", DECIMATED)]
    return "shapes", {"poses": poses, "decimated": decimated}


def summarise(group: str, rows: list[dict[str, Any]]) -> None:
    for name in MATCHERS:
        errors, seconds = (np.array([row[name][k] for row in rows]) for k in ("error", "seconds"))
        print(
            f"{group}, {name}: mean error {errors.mean():.4f}, worst pair {errors.max():.4f}, "
            f"{seconds.mean():.1f} s a pair"
        )


def main(argv: Sequence[str] | None = None) -> None:
    parser = _harness.parser(__doc__)
    data = parser.add_mutually_exclusive_group()
    data.add_argument("--faust", type=Path, help="the folder of FAUST's 100 registrations")
    data.add_argument("--poses", type=Path, nargs="+", help="folders, each of one mesh in poses")
    args = parser.parse_args(argv)
    args.device = torch.device("cpu")  # the pipeline uses no other
    name, groups = choose_cases(args)
    results = {} if args.poses else {"scaling": scaling(next(iter(groups.values()))[0])}
    for group, cases in groups.items():
        results[group] = [measure(case, list(MATCHERS)) for case in cases]
        summarise(group, results[group])
    _harness.record(name, args, results, PEERS)


if __name__ == "__main__":
    main()
