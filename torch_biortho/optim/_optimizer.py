"""The solver behind `torch.optim`'s interface."""

import contextlib
import inspect
import math
import re
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._solver import (
    Data,
    Objective,
    Report,
    Settings,
    Solve,
    Values,
    Vectors,
    calling_back,
    checked_like,
    checked_loss,
    current_state,
    solve,
)

Preconditioner = Callable[[Tensor, Tensor], Tensor]
Callback = Callable[[Report], Any]

# Format 1 kept its state under this key. It is now under the first parameter, as torch's L-BFGS is.
_OLD_STATE_KEY: Any = "solver"
_SHARED = ("metric", "max_iter", "max_eval", "max_time", "tolerance_grad", "tolerance_change")
_NO_LEARNING_RATE = (
    "This optimizer has no learning rate: it finds each step's length itself, so `lr` and LR "
    "schedulers have nothing to set. Leave them out, or use tb.optim.constrain on Adam."
)
_STALE_GRAPH = re.compile("is a view and its base|through the graph a second time")
# Lightning's LearningRateMonitor reads these from every group.
_FOR_LOGGERS = {"lr": math.nan, "weight_decay": 0.0}


class _Group(dict[str, Any]):
    """A parameter group that tells an LR scheduler why it has no "lr", and lets a logger be.

    Released pickles name this class by its module.
    """

    def __missing__(self, key: str) -> Any:
        if key == "lr" and _a_scheduler_is_asking():
            raise ValueError(_NO_LEARNING_RATE)
        if key not in _FOR_LOGGERS:
            raise KeyError(key)
        return _FOR_LOGGERS[key]

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "lr":
            raise ValueError(_NO_LEARNING_RATE)
        super().__setitem__(key, value)


def _a_scheduler_is_asking() -> bool:
    """ReduceLROnPlateau at first only reads "lr", as a logger does, so only the caller differs."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") != torch.optim.lr_scheduler.__name__:
        frame = frame.f_back
    return frame is not None


def _accumulated_batches(closure: Callable[[], Any]) -> int:
    """Lightning's `accumulate_grad_batches`: it binds the module to the closure that it passes.

    Gradients that are there before a step prove nothing, since ordinary loops leave some too.
    """
    for bound in getattr(closure, "args", ()):
        with contextlib.suppress(AttributeError, RuntimeError):  # not a module, or no trainer
            if bound.trainer.training:
                return int(bound.trainer.accumulate_grad_batches)
    return 1


def _with_advice(closure: Callable[[], Any]) -> Any:
    """torch's errors for a graph from before the parameters moved do not say what to do."""
    try:
        return closure()
    except RuntimeError as error:
        if _STALE_GRAPH.search(str(error)) and hasattr(error, "add_note"):
            error.add_note(
                "The solver moves the parameters between calls. Compute all that depends on them, "
                "tb.unpack too, inside the closure."
            )
        raise


