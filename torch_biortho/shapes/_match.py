"""From two meshes to a correspondence."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from . import _terms
from ._arguments import as_matrix, as_vertices, check_count, to_numpy
from ._candidates import anchors_among, candidates
from ._mesh import Mesh, load
from ._nearest import nearest_on
from ._refine import Refiner
from ._sampling import MOST_SAMPLES
from ._search import TRIAL_SIZE, search
from ._spectrum import check_room, eigenpairs
from ._surface import Floats, Indices, Surface, surface_of
from ._tips import TIP_BASIS

ITERATIONS = 200
# The number of samples in the last round of refinement, and the sizes that the map grows through.
LAST_ROUND = (MOST_SAMPLES, (90, 100, 100, 100))
# Below this confidence, `match` warns.
DOUBTFUL = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Match:
    """A correspondence between a source of n vertices and a target of m, in NumPy arrays.

    Attributes:
        source, target: the two meshes.
        source_to_target: (n,) int64, the target vertex that each source vertex goes to.
        target_to_source: (m,) int64, the other way.
        C1: (k, k). If a function has the coefficients `a` in `basis(source, k)`, its counterpart
            has `a @ C1` in `basis(target, k)`.
        C2: (k, k), the other way.
        confidence: from 0 to 1; `match` warns below 0.5. It is low if a different map fits almost
            as well, if even the best map fits badly, or if one shape has a far wider opening than
            the other, as a partial shape has, even with landmarks. It judges which limb goes with
            which, so `refine=False` does not change it. `None` if the maps came from elsewhere,
            as in `from_maps`, or the match was saved without it.

    >>> import numpy as np, trimesh
    >>> sphere = trimesh.creation.icosphere(2)
    >>> tb.shapes.from_maps(sphere, sphere, np.eye(9))
    <Match: 162 to 162 vertices, k = 9>
    """

    __module__ = "torch_biortho.shapes"

    source: Mesh
    target: Mesh
    source_to_target: Indices
    target_to_source: Indices
    C1: Floats
    C2: Floats
    # Matches that were pickled without this field find the default on the class.
    confidence: float | None = None

    def transfer(self, values: Any, *, reverse: bool = False) -> Any:
        """Carry per-vertex values (n, ...) from the source to the target, giving (m, ...).

        Each target vertex takes the value of its match, so labels and colours stay exact. A tensor
        gives a tensor. With `reverse`, values go from the target to the source.

        >>> import trimesh
        >>> sphere = trimesh.creation.icosphere(2)
        >>> from_maps(sphere, sphere, np.eye(9)).transfer(np.arange(162))[:4].tolist()
        [0, 1, 2, 3]
        """
        origin = self.target if reverse else self.source
        index = self.source_to_target if reverse else self.target_to_source
        values = values if isinstance(values, torch.Tensor) else np.asarray(values)
        if values.shape[:1] != (len(origin.vertices),):
            raise ValueError(
                f"values have shape {tuple(values.shape)}. Pass one row for each of the "
                f"{len(origin.vertices)} vertices of {origin.name}."
            )
        return values[index]

    def __repr__(self) -> str:
        n, m = len(self.source_to_target), len(self.target_to_source)
        return f"<Match: {n} to {m} vertices, k = {len(self.C1)}>"


def match(
    source: Mesh | Any,
    target: Mesh | Any,
    *,
    landmarks: Any = None,
    k: int = 30,
    refine: bool = True,
    progress: bool = False,
) -> Match:
    """Find which points correspond on two whole shapes of one kind, such as two poses of a body.

    The result does not depend on position, rotation, units or the order of the vertices, except
    in which of several equally good maps an exactly symmetric shape gets. The less one shape has
    to stretch to become the other, the better the map. Boundaries, zero-area and non-manifold
    faces, duplicate and unreferenced vertices and any winding are accepted.

    The steps are:

    1. Clean. A private copy is scaled to unit area, welded where vertices are within 1e-6 of each
       other, cut down to its largest connected piece, wound outwards, and put in a canonical pose
       and order. Vertices left out follow their nearest neighbour.
    2. Describe. Each shape gets a `basis` of 100 functions, `shot`, `wks` and curvature.
    3. Solve rival maps. The six likeliest pairings of the tips of the shapes' limbs, and no
       pairing at all, make seven problems for one batched `fmaps.solve`. Each asks its map to
       carry the descriptors across, to keep products of functions, not to mirror, and to stay
       near the diagonal.
    4. Choose and refine. Each rival bends the source onto the target, as rigidly as possible,
       while its map grows a few rows at a time, as in ZoomOut (Melzi et al. 2019). The best two
       grow to 80 × 80, and the one that fits better and tears less, judged at both sizes, wins.
       Unless it wins clearly, steps 3 and 4 go on to thirty pairings and five more finalists,
       which about doubles the time. The winner grows to 100 × 100 and gives the point maps.
    5. Fit. A last `fmaps.solve` gives the `C1` and `C2` that best agree with both point maps.

    Args:
        source, target: meshes, or anything `load` takes. A `Mesh` keeps its basis and
            descriptors, so load a shape once to match it many times.
        landmarks: (l, 2) known pairs of a source and a target vertex. Where the winning map
            disagrees with them, they hold only at their own vertices.
        k: the size of `C1` and `C2`. It has no effect on refined point maps.
        refine: if false, return the maps that the descriptors give, and their nearest neighbours.
        progress: show a progress bar on standard error.

    Returns:
        A `Match` with `.source_to_target`, `.target_to_source`, and `.C1 @ .C2` = I to rounding.

    Warns:
        UserWarning: if `.confidence` is below 0.5. Look at `plot(match)`, and give landmarks.
            Also if a mesh's largest connected piece has under 90% of its area.

    Raises:
        ValueError: if a mesh has fewer than max(k, 30) connected vertices or no area, or a
            landmark is out of range.

    >>> import trimesh
    >>> ball = trimesh.creation.icosphere(2)
    >>> x, y, z = ball.vertices.T
    >>> pebble = ball.vertices * (3 + x + x * y + y * z * z + z**3)[:, None]
    >>> found = match((pebble, ball.faces), (10 * pebble[::-1], 161 - ball.faces))
    >>> found.source_to_target[:4].tolist()
    [161, 160, 159, 158]
    >>> np.allclose(found.C1 @ found.C2, np.eye(30))
    True
    """
    check_count("k", k, 2)
    source, target = load(source), load(target)
    pairs = _check_landmarks(landmarks, source, target)
    a, b = surface_of(source), surface_of(target)
    for surface in (a, b):
        check_room(surface, max(k, TIP_BASIS))
    pins = np.stack([a.point_of[pairs[:, 0]], b.point_of[pairs[:, 1]]], axis=1)

    with tqdm(total=5, desc="matching", unit="stage", disable=not progress) as bar:
        for surface in (a, b):
            eigenpairs(surface, k)
            _terms.descriptor_terms(surface, TRIAL_SIZE)
            bar.update()

        refiner = Refiner(a, b, pins)
        winner, confidence = search(refiner)
        bar.update()

        if refine:
            state = refiner.run(winner.state, *LAST_ROUND)
            bar.update()
            forward, backward = refiner.point_maps(state)
            C1, C2 = _terms.fit(a, b, forward, backward, k)
        else:
            problem = candidates(a, b, anchors_among(pins), [winner.pairing], k)
            (C1,), (C2,) = _terms.solve(a, b, problem, ITERATIONS)
            bar.update()
            forward, backward = point_maps(a, b, eigenpairs(a, k)[1], eigenpairs(b, k)[1], C1, C2)
        bar.update()

    result = on_vertices(source, target, forward, backward, C1, C2)
    result.source_to_target[pairs[:, 0]] = pairs[:, 1]
    result.target_to_source[pairs[:, 1]] = pairs[:, 0]
    if confidence < DOUBTFUL:
        warnings.warn(
            f"The match of {source.name} to {target.name} is doubtful (confidence "
            f"{confidence:.2f}): limbs may be swapped, or a shape may be partial or symmetric. "
            "Look at the picture, shapes.plot(match), and if it is wrong, give "
            "landmarks=[[source vertex, target vertex], ...], one on each limb. A partial "
            "shape warns even then.",
            stacklevel=2,
        )
    return replace(result, confidence=confidence)


def from_maps(source: Mesh | Any, target: Mesh | Any, C1: Any, C2: Any = None) -> Match:
    """Turn functional maps of your own, such as those of `fmaps.solve`, into point maps.

    Source vertex i goes to the vertex whose row of the target's basis is nearest to row i of
    Φ C1, and the same with C2 the other way. Nothing is refined.

    Args:
        source, target: meshes, or anything `load` takes.
        C1: (k, k), in `basis(source, k)` and `basis(target, k)`, acting on rows as in `Match`.
        C2: (k, k), the map back; by default the inverse of `C1`.

    >>> import trimesh
    >>> sphere = trimesh.creation.icosphere(2)
    >>> from_maps(sphere, sphere, np.eye(9)).source_to_target[:4].tolist()
    [0, 1, 2, 3]
    """
    source, target = load(source), load(target)
    C1 = as_matrix("C1", C1)
    C2 = np.linalg.pinv(C1) if C2 is None else as_matrix("C2", C2)
    k = len(C1)
    if not C1.shape == C2.shape == (k, k):
        raise ValueError(f"the maps have shapes {C1.shape} and {C2.shape}. Both must be (k, k).")
    a, b = surface_of(source), surface_of(target)
    forward, backward = point_maps(a, b, eigenpairs(a, k)[1], eigenpairs(b, k)[1], C1, C2)
    return on_vertices(source, target, forward, backward, C1, C2)


def point_maps(
    a: Surface, b: Surface, X: Floats, Y: Floats, C1: Floats, C2: Floats
) -> tuple[Indices, Indices]:
    return nearest_on(b, X @ C1, Y), nearest_on(a, Y @ C2, X)


def on_vertices(
    source: Mesh, target: Mesh, forward: Indices, backward: Indices, C1: Floats, C2: Floats
) -> Match:
    """Restate maps between the points of two surfaces for the vertices of their meshes."""
    a, b = surface_of(source), surface_of(target)
    there, back = b.vertex_of[forward[a.point_of]], a.vertex_of[backward[b.point_of]]
    return Match(source, target, there.astype(np.int64), back.astype(np.int64), C1, C2)


def _check_landmarks(landmarks: Any, source: Mesh, target: Mesh) -> Indices:
    pairs = to_numpy([] if landmarks is None else landmarks)
    if not pairs.size:
        return np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"landmarks have shape {pairs.shape}. Pass (l, 2): a source and a target vertex a row."
        )
    columns = [as_vertices("landmark", *each) for each in zip(pairs.T, (source, target))]
    pairs = np.stack(columns, axis=1)
    distinct = np.unique(pairs, axis=0)[:, 0]
    if len(repeated := distinct[1:][np.diff(distinct) == 0]):
        raise ValueError(f"landmarks send source vertex {repeated[0]} to two places. Keep one.")
    return pairs
