"""The entries that can move as if XY = I did not bind them."""

from torch import Tensor

from ...geometry import norm
from ._space import Space


class Unbound(Space):
    """Flat space on a half whose partner the loss ignores, and on any plain parameters.

    A singular pair is no obstacle here. Points and vectors are ambient ones of the whole space.
    """

    def __init__(self, whole: Space, magnitudes: Tensor) -> None:
        """`magnitudes` comes from `whole.unbound`."""
        super().__init__((whole.size,), magnitudes.dtype)
        self.dimension, self._whole, self._magnitudes = whole.dimension, whole, magnitudes
        self._count = magnitudes.count_nonzero(1)

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        return ambient.where(self._magnitudes > 0, 0)

    def gradient_in(self, metric: str, x: Tensor, e: Tensor) -> Tensor:
        return e * self._magnitudes * self._magnitudes

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        return self._whole.completed(x + a, self._magnitudes)

    def short_step(self, x: Tensor, a: Tensor, length: Tensor) -> Tensor:
        """Backwards where that keeps a difference on the point's side of the singular pairs."""
        h = super().short_step(x, a, length)
        end = self.retract(x, h * a)
        return h.where(self._whole.on_own_side(x, end, self._magnitudes).eq(end).all(1, True), -h)

    def speed(self, x: Tensor, a: Tensor) -> Tensor:
        return norm(self.pull(x, a / self._magnitudes), 1) / self._count**0.5

    def reach(self, x: Tensor, e: Tensor) -> Tensor:
        return norm(e * self._magnitudes, 1)
