"""Any geoopt manifold."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import geoopt
import torch
from geoopt.manifolds.siegel.siegel import SiegelManifold
from torch import Tensor

from ...geometry import norm, solve
from .._rows import dot, stored
from ._space import Bend, Space

# Takes a point and a vector, both in the manifold's shape.
Operation = Callable[[Tensor, Tensor], Tensor]

# The share of the way to zero that one step may take an entry of a doubly stochastic matrix.
_TOWARDS_ZERO = 0.9


def _operations(manifold: Any) -> tuple[Operation, Operation, Operation]:
    """A projection, a gradient and a retraction: geoopt's, unless they would mislead a search."""
    project, gradient, retract = manifold.proju, manifold.egrad2rgrad, manifold.retr
    if isinstance(manifold, geoopt.CanonicalStiefel):  # its `retr` does not leave along the vector
        return geoopt.EuclideanStiefel().proju, gradient, geoopt.EuclideanStiefel().retr
    # The `proju` of the next two is their `egrad2rgrad`, so it would apply the metric twice.
    if isinstance(manifold, geoopt.BirkhoffPolytope):
        return _centred, _doubly_stochastic_gradient, torch.add
    if isinstance(manifold, SiegelManifold):
        return lambda x, u: (u + u.mT) / 2, gradient, retract
    if isinstance(manifold, geoopt.StereographicExact):  # every long geodesic ends at the rim
        return project, gradient, lambda x, u: manifold.projx(x + u)
    if isinstance(manifold, geoopt.Lorentz):
        return project, gradient, partial(_hyperbola, manifold)
    return project, gradient, retract


def _centred(x: Tensor, u: Tensor) -> Tensor:
    u = u - u.mean(-1, keepdim=True)
    return u - u.mean(-2, keepdim=True)


def _doubly_stochastic_gradient(x: Tensor, e: Tensor) -> Tensor:
    """x ⊙ (e − α1ᵀ − 1βᵀ), with sums of 0. geoopt's has an error that does not shrink with e."""
    e, n = e - (x * e).sum(-1, keepdim=True), x.shape[-1]
    I = torch.eye(n, dtype=x.dtype, device=x.device) * (1 + n * torch.finfo(x.dtype).eps)
    beta = torch.linalg.solve_ex(I - x.mT @ x + 1 / n, (x * e).sum(-2).unsqueeze(-1))[0]
    return x * (e + x @ beta - beta.mT)


def _hyperbola(manifold: Any, x: Tensor, u: Tensor) -> Tensor:
    """Lorentz's exponential. geoopt's puts a floor under the length, which biases short steps."""
    angle = (manifold.inner(x, u, keepdim=True) / manifold.k).clamp_min(1e-30).sqrt()
    return manifold.projx(angle.cosh() * x + angle.sinh() / angle * u)


