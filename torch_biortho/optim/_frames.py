"""What a solver needs from one parameter's manifold: flat space, and any geoopt manifold."""

import math
from collections.abc import Callable
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ._rows import Mask, Numbers, Rows, dot, to_host

# Takes a direction and the length of a short step along it, one for each row.
Bend = Callable[[Tensor, Tensor], Tensor]


class Frame(Rows):
    """Coordinates for the tangent spaces of one block of variables. This base is flat space.

    `x` and other ambient tensors have shape (rows, *shape). A tangent vector `a` and a
    differential `e` have shape (rows, *coordinate_shape), and their dot product is a slope. So
    solvers never need the metric itself, only `sharp`.
    """

    # Whether the metric is that of the ambient space.
    isometric = True
    # Whether the metric is close to the Hessian, so that the gradient has a step's length.
    newtonian = False
    # Whether some of the problems can be worked on without the others.
    separable = True
    # The number of equal pieces of `shape` whose sizes are measured apart.
    pieces = 1

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.shape = self.coordinate_shape = shape or (1,)
        self.dtype = dtype

    def admit(self, x: Tensor, name: str) -> Tensor:
        """The point to start from, or an error if `x` is not on the manifold."""
        return x

    def allocate(self, x: Tensor) -> None:
        """Make room for whatever `refresh` keeps."""

    def refresh(self, x: Tensor, moved: Mask, reuse: float) -> None:
        """Get ready for `sharp` at x, or leave it as it is if the metric changed by < `reuse`."""

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        """Restrict a Euclidean gradient to the tangent space."""
        return ambient

    def sharp(self, x: Tensor, e: Tensor) -> Tensor:
        """The Riemannian gradient of a differential."""
        return e

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        """A tangent vector in the ambient space."""
        return a

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        """The tangent part of an ambient vector."""
        return ambient

    def covector(self, x: Tensor, e: Tensor, gradient: Tensor) -> Tensor:
        """A differential in the ambient space, where two points' can be subtracted."""
        return self.push(x, gradient) if self.isometric else e

    def ambient_sharp(self, x: Tensor, covector: Tensor) -> Tensor:
        """The inverse metric on sums of `covector`s, short of the final `project`."""
        return covector if self.isometric else self.sharp(x, covector)

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        """Transport a tangent vector from the last iterate to x."""
        return self.project(x, a)

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return x + a

    def longest_step(self, x: Tensor, a: Tensor, wanted: Numbers) -> Numbers:
        """`wanted`, or a smaller multiple of `a` if the retraction cannot go that far."""
        return wanted

    def bend(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Bend | None:
        """What the manifold's curvature adds to the Euclidean Hessian, in the ambient space."""
        return None

    def sizes(self, ambient: Tensor) -> Tensor:
        """The norm of each piece of each row."""
        return torch.linalg.vector_norm(ambient, dim=tuple(range(1, ambient.ndim)))

    def sensitivity(self, x: Tensor, egrad: Tensor, sizes: Numbers) -> Numbers:
        """How far the loss moves if x, whose pieces have these sizes, is rounded with eps = 1."""
        return (to_host(self.sizes(egrad)).reshape(sizes.shape) * sizes).sum(1)

    def excess(self, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        """Above 1 for a point that has run off. Both arguments are (rows, pieces)."""
        huge = torch.finfo(self.dtype).max ** (1 / 3)
        return sizes[:, 0] / np.maximum(huge, 1e3 * start_sizes[:, 0])

    def growth(self, sizes: Numbers, start_sizes: Numbers) -> Numbers:
        """How many times nearer than at the start a point is to the manifold's open edge."""
        return np.ones(len(sizes))

    def outward(self, x: Tensor, grown: Tensor) -> Tensor:
        """A tangent vector towards that edge, for the pieces (rows, pieces) that have grown."""
        return torch.zeros_like(x)


class FlatFrame(Frame):
    """Plain parameters. Each entry rounds by itself, so a large one does not blur the others."""

    def sensitivity(self, x: Tensor, egrad: Tensor, sizes: Numbers) -> Numbers:
        return dot(x.abs(), egrad.abs())


class GeooptFrame(Frame):
    """Any geoopt manifold, through `proju`, `egrad2rgrad` and `retr` alone."""

    isometric = False

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, manifold: Any, batch: tuple[int, ...]
    ) -> None:
        super().__init__(shape, dtype)
        if isinstance(manifold, geoopt.CanonicalStiefel):
            # The same set. The canonical class's `proju` is not a projection and its `retr` does
            # not leave along the vector, which makes every slope wrong.
            manifold = geoopt.EuclideanStiefel()
        self.manifold = manifold
        self.batch, self.point_shape = batch, shape
        # A manifold's own tensors, such as one curvature a problem, may broadcast over the batch.
        self.separable = all(t.ndim == 0 for t in manifold.state_dict().values())

    def admit(self, x: Tensor, name: str) -> Tensor:
        point = self._unfold(x)
        ok, reason = self.manifold.check_point_on_manifold(point, explain=True, atol=1e-2)
        if not ok:
            raise ValueError(
                f"{name} is not on its {self.manifold}: {reason}. Project it with manifold.projx."
            )
        return x

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        # The adjoint of `proju`, which differs from it where the metric is not the ambient one.
        with torch.enable_grad():
            probe = torch.zeros_like(x, requires_grad=True)
            return torch.autograd.grad(self.project(x, probe), probe, ambient)[0]

    def sharp(self, x: Tensor, e: Tensor) -> Tensor:
        return self._call("egrad2rgrad", x, e.clone())  # Lorentz writes to its argument

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self._call("proju", x, ambient)

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return self._call("retr", x, a)

    def bend(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Bend:
        here = self.pull(x, egrad)

        def difference(a: Tensor, h: Tensor) -> Tensor:
            h = h.reshape(-1, *[1] * len(self.shape)).to(self.dtype)
            return (self.pull(self.retract(x, h * a), egrad) - here) / h

        return difference

    def _unfold(self, tensor: Tensor) -> Tensor:
        whole = len(tensor) == math.prod(self.batch)
        return tensor.reshape((*(self.batch if whole else tensor.shape[:1]), *self.point_shape))

    def _call(self, method: str, x: Tensor, u: Tensor) -> Tensor:
        result = getattr(self.manifold, method)(self._unfold(x), self._unfold(u))
        return result.reshape(x.shape).to(x.dtype)
