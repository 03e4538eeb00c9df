"""Nearest neighbours in tens of dimensions, where a product beats a tree."""

from __future__ import annotations

import numpy as np

from ._sampling import MOST_SAMPLES, samples
from ._surface import Floats, Indices, Surface

# Scores held at a time: a block that stays in the cache.
BLOCK = 2**19
# Beyond this many pairs of points, only the cells round the nearest sample are searched.
EXHAUSTIVE = 10**8


def nearest(queries: Floats, points: Floats) -> Indices:
    """For each row of `queries` (m, d), the nearest row of `points` (n, d)."""
    # Centring leaves float32 its digits for the differences.
    centre = points.mean(axis=0)
    points = points - centre
    keys = np.vstack([points.T, -(points**2).sum(axis=1) / 2], dtype=np.float32)
    lifted = np.hstack([queries - centre, np.ones((len(queries), 1))], dtype=np.float32)
    rows = max(BLOCK // len(points), 128)
    starts = range(0, len(queries), rows)
    return np.concatenate([(lifted[i : i + rows] @ keys).argmax(axis=1) for i in starts])


def nearest_on(surface: Surface, queries: Floats, points: Floats) -> Indices:
    """`nearest` in linear time, for `points` (p, d) that vary smoothly over the surface."""
    if len(queries) * len(points) <= EXHAUSTIVE:
        return nearest(queries, points)
    cells = samples(surface, MOST_SAMPLES)
    members = _groups(cells.cell_of, len(cells.chosen))
    askers = _groups(nearest(queries, points[cells.chosen]), len(cells.chosen))
    result = np.empty(len(queries), np.int64)
    for asking, ring in zip(askers, cells.ring.tolil().rows):
        if len(asking):
            near = np.concatenate([members[cell] for cell in ring])
            result[asking] = near[nearest(queries[asking], points[near])]
    return result


def _groups(labels: Indices, count: int) -> list[Indices]:
    ends = np.bincount(labels, minlength=count).cumsum()
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
