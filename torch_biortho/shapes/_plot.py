"""A picture of a correspondence."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure

from ._match import Match
from ._mesh import Mesh
from ._polar import nearest_rotations
from ._surface import Floats, area_vectors, surface_of, unit


def plot(match: Match) -> Figure:
    """Draw the source in colour, and the target with the colours that the match carries across.

    The source is seen along its thinnest direction with its longest upright, and the target is
    turned to face the same way.

    Returns:
        A matplotlib figure with two axes. It needs no display: call `.savefig(path)`.

    >>> import trimesh
    >>> from torch_biortho.shapes import from_maps
    >>> sphere = trimesh.creation.icosphere(2)
    >>> [axes.get_title() for axes in plot(from_maps(sphere, sphere, np.eye(9))).axes]
    ['source', 'target']
    """
    meshes = match.source, match.target
    ours, theirs = map(_view, meshes)
    turn = nearest_rotations((theirs[match.source_to_target].T @ ours)[None])[0]
    views = ours, theirs @ turn
    colours = _colours(views[0])
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    panels = zip(meshes, views, (colours, match.transfer(colours)), ("source", "target"))
    for place, (mesh, view, colour, title) in enumerate(panels, 1):
        axes = figure.add_subplot(1, 2, place, title=title, aspect="equal")
        _draw(axes, mesh, view, colour)
    return figure


def _view(mesh: Mesh) -> Floats:
    """(n, 3): each vertex's distance to the right, up and towards the eye."""
    surface = surface_of(mesh)
    points = mesh.vertices[surface.vertex_of]
    points = points - points.mean(axis=0)
    points /= np.abs(points).max()
    # The file's own axes keep an upright model upright, which principal axes would not.
    depth, _, up = np.eye(3)[np.argsort(np.ptp(points, axis=0))]
    return points[surface.point_of] @ np.stack([np.cross(up, depth), up, depth], axis=1)


def _colours(view: Floats) -> Floats:
    """Hue tells the limbs apart, and fine stripes show a slip along one."""
    x, y, _ = ((view - view.min(axis=0)) / np.ptp(view, axis=0).clip(1e-9) - 0.5).T
    hue = (np.arctan2(y, x) / (2 * np.pi)) % 1
    saturation = (0.25 + 1.5 * np.hypot(x, y)).clip(0, 0.85)
    return hsv_to_rgb(np.stack([hue, saturation, 0.9 + 0.1 * np.cos(70 * y)], axis=1))


def _draw(axes: Axes, mesh: Mesh, view: Floats, colours: Floats) -> None:
    surface = surface_of(mesh)
    faces = surface.vertex_of[surface.faces]
    # In single precision, so that rounding does not reorder coincident faces.
    faces = faces[np.argsort(view[faces, 2].sum(axis=1).astype(np.float32), kind="stable")]
    light = 0.5 + 0.5 * np.abs(unit(area_vectors(view, faces))[:, 2:])
    shaded = (colours[faces].mean(axis=1) * light).clip(0, 1)
    # Edges in the colour of their face close the seams that antialiasing leaves.
    style = {"facecolors": shaded, "edgecolors": shaded, "linewidths": 0.3, "rasterized": True}
    axes.add_collection(PolyCollection(list(view[faces, :2]), **style))
    axes.autoscale_view()
    axes.set_axis_off()
