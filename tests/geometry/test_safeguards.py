"""Details of the geometry that no ordinary input depends on."""

import pytest
import torch
from oracles import conditioned_pair, widen

import torch_biortho as tb
from torch_biortho import geometry


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(3, 3), (2, 5)], ids=str)
def test_random_points_favour_no_sign(dtype, shape):
    """Each entry of uniform orthonormal rows has mean 0 and variance 1 / n. A bare QR's has not."""
    X, _ = tb.unpack(tb.Biorthogonal().random(4000, 2, *shape, dtype=dtype))
    assert X.mean(0).abs().max() < 5 / (4000 * shape[1]) ** 0.5


@pytest.mark.parametrize(("dtype", "cond"), [(torch.float32, 3e4), (torch.float64, 1e9)], ids=str)
def test_the_invariant_metric_survives_grams_that_round_to_indefinite(dtype, cond):
    points = conditioned_pair(3, 6, cond, dtype=dtype, batch=(200,))
    assert torch.linalg.cholesky_ex(points @ points.mT).info.any()
    # Along the point itself each of the 2r directions counts 1, or less if rounding has hidden it.
    squared_norms = widen(tb.Biorthogonal("invariant").inner(points, points))
    assert squared_norms.min() > 3.5
    assert squared_norms.max() < 6.1


@pytest.mark.parametrize("size", [6, 5000])
def test_fixed_noise_is_the_same_after_a_caller_has_changed_it(size):
    like = torch.zeros(1, dtype=torch.float32)
    first = geometry.fixed_noise(size, 3, like)
    expected = first.clone()
    first.zero_()
    assert torch.equal(geometry.fixed_noise(size, 3, like), expected)
    assert not torch.equal(geometry.fixed_noise(size, 4, like), expected)
