"""Sample poses, small enough to match in about a second."""

import functools
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

import torch_biortho as tb

POSES = Path(__file__).parents[2] / "examples" / "data" / "poses"


@functools.cache
def _pose(name):
    return tb.shapes.load(POSES / f"{name}.off")


@functools.cache
def _decimated(name, count, seed=0):
    """A pose with each vertex merged into the nearest of `count` random ones, and where each went.

    The cells are found on the rest pose, so poses with one count and seed share a numbering.
    """
    rest = trimesh.Trimesh(_pose("rest").vertices, _pose("rest").faces, process=False)
    n = len(rest.vertices)
    graph = coo_matrix((rest.edges_unique_length, tuple(rest.edges_unique.T)), (n, n))
    kept = np.random.default_rng(seed).permutation(n)[:count]
    *_, nearest = dijkstra(graph, False, kept, min_only=True, return_predecessors=True)
    place = np.empty(n, int)
    place[kept] = np.arange(count)
    faces = place[nearest][rest.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    return tb.shapes.Mesh(_pose(name).vertices[kept], faces, name), place[nearest]


@pytest.fixture(scope="session")
def pose():
    return _pose


@pytest.fixture(scope="session")
def decimated():
    return _decimated


@pytest.fixture(scope="session")
def source():
    return _decimated("walk", 900)[0]


@pytest.fixture(scope="session")
def target():
    return _decimated("rest", 900)[0]


@pytest.fixture(scope="session")
def found(source, target):
    return tb.shapes.match(source, target)


@pytest.fixture(scope="session")
def mean_error(target):
    """The mean geodesic error of a map from the vertices of `source` to those of `target`."""
    return lambda predicted: tb.shapes.geodesic_error(target, predicted, np.arange(900)).mean()
