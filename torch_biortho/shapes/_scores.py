"""Scoring by the Princeton protocol (Kim, Lipman and Funkhouser 2011)."""

from __future__ import annotations

from typing import Any

import numpy as np
import potpourri3d

from ._arguments import as_vertices, to_numpy
from ._mesh import Mesh, load
from ._surface import Floats, surface_of


def geodesic_error(target: Mesh | Any, predicted: Any, truth: Any) -> Floats:
    """The distance along the target from each predicted vertex to the true one, over √area.

    Distances are approximate. They come from the heat method, with one solve for each distinct
    true vertex that was missed. Stack several maps to share the solves, or pass a subset of the
    vertices.

    Args:
        target: the mesh that the indices refer to, or anything `load` takes.
        predicted: (..., n) vertices of the target, such as `source_to_target`.
        truth: (n,) the right vertices; `np.arange(n)` if the two meshes share a numbering.

    Returns:
        (..., n) errors.

    Opposite points of a sphere of unit area are √π / 2 = 0.89 apart:

    >>> import trimesh
    >>> geodesic_error(trimesh.creation.icosphere(3), [0, 3], [0, 0]).round(1).tolist()
    [0.0, 0.9]
    """
    target = load(target)
    predicted = as_vertices("predicted vertex", predicted, target)
    truth = as_vertices("true vertex", truth, target)
    if truth.ndim != 1 or predicted.shape[-1:] != truth.shape:
        raise ValueError(
            f"predicted and truth have shapes {predicted.shape} and {truth.shape}. "
            "Pass (..., n) and (n,)."
        )
    surface = surface_of(target)
    predicted, truth = surface.point_of[predicted], surface.point_of[truth]
    missed = predicted != truth
    solver = potpourri3d.MeshHeatMethodDistanceSolver(surface.points, surface.faces)
    errors = np.zeros(predicted.shape)
    for point in np.unique(np.broadcast_to(truth, missed.shape)[missed]):
        asking = truth == point
        errors[..., asking] = solver.compute_distance(point)[predicted[..., asking]]
    # Next to its source the heat method can fall short of the straight line, which no path does.
    chords = np.linalg.norm(surface.points[predicted] - surface.points[truth], axis=-1)
    return np.maximum(errors, chords) * missed


def error_curve(errors: Any, thresholds: Any) -> Floats:
    """The fraction of the errors that are at most each threshold: the Princeton curve.

    Args:
        errors: any shape, from `geodesic_error`; all are pooled.
        thresholds: (t,) distances.

    Returns:
        (t,) fractions from 0 to 1.

    >>> error_curve([0.0, 0.02, 0.07, 0.4], [0.05, 0.1, 0.25]).tolist()
    [0.5, 0.75, 0.75]
    """
    ordered = np.sort(to_numpy(errors), axis=None)
    if not len(ordered):
        raise ValueError("there are no errors to count. Pass the result of geodesic_error.")
    return np.searchsorted(ordered, to_numpy(thresholds), side="right") / len(ordered)
