"""The paper's model problem, ‖X − Φ‖² + ‖Y − Ψ‖², at any size and batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._harness import seconds


def random_targets(seed: int, shape: tuple[int, ...], device: torch.device) -> list[Tensor]:
    """Φ of this shape and Ψ of its transpose's, uniform on [0, 1)."""
    generator = torch.Generator().manual_seed(seed)
    shapes = (shape, (*shape[:-2], shape[-1], shape[-2]))
    return [torch.rand(s, dtype=torch.float64, generator=generator).to(device) for s in shapes]


def nearness(Phi: Tensor, Psi: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda X, Y: (X - Phi).square().sum((-2, -1)) + (Y - Psi).square().sum((-2, -1))


def floor_seconds(Phi: Tensor, Psi: Tensor) -> float:
    """One `eigh`, one inverse, and one evaluation of the loss with its gradient."""
    cost, gram = nearness(Phi, Psi), Phi @ Phi.mT
    X, Y = Psi.mT.clone().requires_grad_(), Phi.mT.clone().requires_grad_()

    def work() -> None:
        torch.linalg.eigh(gram)
        torch.linalg.inv_ex(gram)
        torch.autograd.grad(cost(X, Y).sum(), (X, Y))

    work()
    return seconds(work, Phi.device, calls=30)
