"""What a solver needs from a manifold."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import Kernels, require_finite
from .._rows import Mask, Numbers, column, dot, every, some
from ._choice import MetricChoice
from ._extent import Extent

# From a tangent vector to an ambient one.
Bend = Callable[[Tensor], Tensor]
# So many rows and columns show a symmetry. Among all, many random entries would be equal by chance.
CORNER = 8


class Survey(NamedTuple):
    """Numbers about a point, and about the step that led there."""

    # (rows, pieces): the norm of each X, each Y and each other block.
    sizes: Numbers
    # Of the step, as a share of the point's size.
    length: Numbers
    # How far the loss moves if the point is rounded, for a rounding error of 1.
    sensitivity: Numbers
    # The most that a linear loss with this differential falls within the point's own size.
    reach: Numbers
    # By how much the step has changed the metric, where old factors can stand in for new ones.
    distortion: Numbers | float = 0.0
    # Its length in a block of pairs that ends up climbing, while others give most of the slope.
    swing: Numbers | None = None


class Move(NamedTuple):
    """A step and its effect on the gradient, in the space's coordinates and in the ambient ones."""

    step: Tensor  # s
    differential: Tensor  # before
    next_differential: Tensor  # and after; y is its change
    chord: Tensor  # the change of the point
    egrad: Tensor  # the Euclidean gradient before
    next_egrad: Tensor  # and after


class Occasion(NamedTuple):
    """The problems that may begin to learn a metric after their step."""

    scored: Mask  # if no fixed one suits them
    first: Mask  # if their loss ignores a half of a pair
    is_quadratic: Callable[[Mask], Mask]  # those of some problems whose loss the step shows so


class Distance(NamedTuple):
    """A model of a loss whose Euclidean Hessian is one number on each piece."""

    egrad: Tensor
    differential: Tensor
    curvatures: Numbers  # (pieces, rows)
    room: Numbers  # for the step's squared length, with those as weights
    left: Numbers  # the share of the gradient that the step may leave