class Geoopt(Space):
    """Its second metric is the ambient one, since the own one may all but vanish near a rim."""

    # Stands in for the size of a point that is at zero, or on its way there.
    typical: Tensor = stored("typical")

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        manifold: Any,
        batch: tuple[int, ...],
        stored_dtype: torch.dtype,
        metric: str | None,
    ) -> None:
        super().__init__(shape, dtype)
        self.metrics = ["own", "ambient"] if metric == "auto" else ["own"]
        self._project, self._gradient, self._retract = _operations(manifold)
        self.manifold, self.batch, self.stored_dtype = manifold, batch, stored_dtype
        # A manifold's own tensors, such as one curvature a problem, may broadcast over the batch.
        self.separable = all(t.ndim == 0 for t in manifold.state_dict().values())

    def admit(self, x: Tensor, name: str, batch: tuple[int, ...]) -> Tensor:
        point, manifold = self._unfold(super().admit(x, name, batch)), self.manifold
        # Unlike its steps, geoopt's check fails if a curvature has another dtype than the point.
        if any(own.dtype != point.real.dtype for own in manifold.parameters()):
            manifold = copy.deepcopy(manifold).to(point.real.dtype)
        ok, reason = manifold.check_point_on_manifold(point, explain=True, atol=1e-2)
        if not ok:
            raise ValueError(
                f"{name} is not on its {self.manifold}: {reason}. Project it with manifold.projx."
            )
        return x

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        size = norm(x, 1)
        self.typical = size.where(size > 0, 1).clamp_max(1)

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        # The adjoint of `proju`, which differs from it where the metric is not the ambient one.
        with torch.enable_grad():
            probe = torch.zeros_like(x, requires_grad=True)
            return torch.autograd.grad(self.carry(x, probe), probe, ambient)[0]

    def purified(self, x: Tensor, e: Tensor) -> Tensor:
        return self.pull(x, e)

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        return self._call(self._project, x, a)

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return self._call(self._retract, x, a)

    def bend(self, x: Tensor, egrad: Tensor, length: Tensor) -> Bend:
        here = self.pull(x, egrad)

        def product(a: Tensor) -> Tensor:
            h = self.short_step(x, a, length)
            return (self.pull(self.retract(x, h * a), egrad) - here) / h

        return product

    def gradient_in(self, metric: str, x: Tensor, e: Tensor) -> Tensor:
        operation = {"own": self._gradient, "ambient": self._project}[metric]
        return self._call(operation, x, e.clone())  # Lorentz writes to its argument

    def own_gradient(self, x: Tensor, e: Tensor, exact: bool) -> Tensor:
        """Scaled to give geoopt's norm, since its `inner` and `egrad2rgrad` do not always agree."""
        gradient = self.gradient_in("own", x, e)
        ratio = self.squared_norm_in("own", x, gradient) / dot(e, gradient)
        return gradient * ratio.nan_to_num(1, 1, 1).unsqueeze(1)

    def steers_by_own_metric(self) -> bool:
        return False

    def safe_share(self, x: Tensor, a: Tensor) -> Tensor | None:
        if isinstance(self.manifold, geoopt.BirkhoffPolytope):
            return _TOWARDS_ZERO / (-a / x).amax(1).clamp_min(_TOWARDS_ZERO)
        return None

    def squared_norm_in(self, metric: str, x: Tensor, a: Tensor) -> Tensor:
        if metric == "ambient":
            return dot(a, a)
        norms = self.manifold.inner(self._unfold(x), self._unfold(a), keepdim=True).real
        return norms.reshape(len(x), -1).sum(1).to(x.dtype)

    def measure(self, x: Tensor, step: Tensor, egrad: Tensor, e: Tensor) -> list[Tensor]:
        rounding = norm(x, 1) * norm(egrad, 1)
        return [self._size(x).unsqueeze(1), self.speed(x, step), rounding, self.reach(x, e)]

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        return norm(a, 1) / self._size(x)

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        return norm(e, 1) * self._size(x)

    def _size(self, x: Tensor) -> Tensor:
        return torch.maximum(norm(x, 1), self.typical)

    def _unfold(self, flat: Tensor) -> Tensor:
        leading = self.batch if len(flat) == math.prod(self.batch) else flat.shape[:1]
        if self.dtype.is_complex:  # autograd cannot follow a view as another dtype
            flat = torch.view_as_complex(flat.view(len(flat), -1, 2))
        return flat.view((*leading, *self.shape)).to(self.stored_dtype)

    def _call(self, operation: Operation, x: Tensor, vector: Tensor) -> Tensor:
        result = operation(self._unfold(x), self._unfold(vector))
        return self.flat(result.to(self.dtype), len(x))


class PositiveDefinite(Geoopt):
    """A step counts against each eigenvalue, since the largest says nothing of the smallest."""

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        relative = solve(self._unfold(x), self._unfold(a))
        return self._of_eigenvalues(relative, x) / self._rank**0.5

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        return self._of_eigenvalues(self._unfold(x) @ self._unfold(e), x) * self._rank**0.5

    @property
    def _rank(self) -> int:
        return self.size // self.shape[-1]

    def _of_eigenvalues(self, M: Tensor, x: Tensor) -> Tensor:
        """The norm of M's eigenvalues, which are real."""
        return (M * M.mT).reshape(len(x), -1).sum(1).abs().sqrt().to(x.dtype)
