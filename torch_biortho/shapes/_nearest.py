"""Nearest neighbours in tens of dimensions, where a product beats a tree."""

from __future__ import annotations

import numpy as np

from ._sampling import MOST_SAMPLES, Samples, samples
from ._surface import Floats, Indices, Surface

# Scores held at a time: a block that stays in the cache.
BLOCK = 2**19
# Beyond this many pairs of points, only the cells round the nearest sample are searched.
EXHAUSTIVE = 10**8


def nearest(queries: Floats, points: Floats) -> Indices:
    """For each row of `queries` (m, d), the nearest row of `points` (n, d)."""
    keys, lifted = _lift(queries, points)
    return _best(lifted, keys)


def nearest_on(surface: Surface, queries: Floats, points: Floats) -> Indices:
    """`nearest` for `points` (p, d) on a surface, exact unless that would be slow."""
    if len(queries) * len(points) <= EXHAUSTIVE:
        return nearest(queries, points)
    return nearest_by_cells(samples(surface, MOST_SAMPLES), queries, points)


def nearest_by_cells(cells: Samples, queries: Floats, points: Floats) -> Indices:
    """Search only round the nearest sample, for `points` (p, d) that vary smoothly."""
    keys, lifted = _lift(queries, points)
    members = _groups(cells.cell_of, len(cells.chosen))
    askers = _groups(_best(lifted, keys[cells.chosen]), len(cells.chosen))
    result = np.empty(len(queries), np.int64)
    for asking, ring in zip(askers, cells.ring.tolil().rows):
        if len(asking):
            near = np.concatenate([members[cell] for cell in ring])
            result[asking] = near[_best(lifted[asking], keys[near])]
    return result


def _lift(queries: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Rows (p, −|p|² / 2) and (q, 1), whose product is largest for the nearest p."""
    # Centring leaves float32 its digits for the differences.
    centre = points.mean(axis=0)
    points = points - centre
    return (
        np.hstack([points, -(points**2).sum(axis=1, keepdims=True) / 2], dtype=np.float32),
        np.hstack([queries - centre, np.ones((len(queries), 1))], dtype=np.float32),
    )


def _best(lifted: Floats, keys: Floats) -> Indices:
    rows = max(BLOCK // len(keys), 128)
    starts = range(0, len(lifted), rows)
    return np.concatenate([(lifted[i : i + rows] @ keys.T).argmax(axis=1) for i in starts])


def _groups(labels: Indices, count: int) -> list[Indices]:
    ends = np.bincount(labels, minlength=count).cumsum()
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
