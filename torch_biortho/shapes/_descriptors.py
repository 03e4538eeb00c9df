"""Point descriptors: SHOT, wave kernel signatures and curvature."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ._arguments import check_count
from ._mesh import Mesh, load
from ._sampling import MOST_SAMPLES, Samples, samples
from ._spectrum import BASIS_SIZE, eigenpairs, laplacian, screened_solver
from ._surface import Floats, Indices, Surface, cached, sum_by, surface_of, unit

# Azimuth, elevation, distance, and the cosine between the normal and the frame's z.
SHOT_BINS = (8, 2, 2, 10)
SHOT_SIZE = 320
SHOT_RADIUS = 0.08
# The most vertices that serve as neighbours in `shot`.
SHOT_SUPPORT = 8000
# Centres described at a time, which bounds the memory at any radius.
SHOT_BLOCK = 256
CURVATURE_SCALES = (0.01, 0.02, 0.04)


def shot(mesh: Mesh | Any, *, radius: float = SHOT_RADIUS) -> Floats:
    """SHOT descriptors (Tombari, Salti and Di Stefano 2010): histograms of the nearby normals.

    The neighbours are up to 8,000 evenly spread vertices, weighted by area, so the time is linear
    in the size of the mesh and the result depends little on how it is triangulated.

    Args:
        mesh: a `Mesh` of n vertices, which keeps the result for reuse, or anything `load` takes.
        radius: the size of the neighbourhood, in units of √area.

    Returns:
        (n, 320): 8 azimuths × 2 elevations × 2 shells × 10 cosines. Rows have length one, or
        zero where no neighbour is within the radius.

    >>> import trimesh
    >>> shot(trimesh.creation.icosphere(2), radius=0.2).shape
    (162, 320)
    """
    if not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, not {radius!r}.")
    surface = surface_of(load(mesh))
    return _shot_everywhere(surface, float(radius))[surface.point_of]


def wks(mesh: Mesh | Any, *, count: int = 20) -> Floats:
    """Wave kernel signatures (Aubry, Schlickewei and Cremers 2011) from 100 eigenpairs.

    Column e is Σ φᵢ² gₑ(log λᵢ) / Σ gₑ(log λᵢ) over i ≥ 1. The Gaussians gₑ are evenly spaced
    inside the range of log λ, with a standard deviation of twice their spacing.

    Args:
        mesh: a `Mesh` of n vertices, which keeps its basis for reuse, or anything `load` takes.
        count: the number of energies.

    Returns:
        (n, count). Each column has mean one by area.

    >>> import trimesh
    >>> wks(trimesh.creation.icosphere(2), count=8).shape
    (162, 8)
    """
    check_count("count", count, 1)
    surface = surface_of(load(mesh))
    return wave_kernel(surface, count)[surface.point_of]


@cached
def wave_kernel(surface: Surface, count: int) -> Floats:
    values, vectors = eigenpairs(surface, min(BASIS_SIZE, len(surface.points)))
    levels = np.log(values[1:, None])
    energies, spacing = np.linspace(levels[0, 0], levels[-1, 0], count + 2, retstep=True)
    exponents = ((energies[1:-1] - levels) / (2 * spacing + 1e-9)) ** 2 / 2
    weights = np.exp(exponents.min(axis=0) - exponents)
    return vectors[:, 1:] ** 2 @ (weights / weights.sum(axis=0))


@cached
def curvature(surface: Surface) -> Floats:
    """(p, 3): the height of each point above smoothed copies of the surface, standardised."""
    stiffness, mass = laplacian(surface)
    columns = []
    for scale in CURVATURE_SCALES:
        smooth = screened_solver(scale**2 * stiffness, mass)(mass[:, None] * surface.points)
        height = ((surface.points - smooth) * surface.normals).sum(axis=1)
        height -= mass @ height
        # The floor keeps a plane or a sphere from being described by its rounding errors.
        columns.append(height / max(np.sqrt(mass @ height**2), scale**2))
    return np.stack(columns, axis=1)


@cached
def sampled_shot(surface: Surface) -> Floats:
    """(s, 320): SHOT at the finest samples."""
    support = samples(surface, MOST_SAMPLES)
    return _shot_at(surface, support.chosen, support, SHOT_RADIUS)


@cached
def _shot_everywhere(surface: Surface, radius: float) -> Floats:
    return _shot_at(surface, np.arange(len(surface.points)), samples(surface, SHOT_SUPPORT), radius)


def _shot_at(surface: Surface, centres: Indices, support: Samples, radius: float) -> Floats:
    points, normals = surface.points[support.chosen], surface.normals[support.chosen]
    tree = KDTree(points)
    result = np.empty((len(centres), SHOT_SIZE))
    for start in range(0, len(centres), SHOT_BLOCK):
        block = slice(start, start + SHOT_BLOCK)
        origins = surface.points[centres[block]]
        pairs = KDTree(origins).sparse_distance_matrix(tree, radius, output_type="ndarray")
        pairs = pairs[pairs["v"] > 0]
        row, near = pairs["i"], pairs["j"]
        offsets = (points[near] - origins[row]) / radius
        result[block] = _histograms(len(origins), row, offsets, normals[near], support.area[near])
    return result


def _frames(count: int, row: Indices, offsets: Floats, area: Floats) -> Floats:
    """(count, 3, 3): the principal axes x, y, z of each neighbourhood, as rows."""
    weights = area * (1 - np.linalg.norm(offsets, axis=1))
    moments = (weights[:, None] * offsets)[:, :, None] * offsets[:, None, :]
    axes = np.linalg.eigh(sum_by(row, moments.reshape(-1, 9), count).reshape(-1, 3, 3))[1]
    # Each axis points to the side that has more of the surface.
    votes = np.sign(np.einsum("ni,nij->nj", offsets, axes[row])) * area[:, None]
    axes *= np.where(sum_by(row, votes, count) < 0, -1, 1)[:, None, :]
    x, z = axes[..., 2], axes[..., 0]
    return np.stack([x, np.cross(z, x), z], axis=1)


def _histograms(count: int, row: Indices, offsets: Floats, normals: Floats, area: Floats) -> Floats:
    """Bin neighbours: each is at `offsets`, within the unit ball, from centre number `row`."""
    frames = _frames(count, row, offsets, area)[row]
    x, y, z = np.einsum("nij,nj->in", frames, offsets)
    positions = (
        np.arctan2(y, x) / (2 * np.pi) + 0.5,
        np.arctan2(z, np.hypot(x, y)) / np.pi + 0.5,
        np.linalg.norm(offsets, axis=1),
        np.einsum("ni,ni->n", frames[:, 2], normals) / 2 + 0.5,
    )
    # Along each axis a neighbour is shared between the two nearest bins; azimuth wraps round.
    bins, weights = row[None], area[None]
    for axis, (position, size) in enumerate(zip(positions, SHOT_BINS)):
        lower, share = np.divmod(position * size - 0.5, 1)
        pair = lower.astype(int) + np.array([[0], [1]])
        pair = pair % size if axis == 0 else pair.clip(0, size - 1)
        shape = (2 * len(bins), len(row))
        bins = (bins[:, None] * size + pair).reshape(shape)
        weights = (weights[:, None] * np.stack([1 - share, share])).reshape(shape)
    totals = np.bincount(bins.ravel(), weights.ravel(), count * SHOT_SIZE)
    return unit(totals.reshape(count, SHOT_SIZE))
