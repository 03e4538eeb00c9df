"""The default match, on poses whose true correspondence is known."""

import gc
import weakref

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

import torch_biortho as tb
from torch_biortho import shapes
from torch_biortho.shapes import _descriptors, _polar, _spectrum
from torch_biortho.shapes._surface import surface_of


def test_two_bodies_at_full_size(pose):
    source, target = pose("male_walk"), pose("rest")
    match, truth = shapes.match(source, target), np.arange(0, 5002, 25)
    assert shapes.geodesic_error(target, match.source_to_target[truth], truth).mean() < 0.017
    assert shapes.geodesic_error(source, match.target_to_source[truth], truth).mean() < 0.017


def test_meshes_with_different_vertices(decimated):
    (source, ours), (target, theirs) = decimated("squat", 1500, 1), decimated("wave", 2600, 2)
    match = shapes.match(source, target)
    assert (match.source_to_target.shape, match.target_to_source.shape) == ((1500,), (2600,))
    ours, theirs = ours[::25], theirs[::25]
    assert shapes.geodesic_error(target, match.source_to_target[ours], theirs).mean() < 0.025
    assert shapes.geodesic_error(source, match.target_to_source[theirs], ours).mean() < 0.025


def test_maps_are_inverse_and_carry_functions(found, mean_error):
    assert mean_error(found.source_to_target) < 0.01
    np.testing.assert_allclose(found.C1 @ found.C2, np.eye(30), atol=1e-10)
    a, b = (shapes.basis(m).project(found.source.vertices) for m in (found.source, found.target))
    assert np.linalg.norm(a @ found.C1 - b) < 0.05 * np.linalg.norm(b)
    assert np.linalg.norm(b @ found.C2 - a) < 0.05 * np.linalg.norm(a)


@pytest.mark.parametrize(("refine", "k", "bound"), [(True, 12, 0.01), (False, 25, 0.04)])
def test_maps_come_from_the_biorthogonal_solve(found, mean_error, monkeypatch, refine, k, bound):
    solves, solve = [], tb.fmaps.solve

    def recorded(*args, **options):
        solves.append((options.get("method", "biorthogonal"), solve(*args, **options)))
        return solves[-1][1]

    monkeypatch.setattr(tb.fmaps, "solve", recorded)
    match = shapes.match(found.source, found.target, k=k, refine=refine)
    method, maps = solves[-1]
    assert method == "biorthogonal"
    assert maps.converged.all()
    np.testing.assert_array_equal(match.C1, maps.C1.reshape(k, k).cpu())
    np.testing.assert_array_equal(match.C2, maps.C2.reshape(k, k).cpu())
    assert mean_error(match.source_to_target) < bound


def test_reproducible_and_leaves_the_generators_alone(found):
    before = torch.get_rng_state(), np.random.get_state()[1:3]
    again = shapes.match(*((m.vertices, m.faces) for m in (found.source, found.target)))
    for name in ("source_to_target", "target_to_source", "C1", "C2"):
        np.testing.assert_array_equal(getattr(again, name), getattr(found, name))
    assert torch.equal(torch.get_rng_state(), before[0])
    np.testing.assert_equal(np.random.get_state()[1:3], before[1])


@pytest.mark.parametrize("unit", [1e-6, 2.54, 1e9])
def test_position_rotation_and_units_do_not_matter(found, unit):
    def moved(mesh, turn, scale):
        return scale * (
            mesh.vertices @ Rotation.from_rotvec(turn).as_matrix() + [40, -7, 3]
        ), mesh.faces

    match = shapes.match(moved(found.source, [2, 1, 0], unit), moved(found.target, [0, 3, 1], 3))
    np.testing.assert_array_equal(match.source_to_target, found.source_to_target)
    np.testing.assert_allclose(match.C1, found.C1, atol=1e-5)


def test_order_of_vertices_and_faces_does_not_matter(found):
    generator = np.random.default_rng(0)
    orders = generator.permutation(900), generator.permutation(900)
    match = shapes.match(
        *(
            (mesh.vertices[order], generator.permutation(np.argsort(order)[mesh.faces]))
            for mesh, order in zip((found.source, found.target), orders)
        )
    )
    expected = found.source_to_target[orders[0]]
    np.testing.assert_array_equal(orders[1][match.source_to_target], expected)


def test_a_mesh_is_analysed_once(found, monkeypatch):
    def forbidden(*args, **options):
        raise AssertionError("computed again")

    shapes.shot(found.source)
    monkeypatch.setattr(_spectrum, "screened_solver", forbidden)
    monkeypatch.setattr(_descriptors, "_shot_at", forbidden)
    shapes.match(found.target, found.source)
    for describe in (shapes.basis, shapes.shot, shapes.wks):
        describe(found.source)
    with pytest.raises(AssertionError, match="computed again"):
        shapes.basis((found.source.vertices, found.source.faces))


def test_the_analysis_is_freed_with_its_mesh():
    mesh = shapes.load(trimesh.creation.icosphere(1))
    shapes.basis(mesh)
    surface = weakref.ref(surface_of(mesh))
    del mesh
    gc.collect()
    assert surface() is None


@pytest.mark.parametrize("turns", [0, 1, 2])
def test_landmarks_choose_among_symmetries(turns):
    """A pinwheel fits itself equally well in three ways."""
    ball = trimesh.creation.icosphere(3)
    x, y, z = ball.vertices.T
    radii = 2 + z / 2 + np.sin(3 * np.arctan2(y, x) + 2 * z) * np.hypot(x, y) ** 3
    wheel = shapes.load(ball.vertices * radii[:, None], ball.faces)
    turned = wheel.vertices @ Rotation.from_rotvec([0, 0, turns * 2 * np.pi / 3]).as_matrix()
    truth = np.linalg.norm(turned[:, None] - wheel.vertices, axis=-1).argmin(axis=1)
    marked = np.array([x.argmax(), y.argmin()])
    match = shapes.match(wheel, wheel, landmarks=np.c_[marked, truth[marked]])
    assert shapes.geodesic_error(wheel, match.source_to_target, truth).mean() < 0.03
    np.testing.assert_array_equal(match.source_to_target[marked], truth[marked])


def test_transfer(found):
    labels = np.arange(900)
    np.testing.assert_array_equal(found.transfer(labels.tolist()), found.target_to_source)
    np.testing.assert_array_equal(found.transfer(labels, reverse=True), found.source_to_target)
    values = torch.rand(900, 2, 3, requires_grad=True)
    found.transfer(values).sum().backward()
    uses = np.bincount(found.target_to_source, minlength=900)
    np.testing.assert_array_equal(values.grad[:, 0, 0].cpu(), uses)
    with pytest.raises(ValueError, match="one row for each of the 900 vertices of walk"):
        found.transfer(labels[1:])


def test_from_maps(found, mean_error):
    match = shapes.from_maps(found.source, found.target, torch.tensor(found.C1))
    assert mean_error(match.source_to_target) < 0.03
    assert mean_error(match.target_to_source) < 0.03


def test_contradictory_landmarks_are_refused():
    sphere = trimesh.creation.icosphere(2)
    with pytest.raises(ValueError, match="source vertex 4 to two places"):
        shapes.match(sphere, sphere, landmarks=[[4, 1], [0, 0], [0, 0], [4, 2]])


def test_the_polar_factor_survives_a_failure_of_the_fast_svd(monkeypatch):
    matrices = np.random.default_rng(0).normal(size=(2, 5, 5))
    expected = _polar.polar(matrices)

    def fail(matrix):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", fail)
    np.testing.assert_allclose(_polar.polar(matrices), expected)
