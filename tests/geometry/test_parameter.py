import geoopt
import numpy as np
import pytest
import torch
from oracles import DTYPES, conditioned_pair, relative_error, residual

import torch_biortho as tb


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [4, 9])
def test_missing_y_is_the_pseudo_inverse(n, dtype):
    X = tb.unpack(conditioned_pair(4, n, dtype=dtype, batch=(2, 3)))[0]
    w = tb.parameter(X, metric="invariant")
    assert isinstance(w, geoopt.ManifoldParameter)
    assert w.manifold.metric == "invariant"
    assert torch.equal(tb.unpack(w)[0], X)
    assert relative_error(tb.unpack(w)[1], torch.linalg.pinv(X)) < 50 * torch.finfo(dtype).eps


@pytest.mark.parametrize("cond", [1, 1e4])
def test_feasible_pair_is_copied_as_given(cond):
    point = conditioned_pair(30, 50, cond, dtype=torch.float32)
    w = tb.parameter(*tb.unpack(point))
    assert torch.equal(w, point)
    assert w.data_ptr() != point.data_ptr()


def test_pair_from_a_coarser_dtype_is_polished():
    point = conditioned_pair(3, 5, dtype=torch.float32).double()
    w = tb.parameter(*tb.unpack(point))
    assert residual(w) < 1e-14
    assert relative_error(w, point) < 1e-6


def test_views_and_arrays_just_work():
    array = np.random.default_rng(0).normal(size=(3, 3))
    read_only = np.broadcast_to(array, (2, 3, 3))
    tensor = torch.as_tensor(array)
    for X in (
        array.T,
        array[::-1],
        array.astype(">f8"),
        read_only,
        tensor.T,
        tensor.expand(2, 3, 3),
    ):
        w = tb.parameter(X)
        assert w.is_contiguous()
        assert residual(w) < 1e-13
        assert tb.unpack(w)[0].tolist() == X.tolist()


BAD_STARTS = {
    "singular": lambda: (torch.ones(3, 3),),
    "rank-deficient": lambda: (torch.randn(5, 4) @ torch.randn(4, 40),),
    "singular.*float64": lambda: (torch.randn(50, 49).double() @ torch.randn(49, 50).double(),),
    r"singular.*index \(1,\)": lambda: (torch.stack([torch.eye(2), torch.zeros(2, 2)]),),
    "X contains NaN": lambda: (torch.full((2, 3), torch.nan),),
    "Y contains NaN or inf": lambda: (torch.eye(2), torch.full((2, 2), torch.inf)),
    "transpose": lambda: (torch.eye(3, 2),),
    "Pass a matrix": lambda: (torch.ones(3),),
    r"Y as \(..., n, r\)": lambda: (torch.eye(2, 3), torch.eye(2, 3)),
    "batch shapes": lambda: (torch.ones(2, 1, 1), torch.ones(3, 1, 1)),
    "dtype": lambda: (torch.eye(2), torch.eye(2).double()),
    "device": lambda: (torch.eye(2), torch.eye(2, device="meta")),
    "integer": lambda: (torch.eye(2, dtype=torch.int64),),
    "half precision": lambda: (torch.eye(2).bfloat16(),),
    "residual .* is 0.5": lambda: (torch.eye(2), 1.5 * torch.eye(2)),
}


@pytest.mark.parametrize("entry", [tb.parameter, lambda *start: tb.minimize(torch.dist, *start)])
@pytest.mark.parametrize("message", BAD_STARTS)
def test_bad_starts_are_named_and_untouched(entry, message):
    start = BAD_STARTS[message]()
    before = start[0].clone()
    with pytest.raises((ValueError, TypeError), match=message):
        entry(*start)
    torch.testing.assert_close(start[0], before, rtol=0, atol=0, equal_nan=True)
