"""Each compiled kernel against its torch form, in every build that this CPU can run."""

import numpy as np
import pytest
import torch
from kernel_inputs import (
    BEYOND_LANES,
    BUILDS,
    CPU,
    DENSE,
    DTYPES,
    ROWS,
    SHAPES,
    SMALL_WIDE,
    SWITCH,
    TINY,
    inputs,
    points,
    space,
)
from oracles import known_problem, relative_error
from torch.fx.experimental.proxy_tensor import make_fx

import torch_biortho as tb
from torch_biortho import geometry
from torch_biortho._solver.spaces import Block, Distance, Move, space_of
from torch_biortho.geometry import _kernels
from torch_biortho.optim import _pair_step

each_metric = pytest.mark.parametrize(
    "learnt", [False, [5.0, 0, -5, 5, 0], [15.0, 5, -15, 15, 0]], ids=["fixed", "learnt", "alone"]
)


def operations(space, x, ambient, a):
    """Every result that a kernel gives, by name."""
    t, active = np.geomspace(0.01, 3, len(x)), np.arange(len(x)) != 1
    a = space.carry(x, a)
    step, moved, share, heading = space.advance(x, a / x.shape[1] ** 0.25, t, active)
    e = space.pull(x, ambient)
    next_e, chord, numbers = space.examine(moved, 2 * ambient, x, e, a, heading)
    first_slope, slope, survey = space.findings(*map(np.asarray, numbers))
    move = Move(step, e, next_e, chord, ambient, 2 * ambient)
    # The loss's own curvature dominates, so that CG takes a few steps and rounding cannot grow.
    curvatures = np.outer([20, 50], np.full(len(x), x.shape[1] ** 0.5))
    is_dense = space.shape[-2:] in DENSE and not space.dtype.is_complex
    model = Distance(ambient, e, curvatures, t, np.full(len(x), 1e-6 if is_dense else 0.01))
    bent = ambient / 9 + x * x.new_tensor(np.cos(2 * np.arange(len(x))))[:, None]  # of both signs
    return {
        "pull": e,
        "push": space.push(x, a),
        "carry": a,
        "largest": space.largest(ambient - 1),
        "slope": space.slope(x, e, a),
        "speed": space.speed(x, a),
        "retract": space.retract(x, step / 2),
        "gradient": space.gradient(x, e),
        "own gradient": space.own_gradient(x, e, exact=True),
        "covector": space.covector(x, e, space.gradient(x, e)),
        "ambient gradient": space.ambient_gradient(x, ambient),
        "project": space.project(x, ambient),
        "step": step,
        "moved": moved,
        "heading": heading,
        "share": np.ones(len(x)) if share is None else share,
        "next differential": next_e,
        "chord": chord,
        "slopes": np.stack([first_slope, slope], 1),
        **dict(zip(survey._fields, (*survey[:4], survey.distortion + 0 * t))),
        "compare": space.compare(x, move),
        "secants": space.secants(x, move._replace(chord=x, next_egrad=ambient + bent)).T,
        "newton": space.newton_step(x, model, active, 0 * a),
    }


def add_learnt_metric(pairs, leads):
    """All problems learn, and all but one use it. X, Y or neither leads."""
    pairs.expect(["learnt.left", "lead", "half"])
    pairs.half = np.sign(leads) * (np.abs(leads) > 10)
    if pairs.shape[-2] < pairs.shape[-1]:
        pairs.half[3] = 0  # with a half, a wide pair would use the learnt metric
    pairs.scores[:], pairs.metric = 0, (len(pairs.metrics) - 1) * (np.arange(ROWS) != 3)
    generator = torch.Generator().manual_seed(0)
    for factor in (pairs.learnt.L, pairs.learnt.R):
        dtype = factor.dtype.to_real() if factor.shape[2] < factor.shape[3] else factor.dtype
        factor += torch.randn(factor.shape, dtype=dtype, generator=generator) / 5 / factor.shape[2]
    pairs.lead += torch.tensor(leads)[:, None]


