"""A solve's stored state, in the format that docs/checkpoints.md describes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._iterate import Iterate
from ._journal import Journal
from ._migration import migrated, take_over_history
from ._problem import Problem
from ._report import Status
from ._rows import every, read, some
from ._run import Run
from ._second_start import SecondStart
from ._settings import METHODS, Settings
from .spaces import Learning

FORMAT = 2
_SAME_WITHIN_ROUNDINGS = 64
# INTERRUPTED is not here: an interrupt may come half-way through an update, so it restarts.
_PAUSED = (Status.MAX_ITER, Status.MAX_EVAL, Status.MAX_TIME, Status.CALLBACK)
COUNTERS = {"evaluations": "evaluations", "hessian_products": "products"}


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
    state = _header(problem, settings) | {"fields": fields_of(run) | counters_of(problem)}
    if second is not None:
        index = torch.from_numpy(second.run.at.index)
        state["second"] = {"index": index, "fields": fields_of(second.run)}
    return state if journal is None else state | {"journal": journal.dump()}


def fields_of(run: Run) -> dict[str, Tensor]:
    values = {key: getattr(owner, name) for key, owner, name in run.stored_fields()}
    return {k: v if isinstance(v, Tensor) else torch.from_numpy(v) for k, v in values.items()}


def counters_of(problem: Problem) -> dict[str, Tensor]:
    return {key: torch.from_numpy(getattr(problem, name)) for key, name in COUNTERS.items()}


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
    run = _loaded(Iterate(problem, problem.new_space(), x, start.loss, egrad), settings, fields)
    for key, name in COUNTERS.items():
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
        run = run.merged(~valid, fresh)
    run.at.restore()
    is_outdated = journal is None or some(paused & progress.second_order & ~valid)
    second = second and _resumed_second_start(problem, settings, second, x)
    return run, second, None if is_outdated else Journal.loaded(journal)


def _resumed_second_start(
    problem: Problem, settings: Settings, stored: dict[str, Any], like: Tensor
) -> SecondStart:
    x = _like(stored["fields"]["point.x"], like)
    at = Iterate(problem, problem.new_space(), x, np.zeros(len(x)), x)
    run = _loaded(at, settings, stored["fields"])
    run.at.index = stored["index"].cpu().numpy()
    run.at.restore()
    return SecondStart(run)


def _loaded(at: Iterate, settings: Settings, fields: dict[str, Tensor]) -> Run:
    add_optional_fields(run := Run(at, settings), fields)
    _load(run, fields, "")
    return run


def add_optional_fields(run: Run, fields: dict[str, Tensor]) -> None:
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
