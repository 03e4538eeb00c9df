"""Square pairs, with a tangent vector (U, V) = (AX, −YA) held as the one matrix A."""

import numpy as np
import torch
from torch import Tensor

from ..geometry._linalg import identity, norm
from ._pair_frames import (
    TOWARDS_POLE,
    EuclideanPairFrame,
    generated,
    largest,
    spectral_bound,
    stretch,
)
from ._rows import Mask, Numbers, every, indices, some

# Up to this ‖A‖, two products stand in for the Cayley step's solve.
_SHORT_STEP = 0.5


class SquarePairFrame(EuclideanPairFrame):
    """Square pairs in the Euclidean metric.

    Every A is tangent, so transport is free, and an old factorisation costs only some accuracy in
    the choice of direction: it is kept while its age in iterations, times ‖YX₀ − I‖ for the X₀
    where it was made, is small.
    """

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(shape, dtype, device)
        self.coordinate_shape = (*shape[:-3], *shape[-2:])
        # On small matrices, `matmul` spends most of its time on finding its way to `bmm`.
        self._product = torch.bmm if len(shape) == 3 else torch.matmul

    def allocate(self, x: Tensor) -> None:
        super().allocate(x)
        self.anchor = torch.full_like(self.P, torch.nan)
        self.age = np.zeros(len(x))

    def refresh(self, x: Tensor, moved: Mask, reuse: float) -> None:
        X, Yh = x.unbind(-3)
        stale = moved
        if reuse:
            drift = self._product(Yh.mH, self.anchor)
            drift.diagonal(0, -2, -1).sub_(1)
            self.age = self.age + moved
            stale = moved & ~(self.age * largest(norm(drift)) < reuse)
        if not some(stale):
            return
        self.age = self.age * ~stale
        super().refresh(x, stale, reuse)
        if every(stale):
            self.anchor = X
        else:
            index = indices(np.flatnonzero(stale), x)
            self.anchor = self.anchor.index_copy(0, index, X.index_select(0, index))

    def pull(self, x: Tensor, ambient: Tensor) -> Tensor:
        """E = ΦXᴴ − YᴴΨ."""
        (X, Yh), (Phi, Psi_h) = x.unbind(-3), ambient.unbind(-3)
        return self._product(Phi, X.mH).sub_(self._product(Yh, Psi_h.mH))

    def sharp(self, x: Tensor, e: Tensor) -> Tensor:
        """The A with H A + A G = E. G and H share their eigenvectors P."""
        product, P, Ph = self._product, self.P, self.P.mH
        return product(product(P, product(product(Ph, e), P).mul_(self.weights.mT)), Ph)

    def push(self, x: Tensor, a: Tensor) -> Tensor:
        return generated(x, a)

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        return self.sharp(x, self.pull(x, ambient))

    def carry(self, x: Tensor, a: Tensor) -> Tensor:
        return a

    def retract(self, x: Tensor, a: Tensor) -> Tensor:
        """X' = (I − A/2)⁻¹(I + A/2)X. Y' is a new inverse, so nothing drifts."""
        X, short = x.select(-3, 0), largest(norm(a)) <= _SHORT_STEP
        if not some(short):
            moved = _cayley(X, a)
        else:
            moved = self._product(a, X.add(self._product(a, X), alpha=0.5)).add_(X)
            if not every(short):
                index = indices(np.flatnonzero(~short), x)
                moved.index_copy_(0, index, _cayley(*(M.index_select(0, index) for M in (X, a))))
        return torch.stack([moved, torch.linalg.inv_ex(moved)[0].mH], dim=-3)

    def outward(self, x: Tensor, grown: Tensor) -> Tensor:
        return stretch(x, grown)

    def longest_step(self, x: Tensor, a: Tensor, wanted: Numbers) -> Numbers:
        # The poles are at eigenvalues ±2 of tA. Beyond one, det X has changed its sign.
        reach = 2 * TOWARDS_POLE
        if every(wanted * largest(norm(a)) <= reach):
            return wanted
        return np.minimum(wanted, reach / spectral_bound(a, squarings=2))


def _cayley(X: Tensor, A: Tensor) -> Tensor:
    return X.lerp(torch.linalg.solve_ex(identity(X).sub(A, alpha=0.5), X)[0], 2)
