"""Bases and descriptors against closed forms and plain loops."""

import itertools

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from torch_biortho import shapes
from torch_biortho.shapes._nearest import nearest, nearest_on
from torch_biortho.shapes._polar import nearest_rotations
from torch_biortho.shapes._surface import surface_of


@pytest.fixture(scope="module")
def pebble():
    ball = trimesh.creation.icosphere(2)
    x, y, z = ball.vertices.T
    vertices = ball.vertices * (3 + x + x * y + y * z * z + z**3)[:, None]
    mesh = trimesh.Trimesh(vertices, ball.faces, process=False)
    return mesh.apply_scale(mesh.area**-0.5)


@pytest.mark.parametrize(("subdivisions", "tolerance"), [(2, 0.08), (4, 0.006)])
def test_spectrum_of_a_sphere(subdivisions, tolerance):
    sphere = trimesh.creation.icosphere(subdivisions, radius=7)
    basis = shapes.basis(sphere, 16)
    exact = [4 * np.pi * l * (l + 1) for l in range(4) for _ in range(2 * l + 1)]
    np.testing.assert_allclose(basis.eigenvalues, exact, rtol=tolerance)
    # The coordinates are the harmonics of degree one.
    rebuilt = basis.eigenvectors[:, 1:4] @ basis.project(sphere.vertices)[:, 1:4].T
    np.testing.assert_allclose(rebuilt, sphere.vertices, atol=0.05)


def test_spectrum_of_a_rectangle():
    x, y = np.meshgrid(np.linspace(0, 2, 61), np.linspace(0, 0.5, 16), indexing="ij")
    i = np.arange(x.size).reshape(x.shape)
    quads = np.stack([i[:-1, :-1], i[1:, :-1], i[1:, 1:], i[:-1, 1:]], axis=-1).reshape(-1, 4)
    basis = shapes.basis((np.c_[x.ravel(), y.ravel(), 0 * x.ravel()], quads), 8)
    exact = sorted(np.pi**2 * (m**2 / 4 + 4 * n**2) for m in range(8) for n in range(3))
    np.testing.assert_allclose(basis.eigenvalues, exact[:8], rtol=0.01)


@pytest.mark.parametrize("k", [1, 30, 120])
def test_basis_is_orthonormal(source, k):
    basis = shapes.basis(source, k)
    assert basis.mass.sum() == pytest.approx(1)
    np.testing.assert_allclose(basis.project(basis.eigenvectors), np.eye(k), atol=1e-7)


def shot_by_loops(mesh, mass, vertex, radius):
    normals = np.zeros((len(mesh.vertices), 3))
    for face, normal, area in zip(mesh.faces, mesh.face_normals, mesh.area_faces):
        normals[face] += area * normal
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = (mesh.vertices - mesh.vertices[vertex]) / radius
    d = np.linalg.norm(offsets, axis=1)
    near = np.flatnonzero((d > 0) & (d < 1))
    moment = sum(mass[j] * (1 - d[j]) * np.outer(offsets[j], offsets[j]) for j in near)
    z, _, x = (
        axis * np.sign(mass[near] @ np.sign(offsets[near] @ axis))
        for axis in np.linalg.eigh(moment)[1].T
    )

    def tent(position, size, wraps=False):
        gaps = position * size - 0.5 if wraps else np.clip(position * size - 0.5, 0, size - 1)
        gaps = np.abs(gaps - np.arange(size))
        return np.maximum(0, 1 - (np.minimum(gaps, size - gaps) if wraps else gaps))

    histogram = np.zeros((8, 2, 2, 10))
    for j in near:
        q = offsets[j]
        azimuth = tent(np.arctan2(q @ np.cross(z, x), q @ x) / (2 * np.pi) + 0.5, 8, wraps=True)
        elevation = tent(np.arcsin(q @ z / d[j]) / np.pi + 0.5, 2)
        shell, cosine = tent(d[j], 2), tent((normals[j] @ z + 1) / 2, 10)
        histogram += mass[j] * np.einsum("a,b,c,d->abcd", azimuth, elevation, shell, cosine)
    return histogram.ravel() / np.linalg.norm(histogram)


def test_shot_against_loops(pebble):
    mass = shapes.basis(pebble).mass
    expected = [shot_by_loops(pebble, mass, vertex, 0.25) for vertex in range(0, 162, 7)]
    np.testing.assert_allclose(shapes.shot(pebble, radius=0.25)[::7], expected, atol=1e-4)


def test_shot_is_zero_without_neighbours(pebble):
    assert not shapes.shot(pebble, radius=1e-3).any()


def test_wks_against_its_formula(pebble):
    basis = shapes.basis(pebble, 100)
    levels = np.log(basis.eigenvalues[1:])
    spacing = np.ptp(levels) / 6
    for e, column in enumerate(shapes.wks(pebble, count=5).T, 1):
        g = np.exp(-((levels[0] + e * spacing - levels) ** 2) / (2 * (2 * spacing) ** 2))
        np.testing.assert_allclose(column, basis.eigenvectors[:, 1:] ** 2 @ g / g.sum(), rtol=1e-6)


@pytest.mark.parametrize("describe", [shapes.shot, shapes.wks])
def test_descriptors_ignore_pose_and_units(source, describe):
    moved = 1e3 * source.vertices @ Rotation.from_rotvec([1, 2, 3]).as_matrix() + 50
    np.testing.assert_allclose(describe((moved, source.faces)), describe(source), atol=1e-5)


@pytest.mark.parametrize("describe", [shapes.shot, shapes.wks, lambda m: shapes.basis(m).mass])
def test_editing_a_result_leaves_the_cache_alone(source, describe):
    describe(source)[:] = 0
    assert describe(source).any()


def test_nearest_against_all_distances():
    queries, points = 1e3 + np.random.default_rng(0).normal(size=(2, 900, 12))
    distances = np.linalg.norm(queries[:, None] - points, axis=-1)
    np.testing.assert_array_equal(nearest(queries, points), distances.argmin(axis=1))


def test_search_by_cells_for_large_meshes(pose, monkeypatch):
    surface = surface_of(pose("rest"))
    queries = surface.points + 1e-4 * surface.normals
    exact = nearest(queries, surface.points)
    monkeypatch.setattr("torch_biortho.shapes._nearest.EXHAUSTIVE", 0)
    assert (nearest_on(surface, queries, surface.points) == exact).mean() > 0.97


def test_nearest_rotations_of_stretches_and_mirrors():
    stretches = [[1, b, c] for b, c in itertools.product([1, 0.1], [0.05, 1e-4, 0, -0.05])]
    U, V = (Rotation.random(len(stretches), seed).as_matrix() for seed in (0, 1))
    matrices = 1e-5 * (U * np.array(stretches)[:, None]) @ V
    np.testing.assert_allclose(nearest_rotations(matrices), U @ V, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mesh: shapes.basis(mesh, 0), "k must be an integer of at least 1"),
        (lambda mesh: shapes.basis(mesh, 2.5), "k must be an integer"),
        (lambda mesh: shapes.basis(mesh, 163), "too few vertices for a basis of 163"),
        (lambda mesh: shapes.basis(mesh).project(np.ones(5)), "one row for each of the 162"),
        (lambda mesh: shapes.shot(mesh, radius=float("nan")), "radius must be positive"),
        (lambda mesh: shapes.wks(mesh, count=0), "count must be an integer"),
    ],
)
def test_bad_arguments(pebble, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(pebble)
