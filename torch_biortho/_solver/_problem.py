"""An objective as the solver sees it: flat vectors, for the problems at work."""

import math
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._journal import Journal
from ._modes import Modes
from ._objective import Data, Halt, LinearMap, Objective, Values, Vectors, is_outside_domain
from ._report import Status
from ._rows import Mask, Numbers, cast, every, read, rows_of, some, upload
from .spaces import Product, Space, blocks_of, require_fixed_manifolds, space_of

_ALL_DATA = "If you pass `data`, it must hold every tensor that differs between problems."


class Problem:
    """Evaluates the objective once, which shows the batch's shape and the parameters in use.

    Methods take flat rows with their `index`, the problems' numbers in the batch, in order.
    """

    def __init__(
        self,
        objective: Objective,
        modes: Modes,
        metric: str,
        max_eval: int | None = None,
        max_time: float | None = None,
        also_used: Collection[int] = (),
    ) -> None:
        self.objective, self.max_eval = objective, max_eval or math.inf
        self.modes, self.device = modes, modes.device
        self._deadline = math.inf if max_time is None else time.monotonic() + max_time
        self._parameters = [parameter.detach() for parameter in objective.parameters]
        self._data: Data = objective.data or ()
        self.first_loss, gradients = modes.as_user(objective.evaluate, self._parameters, self._data)
        if objective.gradient is not None and not is_outside_domain(self.first_loss):
            gradients = modes.as_user(objective.gradient, self._parameters, self._data)
        self.shape = tuple(self.first_loss.shape)
        self.rows = math.prod(self.shape)
        if self.rows == 0:
            raise ValueError(f"The loss has shape {self.shape}. Pass at least one problem.")
        self.batch = self.shape if self.rows > 1 else ()
        self.used = {*self._in_use(gradients), *also_used}
        self._unused = {n for n, p in enumerate(self._parameters) if p.numel()} - self.used
        self.latecomers: set[int] = set()  # those of them that have had a gradient since
        self.blocks = [
            block
            for number in sorted(self.used)
            for block in blocks_of(
                self._parameters[number], number, self.batch, objective.manifolds[number]
            )
        ]
        require_fixed_manifolds(self.blocks, objective.parameters)
        self._first_gradients = gradients
        # A preconditioner is written for the manifold's own metric.
        self.metric = None if objective.precondition else metric
        self.space = self.new_space()
        self.spaces = self.space.blocks if isinstance(self.space, Product) else [self.space]
        self._views = [block.of(self._parameters[block.parameter]) for block in self.blocks]
        self._is_lone = self._is_one_whole_block()
        self.eps = max(torch.finfo(block.dtype).eps for block in self.blocks)
        self.loss_eps = max(self.eps, torch.finfo(self.first_loss.dtype).eps)

        self.calls = 1
        self.products = np.zeros(self.rows, dtype=np.int64)
        self.evaluations = self.products + 1
        self.everyone = self._index = np.arange(self.rows)
        # Without data, a call counts for every running problem, since the loss sees them all.
        self.running = self.everyone
        self._places: tuple[Tensor, ...] = ()
        self._has_hessian = objective.hessian is not None
        self.journal: Journal | None = None  # during a round that is on record

    def _in_use(self, gradients: Vectors) -> list[int]:
        parameters = self.objective.parameters
        used = [number for number, gradient in enumerate(gradients) if gradient is not None]
        if not used and is_outside_domain(self.first_loss):
            in_place = self.objective.in_place
            used = [n for n, p in enumerate(parameters) if p.requires_grad or not in_place]
        if used := [number for number in used if parameters[number].numel()]:
            return used
        raise ValueError(
            "No parameter got a gradient: the loss does not depend on any that requires one, "
            "or the closure does not call backward(). Compute the loss inside the closure, "
            "call loss.sum().backward() and return it."
        )

    def _is_one_whole_block(self) -> bool:
        """Then a flat row is the only parameter itself, in another shape."""
        block, *others = self.blocks
        if len(self._parameters) > 1 or others or block.path or not block.shape:
            return False
        return block.dtype is self.space.dtype and not block.dtype.is_complex

    def with_latecomers(self, metric: str) -> "Problem":
        """The problem at the parameters' present values, with what is left of the limits."""
        self.running = self.everyone
        self._count_call(self.everyone)
        wider = Problem(self.objective, self.modes, metric, also_used=self.used | self.latecomers)
        wider.max_eval, wider._deadline, wider.calls = self.max_eval, self._deadline, self.calls
        wider.evaluations, wider.products = self.evaluations, self.products
        return wider

    def new_space(self) -> Space:
        return space_of(self.blocks, self.batch, self.device, self.metric)

    def start(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first point, with its loss and Euclidean gradient."""
        x = given = self._flatten(self._parameters).clone()
        if not self.objective.is_checked:
            parts = zip(self.blocks, self.spaces, self._split(given))
            admitted = [
                s.admit(part, f"Parameter {b.parameter}", self.batch) for b, s, part in parts
            ]
            x = admitted[0] if len(admitted) == 1 else torch.cat(admitted, dim=1)
        gradients, self._first_gradients = self._first_gradients, []  # to free them in time
        if x is given or torch.equal(x, given):
            return x, self._losses(self.first_loss), self._flatten(gradients)
        self.calls += 1
        self.evaluations += 1
        return x, *self._value_and_gradient(x, self.everyone, None)

    def write(self, x: Tensor, index: np.ndarray) -> None:
        """Put a point into the user's parameters."""
        self._select(index)
        for view, rows in zip(self._views, self._shaped(x)):
            self._fill(view, rows)

    def holds(self, x: Tensor) -> Mask:
        """For each problem, whether its parameters hold this point, rounded to their dtype."""
        same = [v.reshape(rows.shape) == rows for v, rows in zip(self._views, self._shaped(x))]
        return read(torch.cat([s.reshape(self.rows, -1) for s in same], dim=1).all(1))[0] > 0

    def evaluate(
        self, x: Tensor, index: np.ndarray, active: Mask, ceiling: Numbers | None = None
    ) -> tuple[Tensor, Tensor]:
        """The loss and the Euclidean gradient, which may be NaN above the ceiling."""
        if self.journal is None:
            return self._call(x, index, active, ceiling)
        if (found := self.journal.replay(x)) is None:
            self.journal.record(x, *(found := self._call(x, index, active, ceiling)))
        return found

    def _call(
        self, x: Tensor, index: np.ndarray, active: Mask, ceiling: Numbers | None
    ) -> tuple[Tensor, Tensor]:
        if self.objective.data is None or every(active):
            self._count_call(index)
            return self._value_and_gradient(x, index, ceiling)
        self._count_call(index := index[active])
        rows = upload(rows_of(active), x.device)
        ceiling = None if ceiling is None else ceiling[active]
        loss, egrad = self._value_and_gradient(x.index_select(0, rows), index, ceiling)
        # The others get a neighbour's values, which is cheaper than zeros and as meaningless.
        places = upload(np.maximum(active.cumsum() - 1, 0), x.device)
        return loss.view(-1).index_select(0, places.to(loss.device)), egrad.index_select(0, places)

    def _value_and_gradient(
        self, x: Tensor, index: np.ndarray, ceiling: Numbers | None
    ) -> tuple[Tensor, Tensor]:
        objective, values = self.objective, self._values(x, index)
        try:
            loss, gradients = self.modes.as_user(objective.evaluate, values, self._data)
        except Halt:  # by another rank, which did not make this call and must have the same counts
            self._tally(index, -1)
            raise
        except (RuntimeError, ValueError) as error:  # as torch and NumPy refuse to broadcast
            if self._places and objective.data is not None and hasattr(error, "add_note"):
                error.add_note(f"This call had {len(index)} of {self.rows} problems. {_ALL_DATA}")
            raise
        loss = self._losses(loss)
        if objective.gradient is not None:
            if not some(read(loss)[0] <= (np.finfo(float).max if ceiling is None else ceiling)):
                return loss, torch.full_like(x, torch.nan)
            gradients = self.modes.as_user(objective.gradient, values, self._data)
        if self._unused and gradients:
            self.latecomers |= {n for n in self._unused if gradients[n] is not None}
        return loss, self._flatten(gradients)

    def euclidean_hessian(self, x: Tensor, index: np.ndarray) -> Callable[[Tensor], Tensor] | None:
        """The exact product, if the objective has one."""
        if not self._has_hessian or self.objective.hessian is None:
            return None
        if self.objective.hessian_calls_loss:
            self._count_call(index)
        product = self.modes.as_user(self.objective.hessian, self._values(x, index), self._data)
        self._has_hessian = product is not None
        return product and (lambda vector: self._apply(product, vector, index))

    def precondition(self, x: Tensor, index: np.ndarray, vector: Tensor) -> Tensor:
        function, values = self.objective.precondition, self._values(x, index)
        assert function is not None
        return self._apply(lambda vectors: function(values, vectors, self._data), vector, index)

    @property
    def has_whole_budget(self) -> bool:
        """Whether a round is the first under `max_eval`, and not on record."""
        return self.calls == 1 and self.max_eval < math.inf and self.journal is None

    @property
    def is_limited(self) -> bool:
        return min(self.max_eval, self._deadline) < math.inf

    @property
    def work(self) -> np.ndarray:
        return self.evaluations + self.products if self.journal is None else self.journal.work

    def check_time(self) -> None:
        if time.monotonic() >= self._deadline:
            raise Halt(Status.MAX_TIME)

    def halfway_to_deadline(self) -> float:
        return (time.monotonic() + self._deadline) / 2

    def _count_call(self, index: np.ndarray) -> None:
        if self.calls >= self.max_eval:
            raise Halt(Status.MAX_EVAL)
        # A replay may take all the time, and the solve must still get one call further.
        if self.journal is None or not self.journal.has_just_replayed:
            self.check_time()
        self._tally(index, 1)

    def _tally(self, index: np.ndarray, calls: int) -> None:
        self.calls += calls
        counted = self.running if self.objective.data is None else index
        if len(counted) == self.rows:
            self.evaluations += calls
        else:
            self.evaluations[counted] += calls

    def _select(self, index: np.ndarray) -> None:
        """Find these problems in the parameters and in the data."""
        if index is self._index:
            return
        self._index, self._places, self._data = index, (), self.objective.data or ()
        if len(index) == self.rows:
            return
        places = [index] if len(self.shape) == 1 else np.array(np.unravel_index(index, self.shape))
        self._places = tuple(upload(place, self.device) for place in places)
        self._data = tuple(self._cut(v) if isinstance(v, Tensor) else v for v in self._data)

    def _cut(self, tensor: Tensor) -> Tensor:
        places = self._places
        if tensor.device != self.device:
            places = tuple(place.to(tensor.device) for place in places)
        if len(places) == 1:
            cut = tensor.index_select(0, *places)
            return cut.coalesce() if tensor.is_sparse and tensor.is_coalesced() else cut
        return tensor[places].view(*self._leading(), *tensor.shape[len(places) :])

    def _leading(self) -> tuple[int, ...]:
        """The batch shape that the objective's functions see."""
        if self._places and self.objective.data is not None:
            return (len(self._index), *[1] * (len(self.shape) - 1))
        return self.batch

    def _values(self, x: Tensor, index: np.ndarray) -> Values:
        self._select(index)
        if self.objective.in_place or (self._places and self.objective.data is None):
            self.write(x, index)
            return self._parameters
        if self._is_lone:
            return [x.view(*self._leading(), *self.blocks[0].shape)]
        values = list(self._parameters)
        if self._places:  # an empty parameter has no block, but it has the batch's shape
            values = [value if value.numel() else self._cut(value) for value in values]
        for block, rows in zip(self.blocks, self._shaped(x, self._leading())):
            values[block.parameter] = rows
        return values

    def _losses(self, loss: Tensor) -> Tensor:
        shape = self._leading() if self._places else self.shape
        if loss.shape != shape:
            if loss.ndim or not is_outside_domain(loss):
                raise ValueError(
                    f"The loss has shape {tuple(loss.shape)} in a call with problems of shape "
                    f"{shape}. Return one loss for each problem that the call is given. {_ALL_DATA}"
                )
            loss = loss.expand(shape)
        if self._places and self.objective.data is None:
            loss = loss[tuple(place.to(loss.device) for place in self._places)]
        loss = loss if loss.element_size() > 2 else loss.float()
        return loss if loss.ndim < 2 else loss.reshape(-1)

    def _apply(self, function: LinearMap, vector: Tensor, index: np.ndarray) -> Tensor:
        self._select(index)
        tensors: list[Any] = [None] * len(self._parameters)
        if self.objective.data is not None:
            for block, rows in zip(self.blocks, self._shaped(vector, self._leading())):
                tensors[block.parameter] = rows
            return self._flatten(function(tensors))
        for block, rows in zip(self.blocks, self._shaped(vector)):
            if tensors[block.parameter] is None:
                tensors[block.parameter] = torch.zeros_like(self._parameters[block.parameter])
            self._fill(block.of(tensors[block.parameter]), rows)
        return self._flatten(function(tensors))

    def _split(self, flat: Tensor) -> list[Tensor]:
        return self.space.ambient(flat) if type(self.space) is Product else [flat]

    def _shaped(self, flat: Tensor, leading: tuple[int, ...] = (-1,)) -> list[Tensor]:
        """Each block of some flat rows, in its own shape and dtype."""
        parts = zip(self.blocks, self.spaces, self._split(flat))
        return [cast(space.shaped(x, (*leading, *b.shape)), b.dtype) for b, space, x in parts]

    def _fill(self, view: Tensor, rows: Tensor) -> None:
        if self._places:
            view.index_put_(self._places, rows)
        else:
            view.copy_(rows.view(view.shape))

    def _flatten(self, tensors: Vectors) -> Tensor:
        """The selected problems' flat rows, from one tensor for each parameter."""
        parts, rows = [], len(self._index)
        is_cut = self._places and self.objective.data is None
        if self._is_lone and tensors and tensors[0] is not None and not is_cut:
            return cast(tensors[0], self.space.dtype).reshape(rows, -1).contiguous()
        for block, space in zip(self.blocks, self.spaces):
            tensor = tensors[block.parameter] if tensors else None
            if tensor is None:
                part = self._views[0].new_zeros((rows, *block.shape), dtype=block.dtype)
            elif is_cut:
                part = block.of(tensor)[self._places]
            else:
                part = block.of(tensor)
            parts.append(space.flat(cast(part, space.dtype), rows))
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts, dim=1)
