"""Checks of a stored state, which refuse a damaged one before anything changes."""

import copy
import types
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..geometry import Biorthogonal
from ._checkpoint import COUNTERS, FORMAT, add_optional_fields, counters_of, fields_of
from ._growth import FIRST_MILESTONES
from ._iterate import Iterate
from ._journal import Journal
from ._migration import migrated
from ._report import Status
from ._run import Run
from ._settings import METHODS, Settings
from .spaces import Block, space_of

# A manifold of each kind, for a state's fields depend on no more than that.
_KINDS = {
    "flat": lambda: None,
    "geoopt": geoopt.Sphere,
    "euclidean pairs": lambda: Biorthogonal("euclidean"),
    "invariant pairs": lambda: Biorthogonal("invariant"),
}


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
        templates = fields_of(blank) | counters_of(blank.at.problem)
    if header["method"] != method:
        return f"it is of the method {header['method']!r}, not {method!r}"
    return _field_fault(fields, templates)


def _second_start_fault(stored: dict[str, Any]) -> str | None:
    index, fields = stored["second"]["index"], stored["second"]["fields"]
    is_list = index.dtype == torch.int64 and index.ndim == 1 and len(index) > 0
    is_ordered = is_list and index[0] >= 0 and (index.diff() > 0).all()
    if not (is_ordered and index[-1] < stored["problems"]):
        return "'index' does not number some of the problems in order"
    return _field_fault(fields, fields_of(_blank_run(stored | {"problems": len(index)}, fields)))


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
    counts = dict.fromkeys(COUNTERS.values(), np.zeros(len(x), dtype=np.int64))
    problem: Any = types.SimpleNamespace(eps=0.0, **counts)
    run = Run(Iterate(problem, space, x, np.zeros(len(x)), x), settings)
    add_optional_fields(run, fields)
    return run
