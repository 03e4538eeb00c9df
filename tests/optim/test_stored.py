"""Files that version 0.1.0 wrote, which every later version must read. Never write them again.

Each `<method>.pt` holds the parameters and the `state_dict` after three iterations on
`closure_for`, the data, and the parameters after three more.

Each `<method>_cases.pt.xz` holds an entry for each of `CASES`: the parameters, the targets, the
`state_dict` and the report after three iterations on `Case.closure`, and the parameters after one
more and at the end. Each `<method>_whole.pt.xz` is the pickled optimizer of the case "several".
"""

import copy
import functools
import io
import lzma
import pickle
import pickletools
import re
from pathlib import Path

import geoopt
import pytest
import torch
from oracles import nearness, relative_error
from solving import METHODS, closure_of, each_method

import torch_biortho as tb

FOLDER = Path(__file__).parents[1] / "fixtures" / "solvers"
MANIFOLDS = [tb.Biorthogonal(), tb.Biorthogonal(), geoopt.Euclidean()]


def closure_for(parameters, targets):
    square, wide, plain = parameters

    def loss():
        pairs = zip((square, wide), targets)
        total = sum(nearness(*tb.unpack(target))(*tb.unpack(pair)) for pair, target in pairs)
        return total + (plain - targets[2]).square().sum(-1)

    return closure_of(loss)


@each_method
def test_a_stored_solver_goes_on_where_it_stopped(method, device):
    stored = torch.load(FOLDER / f"{method}.pt", map_location=device, weights_only=True)
    parameters = list(map(geoopt.ManifoldParameter, stored["parameters"], MANIFOLDS))
    optimizer = METHODS[method](parameters)
    optimizer.load_state_dict(stored["optimizer"])
    optimizer.step(closure_for(parameters, stored["targets"]))
    assert optimizer.report.iterations.tolist() == [6, 6]

    released = list(map(geoopt.ManifoldParameter, stored["later"], MANIFOLDS))
    solve_to_end(method, released, stored["targets"])
    optimizer.param_groups[0]["max_iter"] = 500
    optimizer.step(closure_for(parameters, stored["targets"]))
    assert optimizer.report.converged.all()
    torch.testing.assert_close(parameters, released, atol=1e-6, rtol=0)


def solve_to_end(method, parameters, targets):
    METHODS[method](parameters, max_iter=500).step(closure_for(parameters, targets))


EUCLIDEAN, INVARIANT = tb.Biorthogonal(), tb.Biorthogonal("invariant")
# The manifold of each parameter, or None for a plain one.
CASES = {
    "square": [EUCLIDEAN],
    "wide": [EUCLIDEAN],
    "complex square": [EUCLIDEAN],
    "complex wide": [EUCLIDEAN],
    "invariant square": [INVARIANT],
    "invariant wide": [INVARIANT],
    "stack of pairs": [EUCLIDEAN],
    "plain": [None],
    "complex plain": [None],
    "huge loss": [None],
    "sphere": [geoopt.Sphere()],
    "ball": [geoopt.PoincareBall()],
    "product": [geoopt.ProductManifold((EUCLIDEAN, (2, 2, 2)), (geoopt.Sphere(), 3))],
    "several": [INVARIANT, None, geoopt.Stiefel()],
    "batch with a finished problem": [EUCLIDEAN],
    "float32": [EUCLIDEAN],
    "float32 under TF32": [EUCLIDEAN],
    "float64 under TF32": [EUCLIDEAN],
    "preconditioner": [None],
    "stopped within a search": [EUCLIDEAN],
}
OWN_OPTIONS = {
    "cg": {"rule": "polak-ribiere"},
    "lbfgs": {"history_size": 2},
    "trust-region": {"max_inner": 30},
}


@functools.cache
def unpacked(name):
    return lzma.decompress((FOLDER / f"{name}.pt.xz").read_bytes())


def weights_like(tensor):
    """Unequal, so that a direction shaped by earlier steps differs from the gradient."""
    return torch.linspace(1, 10, tensor.shape[-1], dtype=tensor.real.dtype, device=tensor.device)


