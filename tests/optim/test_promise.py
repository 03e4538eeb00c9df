"""CONVERGED is said at a minimum and nowhere else, on costs whose minimum is known."""

import math

import pytest
import torch
from oracles import conditioned_pair, known_problem, relative_error
from solving import each_float, each_solver, each_way, leaf, solve, squares
from torch.utils._python_dispatch import TorchDispatchMode

import torch_biortho as tb


def stiff_maps(count, size, most):
    """Matrices with singular values from 1 to at most `most`; every other one mixes all entries."""
    spread = most ** torch.linspace(0.3, 1, count, dtype=torch.float64)[:, None]
    weights = spread ** torch.rand(count, size, dtype=torch.float64)
    weights[:, 0], weights[:, -1] = spread[:, 0], 1
    rotations = torch.linalg.qr(torch.randn(count, size, size, dtype=torch.float64)).Q
    rotations[::2] = torch.eye(size)
    return weights[:, :, None] * rotations


def assert_promise(report, gap, dtype):
    """The softest curvature is 1, so `gap` also bounds the squared distance from the minimum."""
    single = dtype == torch.float32
    assert (gap[report.converged] < (1e-3 if single else 1e-6)).all()
    assert (report.converged | (report.status == tb.Status.STALLED)).all()
    assert report.converged[gap < (1e-7 if single else 1e-14)].all()
    assert report.converged.double().mean() >= (0.75 if single else 1)


@each_way
@each_float
@pytest.mark.parametrize("shape", [(3, 3), (2, 4)], ids=str)
def test_badly_scaled_pairs_reach_their_minimum_or_stall(method, dtype, shape):
    A, B = tb.unpack(conditioned_pair(*shape, batch=(8,)))
    W = stiff_maps(8, A[0].numel(), 1e3 if dtype == torch.float32 else 1e5)
    floor = torch.tensor([0, 0, 1, 1] * 2, dtype=dtype)

    def cost(X, Y, A, B, W):
        return squares(W @ (X - A).flatten(1).unsqueeze(2)) + squares(Y - B)

    X0 = (A + 0.1 * torch.randn_like(A)).to(dtype)
    data = (floor, *(each.to(dtype) for each in (A, B, W)))
    result = tb.minimize(lambda X, Y, c, *D: c + cost(X, Y, *D), X0, data=data, method=method)
    assert_promise(result, cost(result.X.double(), result.Y.double(), A, B, W), dtype)


@each_solver
@each_float
@pytest.mark.no_kernels
def test_badly_scaled_parameters_reach_their_minimum_or_stall(solver, dtype):
    answer = 0.5 + torch.rand(8, 5, dtype=torch.float64)
    W = stiff_maps(8, 5, 1e3 if dtype == torch.float32 else 1e5)
    floor = torch.tensor([0, 0, 1, 1] * 2, dtype=dtype)

    def cost(x):
        error = x - answer.to(x)
        return squares(W.to(x) @ (error + error**3).unsqueeze(2))

    x = leaf(answer + 0.5 * torch.randn_like(answer), dtype)
    report = solve(solver, [x], lambda: floor + cost(x))
    assert_promise(report, cost(x.detach().double()), dtype)


# Two of NIST's Statistical Reference Datasets: x, y, the model, its first start, the certified sum.
REGRESSIONS = {
    "Misra1a": (
        "77.6 114.9 141.1 190.8 239.9 289 332.8 378.4 434.8 477.3 536.8 593.1 689.1 760",
        "10.07 14.73 17.94 23.93 29.61 35.18 40.02 44.82 50.76 55.05 61.01 66.4 75.47 81.78",
        lambda b, x: b[0] * (1 - torch.exp(-b[1] * x)),
        [500, 1e-4],
        1.2455138894e-1,
    ),
    "Rat42": (
        "9 14 21 28 42 57 63 70 79",
        "8.93 10.8 18.59 22.33 39.35 56.11 61.73 64.62 67.08",
        lambda b, x: b[0] / (1 + torch.exp(b[1] - b[2] * x)),
        [100, 1, 0.1],
        8.0565229338,
    ),
}