def if_finite(x: Tensor, old: Tensor, share: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The user's function sees no broken point. The old one stands in, with a share of NaN."""
    if x.is_cpu and math.isfinite(x.sum()):
        return x, share
    sound = x.sum(1).isfinite()
    share = torch.where(sound, x.new_ones(()) if share is None else share, torch.nan)
    return torch.where(sound.unsqueeze(1), x, old), share


def unless_whole(share: Numbers) -> Numbers | None:
    """A kernel's share of a step, as `Space.advance` returns it."""
    return None if every(share == 1.0) else share


class Space(MetricChoice, Extent, abc.ABC):
    """Coordinates for one block of variables. The defaults are those of flat space.

    A point x, like any ambient vector, is a real tensor (rows, size). A tangent vector `a` and a
    differential `e` are (rows, coordinates), and their dot product is a slope. A metric M enters
    only through `gradient`, which is M⁻¹e.
    """

    own_metric = "own"  # the manifold's, which need not be among `metrics`
    # Whether some of the problems can be worked on without the others.
    separable = True
    # Whether all its variables are pairs.
    is_pairs = False
    # Whether it weighs blocks against each other by their curvatures.
    is_weighted = False
    # Whether some problem has begun to learn a metric.
    is_learning = False
    # Whether it has `secants` and `newton_step`.
    has_newton_step = False
    # Whether its kernels have `nearest`, and whether it has `rescale`.
    has_nearest = can_rescale = False
    # Whether it has `approach`: to finish that, or since a step costs far less than a round.
    can_approach = False
    # A pair's factors are renewed when `age` times `travelled` reaches this.
    patience = 0.0
    # Those that do its matrix work, if torch does not.
    kernels: Kernels | None = None
    # Whether kernels take its steps, so that the host knows at once if one was cut short.
    is_compiled = False
    # How many arrays `examine` gives to `findings`.
    tables = 6

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        """`dtype` is the one to compute in, complex if the block is."""
        self.shape, self.dtype = shape, dtype
        self.size = math.prod(shape) * (2 if dtype.is_complex else 1)
        self.coordinates = self.dimension = self.size

    def shaped(self, flat: Tensor, shape: tuple[int, ...]) -> Tensor:
        """A view of real rows in a shape, and as complex numbers if the block has them."""
        return (flat.view(self.dtype) if self.dtype.is_complex else flat).view(shape)

    def flat(self, shaped: Tensor, rows: int) -> Tensor:
        flat = shaped.reshape(rows, -1)
        if not flat.is_complex():
            return flat
        return torch.view_as_real(flat.resolve_conj().contiguous()).view(rows, -1)

    def corners(self, ambient: Tensor) -> Tensor:
        """A few of its entries, (rows, groups, entries), among which a symmetry would show."""
        return ambient[:, None, : 2 * CORNER**2]

    def admit(self, x: Tensor, name: str, batch: tuple[int, ...]) -> Tensor:
        """The point to start from, or an error if x is not on the manifold."""
        require_finite(self.shaped(x, (*batch, *self.shape)), name)
        return x

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        """Restrict a Euclidean gradient to the tangent space."""
        return ambient

    def purified(self, x: Tensor, e: Tensor) -> Tensor:
        """A difference of differentials, without the normal part that their rounding has left.

        CG cannot reduce that part, and would follow it: Gould, Hribar and Nocedal (2001).
        """
        return e

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        """A tangent vector in the ambient space."""
        return a

    def slope(self, x: Tensor, e: Tensor, a: Tensor) -> Any:
        """⟨e, a⟩, for `read`."""
        return dot(e, a)

    def largest(self, ambient: Tensor) -> Any:
        """The greatest magnitude (rows,) of an entry, for `read`."""
        return ambient.abs().amax(1)

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        """Transport a tangent vector from an earlier point to x."""
        return a

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return x + a

    def swerve(self, x: Tensor, a: Tensor) -> Tensor | None:
        """A term in a² that keeps the retraction's path straight in the chosen metric."""
        return None

    def follow(self, x: Tensor, a: Tensor) -> Tensor:
        """Where the step a ends."""
        aside = self.swerve(x, a)
        return self.retract(x, a if aside is None else a + aside)

    def safe_share(self, x: Tensor, a: Tensor) -> Tensor | None:
        """The share (rows,) of a step that the retraction can take. None stands for all."""
        return None

    def has_own_path(self) -> bool:
        """Whether `advance` ignores `retract` for a loss that seems to ignore part of the point."""
        return False

    def ignored_gradient(self, egrad: Tensor) -> Any:
        """The norm (rows,) of a Euclidean gradient in that part, for `read`."""
        raise NotImplementedError

    def leave_own_path(self, wanted: Mask) -> None:
        """A hinge, or the edge of the loss's domain, has come to involve that part."""

    def advance(self, x: Tensor, direction: Tensor, t: Numbers, active: Mask) -> tuple[Any, ...]:
        """The step t·direction, cut short where it must be, and its end.

        Also returns the share of t that is left, and the path's direction at the end.
        """
        step = direction * column(np.where(active, t, 0), direction)
        if (share := self.safe_share(x, step)) is not None:
            step = step * share.unsqueeze(1)
        if (aside := self.swerve(x, step)) is None:
            return step, *if_finite(self.retract(x, step), x, share), direction
        taken = column(np.where(active, t, 1), direction)
        heading = direction.addcdiv(
            aside, taken if share is None else taken * share[:, None], value=2
        )
        return step, *if_finite(self.retract(x, step + aside), x, share), heading

    def examine(self, x: Tensor, *vectors: Tensor) -> tuple[Tensor, Tensor, list[Any]]:
        """A trial's differential, the chord to it, and the numbers that `findings` needs."""
        egrad, old_x, old_e, direction, heading = vectors
        e, chord = self.pull(x, egrad), x - old_x
        return (
            e,
            chord,
            [dot(old_e, direction), dot(e, heading), *self.measure(x, chord, egrad, e)],
        )

    def findings(self, *numbers: Numbers) -> tuple[Numbers, Numbers, Survey]:
        """The slopes at both ends of the step, and its survey."""
        return numbers[0], numbers[1], self.survey(*numbers[2:])

    def short_step(self, x: Tensor, a: Tensor, length: Tensor) -> Tensor:
        """The multiple (rows, 1) of a that has this length, for a finite difference."""
        return (length / self.speed(x, a).unsqueeze(1)).nan_to_num_(1, 1, 1)

    def bend(self, x: Tensor, egrad: Tensor, length: Tensor) -> Bend | None:
        """What the manifold's curvature adds to a product with the Euclidean Hessian.

        Where that has no formula, it is a difference over a step of this length.
        """
        return None

    @abc.abstractmethod
    def gradient_in(self, metric: str, x: Tensor, e: Tensor) -> Tensor:
        """M⁻¹e for one metric."""

    def squared_norm_in(self, metric: str, x: Tensor, a: Tensor) -> Tensor:
        """⟨a, Ma⟩ for one metric."""
        return dot(a, a)

    def note_start(self, x: Tensor, egrad: Tensor, loss: Tensor) -> None:
        """As `note_scales`, before any step."""

    def choose_first_metric(self, x: Tensor, e: Tensor, sizes: Numbers) -> bool:
        """Leave the own metric where it is a bad start. Returns whether any problem did."""
        return False

    def note_scales(self, x: Tensor, egrad: Tensor, loss: Tensor) -> None:
        """Learn the variables' scales from a Euclidean gradient and |loss|, of shape (rows, 1)."""

    def moved(self, moved: Mask, survey: Survey) -> None:
        """Learn that some problems have taken a step."""

    def begin_learning(self, x: Tensor, egrad: Tensor, occasion: Occasion) -> Mask:
        """Returns the problems that now learn a metric, after a step to x."""
        return np.zeros_like(occasion.scored)

    def stop_learning(self, wanted: Mask) -> Mask:
        """Returns those of these problems that thereby switch to a fixed metric."""
        return np.zeros_like(wanted)

    def learn(self, x: Tensor, move: Move, moved: Mask) -> None:
        """Fit the learnt metric to the step from x."""

    def review_learning(self, sizes: Numbers, moved: Mask) -> Mask:
        """Returns the problems that give up a learnt metric, after a step to these sizes."""
        return np.zeros(len(moved), bool)

    def learn_path(self, a: Tensor, e: Tensor, gain: Numbers) -> None:
        """Learn to `swerve` from a step, the differential at its end, and its gain or NaN."""

    def refresh(self, x: Tensor, everyone: bool) -> None:
        """Renew what the metrics keep, for the problems that need it or for `everyone`."""

    def gradient(self, x: Tensor, e: Tensor) -> Tensor:
        """M⁻¹e, in each problem's chosen metric."""
        first = self.metric[0]
        if every(self.metric == first):
            return self.gradient_in(self.metrics[first], x, e)
        gradient = torch.zeros_like(e)
        for number, name in enumerate(self.metrics):
            if some(chosen := self.metric == number):
                gradient.addcmul_(self.gradient_in(name, x, e), column(chosen, e))
        return gradient

    def covector(self, x: Tensor, e: Tensor, gradient: Tensor) -> Tensor:
        """A differential in the ambient space, where those of two points can be subtracted."""
        return e

    def ambient_gradient(self, x: Tensor, covector: Tensor) -> Tensor:
        """M⁻¹ on sums of `covector`s."""
        return self.gradient(x, covector)

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        """The tangent part of an ambient vector: the adjoint of `covector`."""
        return self.carry(x, ambient)

    def own_gradient(self, x: Tensor, e: Tensor, exact: bool) -> Tensor:
        """The Riemannian gradient in the manifold's own metric."""
        return self.gradient_in(self.own_metric, x, e)

    def has_rough_factors(self) -> bool:
        """Whether an `exact` gradient in the own metric may differ from the one that steers."""
        return True

    def chosen_metric(self) -> tuple[Any, ...]:
        """As its kernels take it."""
        return ()

    def secants(self, x: Tensor, move: Move) -> Any:
        """A table (pieces + 2, rows) for `read`, of s and y in the ambient space.

        It has each piece's curvature ⟨s, y⟩ / ‖s‖², then the whole ⟨s, y⟩, and then the least
        share of a piece's ‖y‖² that its curvature explains, with the sign of that curvature.
        """
        raise NotImplementedError

    def newton_step(self, x: Tensor, model: Distance, wanted: Mask, old: Tensor) -> Tensor:
        """The step towards the model's minimum for the wanted problems, and `old` elsewhere."""
        raise NotImplementedError

    def with_own_factors(self) -> "Space":
        """A copy in which `approach` leaves this one's factors alone. It costs less than `take`."""
        raise NotImplementedError

    def approach(self, x: Tensor, target: Tensor, *limits: np.ndarray) -> Numbers:
        """The kernel of that name, with its arguments from stale to wanted."""
        raise NotImplementedError

    def rescale(self, x: Tensor, target: Tensor, *limits: Any) -> Numbers:
        """The kernel of that name, with its arguments from a to the most growth."""
        raise NotImplementedError

    def for_any_direction(
        self, x: Tensor, noise: Tensor, hessian: Callable[[Tensor], Tensor]
    ) -> "Space":
        """With a metric that also suits those that no step has taken. `noise` is a differential."""
        return self

    def steers_by_own_metric(self) -> bool:
        return self.metrics[0] == self.own_metric and not some(self.metric != 0)

    def compare(self, x: Tensor, move: Move) -> Tensor:
        """⟨s, y⟩, ⟨s, Ms⟩ and ⟨y, M⁻¹y⟩ for each metric in turn, as columns for `score`."""
        return torch.stack([p for name in self.metrics for p in self.fit(name, x, move)], dim=1)

    def fit(self, metric: str, x: Tensor, move: Move) -> tuple[Tensor, ...]:
        s, y = move.step, move.next_differential - move.differential
        return dot(s, y), self.squared_norm_in(metric, x, s), dot(y, self.gradient_in(metric, x, y))

    def measure(self, x: Tensor, step: Tensor, egrad: Tensor, e: Tensor) -> list[Tensor]:
        """The four tensors that `survey` needs of a point and the ambient step to it."""
        raise NotImplementedError

    def survey(self, sizes: Numbers, length: Numbers, rounding: Numbers, reach: Numbers) -> Survey:
        return Survey(sizes, length, rounding, reach)

    @abc.abstractmethod
    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        """The length (rows,) of a tangent vector, as a share of the point's size."""

    @abc.abstractmethod
    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        """That of :class:`Survey`, for any differential."""