class Solver(torch.optim.Optimizer):
    """What the three optimizers share."""

    _method: ClassVar[str]
    _UNSAVED = ("preconditioner", "callback", "progress", "process_group", "report")

    def __init__(
        self,
        params: Any,
        own_option: dict[str, Any],
        shared: tuple[Any, ...],
        preconditioner: Preconditioner | None,
        callback: Callback | None,
        progress: bool,
        process_group: Any,
    ) -> None:
        super().__init__(params, own_option | dict(zip(_SHARED, shared)))
        self.preconditioner, self.callback = preconditioner, callback
        self.progress, self.process_group = progress, process_group
        self.report: Report | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. All groups are one problem, so they must have the same options."""
        if "lr" in param_group:
            raise ValueError(_NO_LEARNING_RATE)
        for name, value in param_group.items():
            if name not in self.defaults and name != "params" and isinstance(value, Real):
                raise ValueError(
                    f"{type(self).__name__} has no option {name!r}. Its options are "
                    f"{list(self.defaults)}; put any regularisation into the loss."
                )
        inherited = self.param_groups[0] if self.param_groups else self.defaults
        group = _Group({name: inherited[name] for name in self.defaults} | param_group)
        self._settings([*self.param_groups, group])
        super().add_param_group(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over the options and the progress of an optimizer of the same class.

        A state that is damaged, or is another class's, is refused, and nothing changes.
        """
        state: dict[str, Any] = {}

        # torch would cast each counter to the parameter's dtype, so the state goes around it.
        def check(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            groups = [{"metric": "auto"} | group for group in given["param_groups"]]
            if missing := {name for name in self.defaults for g in groups if name not in g}:
                raise ValueError(
                    f"The state_dict lacks {sorted(missing)}, so it is not a "
                    f"{type(self).__name__}'s. Load it into the class that saved it."
                )
            state.update(self._current(given["state"], self._settings(groups)))
            return given | {"state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(lambda _: self._keep(state), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _current(self, states: dict[Any, Any], settings: Settings) -> dict[str, Any]:
        stored: Any = next((state for state in states.values() if state != {}), {})
        return current_state(stored, settings)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _keep(self, state: dict[str, Any]) -> None:
        if state:
            self.state[self._parameters()[0]] = state

    def __getstate__(self) -> dict[str, Any]:
        groups = {"param_groups": [dict(group) for group in self.param_groups]}
        return super().__getstate__() | groups | {n: getattr(self, n) for n in self._UNSAVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [_Group({"metric": "auto"} | group) for group in self.param_groups]
        self.defaults.pop("differentiable", None)  # torch adds it to every optimizer that it loads
        self.defaults.setdefault("metric", "auto")
        if _OLD_STATE_KEY in self.state:
            old = {_OLD_STATE_KEY: self.state.pop(_OLD_STATE_KEY)}
            self._keep(self._current(old, self._settings(self.param_groups)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run up to `max_iter` iterations, and return the loss from before them.

        The closure computes the loss, calls ``loss.sum().backward()`` and returns the loss. A loss
        with the leading shape of the parameters means independent problems. However `step` ends,
        the parameters hold the last accepted point, and `report` describes it. A problem whose
        parameters, loss or gradient have changed since the last `step` forgets its history.
        """
        if closure is None:
            raise TypeError(
                f"{type(self).__name__}.step needs a closure, since it evaluates the loss many "
                "times. Pass a function that computes the loss, calls backward() and returns it."
            )
        if (batches := _accumulated_batches(closure)) > 1:
            warnings.warn(
                f"With accumulate_grad_batches={batches}, {type(self).__name__} fits only the last "
                "batch of each group: it evaluates the loss many times, and cannot use accumulated "
                "gradients. Make the batch larger instead, or use tb.optim.constrain on Adam.",
                RuntimeWarning,
                stacklevel=3,  # past torch's wrapper
            )
        first_loss = None

        def finish(this: Solve) -> None:
            nonlocal first_loss
            first_loss, self.report = this.problem.first_loss, this.report()
            self._keep(this.state())

        solve(
            self._objective(closure),
            self._settings(self.param_groups),
            stored=self.state.get(self._parameters()[0], {}),
            observers=[calling_back(self.callback, Solve.report)] if self.callback else [],
            progress=self.progress,
            process_group=self.process_group,
            finish=finish,
        )
        return first_loss

    def _settings(self, groups: list[dict[str, Any]]) -> Settings:
        for name in self.defaults:
            if any(group[name] != groups[0][name] for group in groups):
                raise ValueError(
                    f"The parameter groups differ in `{name}`, but one search moves them all "
                    "together. Give it to the optimizer, not to a group."
                )
        return Settings(self._method, **{name: groups[0][name] for name in self.defaults})

    def _objective(self, closure: Callable[[], Any]) -> Objective:
        parameters, preconditioner = self._parameters(), self.preconditioner

        def evaluate(values: Values, data: Data) -> tuple[Tensor, Vectors]:
            for parameter in parameters:
                parameter.grad = None  # the solver keeps earlier gradients; nothing may add to them
            loss = checked_loss(_with_advice(closure), "The closure").detach().clone()
            return loss, [
                p.grad.detach().to_dense().clone()
                if p.requires_grad and p.grad is not None
                else None
                for p in parameters
            ]

        def precondition(values: Values, vectors: Vectors, data: Data) -> Vectors:
            assert preconditioner is not None
            return [
                None if v is None else checked_like(preconditioner(p, v), v, "The preconditioner")
                for p, v in zip(parameters, vectors)
            ]

        manifolds = [getattr(parameter, "manifold", None) for parameter in parameters]
        given = precondition if preconditioner else None
        return Objective(parameters, manifolds, evaluate, in_place=True, precondition=given)