@each_solver
@each_float
@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.no_kernels
def test_certified_regressions(solver, dtype, name):
    *columns, model, start, minimum = REGRESSIONS[name]
    x, y = (torch.tensor([float(v) for v in each.split()], dtype=dtype) for each in columns)
    b = leaf(start, dtype)
    report = solve(solver, [b], lambda: (model(b, x) - y).square().sum(), max_eval=1000)
    assert report.converged
    assert report.loss.item() == pytest.approx(minimum, 1e-3 if dtype == torch.float32 else 1e-7)


class TenBits(TorchDispatchMode):
    """Round the factors of float32 products, as TF32 does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "bmm") and args[0].dtype == torch.float32:
            args = [
                ((a.contiguous().view(torch.int32) + 4096) & -8192).view(torch.float32)
                for a in args
            ]
        return func(*args, **(kwargs or {}))


def regression_both_ways(count):
    A = torch.randn(count, 30, 3)
    B = A @ (torch.eye(3, 6) + 0.15 * torch.randn(count, 3, 6)) + 0.05 * torch.randn(count, 30, 6)
    return A, B, torch.eye(3, 6).repeat(count, 1, 1)


def minimize_under_tf32(*arguments, **options):
    torch.set_float32_matmul_precision("high")
    try:
        with TenBits():
            return tb.minimize(*arguments, **options)
    finally:
        torch.set_float32_matmul_precision("highest")


@each_way
def test_convergence_holds_under_tf32(method):
    A, B, X0 = regression_both_ways(8)

    def cost(X, Y):
        return squares(A.to(X) @ X - B.to(X)) + squares(A.to(X) - B.to(X) @ Y)

    result = minimize_under_tf32(cost, X0, method=method)
    X, Y = result.X.double(), result.Y.double()
    gap = cost(X, Y) / tb.minimize(cost, X, Y).loss - 1
    assert result.converged.all()
    assert (gap < 1e-3).all()


@each_way
def test_convergence_holds_where_the_cost_cancels(method):
    cost, X0, answer = known_problem(4, 4, batch=(4,))
    result = tb.minimize(lambda X, Y: (cost(X, Y) + 1e7) - 1e7, X0, method=method)
    assert result.converged.all()
    assert relative_error(result.X, answer) < 1e-3


def nearest_pairs(Phi, Psi, X0):
    """The result in single precision, and how far its loss is above that of double precision."""
    cost = lambda X, Y, Phi, Psi: squares(X - Phi) + squares(Y - Psi)  # noqa: E731
    result = tb.minimize(cost, X0, data=(Phi, Psi))
    X, Y = result.X.double(), result.Y.double()
    exact = tb.minimize(cost, X, Y @ (X @ Y).inverse(), data=(Phi.double(), Psi.double()))
    assert exact.converged.all()
    return result, result.loss / exact.loss - 1


def test_an_oblique_minimum_is_confirmed_in_single_precision():
    Phi, Psi = torch.randn(3, 8, 400) + 1, torch.randn(3, 400, 8) + 1
    result, excess = nearest_pairs(Phi, Psi, Phi)
    assert result.converged.all()
    assert (excess.abs() < 1e-5).all()


def test_single_precision_reaches_a_wide_pair_with_one_large_half():
    Phi, Psi = 30 * torch.randn(3, 10, 200), 0.01 * torch.randn(3, 200, 10)
    result, excess = nearest_pairs(Phi, Psi, torch.randn(3, 10, 200))
    assert (result.converged | (result.status == tb.Status.STALLED)).all()
    assert (excess < 0.01).all()


def lopsided_starts(scale):
    """Costs that weigh both halves alike, and oblique starts with X too small by `scale`."""
    A = torch.eye(2, 5).repeat(6, 1, 1)
    B, Y0 = (torch.cat([A.mT[:, :2], 30 * torch.randn(6, 3, 2)], 1) for _ in range(2))
    cost = lambda X, Y, A, B: squares(X - A) + squares(Y - B) / 900  # noqa: E731
    return {"f": cost, "X0": scale * A, "Y0": Y0 / scale, "data": (A, B)}


def test_a_lopsided_start_takes_the_same_first_step_beside_balanced_ones():
    """It begins in another metric than they do."""
    given = lopsided_starts(0.01)
    X0, Y0, (A, B) = given["X0"].double(), given["Y0"].double(), given["data"]
    X0[:2], Y0[:2] = A[:2], A[:2].mT

    def first_step(rows):
        data = (A[rows], B[rows])
        return tb.minimize(given["f"], X0[rows], Y0[rows], data=data, method="cg", max_iter=1).Y

    alone = torch.cat([first_step(slice(0, 2)), first_step(slice(2, 6))])
    torch.testing.assert_close(first_step(slice(6)), alone)


@each_way
def test_a_lopsided_start_reaches_a_balanced_minimum(method):
    result = tb.minimize(**lopsided_starts(0.01), method=method)
    assert result.converged.all()
    assert (result.loss < 1e-6).all()


@pytest.mark.parametrize("scale", [1e-2, 1e-3, 1e-4])
def test_the_euclidean_metric_also_gets_there_from_a_lopsided_start(scale):
    result = tb.minimize(**lopsided_starts(scale), metric="euclidean")
    assert result.converged.all()
    assert (result.loss < 1e-6).all()


@each_solver
@each_float
@pytest.mark.parametrize("start", [[1e-12, 1e-12], [1, 1e-20]], ids=str)
def test_a_tiny_start_does_not_freeze_a_variable(solver, dtype, start):
    x = leaf(start, dtype)
    report = solve(solver, [x], lambda: (x - 1).square().sum())
    assert report.converged
    assert report.loss < 1e-10


@each_solver
@each_float
@pytest.mark.no_kernels
def test_a_singular_minimum_at_the_origin_is_converged(solver, dtype):
    x = leaf([3, -1, 0, 1], dtype)

    def powell():
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    assert solve(solver, [x], powell).converged
    assert x.abs().max() < 1e-3


@each_way
@pytest.mark.parametrize("factor", [-1, 0, math.nan])
def test_a_wrong_preconditioner_is_no_convergence(method, factor):
    cost, X0, _ = known_problem(3, 3)
    wrong = lambda X, Y, U, V: (factor * U, factor * V)  # noqa: E731
    result = tb.minimize(cost, X0, method=method, preconditioner=wrong)
    assert result.status == tb.Status.NO_DESCENT


@each_way
def test_float32_stops_promptly_on_a_symmetry(method):
    R, Q = torch.eye(6) + 0.25 * torch.randn(2, 6, 6)
    least, work = 2 * torch.linalg.svdvals((Q @ R).double()).sum(), []

    def note(now):
        if now.loss < least * (1 + 1e-6):
            work.append(now.evaluations + now.hessian_products)

    cost = lambda X, Y: squares(X @ R) + squares(Q @ Y)  # noqa: E731
    result = tb.minimize(cost, torch.eye(6), method=method, callback=note)
    assert result.converged
    assert result.evaluations + result.hessian_products <= 3 * work[0]


@each_way
def test_a_loose_tolerance_is_obeyed(method):
    cost, X0, answer = known_problem(6, 6)
    loose, tight = (tb.minimize(cost, X0, method=method, tolerance_change=t) for t in (1e-2, None))
    assert loose.converged
    assert loose.evaluations < tight.evaluations
    assert relative_error(loose.X, answer) < 0.03


def test_noise_does_not_discredit_the_exact_hessian():
    """If it did, the trust region would take twice the evaluations, and one in 25 would stall."""
    A, B, X0 = regression_both_ways(96)

    def cost(X, Y, A, B):
        return squares(A @ X - B) + squares(A - B @ Y)

    result = minimize_under_tf32(cost, X0, data=(A, B), method="trust-region")
    assert result.evaluations.double().mean() < 40


@each_way
@pytest.mark.parametrize("unit", [1e2, 1e4])
def test_a_small_free_variable_that_starts_at_zero_is_confirmed(method, unit):
    M, u = torch.eye(3) + 0.2 * torch.randn(12, 3, 3), torch.randn(12, 3, 40)
    v = (
        M * torch.arange(1, 4) @ M.inverse() @ u
        + torch.randn(12, 3, 1)
        + 0.01 * torch.randn_like(u)
    )
    inputs = torch.cat([u, torch.ones(12, 1, 40)], 1).double()
    least = squares(v.double() @ inputs.pinverse() @ inputs - v)

    def cost(X, Y, values, b, u, v):
        return squares(Y @ (values * (X @ u)) + unit * b - v)

    free = (torch.tensor([[0.9], [2.2], [2.9]]).repeat(12, 1, 1), torch.zeros(12, 3, 1))
    result = tb.minimize(cost, torch.eye(3).repeat(12, 1, 1), free=free, data=(u, v), method=method)
    assert (result.loss / least - 1).abs().max() < 1e-3
    assert result.converged.sum() >= 11


@each_way
@pytest.mark.parametrize("shape", [(4, 4), (2, 4)], ids=str)
def test_a_zero_is_confirmed_though_the_condition_magnifies_the_rounding_of_y(method, shape):
    U, _, Vh = torch.linalg.svd(torch.randn(200, *shape), full_matrices=False)
    T = U * torch.logspace(-1.5, 1.5, shape[0]) @ Vh
    data = (T, T.double().pinverse().float())
    result = tb.minimize(
        lambda X, Y, A, B: squares(X - A) + squares(Y - B), U @ Vh, data=data, method=method
    )
    assert result.converged.all()
    assert (squares(result.X - T) / squares(T)).max() < 1e-8


def nearly_singular_starts(count, shape, cond, dtype=torch.float32):
    """With them, targets on their side of the singular matrices, and data."""
    U, _, Vh = torch.linalg.svd(torch.randn(count, *shape, dtype=dtype), full_matrices=False)
    D = torch.randn(count, shape[1], 30, dtype=dtype) * torch.linspace(2, 0.5, shape[1])[:, None]
    return U * cond ** torch.linspace(0, -1, shape[0]) @ Vh, U @ Vh, D


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("cond", [1e4, 1e5])
def test_a_loss_is_no_zero_because_its_pair_is_nearly_singular(method, cond):
    X0, T, D = nearly_singular_starts(12, (3, 7), cond)
    options = {"data": (T, D), "method": method, "max_iter": 60}
    fit = tb.minimize(lambda X, Y, T, D: squares((X - T) @ D) + 1, X0, **options)
    assert (fit.loss[fit.converged] < 1.001).all()
    pca = tb.minimize(lambda X, Y, T, D: squares(D - Y @ (X @ D)), X0, **options)
    excess = pca.loss / torch.linalg.svdvals(D)[:, 3:].square().sum(1) - 1
    assert excess[pca.converged].max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("shape", [(2, 2), (2, 5)], ids=str)
def test_a_pair_that_leaves_a_nearly_singular_start_leaves_its_residual_behind(shape, dtype):
    X0 = 300 * nearly_singular_starts(64, shape, 1e5, dtype)[0]
    result = tb.minimize(lambda X, Y: squares(X) + squares(Y), X0, method="cg", max_iter=1)
    errors = (result.X @ result.Y - torch.eye(2)).abs().amax((1, 2))
    assert (errors < 1e-5 * (squares(result.X) * squares(result.Y)).sqrt()).all()


def test_a_crawl_ends_once_the_ignored_half_has_shed_the_size_that_it_started_with():
    X0, T, D = nearly_singular_starts(6, (3, 7), 1e4, torch.float64)
    result = tb.minimize(lambda X, Y, T, D: squares((X - T) @ D), X0, data=(T, D), max_iter=300)
    assert result.converged.all()
    assert relative_error(result.X, T) < 1e-6


@each_float
def test_a_restart_is_confirmed_where_the_whole_loss_is_cancellation(dtype):
    A, answer = torch.randn(32, 50, 5, dtype=dtype), torch.randn(32, 5, 1, dtype=dtype)
    G, b = A.mT @ A, A.mT @ (A @ answer)

    def cost(X, Y, G, b, c):
        return (X @ G @ X.mT - 2 * X @ b).view(-1) + c

    result = tb.minimize(cost, answer.mT, data=(G, b, squares(A @ answer)))
    assert relative_error(result.X, answer.mT) < 1e-2
    assert result.converged.sum() >= 30


def mapped(H, points):
    images = points @ H[..., :2].mT + H[..., None, :, 2]
    return images[..., :2] / images[..., 2:]


def transfer_error(X, Y, p, q):
    return squares(mapped(X, p) - q) + squares(mapped(Y, q) - p)


def test_the_slope_of_a_stiff_direction_at_a_far_minimum_is_not_taken_for_a_tail():
    spread = torch.tensor([[0.1, 0.1, 20], [0.1, 0.1, 20], [1e-4, 1e-4, 0]])
    X0, p = torch.eye(3).repeat(100, 1, 1), 640 * torch.rand(100, 40, 2)
    q = mapped(X0 + spread * torch.randn_like(X0), p) + torch.randn_like(p) / 2
    result = tb.minimize(transfer_error, X0, data=(p, q), method="trust-region", max_iter=60)
    assert result.converged.sum() >= 90
    assert not (result.status == tb.Status.DIVERGED).any()


@pytest.mark.parametrize("method", ["auto", "cg"])
def test_a_homography_in_pixels_is_found_in_single_precision(method):
    """Its entries differ by 400,000, so norms say little of what rounding does to the loss."""
    answer = torch.tensor([[1.1, 0.1, 40], [-0.05, 0.9, -25], [1e-4, 2e-4, 1]], dtype=torch.float64)
    p = 640 * torch.rand(24, 40, 2, dtype=torch.float64)
    q = mapped(answer, p) + torch.randn_like(p)
    least = tb.minimize(transfer_error, answer.repeat(24, 1, 1), data=(p, q)).loss
    X0, data = torch.eye(3).repeat(24, 1, 1), (p.float(), q.float())
    result = tb.minimize(transfer_error, X0, data=data, method=method, max_iter=200)
    assert (result.converged & (result.loss < 1.001 * least)).sum() >= 21


def matched_points(count, pixels):
    """A start, the points and the least loss. Curvatures differ by `pixels` to the fourth power."""
    spread = torch.tensor([[0.1, 0.1, 20], [0.1, 0.1, 20], [0.08 / pixels, 0.08 / pixels, 0]])
    X0, p = torch.eye(3).repeat(count, 1, 1), pixels * torch.rand(count, 12, 2)
    answer = X0 + spread * torch.randn_like(X0)
    q = mapped(answer, p) + 0.3 * torch.randn_like(p)
    least = tb.minimize(transfer_error, answer.double(), data=(p.double(), q.double())).loss
    return X0, (p, q), least


@pytest.mark.parametrize("method", ["auto", "trust-region"])
def test_rounding_in_stiff_directions_does_not_hide_a_soft_one(method):
    X0, data, least = matched_points(16, pixels=4000)
    assert (tb.minimize(transfer_error, X0, data=data, method=method).loss < 1.01 * least).all()


@pytest.mark.parametrize(("pixels", "confirmed"), [(640, 6), (2000, 1)])
def test_differences_along_small_stiff_entries_do_not_hide_a_soft_direction(pixels, confirmed):
    X0, data, least = matched_points(8, pixels)
    w = tb.parameter(X0)
    report = solve(tb.optim.TrustRegion, [w], lambda: transfer_error(*tb.unpack(w), *data))
    assert (report.loss < 1.01 * least).all()
    assert report.converged.sum() >= confirmed


@pytest.mark.parametrize("scale", [1e-13, 1e13])
def test_single_precision_solves_a_problem_in_extreme_units(scale):
    cost, X0, answer = known_problem(3, 3, torch.float32)
    result = tb.minimize(lambda X, Y: cost(X / scale, Y * scale), scale * X0)
    assert result.converged
    assert relative_error(result.X / scale, answer) < 1e-4


def test_the_first_steps_nudge_does_not_swamp_a_small_half():
    Phi, Psi = 1e-8 * torch.randn(3, 7).double(), 1e8 * torch.randn(7, 3).double()
    result = tb.minimize(lambda X, Y: squares(X - Phi) + squares(Y - Psi), Phi, max_eval=40)
    assert result.converged
    assert relative_error(result.Y, Psi) < 1e-12


def angles(X, Y, A, B):
    pairs = ((X, A), (Y, B))
    return 2 - sum(torch.cosine_similarity(M.flatten(1), T.flatten(1)) for M, T in pairs)


def divergence(X, Y, A, B):
    return squares(X @ B) + squares(A @ Y) - 2 * X.shape[1] + squares(X - A)


@each_float
@pytest.mark.parametrize("method", ["auto", "trust-region"])
@pytest.mark.parametrize(("cost", "cond"), [(angles, 10), (divergence, 300)])
def test_a_zero_that_is_left_when_terms_cancel_is_converged(method, dtype, cost, cond):
    """Also from the answer itself, where the first loss tells nothing of the scale."""
    data = tb.unpack(conditioned_pair(4, 4, cond, dtype=dtype, batch=(24,)).detach())
    X0 = torch.matrix_exp(0.2 * torch.randn_like(data[0])) @ data[0]
    first = tb.minimize(cost, X0, data=data, method=method)
    again = tb.minimize(cost, first.X, first.Y, data=data, method=method)
    for result in (first, again):
        assert result.loss.abs().max() < 1000 * torch.finfo(dtype).eps * cond
        assert result.converged.sum() >= 23


def hand_eye(count, size=100):
    """Rigid motions B with translations of about this size, and XBX⁻¹ with a little noise."""

    def motions(rotations):
        M = torch.eye(4).repeat(*rotations.shape[:2], 1, 1)
        M[..., :3, :3], M[..., :3, 3] = rotations, size * torch.randn(*rotations.shape[:3])
        return M

    turn = 0.3 * torch.randn(count, 1, 3, 3)
    X = motions(torch.matrix_exp(turn - turn.mT))
    B = motions(torch.linalg.qr(torch.randn(count, 6, 3, 3)).Q)
    A = X @ B @ X.inverse()
    A[..., :3, :] += 0.01 * torch.randn(count, 6, 3, 4)
    return X[:, 0], A, B


def solved_hand_eye(answer, A, B):
    """The report, and each loss's relative gap. Only the last term fixes the scale of X."""

    def cost(X, Y, A, B):
        return squares(X[:, None] @ B @ Y[:, None] - A).sum(1) + (X[:, 3, 3] - 1) ** 2

    best = tb.minimize(cost, answer.double(), data=(A.double(), B.double()))
    X0 = 1.05 * answer
    X0[:, :3, 3] *= 0.8
    w = tb.parameter(X0)
    report = solve(tb.optim.TrustRegion, [w], lambda: cost(*tb.unpack(w), A, B), max_iter=100)
    return report, (report.loss / best.loss - 1).abs()