def learnt_factors(pairs, x, ambient, a):
    """After a step along which the loss is convex for all but the last problem."""
    step, e = pairs.carry(x, a), pairs.pull(x, ambient)
    change = (step + e / 20) * x.new_tensor([[1], [1], [1], [1], [-1]])
    pairs.learn(x, Move(step, e, e + change, x, ambient, ambient + x), np.arange(ROWS) != 1)
    found = {"L": pairs.flat(pairs.learnt.L, ROWS), "R": pairs.flat(pairs.learnt.R, ROWS)}
    if pairs.has_own_path():
        found["ignored gradient"] = pairs.ignored_gradient(ambient)
    return found | {"lead": pairs.lead}


def results(shape, dtype, *vectors, learnt=False):
    with np.errstate(all="ignore"):
        pairs = space(shape, dtype, vectors[0].contiguous())
        if learnt:
            add_learnt_metric(pairs, learnt)
        found = operations(pairs, *vectors) | (learnt_factors(pairs, *vectors) if learnt else {})
    return {name: torch.as_tensor(value).double() for name, value in found.items()}


@each_metric
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", [*SHAPES, (2, 131)], ids=str)
def test_each_kernel_agrees_with_its_torch_form(shape, dtype, learnt, build, monkeypatch):
    """The last shape's learnt R is diagonal."""
    assert_agreement(shape, dtype, inputs(shape, dtype), learnt, monkeypatch)


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("shape", [*TINY, *SMALL_WIDE], ids=str)
def test_tiny_kernels_agree_over_whole_vectors_and_a_rest(shape, dtype, build, monkeypatch):
    assert_agreement(shape, dtype, inputs(shape, dtype, rows=19), False, monkeypatch)


def assert_agreement(shape, dtype, vectors, learnt, monkeypatch):
    assert space(shape, dtype).kernels
    found = results(shape, dtype, *vectors, learnt=learnt)
    monkeypatch.setenv(SWITCH, "torch")
    assert space(shape, dtype).kernels is None
    for name, expected in results(shape, dtype, *vectors, learnt=learnt).items():
        # Newton's step only steers, so the kernel may find it in single precision.
        eps = torch.finfo(torch.float32 if name == "newton" else dtype).eps
        slack = 2000 * eps * expected.abs().max()
        assert (found[name] - expected).abs().max() <= slack, name


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("shape", [(1, 1), *TINY, (3, 7), (17, 17)], ids=str)
def test_splitting_and_joining_change_no_bit(shape, dtype, build):
    kernels, pairs = space(shape, dtype).kernels, torch.randn(2, *shape, 11, dtype=dtype)
    pairs = pairs.movedim(-1, 0)
    pairs[1], pairs[2], pairs[3] = torch.nan, -torch.inf, 0
    for given in (pairs, pairs[:1], pairs[0], pairs[0].contiguous()):
        X, Y = kernels.split(given)
        for found, expected in zip((X, Y, kernels.join(X, Y)), (*tb.unpack(given), given)):
            torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    with pytest.raises(ValueError, match="wrong shape"):
        kernels.join(X, tb.unpack(pairs)[1])
    with pytest.raises(TypeError, match="for real pairs"):
        space(shape, dtype.to_complex()).kernels.split(pairs)


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("shape", [*SHAPES, (2, 3)], ids=str)
def test_the_inverse_of_a_start_agrees_with_its_torch_form(shape, dtype, build):
    X = points(shape, dtype).view(ROWS, 2, *shape)[:, 0].mT.contiguous().mT
    X[1], X[2, 0, -1] = 0, torch.nan
    kernels, sound = space(shape, dtype).kernels, [0, 3, 4]
    found, expected = kernels.with_inverse(X), geometry.join(X, geometry.right_inverse(X))
    assert relative_error(found[sound], expected[sound]) < 50 * torch.finfo(dtype).eps
    assert not found[1:3, 1].isfinite().flatten(1).all(1).any()
    assert torch.equal(kernels.with_inverse(X[0]), found[0])


