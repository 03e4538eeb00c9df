"""The Princeton protocol, the picture, and pyFM's convention."""

import numpy as np
import pytest
import trimesh

from torch_biortho import shapes


def test_errors_on_a_sphere_are_great_circles():
    sphere = trimesh.creation.icosphere(4, radius=3)
    predicted, truth = np.random.default_rng(0).integers(len(sphere.vertices), size=(2, 60))
    cosines = (sphere.vertices[predicted] * sphere.vertices[truth]).sum(axis=1) / 9
    exact = np.arccos(cosines.clip(-1, 1)) / np.sqrt(4 * np.pi)
    errors = shapes.geodesic_error(sphere, [predicted, truth], truth)
    np.testing.assert_allclose(errors[0], exact, rtol=0.03, atol=0.003)
    assert not errors[1].any()


def test_curve_counts_errors_at_the_threshold():
    curve = shapes.error_curve([[0, 0.1], [0.3, 0.1]], [0, 0.05, 0.1, 1])
    assert curve.tolist() == [0.25, 0.25, 0.75, 1]


@pytest.mark.parametrize(
    ("predicted", "truth", "cause"),
    [
        ([900], [0], "rest: predicted vertex 900 is out of range"),
        ([0], [-1], "rest: true vertex -1 is out of range"),
        ([0.5], [0], "whole number"),
        ([0, 1], [0], r"shapes \(2,\) and \(1,\)"),
    ],
)
def test_bad_maps(target, predicted, truth, cause):
    with pytest.raises(ValueError, match=cause):
        shapes.geodesic_error(target, predicted, truth)


def test_picture_carries_the_colours_across(source):
    def colours(target_to_source):
        match = shapes.Match(source, source, np.arange(900), target_to_source, np.eye(2), np.eye(2))
        return [axes.collections[0].get_facecolor() for axes in shapes.plot(match).axes]

    np.testing.assert_allclose(*colours(np.arange(900)))
    left, right = colours(np.arange(900)[::-1])
    assert np.abs(left - right).mean() > 0.05


def foreign_basis(mesh, k, scale):
    """A basis with other signs and in other units, and the mass that it is orthonormal by."""
    basis = shapes.basis(mesh, k)
    signs = np.random.default_rng(k).choice([-1, 1], k)
    return basis.eigenvectors * signs / scale, basis.mass * scale**2


def test_pyfm_map_takes_columns_from_source_to_target(found):
    X, Y = shapes.basis(found.source), shapes.basis(found.target)
    height = found.source.vertices[:, 2]
    carried = shapes.to_pyfm(found) @ X.project(height)
    expected = Y.project(found.transfer(height))
    assert np.linalg.norm(carried - expected) < 0.1 * np.linalg.norm(expected)
    back = shapes.from_pyfm(found.source, found.target, shapes.to_pyfm(found))
    np.testing.assert_array_equal(back.C1, found.C1)
    np.testing.assert_allclose(back.C2, found.C2, atol=1e-9)


def test_pyfm_map_in_its_own_bases(found, mean_error):
    (X, _), (Y, mass) = foreign_basis(found.source, 40, 2), foreign_basis(found.target, 50, 30)
    FM_12 = shapes.to_pyfm(found, eigenvectors=(X, Y))
    np.testing.assert_allclose(FM_12, (Y.T * mass) @ X[found.target_to_source], atol=1e-5)
    back = shapes.from_pyfm(found.source, found.target, FM_12, eigenvectors=(X, Y))
    assert mean_error(back.source_to_target) < 0.03
    np.testing.assert_allclose(back.C1 @ back.C2, np.eye(40), atol=1e-9)


def test_bad_pyfm_arguments(found):
    meshes, X = (found.source, found.target), np.ones((900, 3))
    with pytest.raises(ValueError, match="one row for each of its 900 vertices"):
        shapes.to_pyfm(found, eigenvectors=(X, X[1:]))
    with pytest.raises(ValueError, match="needs 5 and 4 eigenvectors"):
        shapes.from_pyfm(*meshes, np.ones((4, 5)), eigenvectors=(X, X))
    with pytest.raises(ValueError, match=r"must be \(k, k\)"):
        shapes.from_pyfm(*meshes, np.ones((4, 5)))
    with pytest.raises(ValueError, match="FM_12 has a NaN"):
        shapes.from_pyfm(*meshes, np.full((4, 4), np.nan))