def test_a_metric_that_hides_the_softest_slope_is_left_before_it_confirms_a_minimum():
    """X's condition is about 10,000.

    A known limit: now and then, one still stops a few tenths of a percent above its minimum.
    """
    gaps = solved_hand_eye(*hand_eye(8))[1].sort().values
    assert gaps[-2] < 1e-3
    assert gaps[-1] < 1e-2


def test_a_metric_whose_own_range_exceeds_the_precision_confirms_no_minimum():
    """In the Euclidean one alone, one in eight of these would converge far above it."""
    report, gaps = solved_hand_eye(*hand_eye(48, size=150))
    assert report.converged.sum() >= 36
    assert gaps[report.converged].max() < 1e-2


@pytest.mark.no_kernels
def test_differences_confirm_a_fit_to_data_far_from_zero_in_single_precision():
    """Its soft curvature is within what a difference's bias could be, but is not."""
    x = torch.cat([1000 + 10 * torch.randn(12, 2, 30), torch.ones(12, 1, 30)], 1)
    y = torch.randn(12, 1, 2) @ (x[:, :2] - 1000) + 0.1 * torch.randn(12, 1, 30)
    best = torch.linalg.lstsq(x.double().mT, y.double().mT).solution.mT
    w = leaf(best * (1 + 0.01 * torch.randn_like(best)), torch.float32)
    report = solve(tb.optim.TrustRegion, [w], lambda: squares(w @ x - y))
    assert report.converged.sum() >= 11
    gap = squares(w.double() @ x.double() - y) / squares(best @ x.double() - y) - 1
    assert gap.max() < 1e-3