@pytest.mark.parametrize("shape", [(2, 3), (3, 7), (9, 35)], ids=str)
@pytest.mark.parametrize("digits", [2, 4, 6, 10])
@pytest.mark.parametrize("of_start", [False, True])
def test_a_pseudo_inverse_is_right_to_rounding_or_shows_that_its_half_is_singular(
    shape, digits, of_start, build
):
    U, _, Vh = torch.linalg.svd(torch.randn(64, *shape, dtype=torch.float64), full_matrices=False)
    X = (U * torch.logspace(0, -digits, shape[0]) @ Vh).float()
    kernels, twice = space(shape, X.dtype).kernels, X.repeat(1, 2, 1).flatten(1)
    pairs, ones = kernels.with_inverse(X), np.ones(64)
    if not of_start:
        _, pairs, share = kernels.advance_alone(twice, 0 * twice, ones, ones, 2.0)
        pairs[np.isnan(share)] = torch.nan
    X, Y = tb.unpack(pairs.view(64, 2, *shape).double())
    sizes = X.norm(dim=(1, 2)) * Y.norm(dim=(1, 2))
    is_right = (X @ Y - torch.eye(shape[0])).abs().amax((1, 2)) < 4e-7 * sizes
    assert (is_right if digits < 7 else ~(sizes < 1e6)).all()


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_residual_agrees_with_its_torch_form(shape, dtype, build):
    pairs = points(shape, dtype, 7).view(7, 2, *shape).mT.contiguous().mT
    pairs[1, 1, -1, -1] += 0.01
    pairs[2], pairs[3, 0, 0, 0], pairs[4, 1, -1, -1] = 0, torch.nan, torch.inf
    residuals, scales = map(torch.from_numpy, space(shape, dtype).kernels.residual(pairs))
    finite = [0, 1, 2, 5, 6]
    assert (residuals - geometry.residual(pairs))[finite].abs().max() < 50 * torch.finfo(dtype).eps
    assert relative_error(scales[finite], pairs[finite].norm(dim=3).amax(2).prod(1)) < 1e-6
    assert [geometry.all_feasible(pair) for pair in pairs] == [True, *[False] * 4, True, True]
    assert geometry.all_feasible(pairs[5:])
    assert not geometry.all_feasible(pairs[4:])


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", [(3, 3), (3, 7), (17, 17)], ids=str)
def test_the_largest_entry_shows_a_nan_or_an_inf_in_any_place(shape, dtype, build):
    pairs = space(shape, dtype)
    for fault in (torch.nan, -torch.inf):
        vectors = torch.ones(pairs.size, pairs.size, dtype=dtype.to_real()).fill_diagonal_(fault)
        np.testing.assert_array_equal(pairs.largest(vectors), abs(fault))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(3, 3), (3, 7), (8, 8), *BEYOND_LANES], ids=str)
@pytest.mark.parametrize("fault", [0.0, torch.nan, torch.inf], ids=["singular", "nan", "inf"])
@each_metric
def test_a_broken_problem_affects_no_other(shape, dtype, fault, learnt, build, monkeypatch):
    x, ambient, a = inputs(shape, dtype)
    sound = results(shape, dtype, x, ambient, a, learnt=learnt)
    x[2] = fault
    for name, value in (found := results(shape, dtype, x, ambient, a, learnt=learnt)).items():
        assert torch.equal(value[[0, 1, 3, 4]], sound[name][[0, 1, 3, 4]]), name
    monkeypatch.setenv(SWITCH, "torch")
    expected = results(shape, dtype, x, ambient, a, learnt=learnt)
    for name in ("pull", "push", "retract", "share"):
        assert found[name][2].isfinite().all() == expected[name][2].isfinite().all(), name


@pytest.mark.parametrize("shape", [(3, 3), (3, 7)], ids=str)
def test_strides_change_nothing(shape, build):
    x, ambient, _ = inputs(shape, torch.float64)
    kernels = space(shape, torch.float64).kernels
    for strided in (
        x.T.contiguous().T,
        x.repeat_interleave(2, 1)[:, ::2],
        x.numpy()[::-1].copy()[::-1],
    ):
        assert torch.equal(kernels.pull(strided, ambient), kernels.pull(x, ambient))
    repeated = ambient[:1].expand_as(x)
    assert torch.equal(kernels.pull(x, repeated), kernels.pull(x, repeated.contiguous()))