class Case:
    """A new optimizer on a stored case's parameters."""

    def __init__(self, method, name, stored=None):
        self.name, self.stored = name, stored or copy.deepcopy(self.read(method)[name])
        self.parameters = [
            geoopt.ManifoldParameter(p.clone(), manifold=m) if m else p.clone().requires_grad_()
            for p, m in zip(self.stored["parameters"], CASES[name])
        ]
        self.optimizer = METHODS[method](self.parameters)
        if name == "preconditioner":
            self.optimizer.preconditioner = lambda p, vector: vector / weights_like(p).sqrt()

    @staticmethod
    @functools.cache
    def read(method):
        file = io.BytesIO(unpacked(f"{method}_cases"))
        return torch.load(file, map_location=torch.get_default_device(), weights_only=True)

    def closure(self):
        pairs = zip(self.parameters, self.stored["targets"])
        terms = (weights_like(p) * (p - target).abs().square() for p, target in pairs)
        loss = sum(term.flatten(int("batch" in self.name)).sum(-1) for term in terms)
        loss = loss * (1e20 if self.name == "huge loss" else 1)
        loss.sum().backward()
        return loss

    def step(self, max_iter):
        self.optimizer.param_groups[0].update(max_iter=max_iter, max_eval=None)
        self.optimizer.step(self.closure)
        return self.optimizer.report

    def way_to(self, parameters):
        pairs = zip(parameters, self.stored["parameters"])
        return torch.cat([(new.detach() - old).flatten() for new, old in pairs])


def resumed(method, name):
    case = Case(method, name)
    case.optimizer.load_state_dict(case.stored["optimizer"])
    return case


each_case = pytest.mark.parametrize("name", CASES)


@each_method
@each_case
def test_format_1_keeps_options_counters_and_status_and_ends_at_the_same_minimum(method, name):
    case = resumed(method, name)
    (options,), before = case.stored["optimizer"]["param_groups"], case.stored["report"]
    group = case.optimizer.state_dict()["param_groups"][0]
    assert group == options | {"metric": "auto"}
    assert OWN_OPTIONS[method].items() <= group.items()

    report = case.step(0)
    assert torch.equal(report.iterations, before["iterations"])
    assert torch.equal(report.converged, before["status"] == tb.Status.CONVERGED)
    assert (report.evaluations - before["evaluations"]).unique().tolist() in ([1], [2])
    assert state_of(case.optimizer.state_dict())["format"] == 2

    assert case.step(1000).converged.all()
    tolerance = 1e-3 if "float32" in name else 1e-6
    for found, expected in zip(case.parameters, case.stored["end"]):
        assert relative_error(found, expected) < tolerance


@pytest.mark.parametrize(
    ("method", "name"),
    [
        *(("lbfgs", name) for name in CASES),
        # In the other cases the release's next step was much like a first one.
        *(("cg", name) for name in ("square", "complex wide", "invariant square", "huge loss")),
        *(("cg", name) for name in ("ball", "several", "batch with a finished problem")),
        *(("trust-region", name) for name in ("wide", "invariant wide")),
    ],
)
def test_format_1_keeps_its_history(method, name):
    """The next step points far nearer to the release's than that of a new optimizer does."""

    def error(case):
        case.step(1)
        found, expected = case.way_to(case.parameters), case.way_to(case.stored["next"])
        return (found / found.norm() - expected / expected.norm()).norm()

    assert error(resumed(method, name)) < error(Case(method, name)) / 3


@each_method
def test_a_finished_problem_of_format_1_is_left_alone_until_its_loss_changes(method):
    for shift in (0, 0.1):
        case = resumed(method, "batch with a finished problem")
        case.stored["targets"][0][1] += shift
        assert (case.step(1).iterations[1] > 0) == (shift > 0)


@each_method
def test_a_pickled_optimizer_of_format_1_goes_on(method, device):
    file = io.BytesIO(unpacked(f"{method}_whole"))
    optimizer = torch.load(file, map_location=device, weights_only=False)
    case, twin = Case(method, "several"), resumed(method, "several")
    case.optimizer, case.parameters = optimizer, optimizer.param_groups[0]["params"]
    assert optimizer.report.iterations == 3
    assert optimizer.report.hessian_products == 0
    assert case.step(2).iterations == twin.step(2).iterations == 5
    assert all(map(torch.equal, case.parameters, twin.parameters))


def test_format_1_loads_options_that_were_numpy_scalars():
    case = Case("lbfgs", "plain")
    state = state_of(case.stored["optimizer"])
    state["signature"] = state["signature"].replace("2, 1e-13", "np.int64(2), np.float64(1e-13)")
    assert "np.int64" in state["signature"]
    case.optimizer.load_state_dict(case.stored["optimizer"])
    assert case.step(1).iterations == 4


