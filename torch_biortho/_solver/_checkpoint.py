"""A solve's stored state, in the format that docs/checkpoints.md describes."""

import copy
import types
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..geometry import Biorthogonal
from ._growth import FIRST_MILESTONES
from ._iterate import Iterate
from ._journal import Journal
from ._migration import migrated, take_over_history
from ._problem import Problem
from ._report import Status
from ._rows import every, read, rows_of, some
from ._run import Run
from ._second_start import SecondStart
from ._settings import METHODS, Settings
from .spaces import Block, Learning, space_of

FORMAT = 2
_SAME_WITHIN_ROUNDINGS = 64
# INTERRUPTED is not here: an interrupt may come half-way through an update, so it restarts.
_PAUSED = (Status.MAX_ITER, Status.MAX_EVAL, Status.MAX_TIME, Status.CALLBACK)
_COUNTERS = {"evaluations": "evaluations", "hessian_products": "products"}
# A manifold of each kind, for a state's fields depend on no more than that.
_KINDS = {
    "flat": lambda: None,
    "geoopt": geoopt.Sphere,
    "euclidean pairs": lambda: Biorthogonal("euclidean"),
    "invariant pairs": lambda: Biorthogonal("invariant"),
}


def _header(problem: Problem, settings: Settings) -> dict[str, Any]:
    """Equal for two solves of which one can continue the other."""
    option = METHODS[settings.method].option
    return {
        "format": FORMAT,
        "method": settings.method,
        "option": option and _plain(getattr(settings, option)),
        "tolerances": [_plain(settings.tolerance_grad), _plain(settings.tolerance_change)],
        "metric": problem.metric or "own",
        "problems": problem.rows,
        "blocks": [[b.parameter, b.kind, [*b.shape], b.dtype.is_complex] for b in problem.blocks],
    }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def dump(
    problem: Problem,
    settings: Settings,
    run: Run,
    second: SecondStart | None,
    journal: Journal | None,
) -> dict[str, Any]:
    """Only what `torch.load(weights_only=True)` accepts."""
    state = _header(problem, settings) | {"fields": _fields(run) | _counters(problem)}
    if second is not None:
        index = torch.from_numpy(second.run.at.index)
        state["second"] = {"index": index, "fields": _fields(second.run)}
    return state if journal is None else state | {"journal": journal.dump()}


def _fields(run: Run) -> dict[str, Tensor]:
    values = {key: getattr(owner, name) for key, owner, name in run.stored_fields()}
    return {k: v if isinstance(v, Tensor) else torch.from_numpy(v) for k, v in values.items()}


def _counters(problem: Problem) -> dict[str, Tensor]:
    return {key: torch.from_numpy(getattr(problem, name)) for key, name in _COUNTERS.items()}