@pytest.mark.parametrize("dtype", DTYPES[1:3], ids=str)
@pytest.mark.parametrize("shape", [(3, 3), (3, 7)], ids=str)
def test_the_way_through_numpy_gives_the_same_bits(shape, dtype, build):
    """It serves the versions of torch whose tensors have no exchange table."""
    vectors, module = inputs(shape, dtype), _kernels._builds()[build]
    expected = results(shape, dtype, *vectors)
    made = []

    def from_numpy(array):
        made.append(array)
        return torch.from_numpy(array)

    try:
        module.bind(np.ndarray, np.dtype("f"), np.dtype("d"), object, from_numpy, lambda: 1)
        found = results(shape, dtype, *vectors)
    finally:
        _kernels.Kernels(module, *shape, 1)  # which binds it to torch again
    assert made
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def test_a_large_result_keeps_its_memory_while_others_reuse_what_was_dropped(build):
    """Of many sizes, and more in all than is kept."""
    x, kept = points((3, 3), torch.float64).repeat(8000, 1), []
    kernels = space((3, 3), x.dtype).kernels
    for number, rows in enumerate(np.random.default_rng(0).integers(1000, len(x), 120)):
        X, Y = kernels.split((number + x[:rows]).view(-1, 2, 3, 3))
        kept = [] if number == 60 else [*kept, (number, X)]
        assert torch.equal(Y.mT.flatten(1), number + x[:rows, 9:])
    for number, X in kept:
        assert torch.equal(X.flatten(1), number + x[: len(X), :9])


def test_a_wrong_array_is_refused(build):
    x = points((3, 3), torch.float64)
    pairs = space((3, 3), torch.float64, x)
    kernels, wanted = pairs.kernels, np.ones(ROWS, dtype=bool)
    for wrong in (x[:-1], x[:, :-1], x.T, x[0, 0], x[:0], x[:-1].clone(), x[:, :9].clone()):
        with pytest.raises(ValueError, match="Array 1 of the kernel pull"):
            kernels.pull(x, wrong)
    for wrong in (x.float(), x.long(), x.cdouble(), x.numpy().astype(">f8")):
        with pytest.raises(TypeError, match="wrong dtype"):
            kernels.pull(x, wrong)
    with pytest.raises(TypeError, match="wrong dtype"):
        kernels.pull(x.half(), x.half())
    with pytest.raises(TypeError, match="takes 2 arrays"):
        kernels.pull(x)
    with pytest.raises(TypeError, match="meta"):
        kernels.pull(x, x.to("meta"))
    with pytest.raises(ValueError, match="must be contiguous"):
        kernels.factorise(x, pairs.P.mT, pairs.Q, pairs.weights, wanted, 0.0)
    add_learnt_metric(pairs, [0] * ROWS)
    *fixed, L, R = pairs.chosen_metric()
    for wrong in ((L[:-1], R), (L, R[:, :, :2]), (L, R.flatten(1)), (L[..., :2], R)):
        with pytest.raises(ValueError, match="wrong shape"):
            kernels.project(x, *fixed, *wrong, x)
    S, R, c = x.new_zeros(ROWS, 4, 18), x.new_zeros(ROWS, 4, 4), x.new_zeros(ROWS, 4)
    loops, gamma = geometry.kernels_for(1, 18, x.dtype, CPU), np.ones(ROWS)
    assert torch.equal(loops.second_loop(x, S, S, R, c, c, gamma), -x)
    for wrong in ((S, S[:, :3], R, c, c), (S[..., :9], S, R, c, c), (S, S, R, c, c[:, :3])):
        with pytest.raises(ValueError, match="wrong shape"):
            loops.second_loop(x, *wrong, gamma)
    with pytest.raises(ValueError, match="No kernel"):
        geometry.Kernels(_kernels._builds()[build], 4, 3, 1).pull(x, x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(6, 6), (4, 9), (21, 21)], ids=str)
