"""The driver behind `torch.optim`'s interface."""

from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from ._driver import STATE_FORMAT, Driver
from ._objective import Gradients, Objective, checked_like, checked_loss
from ._observers import calling_back
from ._report import Report
from ._settings import Settings
from ._solve import solve

Preconditioner = Callable[[Tensor, Tensor], Tensor]
Callback = Callable[[Report], Any]

# Under a parameter's key, `load_state_dict` would cast every counter to that parameter's dtype.
_STATE_KEY: Any = "solver"
_LIMITS = ("max_iter", "max_eval", "max_time", "tolerance_grad", "tolerance_change")
_NO_LEARNING_RATE = (
    "This optimizer has no learning rate: it finds each step's length itself, so `lr` and LR "
    "schedulers have nothing to set. Leave them out, or use geoopt.optim.RiemannianAdam."
)


class _Group(dict[str, Any]):
    """A parameter group that tells an LR scheduler why it has no "lr"."""

    def __missing__(self, key: str) -> Any:
        raise ValueError(_NO_LEARNING_RATE) if key == "lr" else KeyError(key)


class Solver(torch.optim.Optimizer):
    """What the three optimizers share."""

    _method: ClassVar[str]
    _UNSAVED = ("preconditioner", "callback", "progress", "process_group", "report")

    def __init__(
        self,
        params: Any,
        own_option: dict[str, Any],
        limits: tuple[Any, ...],
        preconditioner: Preconditioner | None,
        callback: Callback | None,
        progress: bool,
        process_group: Any,
    ) -> None:
        super().__init__(params, own_option | dict(zip(_LIMITS, limits)))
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
        """Take over the options and the progress of an optimizer of the same class."""
        if missing := set(self.defaults) - set(state_dict["param_groups"][0]):
            raise ValueError(
                f"The state_dict lacks {sorted(missing)}, so it is not a {type(self).__name__}'s. "
                "Load it into the class that saved it."
            )
        if state_dict["state"].get(_STATE_KEY, {}).get("format", 0) > STATE_FORMAT:
            raise ValueError("The state_dict is from a newer torch_biortho. Upgrade to load it.")
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in self._UNSAVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.param_groups = [_Group(group) for group in self.param_groups]
        self.defaults.pop("differentiable", None)  # torch adds it to every optimizer that it loads

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run up to `max_iter` iterations, and return the loss from before them.

        The closure computes the loss, calls ``loss.sum().backward()`` and returns the loss. A loss
        with the leading shape of the parameters means independent problems. However `step` ends,
        the parameters hold the last accepted point, and `report` describes it.
        """
        if closure is None:
            raise TypeError(
                f"{type(self).__name__}.step needs a closure, since it evaluates the loss many "
                "times. Pass a function that computes the loss, calls backward() and returns it."
            )
        first_loss = None

        def finish(driver: Driver) -> None:
            nonlocal first_loss
            first_loss = driver.problem.first_loss
            self.state[_STATE_KEY], self.report = driver.state(), driver.report()

        solve(
            self._objective(closure),
            self._settings(self.param_groups),
            stored=self.state.get(_STATE_KEY, {}),
            observers=[calling_back(self.callback, Driver.report)] if self.callback else [],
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
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        preconditioner = self.preconditioner

        def evaluate() -> tuple[Tensor, Gradients]:
            for parameter in parameters:
                parameter.grad = None  # the solver keeps earlier gradients; nothing may add to them
            with torch.enable_grad():
                loss = checked_loss(closure(), "The closure").detach().clone()
            return loss, [
                p.grad.detach().to_dense().clone()
                if p.requires_grad and p.grad is not None
                else None
                for p in parameters
            ]

        def precondition(vectors: Gradients) -> Gradients:
            assert preconditioner is not None
            return [
                None if v is None else checked_like(preconditioner(p, v), v, "The preconditioner")
                for p, v in zip(parameters, vectors)
            ]

        return Objective(parameters, evaluate, precondition if preconditioner else None)
