"""The manifold of square pairs, in a metric that resembles the cost's Hessian."""

import torch
from torch import Tensor

from ..optim._rows import Mask
from ..optim._square_frame import SquarePairFrame
from ._quadratic import apply_blocks


class MapFrame(SquarePairFrame):
    """The inverse metric is J⁺H⁻¹J⁺ᵀ, with J A = (A C1, −C2 A) and J⁺(U, V) = (U C2 − C1 V) / 2.

    H is the Hessian without the constraint. This does a preconditioner's job with no `eigh`, and
    half the squared norm of a gradient estimates how much the cost can still fall.
    """

    isometric = False
    newtonian = True

    def __init__(self, block_inverses: Tensor) -> None:
        k = block_inverses.shape[-1]
        super().__init__((2, k, k), block_inverses.dtype, block_inverses.device)
        self.block_inverses = block_inverses.reshape(-1, 2, k, k, k)

    def admit(self, x: Tensor, name: str) -> Tensor:
        return x  # `solve` has checked it

    def allocate(self, x: Tensor) -> None:
        pass

    def refresh(self, x: Tensor, moved: Mask, reuse: float) -> None:
        pass

    def covector(self, x: Tensor, e: Tensor, gradient: Tensor) -> Tensor:
        C1, C2t = x.unbind(1)
        return torch.stack([e.bmm(C2t), e.mT.bmm(C1).neg_()], dim=1).mul_(0.5)

    def ambient_sharp(self, x: Tensor, covector: Tensor) -> Tensor:
        U, Vt = covector.unbind(1)
        Ut, Vt = apply_blocks(self.block_inverses, torch.stack([U.mT, Vt], dim=1)).unbind(1)
        return torch.stack([Ut.mT, Vt], dim=1).mul_(0.5)

    def project(self, x: Tensor, ambient: Tensor) -> Tensor:
        (C1, C2t), (U, Vt) = x.unbind(1), ambient.unbind(1)
        return U.bmm(C2t.mT).baddbmm_(C1, Vt.mT, beta=0.5, alpha=-0.5)

    def sharp(self, x: Tensor, e: Tensor) -> Tensor:
        """The three maps above in turn, without the copies between them."""
        (C1, C2t), Et = x.unbind(1), e.mT
        C2 = C2t.mT
        columns = torch.stack([C2.bmm(Et), Et.bmm(C1)], dim=1)
        U, V = apply_blocks(self.block_inverses, columns).mT.unbind(1)
        return U.bmm(C2).baddbmm_(C1, V, beta=0.125, alpha=0.125)