def test_factors_of_an_ill_conditioned_pair_are_accurate(shape, dtype, build):
    U, _, Vh = torch.linalg.svd(torch.randn(shape, dtype=dtype), full_matrices=False)
    values = torch.logspace(-4, 4, shape[0], dtype=torch.float64)
    x = space(shape, dtype).flat(torch.stack([U * values @ Vh, U / values @ Vh]), 1)
    weights = space(shape, dtype, x).weights.flatten().sort().values
    expected = (1 / (values[:, None] ** 2 + values**-2)).flatten().sort().values
    assert ((weights - expected) / expected).abs().max() < 1e-6


@pytest.mark.parametrize("path", [*BUILDS, "torch"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("n", [3, 6, 13, 51])
def test_a_renewed_metric_is_close_at_any_condition_and_scale(n, dtype, path, monkeypatch):
    """Single precision may serve the mild pairs only. The identity has nothing to rotate."""
    monkeypatch.setenv(SWITCH, path)
    U, _, Vh = torch.linalg.svd(torch.randn(6, n, n, dtype=dtype))
    U[0] = Vh[0] = torch.eye(n)
    ends = [(0, 0), (-1, 1), (-1, 2), (-4, 4), (29, 31), (-31, -29)]
    values = torch.stack([torch.logspace(*each, n, dtype=torch.float64) for each in ends])[:, None]
    pairs = space((n, n), dtype)
    pairs.allocate(x := pairs.flat(torch.stack([U * values @ Vh, U / values @ Vh], 1), 6))
    pairs.refresh(x, everyone=True)
    # In the basis U the metric is diagonal, so errors can be measured in its own norm.
    root = (values**2 + values.mT**-2).sqrt()
    for size in (1, 1e-60):
        expected = torch.randn_like(U)
        e = pairs.flat(U @ (size * expected * root) @ U.mH, 6)
        found = U.mH @ pairs.shaped(pairs.gradient(x, e), U.shape) @ U * root / size
        assert ((found - expected).norm(dim=(1, 2)) < 0.1 * expected.norm(dim=(1, 2))).all()


@pytest.mark.parametrize("n", [4, 13, 51])
@pytest.mark.parametrize("fault", [0.0, torch.nan, torch.inf], ids=["singular", "nan", "inf"])
def test_a_broken_problem_affects_no_renewal(n, fault, build):
    x, _, e = inputs((n, n), torch.float64, rows=2)
    pairs, found = space((n, n), torch.float64), []
    for point in (x, torch.stack([x[0], torch.full_like(x[1], fault)])):
        pairs.allocate(point)
        pairs.refresh(point, everyone=True)
        found.append(pairs.gradient(point, e)[0])
    assert torch.equal(*found)


def test_factors_stay_orthogonal_over_many_renewals(build):
    x = points((4, 9), torch.float32)
    pairs = space((4, 9), torch.float32, x)
    for moved in x + 0.1 * torch.randn(500, *x.shape):
        pairs._renew(moved, np.ones(ROWS, dtype=bool))
    assert (pairs.P.mT @ pairs.P - torch.eye(4)).abs().max() < 2e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(5, 5), (3, 7)], ids=str)
@pytest.mark.parametrize("metric", ["euclidean", "invariant"])
def test_lbfgs_takes_the_same_steps_on_both_paths(shape, dtype, metric, build, monkeypatch):
    """A short history, so that its ring of slots comes round."""
    monkeypatch.setattr(type(space(shape, dtype)), "factor_tolerance", 0.0)
    cost, X0, _ = known_problem(*shape, dtype, (3,))
    options = {"method": "lbfgs", "metric": metric, "history_size": 3, "max_iter": 8}
    found = tb.minimize(cost, X0, **options)
    monkeypatch.setenv(SWITCH, "torch")
    assert relative_error(found.X, tb.minimize(cost, X0, **options).X) < 1e-9