@each_method
def test_new_pickles_name_public_paths_and_go_on(method):
    case = resumed(method, "several")
    case.step(1)
    result = tb.minimize(nearness(1, 1), torch.eye(2), method=method, max_iter=1)
    data = pickle.dumps((case.optimizer, result, tb.Status.CONVERGED))
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {w for w in words if "torch_biortho" in w} == {"torch_biortho", "torch_biortho.optim"}
    twin = Case(method, "several")
    twin.optimizer = pickle.loads(data)[0]
    twin.parameters = twin.optimizer.param_groups[0]["params"]
    assert case.step(2).iterations == twin.step(2).iterations == 6
    assert all(map(torch.equal, case.parameters, twin.parameters))


def state_of(state_dict):
    (state,) = state_dict["state"].values()
    return state


ABSENT = object()


@pytest.mark.parametrize("columns", [3, 8])
def test_a_state_with_fewer_or_more_columns_of_milestones_goes_on(columns):
    case = resumed("lbfgs", "several")
    case.step(1)
    state_dict = copy.deepcopy(case.optimizer.state_dict())
    fields = state_of(state_dict)["fields"]
    whole = fields["progress.milestones"]
    fields["progress.milestones"] = whole.repeat(1, 2)[:, :columns]
    case.optimizer.load_state_dict(state_dict)
    assert torch.equal(
        state_of(case.optimizer.state_dict())["fields"]["progress.milestones"], whole
    )


def damages(value):
    """Wrong values for one entry of a state."""
    yield from (ABSENT, "text")
    if isinstance(value, torch.Tensor):
        yield from (None, value[0], torch.cat([value, value], -1), value.to(torch.cdouble))
        yield value.long() if value.is_floating_point() else value.double()
        if value.dtype == torch.int64:
            yield value * 0 - 1


def is_refused(case, state_dict, holder, key, value):
    """Load with one entry replaced. A refusal must give a reason, and change nothing."""
    optimizer, original = case.optimizer, holder.pop(key, ABSENT)
    before = optimizer.state_dict()
    holder.update({} if value is ABSENT else {key: value})
    try:
        optimizer.load_state_dict(state_dict)
    except ValueError as error:
        reason, after = str(error), optimizer.state_dict()
    else:
        return False
    finally:
        holder.pop(key, None)
        holder.update({} if original is ABSENT else {key: original})
    assert re.search(r"damaged: .+\. Load another", reason)
    assert after["param_groups"] == before["param_groups"]
    assert state_of(after) is state_of(before)
    return True


@each_method
def test_each_damage_to_format_2_is_refused(method):
    case = resumed(method, "several")
    case.step(1)
    state_dict = copy.deepcopy(case.optimizer.state_dict())
    state_dict["param_groups"][0]["max_iter"] = 7
    state = state_of(state_dict)
    fields = state["fields"]
    wrong = [(h, key, v) for h in (state, fields) for key in h for v in damages(h[key])]
    wrong += [(state, "format", v) for v in (0, 1, True, 2.0, None)]
    wrong += [(state, "problems", v) for v in (0, 2, 10**12)]
    wrong += [(state, "blocks", state["blocks"][1:]), (state, "tolerances", [-1, None])]
    wrong += [(state, "option", -1), (state, "method", "auto"), (fields, "unknown", torch.ones(1))]
    ranged = [key for key in fields if key.endswith((".status", ".verdict", ".metric"))]
    wrong += [(fields, key, fields[key] + 11) for key in ranged]
    wrong += [(fields, key, fields[key] * torch.nan) for key in ("point.x", "point.scale")]
    assert [each[1:] for each in wrong if not is_refused(case, state_dict, *each)] == []
    assert not is_refused(case, state_dict, state, "format", 2)
    assert case.step(1).iterations == 5


@each_method
def test_each_damage_to_format_1_is_refused_unless_nothing_reads_the_entry(method):
    case, twin = resumed(method, "several"), resumed(method, "several")
    state_dict = case.stored["optimizer"]
    state = state_of(state_dict)
    run = state["run"]
    unread = [key for key in list(run) if not is_refused(case, state_dict, run, key, ABSENT)]
    for key in unread:
        del run[key]
    wrong = [(h, key, v) for h in (state, run) for key in h for v in damages(h[key])]
    wrong += [(run, "status", run["status"] + 11), (run, "at.scale", -run["at.scale"])]
    wrong += [(run, "at.x", run["at.x"] / 0), (state, "signature", state["signature"][:-9])]
    wrong += [(state, "signature", state["signature"].replace("(3,)", "(4,)"))]
    assert [each[1:] for each in wrong if not is_refused(case, state_dict, *each)] == []

    case.optimizer.load_state_dict(state_dict)
    assert case.step(2).iterations == twin.step(2).iterations == 5
    assert all(map(torch.equal, case.parameters, twin.parameters))
