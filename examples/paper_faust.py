"""The paper's shape experiment: coupled functional maps against three baselines.

The recipe is 320 SHOT descriptors in 30 eigenfunctions, the funnel mask, conjugate gradients and
no refinement. The paper does not say which baselines had the mask, so here all have it, and least
squares is also run without. FAUST (Bogo et al. 2014) may not be redistributed: get its
registrations from the data set's own site.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import torch_biortho as tb

POSES = Path(__file__).parent / "data" / "poses"
POSE_PAIRS = (("walk", "rest"), ("wave", "rest"))
FAUST_PAIRS = ((1, 0), (4, 0), (8, 0), (13, 10), (16, 10), (22, 10))
K = 30
FUNNEL = tb.fmaps.funnel_mask(K, dtype=torch.float64)
METHODS = {
    "biorthogonal": {"method": "biorthogonal", "W": FUNNEL, "solver": "cg"},
    "penalty": {"method": "penalty", "W": FUNNEL},
    "low rank": {"method": "low-rank", "W": FUNNEL},
    "least squares": {"method": "least-squares", "W": FUNNEL},
    "least squares, no mask": {"method": "least-squares"},
}
# Read from the paper's biorthogonal curve, which is for one FAUST pair that it does not name.
THRESHOLDS, PAPER_PERCENT = (0.05, 0.10, 0.25), (56.9, 82.6, 95.5)


def find_pairs(folder: Path | None) -> list[list[Path]]:
    if folder is None:
        return [[POSES / f"{name}.off" for name in pair] for pair in POSE_PAIRS]

    def registration(number: int) -> Path:
        stem = f"tr_reg_{number:03d}"
        for path in sorted(folder.rglob(f"{stem}.*")):
            if path.suffix.lower() in (".ply", ".off", ".obj"):
                return path
        raise FileNotFoundError(f"{folder} has no {stem}.ply. Pass FAUST's registrations folder.")

    return [[registration(number) for number in pair] for pair in FAUST_PAIRS]


def coefficients(mesh: tb.shapes.Mesh) -> torch.Tensor:
    return torch.from_numpy(tb.shapes.basis(mesh, K).project(tb.shapes.shot(mesh)))


def compare(
    source: tb.shapes.Mesh, target: tb.shapes.Mesh, stride: int
) -> tuple[np.ndarray, list[float]]:
    """For each method, the geodesic error of every `stride`-th vertex, and max |C1 C2 − I|."""
    A, B = coefficients(source), coefficients(target)
    scale = ((A.square().sum() + B.square().sum()) / (2 * K)).sqrt()
    truth = np.arange(0, len(source.vertices), stride)
    predicted, violations = [], []
    for options in METHODS.values():
        maps = tb.fmaps.solve(A / scale, B / scale, mu=0.01, **options)
        match = tb.shapes.from_maps(source, target, maps.C1, maps.C2)
        predicted.append(match.source_to_target[truth])
        violations.append(np.abs(match.C1 @ match.C2 - np.eye(K)).max())
    return tb.shapes.geodesic_error(target, predicted, truth), violations


def draw(errors: np.ndarray, on_faust: bool) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="geodesic error", ylabel="% of correspondences")
    radii = np.linspace(0, 0.5, 201)
    # The styles differ so that curves that tie both show.
    for name, row, style in zip(METHODS, errors, ("-", "--", "-.", ":", ":")):
        axes.plot(radii, 100 * tb.shapes.error_curve(row, radii), style, label=name)
    if on_faust:
        axes.plot(
            THRESHOLDS, PAPER_PERCENT, "ko", label="biorthogonal, in the paper", clip_on=False
        )
    axes.set(xlim=(0, 0.5), ylim=(0, 100), title="FAUST" if on_faust else "sample poses")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faust", nargs="?", type=Path, help="folder; default: the sample poses")
    parser.add_argument("--stride", type=int, default=10, help="score every n-th vertex (10)")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder (default: out)")
    args = parser.parse_args(argv)
    if args.stride < 1:
        parser.error("--stride must be at least 1")
    try:
        pairs = find_pairs(args.faust)
        meshes = {path: tb.shapes.load(path) for path in set().union(*pairs)}
        args.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")

    results = [compare(meshes[a], meshes[b], args.stride) for a, b in tqdm(pairs, unit="pair")]
    errors = np.hstack([errors for errors, _ in results])
    violations = np.max([violations for _, violations in results], axis=0)
    print(f"{'':24}mean error   % within 0.05 / 0.10 / 0.25   max |C1 C2 - I|")
    for name, row, violation in zip(METHODS, errors, violations):
        within = " / ".join(f"{100 * x:5.1f}" for x in tb.shapes.error_curve(row, THRESHOLDS))
        print(f"{name:24}{row.mean():10.4f}   {within:>27}   {violation:15.0e}")
    path = args.out / "paper_faust.png"
    draw(errors, args.faust is not None).savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