def mixed_space(shapes, dtype, x=None):
    """A size stands for a plain parameter, and (r, n) for a pair. All use each of their metrics."""
    kinds = [(None, (s,)) if isinstance(s, int) else (tb.Biorthogonal(), (2, *s)) for s in shapes]
    result = space_of([Block(0, *kind, dtype) for kind in kinds], (), CPU, "auto")
    if x is not None:
        result.allocate(x)
        parts = zip(result.blocks, result.ambient(x)) if shapes[1:] else [(result, x)]
        for block, own in parts:
            block.metric = np.arange(ROWS) % len(block.metrics)
            if block.is_pairs:
                block.P, block.Q, block.weights = block._factorise(own)
        if shapes[1:]:
            result.weights = np.geomspace(0.1, 10, ROWS * len(shapes)).reshape(ROWS, -1)
    return result


def mixed_inputs(shapes, dtype):
    """Plain entries differ in size, and some are zero."""

    def plain(size):
        x = torch.randn(ROWS, size, dtype=dtype).view(dtype.to_real())
        return x * 10 ** torch.randn_like(x) * (torch.rand_like(x) < 0.9)

    x = torch.cat([plain(s) if isinstance(s, int) else points(s, dtype) for s in shapes], 1)
    a = torch.randn(ROWS, mixed_space(shapes, dtype).coordinates, dtype=x.dtype)
    return x, torch.randn_like(x), a


def mixed_results(shapes, dtype, x, ambient, a):
    """The longest steps are cut short, by one block or by another."""
    t, active = np.geomspace(1e-4, 30, ROWS), np.arange(ROWS) != 1
    with np.errstate(all="ignore"):
        space = mixed_space(shapes, dtype, x.contiguous())
        a, e = space.carry(x, a), space.pull(x, ambient)
        step, moved, share, heading = space.advance(x, a, t, active)
        next_e, chord, numbers = space.examine(moved, 2 * ambient, x, e, a, heading)
        *slopes, survey = space.findings(*map(np.asarray, numbers))
        table = space.compare(x, Move(step, e, next_e, chord, ambient, 2 * ambient))
    share = np.ones(ROWS) if share is None else share
    found = (moved, share, step, heading, next_e, chord, space.gradient(x, e), *slopes, *survey[:4])
    return [torch.as_tensor(value).double().reshape(ROWS, -1) for value in (*found, table)]


MIXTURES = [[1], [7], [16], [131], [(3, 3), 2], [5, (3, 7), 1], [(8, 8), (2, 5)]]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shapes", MIXTURES, ids=str)
def test_plain_and_mixed_variables_agree_with_their_torch_form(shapes, dtype, build, monkeypatch):
    vectors = mixed_inputs(shapes, dtype)
    assert mixed_space(shapes, dtype).is_compiled
    found = mixed_results(shapes, dtype, *vectors)
    assert found[1][0] == 1 > found[1][-1]
    monkeypatch.setenv(SWITCH, "torch")
    assert not mixed_space(shapes, dtype).is_compiled
    for number, expected in enumerate(mixed_results(shapes, dtype, *vectors)):
        slack = 2000 * torch.finfo(dtype).eps * expected.abs().max()
        assert (found[number] - expected).abs().max() <= slack, number


@pytest.mark.parametrize("shapes", [[7], [(3, 3), 2], [5, (3, 7), 1]], ids=str)
@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [0, -1])
def test_a_broken_direction_moves_no_block_and_affects_no_other(shapes, fault, place, build):
    x, ambient, a = mixed_inputs(shapes, torch.float64)
    sound = mixed_results(shapes, torch.float64, x, ambient, a)
    a[2, place] = fault
    strided = (v.T.contiguous().T for v in (x, ambient, a))
    moved, share, *_ = found = mixed_results(shapes, torch.float64, *strided)
    assert torch.equal(moved[2], x[2])
    assert share[2].isnan()
    for value, expected in zip(found, sound):
        torch.testing.assert_close(value[[0, 1, 3, 4]], expected[[0, 1, 3, 4]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(5, 5), (3, 7)], ids=str)
