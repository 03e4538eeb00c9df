"""Meshes from arrays, tensors and trimesh objects."""

import pickle
import weakref

import numpy as np
import pytest
import torch
import trimesh

from torch_biortho.shapes._mesh import load

V = [[9, 9, 9], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 1, 0]]
F = [[1, 2, 3], [1, 3, 4]]

SOURCES = {
    "lists": lambda: (V, F),
    "pair": lambda: ((V, F),),
    "narrow": lambda: (np.asfortranarray(V, np.float32), np.array(F, np.uint8)),
    "float-indices": lambda: (V, np.array(F, float)),
    "quads": lambda: (V, np.array([[1, 2, 3, 4]])),
    "tensors": lambda: (torch.tensor(V).bfloat16().requires_grad_(), torch.tensor(F)),
    "trimesh": lambda: (trimesh.Trimesh(V, F, process=False),),
}


@pytest.mark.parametrize("source", SOURCES)
def test_sources(source):
    mesh = load(*SOURCES[source]())
    assert (mesh.vertices.tolist(), mesh.faces.tolist()) == (V, F)
    assert (mesh.vertices.dtype, mesh.faces.dtype) == (np.float64, np.int64)
    assert type(mesh.vertices) is type(mesh.faces) is np.ndarray
    assert mesh.vertices.flags.c_contiguous


def test_mixed_polygons():
    assert load(V, [[1, 2, 3, 4], [0, 1, 2]]).faces.tolist() == [*F, [0, 1, 2]]


def test_mesh_is_a_frozen_copy():
    vertices, faces = np.array(V, float), np.array(F)
    mesh = load(vertices, faces)
    vertices[:], faces[:] = 0, 0
    for copy in mesh, pickle.loads(pickle.dumps(mesh)):
        assert (copy.vertices.tolist(), copy.faces.tolist(), copy.name) == (V, F, mesh.name)
        assert not copy.vertices.flags.writeable
        assert not copy.faces.flags.writeable
    with pytest.raises(AttributeError):
        mesh.vertices = vertices


def test_mesh_is_a_cache_key():
    mesh = load(V, F)
    cache = weakref.WeakKeyDictionary({mesh: 1})
    assert load(mesh) in cache
    assert load(V, F) not in cache


@pytest.mark.parametrize(
    ("vertices", "faces", "cause"),
    [
        (np.transpose(V), F, r"shape \(3, 6\)"),
        (V, np.transpose(F * 5), r"shape \(3, 10\)"),
        (V, [1, 2, 3], r"shape \(3,\)"),
        ([*V, [0, 1]], F, "differ in length"),
        (np.array(V, complex), F, "real numbers"),
        (V, [[1, 2, 3], [1, 2]], "at least 3"),
        (V, [[1, 2, 2.5]], "not an integer"),
        (V, [*F, [1, 2, -1]], "face 2: vertex index -1 is out of range"),
        (V, [], "no faces"),
        (np.broadcast_to(0.0, (10**9, 3)), F, "too large"),
        (V, np.broadcast_to(0, (10**9, 3)), "too large"),
    ],
)
def test_bad_arrays(vertices, faces, cause):
    with pytest.raises(ValueError, match=f"mesh from arrays: .*{cause}"):
        load(vertices, faces)


def test_other_objects():
    with pytest.raises(ValueError, match="PointCloud: there are no faces"):
        load(trimesh.PointCloud(V))
    with pytest.raises(TypeError, match="Scene"):
        load(trimesh.Scene())
    with pytest.raises(TypeError, match="one mesh"):
        load("a.off", "b.off")