def resume(
    problem: Problem, settings: Settings, stored: dict[str, Any]
) -> tuple[Run, SecondStart | None, Journal | None]:
    """Continue each stored problem whose point, loss and gradient are as it left them."""
    x, loss, egrad = problem.start()
    start = Iterate(problem, problem.space, x, read(loss)[0], egrad)
    if not stored:
        return Run.begun(start, settings), None, None
    header = dict(stored)
    fields, journal = header.pop("fields", {}), header.pop("journal", None)
    second = header.pop("second", None)
    if is_old := stored.get("format") == 1:
        header, fields, _ = migrated(stored)
    now = _header(problem, settings) | {"size": x.shape[1], "pieces": start.space.pieces}
    if any(now.get(key) != value for key, value in header.items()):
        return Run.begun(start, settings), None, None
    run = Run(Iterate(problem, problem.new_space(), x, start.loss, egrad), settings)
    _add_optional_fields(run, fields)
    _load(run, fields, "")
    for key, name in _COUNTERS.items():
        if key in fields:
            setattr(problem, name, getattr(problem, name) + _like(fields[key], problem.products))

    progress, in_place = run.progress, problem.holds(run.at.x)
    paused = np.isin(progress.status, _PAUSED)
    final = np.isin(progress.status, (Status.CONVERGED, Status.DIVERGED))
    # Another machine, or a GPU's order of summation, rounds otherwise. A finished problem gets no
    # such slack, so that no change of its loss can go unnoticed.
    slack = np.where(paused, _SAME_WITHIN_ROUNDINGS, 0)
    valid = in_place & (paused | final) & run.at.agrees_with(start, slack)
    progress.status = np.where(paused, Status.RUNNING, progress.status)
    if is_old:
        start.scale = run.at.scale
    if is_old or not every(valid):
        fresh = Run.begun(start, settings)
        fresh.progress.iterations = progress.iterations
        # Divergence is judged against the first start, or many short solves would hide it.
        known = in_place[:, None] & (progress.start_sizes > 0)
        fresh.progress.start_sizes = np.where(known, progress.start_sizes, start.sizes)
        if is_old:
            _load(fresh, fields, "search.")
            take_over_history(fresh, fields, valid)
            fresh.progress.status = np.where(valid & final, progress.status, fresh.progress.status)
            return fresh, None, None
        if not some(valid):  # merging would carry an old loss's learnt metric along for ever
            return fresh, None, None
        renewed = rows_of(~valid)
        run = run.put(renewed, fresh.take(renewed))
    run.at.restore()
    is_outdated = journal is None or some(paused & progress.second_order & ~valid)
    second = second and _resumed_second_start(problem, settings, second, x)
    return run, second, None if is_outdated else Journal.loaded(journal)


def _resumed_second_start(
    problem: Problem, settings: Settings, stored: dict[str, Any], like: Tensor
) -> SecondStart:
    x = _like(stored["fields"]["point.x"], like)
    run = Run(Iterate(problem, problem.new_space(), x, np.zeros(len(x)), x), settings)
    _add_optional_fields(run, stored["fields"])
    _load(run, stored["fields"], "")
    run.at.index = stored["index"].cpu().numpy()
    run.at.restore()
    return SecondStart(run)


def _add_optional_fields(run: Run, fields: dict[str, Tensor]) -> None:
    for key, owner, _ in list(run.stored_fields()):
        if isinstance(owner, Learning) and key.endswith(".scores"):
            owner.expect([each.removeprefix(key.removesuffix("scores")) for each in fields])


def _load(run: Run, fields: dict[str, Tensor], prefix: str) -> None:
    for key, owner, name in run.stored_fields():
        if key in fields and key.startswith(prefix):
            setattr(owner, name, _like(fields[key], getattr(owner, name)))


def _like(tensor: Tensor, value: Any) -> Any:
    if isinstance(value, Tensor):
        return tensor.to(value.device, value.dtype, copy=True).contiguous()
    return tensor.cpu().numpy().astype(value.dtype)


def current_state(stored: Any, settings: Settings) -> dict[str, Any]:
    """A copy of a checkpoint that `resume` can read, or an error that says what is wrong."""
    number = stored.get("format") if isinstance(stored, dict) else None
    if type(number) is int and number > FORMAT:
        raise ValueError("The state_dict is from a newer torch_biortho. Upgrade to load it.")
    try:
        stored = _completed(stored) if number == FORMAT else stored
        fault = None if stored == {} else _fault(stored, settings.method)
    except KeyError as error:
        fault = f"{error} is missing or unknown"
    except (TypeError, ValueError, SyntaxError, LookupError, AttributeError, RuntimeError) as error:
        fault = f"it cannot be read ({error})"
    if fault:
        raise ValueError(
            f"The solver's stored state is damaged: {fault}. Load another checkpoint, or "
            "build a new optimizer, which starts afresh from the parameters."
        )
    return copy.deepcopy(stored)


def _completed(stored: dict[str, Any]) -> dict[str, Any]:
    """Milestones may lack two columns, which are then unknown, or have three more than are used."""
    milestones = stored["fields"]["progress.milestones"]
    if isinstance(milestones, Tensor) and milestones.shape[1:] in ((3,), (8,)):
        unknown = milestones.new_tensor(FIRST_MILESTONES[:, 3:]).expand(len(milestones), -1)
        whole = torch.cat([milestones, unknown], 1)[:, : FIRST_MILESTONES.shape[1]]
        return stored | {"fields": stored["fields"] | {"progress.milestones": whole}}
    return stored


