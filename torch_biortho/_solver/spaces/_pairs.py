"""Biorthogonal pairs, which keep one factorisation for many gradients."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ... import geometry
from ...geometry import CoordinateMetric, Sylvester, factorise, norm
from .._rows import (
    Mask,
    Numbers,
    choose,
    column,
    dot,
    every,
    greatest,
    pick,
    read,
    rows_of,
    some,
    stored,
    upload,
)
from ._extent import Gradient, Retreats, Share, stretched
from ._learning import LEARNT, Learning
from ._space import CORNER, Bend, Distance, Move, Occasion, Survey

# The share of the way to the retraction's nearest pole that one step may go.
TOWARDS_POLE = 0.75
# That pole is at this eigenvalue of a step.
_POLE = 2.0
# Each factor e beyond it, or a slope that it hid, costs the Euclidean metric so much of its score.
# That must outweigh the lead that its own steps give it.
_MARK_DOWN = 8.0


class Pairs(Learning):
    """What square and wide pairs share. A block may hold several pairs for each problem."""

    # G = P diag(g) Pᴴ and H = Q diag(h) Qᴴ, for the Euclidean metric; each (rows, pairs, r, r).
    P: Tensor = stored("left_vectors")
    Q: Tensor = stored("right_vectors")
    weights: Tensor = stored("weights")
    age: Numbers = stored("age")  # steps since they were computed
    travelled: Numbers = stored("travelled")  # the sum of those steps' distortions

    is_pairs = True
    # How far from orthogonal an iteration for the factors may leave the rows of PᴴX.
    factor_tolerance = 0.0
    table: ClassVar[dict[str, CoordinateMetric]]
    _pole: ClassVar[Callable[[Tensor, Tensor, float], Tensor | None]]
    _newton: ClassVar[Callable[..., Tensor]]

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        own_metric: str,
        metric: str | None,
        stored_dtype: torch.dtype,
    ) -> None:
        super().__init__(shape, dtype)
        if metric not in (None, "auto", *self.table):
            raise ValueError(
                f"metric={metric!r} is for square pairs, but X is {shape[-2]} x {shape[-1]}. "
                f"Choose one of {['auto', *self.table]}."
            )
        self.own_metric, self.stored_dtype = own_metric, stored_dtype
        rivals = [name for name in self.table if name != own_metric]
        self.metrics = [own_metric, *rivals] if metric == "auto" else [metric or own_metric]
        if metric == "auto" and own_metric != "euclidean":  # it was chosen for needing no `eigh`
            self.metrics.remove("euclidean")
        self.has_newton_step = "euclidean" in self.metrics
        self.count = math.prod(shape[:-3])
        self.pieces = 2 * self.count
        self.pair_shape = self.tangent_shape = (-1, *shape[-3:])
        self.factor_shape = (-1, shape[-2], shape[-2])
        self.dimension = self.size - self.size * shape[-2] // (2 * shape[-1])

    def admit(self, x: Tensor, name: str, batch: tuple[int, ...]) -> Tensor:
        given = self.shaped(x, (*batch, *self.shape)).to(self.stored_dtype)
        if geometry.all_feasible(given):
            return x
        super().admit(x, name, batch)
        remedy = "Build it with tb.parameter and train it only on the manifold"
        geometry.require_near(given, name, remedy)
        return self.flat(geometry.repair(given, may_synchronise=True).to(self.dtype), len(x))

    def corners(self, ambient: Tensor) -> Tensor:
        corners = self._grouped(ambient)[..., :CORNER, :CORNER]
        return self.flat(corners, len(ambient)).view(len(ambient), self.count, -1)

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        shape = (x.shape[0], self.count, *self.factor_shape[1:])
        self.P, self.Q = x.new_zeros(shape, dtype=self.dtype), x.new_zeros(shape, dtype=self.dtype)
        self.weights = x.new_zeros(shape)
        self.age = self.travelled = np.full(shape[0], np.inf)

    def moved(self, moved: Mask, survey: Survey) -> None:
        self.age = self.age + moved
        self.travelled = pick(moved, self.travelled + survey.distortion, self.travelled)

    def refresh(self, x: Tensor, everyone: bool) -> None:
        if "euclidean" not in self.metrics:
            return
        stale = self.age * self.travelled >= self.patience if self.patience else self.age > 0
        if some(stale) and (everyone or some(stale := stale & self._is_euclidean())):
            self._renew(x, stale)
            fresh = np.zeros(len(stale))
            self.age = pick(stale, fresh, self.age)
            self.travelled = pick(stale, fresh, self.travelled)

    def _renew(self, x: Tensor, stale: Mask) -> None:
        find = geometry.factorise_roughly if self.factor_tolerance else factorise
        if every(stale):
            self.P, self.Q, self.weights = find(self._grouped(x))
            return
        index = upload(rows_of(stale), x.device)
        factors = zip((self.P, self.Q, self.weights), find(self._grouped(x).index_select(0, index)))
        self.P, self.Q, self.weights = (old.index_copy(0, index, new) for old, new in factors)

    def _factorise(self, x: Tensor) -> Sylvester:
        return factorise(self._grouped(x))

    def gradient_in(self, metric: str, x: Tensor, e: Tensor) -> Tensor:
        if metric == LEARNT:
            return self._learnt_gradient(x, e)
        return self._gradient(metric, x, e, Sylvester(self.P, self.Q, self.weights))

    def has_rough_factors(self) -> bool:
        return self.factor_tolerance > 0 or some(self.age > 0)

    def own_gradient(self, x: Tensor, e: Tensor, exact: bool) -> Tensor:
        stale = self.has_rough_factors() if exact else some(np.isinf(self.age))
        if self.own_metric == "euclidean" and stale:
            return self._gradient("euclidean", x, e, self._factorise(x))
        return self.gradient_in(self.own_metric, x, e)

    def _gradient(self, metric: str, x: Tensor, e: Tensor, factors: Sylvester) -> Tensor:
        if metric == "euclidean":
            factors = Sylvester._make(factor.flatten(0, 1) for factor in factors)
        gradient = self.table[metric].gradient(self._pairs(x), self._tangents(e), factors)
        return self.flat(gradient, len(x))

    def squared_norm_in(self, metric: str, x: Tensor, a: Tensor) -> Tensor:
        norms = self.table[metric].squared_norm(self._pairs(x), self._tangents(a))
        return norms if self.count == 1 else norms.view(len(x), -1).sum(1)

    def fit(self, metric: str, x: Tensor, move: Move) -> tuple[Tensor, ...]:
        if metric != "euclidean":
            return super().fit(metric, x, move)
        # This metric's guess is about the ambient gradient. The differential also changes with
        # the coordinates, which on a long step would count against it.
        y = self.pull(x, move.next_egrad - move.egrad)
        return (
            dot(move.step, y),
            dot(move.chord, move.chord),
            dot(y, self.gradient_in(metric, x, y)),
        )

    def score_slow_step(self, table: Numbers, gain: Numbers, wanted: Mask) -> None:
        """The Euclidean metric's score sees the loss's own curvature, and not the manifold's.

        From an ill-conditioned pair, its steps can fit the first and be held to a crawl by the
        second. The sign is that the first would have them go on far past the retraction's pole.
        """
        if self.metrics[0] != "euclidean" or not self.has_choice:
            return
        # Half the invariant norm, and the relative one, bound the step's squared eigenvalues.
        squares = np.fmin(table[:, 4] / 2, table[:, 7] if "relative" in self.table else np.inf)
        length = np.sqrt(squares / (self.count * self.shape[-2]))
        excess = np.log(length * np.abs(gain / table[:, 0]) / _POLE)
        self.scores = self.scores.copy()
        self.scores[:, 0] -= _MARK_DOWN * np.where(wanted & np.isfinite(excess), excess, 0).clip(0)

    def leave_blind_metric(self, wanted: Mask) -> Mask:
        """The Euclidean metric of an ill-conditioned pair. Its own steps cannot show the fault."""
        if not (self.has_choice and some(wanted := wanted & self._is_euclidean())):
            return np.zeros_like(wanted)
        self.scores = self.scores.copy()
        self.scores[wanted, 0] = self.scores[wanted, 1:].max(1) - _MARK_DOWN
        return self.choose_metric(wanted)

    def secants(self, x: Tensor, move: Move) -> Any:
        s, y = (v.view(len(x), self.pieces, -1) for v in (move.chord, move.next_egrad - move.egrad))
        curvatures = (sy := dot(s, y)) / dot(s, s)
        explained = (curvatures * sy.abs() / dot(y, y)).amin(1, keepdim=True)
        return torch.cat([curvatures, sy.sum(1, keepdim=True), explained], 1).T

    def newton_step(self, x: Tensor, model: Distance, wanted: Mask, old: Tensor) -> Tensor:
        vectors = self._pairs(x), self._pairs(model.egrad), self._tangents(model.differential)
        curvatures = column(model.curvatures.T, x).view(-1, 2, 1, 1)
        limits = (column(v.repeat(self.count), x) for v in (model.room * wanted, model.left))
        step = type(self)._newton(*vectors, self._factors(), curvatures, *limits)
        return choose(wanted, self.flat(step, len(x)), old, reuse=True)

    def _factors(self) -> Sylvester:
        return Sylvester(*(factor.flatten(0, 1) for factor in (self.P, self.Q, self.weights)))

    def _is_euclidean(self) -> Mask:
        return self.metric == (0 if self.metrics[0] == "euclidean" else -1)

    def _by_metric(self, euclidean: Callable[[], Tensor], oblique: Callable[[], Tensor]) -> Tensor:
        """The normal part of a vector is taken off orthogonally in the Euclidean metric alone."""
        if every(chosen := self._is_euclidean()):
            return euclidean()
        return choose(chosen, euclidean(), oblique()) if some(chosen) else oblique()

    def covector(self, x: Tensor, e: Tensor, gradient: Tensor) -> Tensor:
        return self._by_metric(lambda: self.push(x, gradient), lambda: self._lift(x, e))

    def ambient_gradient(self, x: Tensor, covector: Tensor) -> Tensor:
        return self._by_metric(
            lambda: covector, lambda: self.push(x, self.gradient(x, self.pull(x, covector)))
        )

    def safe_share(self, x: Tensor, a: Tensor) -> Tensor | None:
        way = type(self)._pole(self._pairs(x), self._tangents(a), TOWARDS_POLE)
        if way is None:
            return None
        return TOWARDS_POLE / way.view(len(x), -1).amax(1).clamp_min_(TOWARDS_POLE)

    def bend(self, x: Tensor, egrad: Tensor, length: Tensor) -> Bend:
        """−(ΛVᴴ, UᴴΛ), which the path's second order adds."""
        multiplier = -self._multiplier(x, egrad)
        both = torch.stack([multiplier, multiplier.mH], 1)
        return lambda a: self.flat(both @ self._pairs(self.push(x, a)).flip(1), len(x))

    def _multiplier(self, x: Tensor, egrad: Tensor) -> Tensor:
        """Λ = ½(ΦXᴴ + YᴴΨ)."""
        return geometry.spread_adjoint(self._pairs(x), self._pairs(egrad)) / 2

    def _norms(self, flat: Tensor) -> Tensor:
        return norm(flat.view(len(flat), self.pieces, -1), 2)

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        return (self._norms(self.push(x, a)) / self._norms(x)).amax(1)

    def condition(self, sizes: Numbers) -> Numbers:
        return greatest(self._conditions(sizes))

    def _conditions(self, sizes: Numbers) -> Numbers:
        """‖X‖‖Y‖/r for each pair. The residual is about eps times this."""
        return sizes[:, 0::2] * sizes[:, 1::2] / self.shape[-2]

    def excess(self, sizes: Numbers, start_sizes: Numbers, eps: float) -> Numbers:
        eps = torch.finfo(self.stored_dtype).eps
        singular = self._conditions(sizes) / np.maximum(
            eps**-0.5, 10 * self._conditions(start_sizes)
        )
        return np.maximum(greatest(singular), eps * greatest(sizes / np.maximum(start_sizes, 1)))

    def unit_sizes(self) -> list[float]:
        return [self.shape[-2] ** 0.5] * self.pieces

    def retreats(self, x: Tensor, egrad: Tensor, egrad_at: Gradient) -> Retreats:
        for pairs in geometry.balanced(self._pairs(x)):
            yield self.flat(pairs, len(x)), True
        # A pair that has strayed close to singular finds no way back by steps.
        yield self.flat(geometry.less_singular(self._pairs(x)), len(x)), False

    def evened(self, x: Tensor) -> Tensor:
        return self.flat(geometry.evened(self._pairs(x)), len(x))

    def stretch(self, x: Tensor, growth: Numbers, share: Share, factor: Numbers) -> Tensor:
        """The half that has grown more is stretched, and the other follows it."""
        pairs, (of_X, of_Y) = self._pairs(x), growth.reshape(-1, 2).T
        halves = stretched(x.view(growth.size, -1), growth, share, factor)
        pairs = geometry.replace_half(pairs, self._pairs(halves), upload(of_Y > of_X, x.device))
        return choose(growth.max(1) > 0, self.flat(pairs, len(x)), x)

    def _is_used(self, egrad: Tensor) -> Tensor:
        """Whether the loss depends on each half, as (rows, pairs, 2)."""
        return self._norms(egrad).view(-1, self.count, 2) != 0

    def _half_to_learn_in(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Numbers:
        uses_X, uses_Y = read(self._is_used(egrad))[0].max(1).T
        return (uses_X - uses_Y) * occasion.first

    def unbound(self, x: Tensor, egrad: Tensor) -> tuple[Tensor, Mask]:
        is_used = self._is_used(egrad)
        is_alone = (is_used & ~is_used.flip(2)).flatten(1)
        length = self.size // self.pieces
        magnitudes = (self._norms(x) * is_alone / length**0.5).repeat_interleave(length, 1)
        return magnitudes, read(is_alone.any(1))[0] > 0

    def completed(self, x: Tensor, magnitudes: Tensor) -> Tensor:
        pairs = geometry.with_least_partner(self._pairs(x), self._leads(magnitudes))
        return self.flat(pairs, len(x))

    def _leads(self, magnitudes: Tensor) -> Tensor:
        return magnitudes.view(-1, 2, self.size // self.pieces)[:, :, 0] > 0

    def _pairs(self, flat: Tensor) -> Tensor:
        return self.shaped(flat, self.pair_shape)

    def _grouped(self, flat: Tensor) -> Tensor:
        return self.shaped(flat, (len(flat), self.count, *self.pair_shape[1:]))

    def _tangents(self, flat: Tensor) -> Tensor:
        return self.shaped(flat, self.tangent_shape)

    @abc.abstractmethod
    def _lift(self, x: Tensor, e: Tensor) -> Tensor:
        """The ambient gradient with this differential and with ΦXᴴ + YᴴΨ = 0."""

    @abc.abstractmethod
    def _drop(self, x: Tensor, ambient: Tensor) -> Tensor:
        """The adjoint of `_lift`: the oblique projection onto the tangent space."""