@pytest.mark.parametrize("history", [1, 3, 20])
def test_lbfgs_moves_free_variables_alike_on_both_paths(shape, dtype, history, build, monkeypatch):
    monkeypatch.setattr(type(space(shape, dtype)), "factor_tolerance", 0.0)
    cost, X0, _ = known_problem(*shape, dtype, (3,))

    def coupled(X, Y, b):
        return cost(X, Y) + 30 * (b - X[..., 0] ** 2).abs().square().sum(1)

    def run():
        options = {"method": "lbfgs", "history_size": history, "max_iter": 8}
        return tb.minimize(coupled, X0, free=[X0[..., 1]], **options)

    found = run()
    monkeypatch.setenv(SWITCH, "torch")
    expected = run()
    assert relative_error(found.X, expected.X) < 1e-9
    assert relative_error(*found.free, *expected.free) < 1e-9


@pytest.mark.parametrize("shape", [(3, 3), (3, 7), (8, 8)], ids=str)
def test_threads_change_no_bit(shape, build):
    x, _, a = inputs(shape, torch.float64, rows=301)
    arguments = (x, a, np.ones(301), np.ones(301, dtype=bool))
    pairs, before = space(shape, torch.float64, x), torch.get_num_threads()
    alone = pairs.advance(*arguments)[1]
    torch.set_num_threads(3)
    try:
        assert torch.equal(pairs.advance(*arguments)[1], alone)
    finally:
        torch.set_num_threads(before)


def test_a_build_of_another_version_is_left_aside(monkeypatch, caplog):
    monkeypatch.setattr(_kernels, "_INTERFACE", -1)
    assert _kernels._builds.__wrapped__() == {}
    assert "build_ext" in caplog.text


def test_the_switch(monkeypatch):
    monkeypatch.delenv(SWITCH, raising=False)
    assert tb.kernels_in_use() == BUILDS[0]
    monkeypatch.setenv(SWITCH, "torch")
    assert tb.kernels_in_use() == "torch"
    monkeypatch.setenv(SWITCH, "off")
    with pytest.raises(ValueError, match=f"{SWITCH} is 'off'.*'torch'"):
        tb.minimize(lambda X, Y: X.sum(), torch.eye(2))


def constrained_step(start, gradient, **options):
    """The gradient that the optimizer was given, and where the pairs ended."""
    w = torch.nn.Parameter(start.clone())
    w.manifold, w.grad, seen = tb.Biorthogonal(), gradient.clone(), []
    optimizer = tb.optim.constrain(torch.optim.SGD([w], lr=0.01, **options))
    optimizer.register_step_pre_hook(lambda *_: seen.append(w.grad.clone()))
    optimizer.step()
    return seen[0], w.detach()


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_constrained_step_agrees_with_its_torch_form(shape, dtype, build, monkeypatch):
    start = points(shape, dtype, 9).view(dtype).view(9, 2, *shape)
    start[1, 0] *= 5
    start[1, 1] /= 5
    start[8] = 0  # singular
    gradient = torch.randn(9, 2, *shape[::-1], dtype=dtype).mT
    gradient[2, 0] = gradient[3, 1] = gradient[4] = 0
    gradient[5] *= 1e4
    gradient[6, 0, 0, 0], gradient[7, 1, 0, 0] = torch.nan, torch.inf
    for options in ({}, {"weight_decay": 0.5}):
        monkeypatch.setenv(SWITCH, build)
        with monkeypatch.context() as patch:
            patch.delattr(_pair_step, "shares_of_lead")  # the torch form cannot run
            found = constrained_step(start, gradient, **options)
        monkeypatch.setenv(SWITCH, "torch")
        expected = constrained_step(start, gradient, **options)
        assert torch.equal(found[1][6:], start[6:])
        for ours, theirs in zip(found, expected):
            slack = 500 * torch.finfo(dtype).eps * theirs[:8].abs().amax((1, 2, 3))
            assert ((ours - theirs)[:8].abs().amax((1, 2, 3)) <= slack).all()


def test_a_traced_step_goes_through_torch():
    start = points((3, 7), torch.float32, 1).view(2, 3, 7)
    traced = make_fx(lambda gradient: constrained_step(start, gradient)[1])(torch.randn(2, 3, 7))
    gradient = torch.randn(2, 3, 7)
    with torch.no_grad():
        expected = constrained_step(start, gradient)[1]
        list(traced.parameters())[0].copy_(start)
        torch.testing.assert_close(traced(gradient), expected)