def _fault(stored: dict[str, Any], method: str) -> str | None:
    """Compare the fields with those that the header implies."""
    if type(number := stored["format"]) is not int or number < 1:
        return f"no release wrote the format {number!r}"
    if number == 1:
        header, fields, templates = migrated(stored)
    else:
        header, fields = stored, stored["fields"]
        if type(stored["problems"]) is not int or stored["problems"] != len(fields["point.x"]):
            return f"its fields are not those of {stored['problems']!r} problems"
        if "journal" in stored and not Journal.is_sound(stored["journal"], stored["problems"]):
            return "its journal is not one of calls of the loss"
        if "second" in stored and (fault := _second_start_fault(stored)):
            return f"in its second start, {fault}"
        blank = _blank_run(stored, fields)
        templates = _fields(blank) | _counters(blank.at.problem)
    if header["method"] != method:
        return f"it is of the method {header['method']!r}, not {method!r}"
    return _field_fault(fields, templates)


def _second_start_fault(stored: dict[str, Any]) -> str | None:
    index, fields = stored["second"]["index"], stored["second"]["fields"]
    is_list = index.dtype == torch.int64 and index.ndim == 1 and len(index) > 0
    if not (
        is_list and (index.diff() > 0).all() and 0 <= index[0] <= index[-1] < stored["problems"]
    ):
        return "'index' does not number some of the problems in order"
    return _field_fault(fields, _fields(_blank_run(stored | {"problems": len(index)}, fields)))


def _field_fault(fields: dict[str, Any], templates: dict[str, Tensor]) -> str | None:
    limits = {"status": len(Status), "verdict": len(Status)}
    for key in [*templates, *fields]:
        value, like, name = fields[key], templates[key], key.rpartition(".")[2]
        if not isinstance(value, Tensor) or value.shape != like.shape:
            return f"{key!r} is not a tensor of shape {tuple(like.shape)}"
        if _kind(value) != _kind(like):
            return f"{key!r} has the dtype {value.dtype}"
        if name == "metric":
            limits[name] = templates[key.removesuffix(name) + "scores"].shape[1]
        if like.dtype == torch.int64 and ((value < 0) | (value >= limits.get(name, np.inf))).any():
            return f"{key!r} holds a value out of its range"
    if not (fields["point.x"].isfinite().all() and fields["point.scale"].log().isfinite().all()):
        return "'point.x' is not finite, or 'point.scale' is not positive"
    return None


def _kind(tensor: Tensor) -> tuple[bool, ...]:
    return tensor.is_floating_point(), tensor.is_complex(), tensor.dtype == torch.bool


def _blank_run(head: dict[str, Any], fields: dict[str, Tensor]) -> Run:
    """A run with the fields that this header implies, and the optional ones among `fields`."""
    option, metric = METHODS[head["method"]].option, head["metric"]
    own = {option: head["option"]} if option else {}
    own |= {} if metric == "own" else {"metric": metric}
    settings = Settings(head["method"], 0, None, None, *head["tolerances"], **own)
    blocks = [
        Block(number, _KINDS[kind](), tuple(shape), torch.cdouble if is_complex else torch.double)
        for number, kind, shape, is_complex in head["blocks"]
    ]
    space = space_of(blocks, (), torch.device("cpu"), own.get("metric"))
    x = torch.zeros((), dtype=torch.double, device="cpu").expand(head["problems"], space.size)
    counts = dict.fromkeys(_COUNTERS.values(), np.zeros(len(x), dtype=np.int64))
    problem: Any = types.SimpleNamespace(eps=0.0, **counts)
    run = Run(Iterate(problem, space, x, np.zeros(len(x)), x), settings)
    _add_optional_fields(run, fields)
    return run
