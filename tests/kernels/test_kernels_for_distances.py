"""The kernels that move a pair towards a distance's target, against independent oracles."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from kernel_inputs import (
    BEYOND_LANES,
    DENSE,
    DTYPES,
    ROWS,
    SMALL_WIDE,
    SWITCH,
    TINY,
    inputs,
    points,
    space,
)
from oracles import nearness, relative_error

import torch_biortho as tb
from torch_biortho import geometry
from torch_biortho._solver.spaces import Distance


def approach_inputs(shape, dtype, rows):
    """The loss's own curvature dominates, and the room cuts some steps short."""
    x, noise, _ = inputs(shape, dtype, rows)
    curvatures = np.outer([2, 5], np.linspace(1, 2, rows))
    limits = (np.geomspace(1e-4, 10, rows), np.full(rows, 1e-4))
    return x, x + noise / 10 / shape[1] ** 0.5, curvatures, limits


def approached(shape, dtype, x, target, curvatures, limits, ceiling, wanted):
    """From factors that are stale, since they are of another point."""
    pairs, moved = space(shape, dtype, target), x.clone()
    pairs.factor_tolerance, ceiling = 0.0, np.full(len(x), ceiling)
    table = pairs.approach(moved, target, wanted, *curvatures, *limits, ceiling, wanted)
    return moved, torch.from_numpy(table)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    "shape", [(1, 1), (2, 2), (5, 5), (8, 8), *SMALL_WIDE, *BEYOND_LANES], ids=str
)
def test_an_approach_is_newtons_step_on_the_distance(shape, dtype, build, monkeypatch):
    x, target, curvatures, limits = given = approach_inputs(shape, dtype, rows=21)
    wanted = np.arange(21) % 5 != 1
    moved, table = approached(shape, dtype, *given, np.inf, wanted)
    assert torch.equal(moved[~wanted], x[~wanted])
    assert not table[:, ~wanted].any()
    assert torch.equal(approached(shape, dtype, *given, -np.inf, wanted)[0], x)

    monkeypatch.setenv(SWITCH, "torch")
    pairs = space(shape, dtype, x)
    pairs.metric[:] = 0
    weights = x.new_tensor(curvatures.T).repeat_interleave(x.shape[1] // 2, 1)
    e = pairs.pull(x, egrad := weights * (x - target))
    a = pairs.newton_step(x, Distance(egrad, e, curvatures, *limits), wanted, 0 * e)
    step, end, *_ = pairs.advance(x, a, np.ones(21), wanted)
    before, after = ((weights * (v.double() - target).square()).sum(1) / 2 for v in (x, end))
    chord, size = (v.view(21, 2, -1).norm(dim=2) for v in (end - x, x))
    used = (weights * pairs.push(x, step).square()).sum(1)
    expected = (after - before, (e * step).sum(1), used, (chord / size).amax(1))
    assert relative_error((moved - x)[wanted], (end - x)[wanted]) < 1e-3
    for found, numbers in zip(table, expected):
        assert relative_error(found[wanted], numbers[wanted].double()) < 1e-3
    (_, Y), (U, _) = (tb.unpack(pairs.shaped(v, (21, 2, *shape))) for v in (x, moved - x))
    distortion = torch.linalg.matrix_norm(Y @ U) * (shape[0] == shape[1])
    torch.testing.assert_close(table[4], distortion.double(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize(
    "shape", [(1, 1), *TINY[:3], (8, 8), (3, 7), (9, 20), *BEYOND_LANES], ids=str
)
def test_the_foreseen_change_is_that_of_the_distance(shape, dtype, build):
    """The target is far and the room large, so that some steps are cut short of the pole."""
    x, noise, curvatures, (room, left) = approach_inputs(shape, dtype, rows=21)
    target, limits, wanted = x + 300 * (noise - x), (1e5 * room, left), np.ones(21, dtype=bool)
    moved, table = approached(shape, dtype, x, target, curvatures, limits, np.inf, wanted)
    weights = torch.from_numpy(curvatures.T).repeat_interleave(x.shape[1] // 2, 1)
    before, after = ((weights * (v.double() - target).square()).sum(1) / 2 for v in (x, moved))
    errors = (table[0] - (after - before)) / (after + before)
    assert errors.abs().max() < 200 * torch.finfo(dtype).eps
    if shape[0] == shape[1]:  # past the pole, det X would change its sign
        signs = [v.view(21, 2, *shape)[:, 0].det().sign() for v in (x, moved)]
        assert torch.equal(*signs)


@pytest.mark.parametrize("shape", [(3, 3), (3, 7), (8, 8), (9, 20), *BEYOND_LANES], ids=str)
@pytest.mark.parametrize("fault", [0.0, torch.nan, torch.inf], ids=["singular", "nan", "inf"])
def test_no_approach_depends_on_a_broken_or_absent_neighbour(shape, fault, build):
    x, target, *numbers = approach_inputs(shape, torch.float64, rows=21)
    rows, strided = np.arange(21), target.T.contiguous().T
    sound, expected = approached(shape, x.dtype, x, target, *numbers, 0.0, rows >= 0)
    x[2], others = fault, (rows != 2) & (rows % 3 != 0)
    moved, table = approached(shape, x.dtype, x, strided, *numbers, 0.0, rows % 3 != 0)
    torch.testing.assert_close(moved[2], x[2], rtol=0, atol=0, equal_nan=True)
    assert torch.equal(moved[others], sound[others])
    assert torch.equal(table[:, others], expected[:, others])
    with pytest.raises(ValueError, match="must be contiguous"):
        approached(shape, x.dtype, strided, target, *numbers, 0.0, others)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (3, 7), (17, 17)], ids=str)
def test_a_gradient_gives_the_target_of_its_distance(shape, dtype, build):
    x, target, curvatures, _ = approach_inputs(shape, dtype, rows=21)
    weights = x.new_tensor(curvatures.T).repeat_interleave(x.shape[1] // 2, 1)
    egrad = (weights * (x - target)).T.contiguous().T
    egrad[2], target[2] = torch.nan, torch.nan
    found = space(shape, dtype).kernels.target(x, egrad, *curvatures)
    torch.testing.assert_close(found, target, equal_nan=True)


@pytest.mark.parametrize("shape", DENSE, ids=str)
def test_a_tiny_newton_step_follows_cg_where_the_model_has_no_minimum_within_the_room(
    shape, build, monkeypatch
):
    """A large gradient makes most of these Hessians indefinite."""
    x, egrad, _ = inputs(shape, torch.float64, rows=64)
    limits = np.geomspace(1, 1e4, 64), np.full(64, 1e-9)

    def step():
        pairs = space(shape, x.dtype, x)
        e = pairs.pull(x, 3 * egrad)
        model = Distance(3 * egrad, e, np.ones((2, 64)), *limits)
        return pairs.newton_step(x, model, np.ones(64, dtype=bool), 0 * e)

    found = step()
    monkeypatch.setenv(SWITCH, "torch")
    torch.testing.assert_close(found, step(), rtol=1e-6, atol=1e-6)


def rescaled(shape, x, target, curvatures, ceiling, wanted, most_growth=np.inf):
    """From factors that are stale, since they are of another point."""
    pairs, moved = space(shape, x.dtype, points(shape, x.dtype, len(x))), x.clone()
    pairs.factor_tolerance = 0.0
    table = pairs.rescale(moved, target, *curvatures, np.full(len(x), ceiling), wanted, most_growth)
    return moved, torch.from_numpy(table)


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("shape", TINY, ids=str)
def test_rescaling_takes_each_singular_value_most_of_the_way_to_its_best(shape, dtype, build):
    """The oracle walks downhill on a grid of singular values, with the vectors held."""
    x, target, _ = inputs(shape, dtype, rows=21)
    curvatures, wanted = np.outer([2, 5], np.linspace(1, 2, 21)), np.arange(21) % 5 != 1
    moved, table = rescaled(shape, x, target / 2, curvatures, np.inf, wanted)
    assert torch.equal(moved[~wanted], x[~wanted])
    assert not table[:, ~wanted].any()
    assert torch.equal(rescaled(shape, x, target / 2, curvatures, -np.inf, wanted)[0], x)
    assert geometry.all_feasible(moved.view(21, 2, *shape))

    before, after, goal = (v.double().view(21, 2, *shape)[wanted] for v in (x, moved, target / 2))
    weights = torch.from_numpy(curvatures.T[wanted])[..., None, None]
    losses = [(weights * (v - goal).square()).sum((1, 2, 3)) / 2 for v in (before, after)]
    slope = (weights * (before - goal) * (after - before)).sum((1, 2, 3))
    assert relative_error(table[0, wanted], losses[1] - losses[0]) < 1e-5
    assert relative_error(table[1, wanted], slope) < 1e-5
    growths = [(v.norm(dim=(2, 3)) / before.norm(dim=(2, 3))).prod(1) for v in (after, goal)]
    growth = torch.maximum(*growths)
    assert relative_error(table[2, wanted], growth) < 1e-5
    limit = growth.quantile(0.47).item()
    held = rescaled(shape, x, target / 2, curvatures, np.inf, wanted, limit)[0]
    assert torch.equal((held != x).any(1)[wanted], growth < limit)

    U, start, Vh = torch.linalg.svd(before[:, 0])
    core = U.mT @ after[:, 0] @ Vh.mT
    values = core.diagonal(dim1=1, dim2=2)
    assert relative_error(core, values.diag_embed()) < 1e-5
    phi, psi = (U.mT[:, None] @ goal @ Vh.mT[:, None]).diagonal(dim1=2, dim2=3).unbind(1)
    a, b = weights[..., 0].unbind(1)

    def loss(values):
        return a * (values - phi).square() + b * (1 / values - psi).square()

    best, ratio = start, torch.where(loss(1.000001 * start) < loss(start), 1.002, 1 / 1.002)
    while (falls := loss(best * ratio) < loss(best)).any():
        best = torch.where(falls, best * ratio, best)
    way, covered = (best / start).log(), (values / start).log()
    share = (covered / way)[way.abs() > 0.1]
    assert share.min() > 0.3
    assert share.median() > 0.95
    assert share.max() < 1.02


@pytest.mark.parametrize("shape", [(3, 3), (8, 8)], ids=str)
@pytest.mark.parametrize("fault", [0.0, torch.nan, torch.inf], ids=["singular", "nan", "inf"])
def test_a_broken_pair_is_not_rescaled_and_affects_no_other(shape, fault, build):
    x, target, curvatures, _ = approach_inputs(shape, torch.float64, rows=21)
    rows = np.arange(21)
    with torch.random.fork_rng():
        sound, expected = rescaled(shape, x, target, curvatures, 0.0, rows >= 0)
    x[2], others = fault, (rows != 2) & (rows % 3 != 0)
    moved, table = rescaled(shape, x, target.T.contiguous().T, curvatures, 0.0, rows % 3 != 0)
    torch.testing.assert_close(moved[2], x[2], rtol=0, atol=0, equal_nan=True)
    assert torch.equal(moved[others], sound[others])
    assert torch.equal(table[:, others], expected[:, others])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (10, 10), (11, 11), (3, 4)], ids=str)
def test_a_space_offers_to_rescale_just_where_the_kernel_can(shape, dtype, build):
    x, target, curvatures, _ = approach_inputs(shape, dtype, ROWS)
    pairs, limits = space(shape, dtype, x), (np.zeros(ROWS), np.ones(ROWS, dtype=bool), 2.0)
    with nullcontext() if pairs.can_rescale else pytest.raises(ValueError, match="not for these"):
        assert (pairs.rescale(x, target, *curvatures, *limits)[0] < 0).all()


def nearest(shape, x, target, curvatures, ceiling, wanted):
    kernels, moved = space(shape, x.dtype).kernels, x.clone()
    table = kernels.nearest(moved, target, *curvatures, np.full(len(x), ceiling), wanted, 1e-4)
    return moved, torch.from_numpy(table)


def planted_target(shape, answer, curvatures):
    """The gradient at the answer is normal, with a multiplier that leaves the Lagrangian convex."""
    (X, Z), (a, b) = (
        answer.view(-1, 2, *shape).unbind(1),
        answer.new_tensor(curvatures)[..., None, None],
    )
    multiplier = torch.randn(len(X), shape[0], shape[0], dtype=X.dtype)
    multiplier *= 0.6 * (a * b).sqrt() / torch.linalg.matrix_norm(multiplier, 2, keepdim=True)
    return torch.stack([X - multiplier @ Z / a, Z - multiplier.mT @ X / b], 1).flatten(1)


DUAL_SHAPES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 9), (6, 40), (7, 18), (8, 32)]


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("shape", DUAL_SHAPES, ids=str)
def test_the_dual_gives_a_planted_nearest_pair(shape, dtype, build):
    x, _, curvatures, _ = approach_inputs(shape, dtype, rows=21)
    answer, wanted = points(shape, torch.float64, 21), np.arange(21) % 5 != 1
    target = planted_target(shape, answer, curvatures).to(dtype)
    moved, table = nearest(shape, x, target, curvatures, np.inf, wanted)
    assert torch.equal(moved[~wanted], x[~wanted])
    assert not table[:, ~wanted].any()
    assert torch.equal(nearest(shape, x, target, curvatures, -np.inf, wanted)[0], x)

    assert relative_error(moved[wanted].double(), answer[wanted]) < 200 * torch.finfo(dtype).eps
    weights = torch.from_numpy(curvatures.T).repeat_interleave(x.shape[1] // 2, 1)
    before, after = ((weights * (v.double() - target).square()).sum(1) / 2 for v in (x, answer))
    slope = (weights * (x - target) * (answer - x)).sum(1)
    assert relative_error(table[0, wanted], (after - before)[wanted]) < 1e-5
    assert relative_error(table[1, wanted], slope[wanted]) < 1e-5
    assert table[2].max() < 1e-12


@pytest.mark.parametrize("shape", [(1, 2), (3, 6), (4, 13)], ids=str)
def test_the_dual_agrees_with_torchs_steps_where_the_minimum_is_unique(shape, build, monkeypatch):
    x, target, _ = inputs(shape, torch.float64)
    moved, _ = nearest(shape, x, target, np.ones((2, ROWS)), np.inf, np.ones(ROWS, dtype=bool))
    monkeypatch.setenv(SWITCH, "torch")
    start, targets = (tb.unpack(v.view(ROWS, 2, *shape)) for v in (x, target))
    expected = tb.minimize(nearness(*targets), *start)
    assert relative_error(moved.view(ROWS, 2, *shape)[:, 0], expected.X) < 1e-7


def test_a_dual_with_no_solution_says_so_and_moves_nothing(build):
    """These targets lie in three dimensions, where a square pair has to do."""
    x, target, _ = inputs((3, 4), torch.float64, rows=64)
    target.view(64, 6, 4)[..., 3] = 0
    moved, table = nearest((3, 4), x, target, np.ones((2, 64)), 0.0, np.ones(64, dtype=bool))
    assert ((table[0] < 0) & (table[2] > 0.01)).sum() > 10
    assert torch.equal((moved != x).any(1), table[2] <= 1e-4)
    assert geometry.all_feasible(moved[table[2] <= 1e-4].view(-1, 2, 3, 4))


@pytest.mark.parametrize("shape", [(3, 4), (7, 18)], ids=str)
@pytest.mark.parametrize("fault", [0.0, torch.nan, torch.inf], ids=["singular", "nan", "inf"])
def test_a_broken_target_moves_nothing_and_affects_no_other_dual(shape, fault, build):
    x, _, curvatures, _ = approach_inputs(shape, torch.float64, rows=21)
    target, rows = torch.randn_like(x), np.arange(21)
    sound, expected = nearest(shape, x, target, curvatures, 0.0, rows >= 0)
    target[2], others = fault, (rows != 2) & (rows % 3 != 0)
    moved, table = nearest(shape, x, target.T.contiguous().T, curvatures, 0.0, rows % 3 != 0)
    assert torch.equal(moved[2], x[2])
    assert torch.equal(moved[others], sound[others])
    assert torch.equal(table[:, others], expected[:, others])


@pytest.mark.parametrize(
    ("shape", "dtype"), [((3, 3), torch.float64), ((9, 12), torch.float64), ((2, 4), torch.cfloat)]
)
def test_the_dual_refuses_other_pairs(shape, dtype, build):
    x, ones = points(shape, dtype), np.ones(ROWS)
    with pytest.raises(ValueError, match="not for these pairs"):
        space(shape, dtype).kernels.nearest(x, x, ones, ones, ones, ones > 0, 1.0)
